//! Memory as blocks that split and merge.
//!
//! An engine tells only which frames it gave. The splits and merges follow from that, because free
//! blocks are always as large as they can be.

use std::collections::BTreeSet;
use std::ops::Range;

use pagemate::{MigrateType, Order};
use rangemap::RangeMap;

use crate::picture::series::{Kind, PagesByKind, Point};
use crate::trace::Tally;

pub(super) type Frames = Range<usize>;

/// Who has a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Owner {
    Nobody,
    /// The holder with this number, who asked for this type.
    Holder(usize, MigrateType),
}

/// Blocks that lie side by side and are alike. Terabytes of free memory are one run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) owner: Owner,
    pub(super) block_frames: usize,
}

/// Something that has just happened to these frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// They were one free block, and are now two. The second starts at this frame.
    Split(usize),
    /// They were two free blocks, and are now one. The second started at this frame.
    Merged(usize),
    Taken,
    Released,
}

pub(super) type Witness<'w> = &'w mut dyn FnMut(&Blocks, Event, Frames);

#[derive(Debug)]
pub(super) struct Blocks {
    /// What is not in it is a hole.
    runs: RangeMap<usize, Run>,
    /// The size of a buddy system's largest block; `None` if free runs have any length.
    largest: Option<usize>,
    /// The frames at which a zone starts or ends. No free block reaches across one.
    pub(super) walls: BTreeSet<usize>,
    pages: PagesByKind,
    orders: [u64; usize::BITS as usize],
    tally: Tally,
}

impl Blocks {
    pub(super) fn new(top_order: Option<Order>) -> Self {
        Self {
            runs: RangeMap::new(),
            largest: top_order.map(Order::frames),
            walls: BTreeSet::new(),
            pages: PagesByKind::default(),
            orders: [0; _],
            tally: Tally::default(),
        }
    }

    pub(super) fn is_buddy_system(&self) -> bool {
        self.largest.is_some()
    }

    pub(super) fn point(&self) -> Point {
        Point::new(self.pages, self.tally.occupancy(), &self.orders)
    }

    /// The parts of the runs that lie in `window`.
    pub(super) fn within(&self, window: Frames) -> impl Iterator<Item = (Frames, Run)> {
        let (low, high) = (window.start, window.end);
        let runs = self.runs.overlapping(window);
        runs.map(move |(frames, &run)| (frames.start.max(low)..frames.end.min(high), run))
    }

    pub(super) fn block_at(&self, frame: usize) -> Option<(Frames, Owner)> {
        let (frames, run) = self.runs.get_key_value(&frame)?;
        let first = frame - (frame - frames.start) % run.block_frames;
        Some((first..first + run.block_frames, run.owner))
    }

    /// The block that `block` could merge with, if it were free and whole.
    pub(super) fn buddy_of(&self, block: &Frames) -> Option<Frames> {
        let first = block.start ^ block.len();
        let may_grow = block.len() < self.largest? && !self.walls.contains(&first.max(block.start));
        may_grow.then(|| first..first + block.len())
    }

    /// Gives free `frames` to `owner`, or makes them a hole if there is none.
    pub(super) fn take(&mut self, frames: Frames, owner: Option<Owner>, witness: Witness<'_>) {
        for edge in [frames.start, frames.end] {
            while let Some(block) = self.free_block_at(edge).filter(|block| block.start < edge) {
                let middle = block.start + block.len() / 2;
                let cut = if self.is_buddy_system() { middle } else { edge };
                self.clear(block.clone());
                self.put_block(block.start..cut, Owner::Nobody);
                self.put_block(cut..block.end, Owner::Nobody);
                witness(self, Event::Split(cut), block);
            }
        }
        self.clear(frames.clone());
        if let Some(owner) = owner {
            self.put_block(frames.clone(), owner);
        }
        witness(self, Event::Taken, frames);
    }

    /// Makes `frames` free. They are one allocation, or a hole.
    pub(super) fn release(&mut self, frames: Frames, witness: Witness<'_>) {
        self.clear(frames.clone());
        let mut first = frames.start;
        while first < frames.end {
            let wall = self.walls.range(first + 1..).next();
            let room = wall.map_or(frames.end, |&wall| wall.min(frames.end)) - first;
            let block_frames = self.largest.map_or(room, |largest| {
                largest.min(1 << room.ilog2().min(first.trailing_zeros()))
            });
            let repeats = Some(block_frames) == self.largest;
            let end = first + block_frames * if repeats { room / block_frames } else { 1 };
            let owner = Owner::Nobody;
            self.put(
                first..end,
                Run {
                    owner,
                    block_frames,
                },
            );
            first = end;
        }
        witness(self, Event::Released, frames.clone());
        for edge in [frames.start, frames.end - 1] {
            while let Some((lower, upper)) = self.mergeable_at(edge) {
                self.clear(lower.start..upper.end);
                self.put_block(lower.start..upper.end, Owner::Nobody);
                witness(self, Event::Merged(upper.start), lower.start..upper.end);
            }
        }
    }

    fn free_block_at(&self, frame: usize) -> Option<Frames> {
        let (block, owner) = self.block_at(frame)?;
        (owner == Owner::Nobody).then_some(block)
    }

    /// The free block at `frame` and one that it can merge with, the lower first.
    fn mergeable_at(&self, frame: usize) -> Option<(Frames, Frames)> {
        let block = self.free_block_at(frame)?;
        let other = if self.is_buddy_system() {
            let buddy = self.buddy_of(&block)?;
            self.free_block_at(buddy.start)
                .filter(|free| *free == buddy)?
        } else {
            let mut neighbours = block.start.checked_sub(1).into_iter().chain([block.end]);
            neighbours.find_map(|frame| self.free_block_at(frame))?
        };
        Some(if block.start < other.start {
            (block, other)
        } else {
            (other, block)
        })
    }

    fn put_block(&mut self, block: Frames, owner: Owner) {
        let block_frames = block.len();
        self.put(
            block,
            Run {
                owner,
                block_frames,
            },
        );
    }

    /// Fills a hole.
    fn put(&mut self, frames: Frames, run: Run) {
        self.count(&frames, run, true);
        self.runs.insert(frames, run);
    }

    /// Makes a hole of whole blocks.
    fn clear(&mut self, window: Frames) {
        for (frames, run) in self.within(window.clone()).collect::<Vec<_>>() {
            self.count(&frames, run, false);
        }
        self.runs.remove(window);
    }

    fn count(&mut self, frames: &Frames, run: Run, added: bool) {
        let adjust = |total: &mut u64, by: usize| {
            *total = if added {
                *total + by as u64
            } else {
                *total - by as u64
            };
        };
        match run.owner {
            Owner::Nobody => {
                let order = run.block_frames.ilog2() as usize;
                adjust(&mut self.orders[order], frames.len() / run.block_frames);
                adjust(&mut self.pages[Kind::Free as usize], frames.len());
            }
            Owner::Holder(_, of) => {
                adjust(&mut self.pages[Kind::from(of) as usize], frames.len());
                let tally = if added { Tally::add } else { Tally::remove };
                tally(&mut self.tally, frames.start as u64..frames.end as u64, of);
            }
        }
    }
}
