//! Page events, resolved into operations that do not depend on where an engine puts things.

use std::hint::black_box;
use std::ops::Range;

use foldhash::HashMap;
use pagemate::{Order, Request};
use serde::{Deserialize, Serialize};

use super::event::PageEvent;
use super::gfp::Gfp;
use super::live::LiveFrames;
use super::occupancy::{Occupancy, Tally, by_block};
use super::slots::Slots;
use super::spool::Spool;
use crate::error::{Error, Result};
use crate::layout::MEMORY_LIMIT;
use crate::size;

/// The state of memory is sampled after every so many page events.
pub const SAMPLE_INTERVAL: u64 = 1000;

/// The most pages that can be live at once: those of the largest machine.
const LIVE_LIMIT: u64 = MEMORY_LIMIT / 4096;

/// What a [`PageOp`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PageAction {
    /// Allocates a block, and keeps its first frame in the slot.
    Alloc,
    /// Frees the whole of the slot's block.
    Free,
    /// Frees a part of the slot's block.
    FreePart,
}

/// One call of a page allocator. Every free is of frames that are allocated at that point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PageOp {
    /// What it does.
    pub action: PageAction,
    /// The number of the allocation. It is used again once all of the block has been freed.
    pub slot: u32,
    /// How far into the block the frames start: 0, except for [`PageAction::FreePart`].
    pub offset: u32,
    /// The number of frames: a power of two, except perhaps for [`PageAction::FreePart`].
    pub count: u32,
    /// The flags that the block was allocated with.
    pub gfp: Gfp,
    /// The CPU that made the call.
    pub cpu: u16,
    /// The first of the frames in the recorded kernel.
    pub pfn: u64,
}

impl PageOp {
    /// The request of an allocation, for a machine without zones.
    #[inline]
    pub fn request(&self) -> Request {
        let order = Order::new(self.count.trailing_zeros()).unwrap_or(Order::MAX);
        Request::order(order)
            .migrate_type(self.gfp.migrate_type())
            .urgency(self.gfp.urgency())
    }

    /// The frames in the recorded kernel.
    pub fn recorded(&self) -> Range<u64> {
        self.pfn..self.pfn + u64::from(self.count)
    }
}

/// The operations of [`SAMPLE_INTERVAL`] events, or of fewer at the end of the trace.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct PageBatch {
    /// The operations.
    pub ops: Vec<PageOp>,
    /// The page events from the start of the trace to the end of this batch.
    pub events: u64,
    /// The recorded kernel's memory at the end of this batch.
    pub recorded: Occupancy,
}

/// What is true of a trace's page events, whatever they are replayed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct PageFacts {
    /// The allocations that succeeded in the recorded kernel.
    pub allocs: u64,
    /// The free events.
    pub frees: u64,
    /// The free events that named no live frame.
    pub unmatched_frees: u64,
    /// The operations that the events come to.
    pub ops: u64,
    /// The most pages that were live together.
    pub peak_live_pages: u64,
    /// The highest order that was allocated.
    pub top_order: u32,
    /// The number of slots that the operations use.
    pub slots: usize,
}

impl PageFacts {
    /// The number of page events.
    pub fn events(&self) -> u64 {
        self.allocs + self.frees
    }
}

#[derive(Debug)]
struct Allocation {
    pfn: u64,
    frames: u32,
    still_live: u32,
    gfp: Gfp,
}

#[derive(Debug, Default)]
pub(super) struct PageResolver {
    live: LiveFrames,
    allocations: Slots<Allocation>,
    tally: Tally,
    /// A bit for each block that an allocation lay in, by block number over 64.
    touched: HashMap<u64, u64>,
    facts: PageFacts,
    batch: PageBatch,
    spool: Spool<PageBatch>,
}

impl PageResolver {
    pub(super) fn resolve(&mut self, cpu: u16, event: PageEvent) -> Result<()> {
        let frames = event.pfn..event.pfn + (1 << event.order);
        // If a frame is allocated while it is live, its free was lost or never traced.
        let any_was_live = self.release(cpu, frames.clone());
        if let Some(gfp) = event.gfp {
            self.facts.allocs += 1;
            self.facts.top_order = self.facts.top_order.max(event.order);
            self.allocate(cpu, frames, gfp);
            if self.tally.peak_live_pages() > LIVE_LIMIT {
                return Err(Error::bad_input(format_args!(
                    "the trace's live pages pass the limit of {} of memory",
                    size::human(MEMORY_LIMIT)
                )));
            }
        } else {
            self.facts.frees += 1;
            self.facts.unmatched_frees += u64::from(!any_was_live);
        }
        if self.facts.events().is_multiple_of(SAMPLE_INTERVAL) {
            self.end_batch()?;
        }
        Ok(())
    }

    /// Fetches what `event` will need. When frames lie far apart, resolving mostly waits for
    /// memory, and the waits of several such calls in a row overlap.
    pub(super) fn prefetch(&mut self, event: &PageEvent) {
        if self.live.is_large()
            && let Some(slot) = self.live.slot_near(event.pfn)
        {
            black_box(self.allocations.get_mut(slot).frames);
        }
    }

    /// The blocks that any allocation lay in, ascending.
    pub(super) fn touched_blocks(&self) -> Vec<u64> {
        let blocks = self.touched.iter().flat_map(|(index, word)| {
            let bits = (0..64).filter(move |bit| word >> bit & 1 == 1);
            bits.map(move |bit| index * 64 + bit)
        });
        let mut blocks: Vec<_> = blocks.collect();
        blocks.sort_unstable();
        blocks
    }

    pub(super) fn finish(mut self) -> Result<(PageFacts, Spool<PageBatch>)> {
        if self.facts.events() > self.batch.events {
            self.end_batch()?;
        }
        let facts = PageFacts {
            peak_live_pages: self.tally.peak_live_pages(),
            slots: self.allocations.peak(),
            ..self.facts
        };
        Ok((facts, self.spool))
    }

    fn allocate(&mut self, cpu: u16, frames: Range<u64>, gfp: Gfp) {
        let (pfn, count) = (frames.start, (frames.end - frames.start) as u32);
        let slot = self.allocations.occupy(Allocation {
            pfn,
            frames: count,
            still_live: count,
            gfp,
        });
        self.live.insert(frames.clone(), slot);
        self.tally.add(frames.clone(), gfp.migrate_type());
        for (block, _) in by_block(frames) {
            *self.touched.entry(block / 64).or_default() |= 1 << (block % 64);
        }
        self.batch.ops.push(PageOp {
            action: PageAction::Alloc,
            slot,
            offset: 0,
            count,
            gfp,
            cpu,
            pfn,
        });
    }

    /// Frees whichever of `frames` are live, and tells whether any was.
    fn release(&mut self, cpu: u16, mut frames: Range<u64>) -> bool {
        let ops_before = self.batch.ops.len();
        while !frames.is_empty()
            && let Some((taken, slot)) = self.live.take_first(frames.clone())
        {
            frames.start = taken.end;
            let allocation = self.allocations.get_mut(slot);
            let count = (taken.end - taken.start) as u32;
            let whole = count == allocation.frames;
            self.batch.ops.push(PageOp {
                action: if whole {
                    PageAction::Free
                } else {
                    PageAction::FreePart
                },
                slot,
                offset: (taken.start - allocation.pfn) as u32,
                count,
                gfp: allocation.gfp,
                cpu,
                pfn: taken.start,
            });
            self.tally.remove(taken, allocation.gfp.migrate_type());
            allocation.still_live -= count;
            if allocation.still_live == 0 {
                self.allocations.vacate(slot);
            }
        }
        self.batch.ops.len() > ops_before
    }

    fn end_batch(&mut self) -> Result<()> {
        self.batch.events = self.facts.events();
        self.batch.recorded = self.tally.occupancy();
        self.facts.ops += self.batch.ops.len() as u64;
        self.spool.push(&self.batch)?;
        self.batch.ops.clear();
        Ok(())
    }
}
