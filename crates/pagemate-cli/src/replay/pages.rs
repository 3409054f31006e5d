//! The page operations of a trace, on a machine.
//!
//! Each batch is gone through twice: once under the clock, with nothing but allocator calls and a
//! table of slots, and once more for the figures.

use std::cell::RefCell;
use std::hint::black_box;
use std::ops::Range;
use std::time::Instant;

use pagemate::{CpuId, Frame, FrameRange, MigrateType, Request, ZoneKind};
use rangemap::RangeSet;

use super::figures::{Figures, PinnedMean, blocks_in};
use super::{Observer, Timing};
use crate::error::{Error, Result};
use crate::machine::Machine;
use crate::progress::Progress;
use crate::trace::{BLOCK_FRAMES, GIGANTIC_FRAMES, Occupancy, PageAction, PageOp, Tally, Trace};

/// The state of a replay after every 1000th page event, and after the last.
#[derive(Debug)]
pub struct Sample<'s, 'a> {
    /// The page events so far.
    pub events: u64,
    /// The recorded kernel's memory.
    pub recorded: Occupancy,
    /// The engine's memory.
    pub replayed: Occupancy,
    /// The machine, to look at.
    pub machine: &'s Machine<'a>,
    ops: &'s [PageOp],
    placed: &'s [Option<Frame>],
}

/// Frames that were allocated or freed. Applied in order to memory that starts out free, the
/// changes give the state of every frame, both under the engine and as recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Change {
    /// Whether the frames were allocated, rather than freed.
    pub allocated: bool,
    /// The type that they were allocated with.
    pub migrate_type: MigrateType,
    /// The frames in the recorded kernel.
    pub recorded: Range<u64>,
    /// The frames under the engine; `None` if it failed the allocation.
    pub placed: Option<Range<u64>>,
}

impl Sample<'_, '_> {
    /// What has happened since the sample before.
    pub fn changes(&self) -> impl Iterator<Item = Change> {
        changes(self.ops, self.placed)
    }
}

fn changes(ops: &[PageOp], placed: &[Option<Frame>]) -> impl Iterator<Item = Change> {
    ops.iter().zip(placed).map(|(op, placed)| Change {
        allocated: op.action == PageAction::Alloc,
        migrate_type: op.gfp.migrate_type(),
        recorded: op.recorded(),
        placed: placed
            .map(|first| first.number() as u64)
            .map(|first| first..first + u64::from(op.count)),
    })
}

/// Replays the page operations of `trace` on `machine`.
pub(super) fn replay(
    trace: &mut Trace,
    machine: &mut Machine<'_>,
    figures: &mut Figures,
    observer: Observer<'_>,
) -> Result<Timing> {
    let label = format!("replaying on {}", machine.name());
    let mut progress = Progress::new(label, Some(trace.page_batches.batches()));
    let mut player = Player {
        lowest_zone: lowest_zone(machine),
        slots: vec![None; trace.pages.slots],
        placed: Vec::new(),
        timing: Timing::default(),
    };
    let (mut tally, mut pinned) = (Tally::default(), PinnedMean::default());

    for batch in trace.page_batches.iter() {
        let batch = batch?;
        player.play(&batch.ops, machine)?;
        for change in changes(&batch.ops, &player.placed) {
            match (change.placed, change.allocated) {
                (Some(frames), true) => tally.add(frames, change.migrate_type),
                (Some(frames), false) => tally.remove(frames, change.migrate_type),
                (None, allocated) => figures.failed_allocs += u64::from(allocated),
            }
        }
        pinned.offer(batch.events, tally.occupancy(), batch.recorded);
        observer(&Sample {
            events: batch.events,
            recorded: batch.recorded,
            replayed: tally.occupancy(),
            machine,
            ops: &batch.ops,
            placed: &player.placed,
        })?;
        progress.advance(1);
    }

    figures.peak_live_pages = tally.peak_live_pages();
    figures.end_live_pages = tally.occupancy().live_pages;
    pinned.fill_in(figures);
    Ok(player.timing)
}

struct Player {
    /// The lowest zone with memory, if the machine has any for devices.
    lowest_zone: Option<ZoneKind>,
    /// The first frame of each allocation; `None` if the engine failed it.
    slots: Vec<Option<Frame>>,
    /// The first frame of each operation of the last batch.
    placed: Vec<Option<Frame>>,
    timing: Timing,
}

impl Player {
    fn play(&mut self, ops: &[PageOp], machine: &mut Machine<'_>) -> Result<()> {
        self.placed.clear();
        self.placed.reserve(ops.len());
        // Fetching the slots now keeps the table's own cache misses out of the time.
        for op in ops {
            black_box(self.slots[op.slot as usize]);
        }
        let mut skipped = 0;
        let started = Instant::now();
        for op in ops {
            machine.switch_to(CpuId::new(op.cpu.into()));
            let slot = op.slot as usize;
            let placed = if op.action == PageAction::Alloc {
                let block = machine.engine_mut().alloc(self.request(op));
                self.slots[slot] = block.ok().map(FrameRange::start);
                self.slots[slot]
            } else if let Some(block) = self.slots[slot] {
                let first = Frame::new(block.number() + op.offset as usize);
                let frames = FrameRange::new(first, op.count as usize);
                let freed = match op.action {
                    PageAction::FreePart => machine.engine_mut().free_range(frames),
                    _ => machine.engine_mut().free_sized(frames),
                };
                freed.map_err(|error| refused_free(machine, error))?;
                Some(first)
            } else {
                skipped += 1;
                None
            };
            self.placed.push(placed);
        }
        self.timing.elapsed += started.elapsed();
        self.timing.calls += ops.len() as u64 - skipped;
        Ok(())
    }

    /// As in Linux, a request for a zone that the machine lacks goes to the next one up.
    #[inline]
    fn request(&self, op: &PageOp) -> Request {
        match self.lowest_zone.zip(op.gfp.zone_limit()) {
            Some((lowest, limit)) => op.request().highest_zone(limit.max(lowest)),
            None => op.request(),
        }
    }
}

fn lowest_zone(machine: &Machine<'_>) -> Option<ZoneKind> {
    let lowest = machine.memory()?.zones().map(|zone| zone.kind).min();
    lowest.filter(|&kind| kind < ZoneKind::Normal)
}

#[cold]
fn refused_free(machine: &Machine<'_>, error: pagemate::Error) -> Error {
    let engine = machine.name();
    Error::failed_check(format_args!(
        "the {engine} engine refused to free what it gave: {error}"
    ))
}

/// Counts the huge pages that are to be had at the end, after compaction if `compact` says so.
/// Returns the blocks that were moved.
pub(super) fn count_huge_pages(
    machine: &Machine<'_>,
    compact: bool,
    figures: &mut Figures,
) -> Vec<(FrameRange, Frame)> {
    let moves = RefCell::new(Vec::new());
    if let Some(memory) = machine.memory().filter(|_| compact) {
        figures.free_huge_pages_before_compaction = Some(free_pages(machine).0);
        let agree = |from, to| {
            moves.borrow_mut().push((from, to));
            true
        };
        figures.pages_moved = memory.compact(&agree) as u64;
    }
    let (huge, gigantic) = free_pages(machine);
    figures.free_huge_pages = huge;
    if let Some(figures) = &mut figures.gigantic {
        figures.free = gigantic;
    }
    moves.into_inner()
}

/// The huge pages that are wholly free, and the gigantic ones.
fn free_pages(machine: &Machine<'_>) -> (u64, u64) {
    let mut runs = RangeSet::new();
    machine.engine().for_each_free(&mut |free| {
        if free.len() as u64 >= BLOCK_FRAMES {
            runs.insert(free.numbers());
        }
    });
    let count = |size| {
        runs.iter()
            .map(|run| blocks_in(run.clone().into(), size))
            .sum()
    };
    (count(BLOCK_FRAMES), count(GIGANTIC_FRAMES))
}
