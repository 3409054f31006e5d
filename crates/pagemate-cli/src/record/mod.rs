//! Recording the kernel's page events while a command runs.

mod instance;
mod workload;

use std::ffi::OsString;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::path::Path;
use std::process::ExitStatus;
use std::thread;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::progress::Progress;
use instance::Instance;
use workload::Workload;

pub use instance::Settings;

/// How long the kernel's buffer is left to fill once it has been emptied.
const PAUSE: Duration = Duration::from_millis(20);
/// The most text that is read between two looks at the command.
const CHUNK_BYTES: usize = 128 << 10;
/// The quickest level, so that the recorder takes little from the workload.
const ZSTD_LEVEL: i32 = 1;

/// A finished recording.
#[derive(Clone, Copy, Debug)]
pub struct Recorded {
    /// The events in the file.
    pub events: u64,
    /// The events that the kernel's buffer had no room for.
    pub lost_events: u64,
    /// How the command ended; `None` if a signal ended the recording first.
    pub status: Option<ExitStatus>,
}

/// Runs `command`, and writes the events of the whole machine to `path` until it ends.
pub fn record(settings: &Settings<'_>, command: &[OsString], path: &Path) -> Result<Recorded> {
    // Signals are caught first, so that none can come between the instance and its removal.
    let mut workload = Workload::new()?;
    let mut instance = Instance::create(settings)?;
    let unwritable = |error| Error::unwritable(path, &error);
    // An earlier recording is kept until the command is known to run.
    let is_new = path.symlink_metadata().is_err();
    let mut options = OpenOptions::new();
    let file = options.write(true).create(true).truncate(false).open(path);
    let file = file.map_err(unwritable)?;
    if let Err(error) = instance.start().and_then(|()| workload.start(command)) {
        if is_new {
            let _ = fs::remove_file(path);
        }
        return Err(error);
    }

    let recorded = stream(&mut instance, &mut workload, file, path);
    drop(instance);
    workload.finish();
    recorded
}

fn stream(
    instance: &mut Instance,
    workload: &mut Workload,
    file: File,
    path: &Path,
) -> Result<Recorded> {
    let unwritable = |error| Error::unwritable(path, &error);
    let mut encoder = encoder(file).map_err(unwritable)?;
    let mut progress = Progress::counter(format!("recording to {}", path.display()), "events");
    let (mut chunk, mut events) = (vec![0; CHUNK_BYTES], 0);
    let mut copy = |instance: &mut Instance| -> Result<usize> {
        let length = instance.read(&mut chunk)?;
        let text = &chunk[..length];
        encoder.write_all(text).map_err(unwritable)?;
        // Every event that is turned on has one of these fields, and a note of a loss has none.
        let count = |key| memchr::memmem::find_iter(text, key).count() as u64;
        let new = count(" pfn=") + count(" ptr=");
        events += new;
        progress.advance(new);
        Ok(length)
    };

    while workload.is_to_be_recorded() {
        if copy(instance)? < CHUNK_BYTES / 2 {
            thread::sleep(PAUSE);
        }
    }
    instance.stop()?;
    while copy(instance)? > 0 {}
    encoder.finish().map_err(unwritable)?;
    Ok(Recorded {
        events,
        lost_events: instance.lost_events(),
        status: workload.own_end(),
    })
}

fn encoder(file: File) -> io::Result<zstd::Encoder<'static, File>> {
    if file.metadata()?.is_file() {
        file.set_len(0)?;
    }
    let mut encoder = zstd::Encoder::new(file, ZSTD_LEVEL)?;
    encoder.include_checksum(true)?;
    Ok(encoder)
}
