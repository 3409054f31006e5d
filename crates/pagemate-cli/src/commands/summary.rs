//! The result of a replay, for a reader who is new to it.

use std::io::{self, Write};

use pagemate::PageSize;

use super::table::{self, row};
use crate::output::{counted, grouped};
use crate::replay::{Figures, ObjectFigures, Replay, Timing};
use crate::size::human;
use crate::trace::{BLOCK_FRAMES, GIGANTIC_FRAMES, ObjectFacts, Trace};

/// The length of the longest bar.
const BAR_CELLS: f64 = 36.0;

pub(super) fn write(out: &mut impl Write, trace: &Trace, replay: &Replay<'_>) -> io::Result<()> {
    let figures = &replay.figures;
    let page = replay.machine.page_size().bytes() as u64;
    let cpus = counted(trace.cpus as u64, "CPU");
    writeln!(
        out,
        "Replayed {} on the {} engine, with {cpus}.",
        trace.name, figures.engine
    )?;
    writeln!(out)?;
    let has_pages = trace.pages.events() > 0 || figures.objects.is_none();
    let mut rows = Vec::new();
    if has_pages {
        rows.extend(page_rows(trace, figures, replay.page_timing, page));
    }
    if let Some(objects) = &figures.objects {
        rows.extend(object_rows(trace, objects, replay.object_timing));
    }
    rows.push(row!["Failures", failures(figures.failed_allocs)]);
    table::write(out, 2, &rows)?;
    if has_pages {
        writeln!(out)?;
        write_pinned(out, figures, page)?;
    }
    Ok(())
}

fn object_rows(trace: &Trace, objects: &ObjectFigures, timing: Timing) -> [Vec<String>; 3] {
    let ObjectFacts {
        allocs,
        frees,
        unmatched_frees,
        ..
    } = trace.objects;
    let held = heap_bytes(objects);
    let peak = format!(
        "{} asked for; the heap held {}, which is {:.2} times that",
        human(objects.peak_live_bytes),
        human(held),
        held as f64 / objects.peak_live_bytes.max(1) as f64
    );
    [
        row!["Objects", events(allocs, frees, unmatched_frees)],
        row!["Time", time(timing)],
        row!["Peak use", peak],
    ]
}

/// The most memory that the heap held.
pub(super) fn heap_bytes(objects: &ObjectFigures) -> u64 {
    objects.peak_heap_pages * PageSize::SIZE_4K.bytes() as u64
}

fn page_rows(trace: &Trace, figures: &Figures, timing: Timing, page: u64) -> Vec<Vec<String>> {
    let memory = figures.memory_pages;
    let mut rows = vec![
        row![
            "Pages",
            events(
                trace.pages.allocs,
                trace.pages.frees,
                trace.pages.unmatched_frees
            )
        ],
        row!["Time", time(timing)],
        row![
            "Peak use",
            format!(
                "{} of {}",
                human(figures.peak_live_pages * page),
                human(memory * page)
            )
        ],
        row![
            "Metadata",
            format!(
                "{}, which is {:.2} bytes a page",
                human(figures.metadata_bytes),
                figures.metadata_bytes as f64 / memory as f64
            )
        ],
        row![
            "Huge pages",
            format!(
                "{} free at the end, without any move",
                grouped(figures.free_huge_pages_unmoved())
            )
        ],
    ];
    if let Some(before) = figures.free_huge_pages_before_compaction {
        let text = format!(
            "{} free at the end, up from {}, for {} moved",
            counted(figures.free_huge_pages, "huge page"),
            grouped(before),
            counted(figures.pages_moved, "page")
        );
        rows.push(row!["Compaction", text]);
    }
    if let Some(gigantic) = figures.gigantic {
        let text = format!(
            "{:.1} pinned on average; {} of {} free at the end",
            gigantic.pinned,
            grouped(gigantic.free),
            grouped(gigantic.whole)
        );
        rows.push(row![
            format!("{} blocks", human(GIGANTIC_FRAMES * page)),
            text
        ]);
    }
    rows
}

fn write_pinned(out: &mut impl Write, figures: &Figures, page: u64) -> io::Result<()> {
    writeln!(out, "{}", what_pinned_means(page))?;
    writeln!(out)?;
    let pinned = figures.pinned;
    let longest = pinned.engine.max(pinned.recorded).max(1.0);
    let bar = |label: &str, blocks: f64| {
        let cells = (blocks / longest * BAR_CELLS).round();
        let cells = (0..).take_while(|&cell| f64::from(cell) < cells);
        row![
            label,
            format!("{blocks:6.1}"),
            cells.map(|_| '#').collect::<String>()
        ]
    };
    let rows = [
        bar(&format!("pagemate ({})", figures.engine), pinned.engine),
        bar("Linux, as recorded", pinned.recorded),
        bar("the minimum possible", pinned.minimum),
    ];
    table::write(out, 3, &rows)?;
    writeln!(out, "\n{LIMIT_OF_THE_METHOD}")
}

pub(super) const LIMIT_OF_THE_METHOD: &str = "\
A trace lacks the pages that Linux migrated or took before it began, so a replay
is under somewhat less pressure than Linux was.";

pub(super) fn what_pinned_means(page: u64) -> String {
    format!(
        "A {} block is pinned while it holds a page that cannot move: it cannot become\n\
         a huge page. Blocks pinned, on average (fewer is better):",
        human(BLOCK_FRAMES * page)
    )
}

fn events(allocs: u64, frees: u64, unmatched: u64) -> String {
    let events = format!(
        "{} and {}",
        counted(allocs, "allocation"),
        counted(frees, "free")
    );
    match unmatched {
        0 => events,
        _ => format!("{events} ({} of untraced memory)", grouped(unmatched)),
    }
}

fn time(timing: Timing) -> String {
    let caveat = if cfg!(debug_assertions) {
        ", in a debug build"
    } else {
        ""
    };
    match timing.nanoseconds_per_call() {
        Some(mean) => format!("{mean:.1} ns per allocation or free{caveat}"),
        None => "nothing to time".into(),
    }
}

fn failures(count: u64) -> String {
    match count {
        0 => "none".into(),
        _ => format!(
            "{} found no memory; try a larger --memory",
            counted(count, "allocation")
        ),
    }
}
