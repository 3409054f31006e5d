//! One zone's free memory.
//!
//! It behaves as a buddy system, but is kept by pageblock: a bitmap and a few counts for each 512
//! frames, and one state byte a frame. A [`Zone`] takes `&mut self` and has no lock of its own.
//!
//! No method but `check` visits more than 64 pageblocks, or those of two gigantic blocks. Longer
//! work is the caller's, who lets go of the lock between pageblocks.

mod bitmap;
mod lists;
mod mask;
mod pageblock;
mod parcel;
mod sections;
mod state;

mod gigantic;
mod low;
mod marks;
mod placement;
mod whole;

mod alloc;
mod free;
mod isolate;
mod occupant;
mod presence;
mod reporting;
mod search;
mod vacancy;

mod census;
mod check;
#[cfg(test)]
mod tests;

pub(crate) use alloc::Want;
pub(crate) use bitmap::FRAMES as PAGEBLOCK_FRAMES;
pub use census::FreeBlocks;
pub(crate) use census::{BLOCK_TYPES, Snapshot};
pub(crate) use gigantic::{GIGANTIC, gigantic_block};
pub(crate) use marks::{Mark, Marks};
pub(crate) use mask::{Finder, Mask};
pub(crate) use occupant::Occupant;
pub(crate) use pageblock::{CacheAdvice, Pageblock};
pub(crate) use parcel::Parcel;
pub(crate) use placement::Reach;
pub(crate) use sections::{Blocks, Piece, Section, Sections};
pub(crate) use state::{Caller, Owner, State};

use core::ops::Range;

use crate::raw::{Budget, Carver, OverBudget};
use crate::units::{Frame, FrameRange, Order};
use gigantic::Groups;
use lists::{LISTS, Lists};
use vacancy::Refusals;

/// A zone's sizes, in frames.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Counts {
    /// Not counting frames in the CPUs' caches, or isolated ones.
    pub(crate) free: usize,
    pub(crate) managed: usize,
    pub(crate) isolated: usize,
    /// The most that were ever in use or cached.
    pub(crate) peak: usize,
    /// All that ever left the zone.
    pub(crate) taken: u64,
    /// Managed or reserved.
    pub(crate) present: usize,
    /// From the first frame that was ever present to the last.
    pub(crate) span: FrameRange,
}

impl Counts {
    /// The frames that are allocated or cached.
    #[inline(always)]
    pub(crate) fn out(&self) -> usize {
        self.managed - self.free - self.isolated
    }

    /// All that ever came back.
    pub(crate) fn returned(&self) -> u64 {
        self.taken.wrapping_sub(self.out() as u64)
    }

    #[inline(always)]
    fn note_taken(&mut self, count: usize) {
        self.taken = self.taken.wrapping_add(count as u64);
        self.peak = self.peak.max(self.out());
    }
}

pub(crate) struct Zone<'a> {
    pub(crate) counts: Counts,
    marks: Marks,
    lists: Lists<'a>,
    reserve_blocks: usize,
    /// The number of the frame at which low memory ends; 0 if it is no better than the rest.
    low_end: usize,
    /// The order of the free block that lies across that end, if there is one.
    across: u32,
    /// See [`renew_pairing`](Self::renew_pairing).
    paired_above: usize,
    /// Whether free pageblocks have ever been taken to be reported.
    reporting: bool,
    groups: Groups,
    /// The section that was last used.
    near: (FrameRange, Blocks<'a>),
    sections: &'a Sections<'a>,
    advice: &'a CacheAdvice,
    /// The counts of free frames for which `advice` is right.
    advice_holds: Range<usize>,
    index: usize,
    top: Order,
    reserve: [Option<&'a Pageblock<'a>>; 2],
    /// The requests for whose sake no CPU may cache a frame of this zone.
    starving: usize,
    /// Whether the caches were drained since there have been such requests.
    pub(crate) drained: bool,
    /// The number of the frame at which the next search starts.
    cursor: usize,
    refusals: Refusals,
}

impl<'a> Zone<'a> {
    /// `budget`, with room for what [`new`](Self::new) carves for `zones` zones.
    pub(crate) const fn budget(budget: Budget, zones: usize) -> Budget {
        budget.slices::<Option<&Pageblock>>(zones, zones * LISTS)
    }

    /// An empty zone, which keeps `advice` up to date.
    pub(crate) fn new(
        carver: &mut Carver<'a>,
        index: usize,
        top: Order,
        sections: &'a Sections<'a>,
        advice: &'a CacheAdvice,
    ) -> Result<Self, OverBudget> {
        Ok(Self {
            counts: Counts {
                free: 0,
                managed: 0,
                isolated: 0,
                peak: 0,
                taken: 0,
                present: 0,
                span: FrameRange::from(0..0),
            },
            marks: Marks::NONE,
            lists: Lists::new(carver.array(|_| None)?),
            reserve_blocks: 0,
            low_end: 0,
            across: 0,
            paired_above: usize::MAX,
            reporting: false,
            groups: Groups::NONE,
            near: (FrameRange::from(0..0), Blocks::default()),
            sections,
            advice,
            advice_holds: 0..0,
            index,
            top,
            reserve: [None; 2],
            starving: 0,
            drained: false,
            cursor: 0,
            refusals: Refusals::NONE,
        })
    }

    /// This zone's pageblock for the frame with this number.
    fn block_at(&mut self, frame: usize) -> Option<&'a Pageblock<'a>> {
        let frame = Frame::new(frame);
        match self.near {
            (frames, blocks) if frames.contains(frame) => blocks.get(frame),
            _ => self.block_afar(frame),
        }
    }

    #[inline(never)]
    fn block_afar(&mut self, frame: Frame) -> Option<&'a Pageblock<'a>> {
        let section = self.sections.find(frame);
        let section = section.filter(|section| section.value.zone == self.index)?;
        self.near = (section.frames, section.value);
        section.value.get(frame)
    }

    /// This zone's part of `range`, by pageblock.
    fn pieces(&self, range: FrameRange) -> impl Iterator<Item = Piece<'a>> + Clone + use<'a> {
        (self.sections).pieces_of(self.index, range.intersection(self.counts.span))
    }

    fn pageblocks(&self) -> impl Iterator<Item = &'a Pageblock<'a>> + Clone + use<'a> {
        self.pieces(self.counts.span).map(|piece| piece.block)
    }

    /// Notes that `count` frames have been handed out.
    fn count_taken(&mut self, count: usize) {
        self.counts.note_taken(count);
        self.advise();
    }
}
