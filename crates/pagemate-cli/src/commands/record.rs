//! `pagemate record`.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::ValueHint;

use crate::error::{Error, Result};
use crate::output::Output;
use crate::size;

const EXAMPLES: &str = "\
Examples:
  sudo pagemate record -- sleep 60
  sudo pagemate record -o build.trace.zst -- sudo -u $USER make -j8
  pagemate replay build.trace.zst

The events of the whole machine are recorded, until the command ends or Ctrl-C is pressed.";

/// Record the kernel's page events while a command runs. Needs Linux, and root
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(crate) struct Args {
    /// The trace to write, packed with zstd
    #[arg(
        short,
        long,
        value_name = "FILE",
        default_value = "pagemate.trace.zst",
        value_hint = ValueHint::FilePath
    )]
    output: PathBuf,
    /// Also record kmalloc and the slab caches, with the kernel's true addresses
    #[arg(long)]
    objects: bool,
    /// The kernel's buffer for each CPU; a larger one loses fewer events
    #[arg(long, value_name = "SIZE", default_value = "16M", value_parser = buffer_size)]
    buffer: u64,
    /// Where tracefs is mounted [default: /sys/kernel/tracing]
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath)]
    tracefs: Option<PathBuf>,
    /// The command and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,
}

fn buffer_size(text: &str) -> Result<u64, String> {
    match size::parse(text)? {
        bytes @ ..8192 => Err(format!("{bytes} bytes are too few: give a size like 16M")),
        bytes => Ok(bytes),
    }
}

impl Args {
    /// Standard output is the command's, so all that is said goes to standard error.
    #[cfg(target_os = "linux")]
    pub(crate) fn run(self, _: &mut Output) -> Result<()> {
        use crate::output::{self, counted};
        use crate::record::{Settings, record};

        if self.output.as_os_str() == "-" {
            return Err(Error::bad_input(
                "--output needs a file: standard output is the command's",
            ));
        }
        let settings = Settings {
            tracefs: self.tracefs.as_deref(),
            objects: self.objects,
            buffer_bytes: self.buffer,
        };
        let recorded = record(&settings, &self.command, &self.output)?;
        match recorded.status {
            Some(status) if status.success() => {}
            Some(status) => output::warn(format_args!("the command failed, with {status}")),
            None => output::note("The recording was interrupted."),
        }
        let (path, lost) = (self.output.display(), recorded.lost_events);
        output::note(format_args!(
            "Recorded {} in {path}, and lost {}. To replay them:\n  pagemate replay {path}",
            counted(recorded.events, "event"),
            output::grouped(lost)
        ));
        if lost > 0 {
            output::warn(format_args!(
                "events came faster than they were read, so some frees will not match; \
                 give --buffer more than {}",
                size::human(self.buffer)
            ));
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    pub(crate) fn run(self, _: &mut Output) -> Result<()> {
        Err(Error::bad_input(
            "only Linux has these events: record there, and replay the file here",
        ))
    }
}
