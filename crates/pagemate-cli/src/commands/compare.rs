//! `pagemate compare`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::ValueHint;

use super::destination::Destination;
use super::summary::{LIMIT_OF_THE_METHOD, heap_bytes, what_pinned_means};
use super::table::{self, row};
use super::workload::Workload;
use crate::error::Result;
use crate::machine::Store;
use crate::names::EngineName;
use crate::output::{Output, counted, grouped};
use crate::picture::Recording;
use crate::replay::{Figures, Replay, Timing};
use crate::size::human;
use crate::trace::{GIGANTIC_FRAMES, Trace};

const EXAMPLES: &str = "\
Examples:
  pagemate compare
  pagemate compare --html compare.html
  pagemate compare trace.txt --memory 320M
  pagemate compare --json | jq '.[] | [.engine, .pinned_blocks]'";

/// Replay a kernel trace on every engine, and put the results side by side
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    workload: Workload,
    /// Print a JSON array, with an object for each engine as `replay --json` gives it
    #[arg(long)]
    json: bool,
    /// Also write a page with every engine's memory over time, beside the recorded kernel's
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    html: Option<PathBuf>,
}

/// What is kept of one engine's replay.
struct Entry {
    figures: Figures,
    page_timing: Timing,
    object_timing: Timing,
    page_bytes: u64,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let (mut trace, setup) = self.workload.load()?;
        let html = Destination::create("--html", self.html.as_deref(), &self.workload.inputs())?;
        let mut recording = Recording::default();
        let mut entries = Vec::new();
        for engine in EngineName::ALL {
            let store = Store::default();
            let replay = if html.is_some() {
                recording.replay(&mut trace, engine, &setup, &store, &mut |_| Ok(()))?
            } else {
                Replay::run(&mut trace, engine, &setup, &store, &mut |_| Ok(()))?
            };
            entries.push(Entry {
                page_bytes: replay.machine.page_size().bytes() as u64,
                figures: replay.figures,
                page_timing: replay.page_timing,
                object_timing: replay.object_timing,
            });
        }
        if let Some(mut html) = html {
            html.append(|file| recording.write(file))?;
        }
        if self.json {
            return out.json_line(
                &entries
                    .iter()
                    .map(|entry| &entry.figures)
                    .collect::<Vec<_>>(),
            );
        }
        let has_objects = trace.objects.events() > 0;
        if trace.pages.events() > 0 || !has_objects {
            write_pages(out, &trace, &entries)?;
            if has_objects {
                writeln!(out)?;
            }
        }
        if has_objects {
            write_objects(out, &trace, &entries)?;
        }
        Ok(())
    }
}

fn write_pages(out: &mut Output, trace: &Trace, entries: &[Entry]) -> io::Result<()> {
    let Entry {
        figures: common,
        page_bytes,
        ..
    } = &entries[0];
    writeln!(
        out,
        "Replayed {}: {} in {}.\n\n{}\n",
        trace.name,
        counted(trace.pages.events(), "page event"),
        human(common.memory_pages * page_bytes),
        what_pinned_means(*page_bytes),
    )?;
    let minimum = common.pinned.minimum;
    let start_row = |label: &str, blocks: f64| {
        let ratio = if minimum > 0.0 {
            format!("{:.2}", blocks / minimum)
        } else {
            "-".into()
        };
        row![label, format!("{blocks:.1}"), ratio]
    };
    let mut rows = vec![row![
        "engine",
        "pinned",
        "x minimum",
        "failed",
        "ns per call",
        "metadata"
    ]];
    for Entry {
        figures,
        page_timing,
        ..
    } in entries
    {
        let mut row = start_row(&figures.engine.to_string(), figures.pinned.engine);
        row.extend([
            grouped(figures.failed_allocs),
            time(*page_timing),
            human(figures.metadata_bytes),
        ]);
        rows.push(row);
    }
    rows.push(start_row("Linux, as recorded", common.pinned.recorded));
    rows.push(start_row("minimum", minimum));
    table::write(out, 1, &rows)?;
    write_large_pages(out, entries)?;
    writeln!(out, "\n{LIMIT_OF_THE_METHOD}")
}

fn write_large_pages(out: &mut Output, entries: &[Entry]) -> io::Result<()> {
    writeln!(out, "\nFree at the end, without any move:\n")?;
    let mut rows = vec![row!["engine", "huge pages"]];
    if let Some(gigantic) = entries[0].figures.gigantic {
        let size = human(GIGANTIC_FRAMES * entries[0].page_bytes);
        let free = format!("of {} blocks of {size}", grouped(gigantic.whole));
        rows[0].extend([free, "those pinned, on average".into()]);
    }
    for Entry { figures, .. } in entries {
        let mut row = row![figures.engine, grouped(figures.free_huge_pages_unmoved())];
        if let Some(gigantic) = figures.gigantic {
            row.extend([grouped(gigantic.free), format!("{:.1}", gigantic.pinned)]);
        }
        rows.push(row);
    }
    table::write(out, 1, &rows)
}

fn write_objects(out: &mut Output, trace: &Trace, entries: &[Entry]) -> io::Result<()> {
    let events = counted(trace.objects.events(), "object event");
    writeln!(
        out,
        "Replayed {}: {events}, on a heap over each engine.\n",
        trace.name
    )?;
    let mut rows = vec![row![
        "engine",
        "peak asked for",
        "peak held",
        "failed",
        "ns per call"
    ]];
    rows.extend(entries.iter().filter_map(|entry| {
        let objects = entry.figures.objects?;
        Some(row![
            entry.figures.engine,
            human(objects.peak_live_bytes),
            human(heap_bytes(&objects)),
            grouped(entry.figures.failed_allocs),
            time(entry.object_timing)
        ])
    }));
    table::write(out, 1, &rows)
}

fn time(timing: Timing) -> String {
    timing
        .nanoseconds_per_call()
        .map_or("-".into(), |mean| format!("{mean:.1}"))
}
