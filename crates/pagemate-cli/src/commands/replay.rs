//! `pagemate replay`.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};

use clap::ValueHint;

use super::summary;
use super::workload::Workload;
use crate::error::{Error, Result};
use crate::machine::Store;
use crate::names::{EngineName, ReportName};
use crate::output::{self, Output};
use crate::replay::{Replay, Sample};

const EXAMPLES: &str = "\
Examples:
  pagemate replay
  pagemate replay --memory 320M --compact
  pagemate replay trace.txt.zst --map dmesg.txt --reserves linux --show zoneinfo
  trace-cmd report | pagemate replay - --engine list --json

To record a trace, as root:
  trace-cmd record -e kmem:mm_page_alloc -e kmem:mm_page_free COMMAND";

/// Replay a kernel trace on one engine, and show its speed and fragmentation
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The allocator
    #[arg(
        long,
        value_name = "E",
        value_enum,
        default_value_t,
        ignore_case = true
    )]
    engine: EngineName,
    #[command(flatten)]
    workload: Workload,
    /// Compact memory at the end, and show how many huge pages that gives
    #[arg(long)]
    compact: bool,
    /// Print only this report, of the state at the end
    #[arg(
        long,
        value_name = "REPORT",
        ignore_case = true,
        conflicts_with = "json"
    )]
    show: Option<ReportName>,
    /// Write a line for each page allocation: the first frame that it got, or - if it failed
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    placements: Option<PathBuf>,
    /// Print the figures as one JSON object
    #[arg(long)]
    json: bool,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        if self.compact && self.engine != EngineName::Zones {
            return Err(Error::bad_input(format_args!(
                "the {} engine cannot move pages: --compact needs the zones engine",
                self.engine
            )));
        }
        if let Some(path) = &self.placements {
            self.workload.protect_inputs_from(path)?;
        }
        let (mut trace, mut setup) = self.workload.load()?;
        setup.compact = self.compact;
        setup.heap = self.show == Some(ReportName::Slabinfo);
        if setup.heap && trace.objects.events() == 0 {
            let name = &trace.name;
            output::warn(format_args!(
                "{name} has no kmalloc or kmem_cache events, so the heap is empty"
            ));
        }

        let mut placements = self
            .placements
            .as_deref()
            .map(Placements::create)
            .transpose()?;
        let mut observer = |sample: &Sample<'_, '_>| match &mut placements {
            Some(placements) => placements.append(sample),
            None => Ok(()),
        };
        let store = Store::default();
        let replay = Replay::run(&mut trace, self.engine, &setup, &store, &mut observer)?;

        match self.show {
            Some(report) => Ok(out.write_all(replay.report(report)?.as_bytes())?),
            None if self.json => out.json_line(&replay.figures),
            None => Ok(summary::write(out, &trace, &replay)?),
        }
    }
}

/// The file of `--placements`.
struct Placements<'p> {
    path: &'p Path,
    file: BufWriter<File>,
}

impl<'p> Placements<'p> {
    fn create(path: &'p Path) -> Result<Self> {
        if path == Path::new("-") {
            return Err(Error::bad_input(
                "--placements needs a file: the results go to standard output",
            ));
        }
        let file = File::create(path).map_err(|error| unwritable(path, &error))?;
        Ok(Self {
            path,
            file: BufWriter::new(file),
        })
    }

    fn append(&mut self, sample: &Sample<'_, '_>) -> Result<()> {
        let mut allocations = sample.changes().filter(|change| change.allocated);
        allocations
            .try_for_each(|change| match change.placed {
                Some(frames) => writeln!(self.file, "{}", frames.start),
                None => writeln!(self.file, "-"),
            })
            .and_then(|()| self.file.flush())
            .map_err(|error| unwritable(self.path, &error))
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Error {
    Error::bad_input(format_args!("cannot write {}: {error}", path.display()))
}
