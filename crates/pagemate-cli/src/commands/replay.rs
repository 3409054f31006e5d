//! `pagemate replay`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::ValueHint;

use super::destination::Destination;
use super::summary;
use super::workload::{Workload, no_effect};
use crate::error::{Error, Result};
use crate::layout::Layout;
use crate::machine::{Store, ignored_settings};
use crate::names::{EngineName, ReportName};
use crate::output::{self, Output};
use crate::picture::Recording;
use crate::replay::{MemorySource, Replay, Sample, Setup};
use crate::trace::Trace;

const EXAMPLES: &str = "\
Examples:
  pagemate replay
  pagemate replay --memory 320M --compact --html replay.html
  pagemate replay trace.txt.zst --map dmesg.txt --reserves linux --show zoneinfo
  trace-cmd report | pagemate replay - --engine list --json

To record a trace, as root:
  pagemate record -- COMMAND";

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
    /// Also write a page with a map of memory over time, beside the recorded kernel's
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    html: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        if self.compact && self.engine != EngineName::Zones {
            return Err(Error::bad_input(format_args!(
                "the {} engine cannot move pages: --compact needs the zones engine",
                self.engine
            )));
        }
        let (mut trace, mut setup) = self.workload.load()?;
        setup.compact = self.compact;
        setup.heap = self.show == Some(ReportName::Slabinfo);
        self.warn_of_idle_flags(&trace, &setup);

        let mut files = self.workload.inputs();
        let mut placements =
            Destination::create("--placements", self.placements.as_deref(), &files)?;
        files.extend(self.placements.as_deref());
        let html = Destination::create("--html", self.html.as_deref(), &files)?;
        let mut observer = |sample: &Sample<'_, '_>| match &mut placements {
            Some(placements) => placements.append(|file| write_placements(file, sample)),
            None => Ok(()),
        };
        let store = Store::default();
        let replay = if let Some(mut html) = html {
            let mut recording = Recording::default();
            let replay =
                recording.replay(&mut trace, self.engine, &setup, &store, &mut observer)?;
            html.append(|file| recording.write(file))?;
            replay
        } else {
            Replay::run(&mut trace, self.engine, &setup, &store, &mut observer)?
        };

        match self.show {
            Some(report) => Ok(out.write_all(replay.report(report)?.as_bytes())?),
            None if self.json => out.json_line(&replay.figures),
            None => Ok(summary::write(out, &trace, &replay)?),
        }
    }

    fn warn_of_idle_flags(&self, trace: &Trace, setup: &Setup) {
        if setup.linux_reserves && !self.engine.has_linux_policies() {
            let reason = format_args!("the {} engine holds no pages back", self.engine);
            no_effect("--reserves linux", reason);
        }
        if self.placements.is_some() && trace.pages.allocs == 0 {
            no_effect(
                "--placements",
                "the trace allocates no pages, so the file is empty",
            );
        }
        if setup.heap && trace.objects.events() == 0 {
            let name = &trace.name;
            output::warn(format_args!(
                "{name} has no kmalloc or kmem_cache events, so the heap is empty"
            ));
        }
        let only_slabinfo = setup.heap && self.html.is_none();
        let of_the_heap = "slabinfo is of the heap, which has a machine of its own";
        if self.compact && trace.has_only_objects() {
            no_effect("--compact", "the trace has only objects, which cannot move");
        } else if self.compact && only_slabinfo {
            no_effect("--compact", of_the_heap);
        }
        match &setup.memory {
            MemorySource::Map(_) if trace.has_only_objects() => {}
            MemorySource::Map(_) if only_slabinfo && self.placements.is_none() => {
                no_effect("--map", of_the_heap);
            }
            MemorySource::Map(layout) => {
                // The trace sets the number of CPUs, on every engine.
                let layout = Layout {
                    cpus: 1,
                    ..layout.clone()
                };
                for warning in ignored_settings(self.engine, &layout, false) {
                    output::warn(format_args!("--map: {warning}"));
                }
            }
            MemorySource::Trace | MemorySource::Size(_) => {}
        }
    }
}

fn write_placements(file: &mut impl Write, sample: &Sample<'_, '_>) -> io::Result<()> {
    let mut allocations = sample.changes().filter(|change| change.allocated);
    allocations.try_for_each(|change| match change.placed {
        Some(frames) => writeln!(file, "{}", frames.start),
        None => writeln!(file, "-"),
    })
}
