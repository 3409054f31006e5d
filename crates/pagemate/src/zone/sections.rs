//! From a frame to its pageblock.
//!
//! Sections form a skip list that only grows, so it is read without a lock while ranges are added.

use core::ops::Range;

use super::bitmap::FRAMES;
use super::pageblock::Pageblock;
use crate::atomic::{AtomicUsize, Ordering};
use crate::error::Error;
use crate::raw::{Budget, Carver, Link};
use crate::units::{Frame, FrameRange};

/// Each level links a quarter of the sections below it, which suits the limit of 4,096 ranges.
const LEVELS: usize = 6;

type Links<'a, T> = [Link<'a, Section<'a, T>>; LEVELS];

/// Consecutive pageblocks of one zone, or whatever else a table keeps for consecutive frames.
pub(crate) struct Section<'a, T = Blocks<'a>> {
    /// Whole pageblocks, except where another zone or node starts inside one.
    pub(crate) frames: FrameRange,
    pub(crate) zone: usize,
    pub(crate) blocks: T,
    next: Links<'a, T>,
}

impl<T> Section<'_, T> {
    pub(crate) fn new(frames: FrameRange, zone: usize, blocks: T) -> Self {
        Self {
            frames,
            zone,
            blocks,
            next: core::array::from_fn(|_| Link::none()),
        }
    }
}

/// The pageblocks of a section, by frame. Fast paths keep a copy of those they need most.
#[derive(Clone, Copy, Default)]
pub(crate) struct Blocks<'a> {
    first: usize,
    all: &'a [Pageblock<'a>],
}

impl<'a> Blocks<'a> {
    #[inline(always)]
    pub(crate) fn get(&self, frame: Frame) -> Option<&'a Pageblock<'a>> {
        self.all
            .get((frame.number() / FRAMES).wrapping_sub(self.first))
    }
}

/// The numbers of the pageblocks that `frames` touch.
fn numbers(frames: FrameRange) -> Range<usize> {
    frames.start().number() / FRAMES..frames.end().number().div_ceil(FRAMES)
}

impl<'a> Section<'a> {
    /// `frames`, widened to whole pageblocks as far as `room` allows.
    pub(crate) fn widen(frames: FrameRange, room: FrameRange) -> FrameRange {
        let blocks = numbers(frames);
        FrameRange::from(blocks.start * FRAMES..blocks.end.saturating_mul(FRAMES))
            .intersection(room)
    }

    /// `budget`, with room for a section over `frames`.
    pub(crate) fn budget(budget: Budget, frames: FrameRange) -> Budget {
        budget
            .slice::<Self>(1)
            .slice::<Pageblock>(numbers(frames).len())
    }

    /// A section of holes.
    pub(crate) fn carve(
        carver: &mut Carver<'a>,
        frames: FrameRange,
        zone: usize,
    ) -> Result<&'a Self, Error> {
        let (first, count) = (numbers(frames).start, numbers(frames).len());
        let all = carver.slice(count, |index| Pageblock::new(first + index, zone))?;
        Ok(carver.one(Self::new(frames, zone, Blocks { first, all }))?)
    }
}

/// Every section, by address.
pub(crate) struct Sections<'a, T = Blocks<'a>> {
    first: Links<'a, T>,
    /// The levels that have a section. Most machines need one or two.
    height: AtomicUsize,
}

impl<'a, T> Sections<'a, T> {
    pub(crate) fn new() -> Self {
        Self {
            first: core::array::from_fn(|_| Link::none()),
            height: AtomicUsize::new(0),
        }
    }

    /// The first section that ends after `frame`, and the links at `level` that lead to it.
    #[inline(always)]
    fn seek(
        &self,
        frame: Frame,
        level: usize,
    ) -> (Option<&'a Section<'a, T>>, &Link<'a, Section<'a, T>>) {
        let (mut links, mut found) = (&self.first, None);
        for level in (level..self.height.load(Ordering::Relaxed).min(LEVELS)).rev() {
            found = links[level].get();
            while let Some(passed) = found.filter(|section| section.frames.end() <= frame) {
                links = &passed.next;
                found = links[level].get();
            }
        }
        (found, &links[level])
    }

    #[inline]
    pub(crate) fn find(&self, frame: Frame) -> Option<&'a Section<'a, T>> {
        let (section, _) = self.seek(frame, 0);
        section.filter(|section| section.frames.contains(frame))
    }

    /// The sections that overlap `range`, each with its part of it.
    pub(crate) fn over(
        &self,
        range: FrameRange,
    ) -> impl Iterator<Item = (&'a Section<'a, T>, FrameRange)> + Clone + use<'a, T> {
        let (first, _) = self.seek(range.start(), 0);
        core::iter::successors(first, |section| section.next[0].get())
            .map(move |section| (section, section.frames.intersection(range)))
            .take_while(|(_, part)| !part.is_empty())
    }

    /// The first part of `range` that no section covers.
    pub(crate) fn first_gap(&self, range: FrameRange) -> Option<FrameRange> {
        let mut start = range.start();
        let end = self.over(range).find_map(|(_, part)| {
            let gap = (part.start() > start).then_some(part.start());
            start = if gap.is_some() { start } else { part.end() };
            gap
        });
        let gap = FrameRange::from(start.number()..end.unwrap_or(range.end()).number());
        (!gap.is_empty()).then_some(gap)
    }

    /// Links in the section that is the `count`th to be added. One caller at a time.
    pub(crate) fn insert(&self, section: &'a Section<'a, T>, count: usize) {
        let height = LEVELS.min(count.trailing_zeros() as usize / 2 + 1);
        if height > self.height.load(Ordering::Relaxed) {
            self.height.store(height, Ordering::Relaxed);
        }
        for level in 0..height {
            let (after, link) = self.seek(section.frames.start(), level);
            section.next[level].set(after);
            link.set(Some(section));
        }
    }
}

impl<'a> Sections<'a> {
    /// The pageblocks that overlap `range`, in whichever zone, each with its part of it.
    pub(crate) fn pieces(
        &self,
        range: FrameRange,
    ) -> impl Iterator<Item = Piece<'a>> + Clone + use<'a> {
        self.over(range).flat_map(|(section, part)| {
            numbers(part).filter_map(move |number| {
                let first = number * FRAMES;
                let block = section.blocks.get(Frame::new(first))?;
                let start = part.start().number().saturating_sub(first);
                let end = FRAMES.min(part.end().number() - first);
                Some(Piece { block, start, end })
            })
        })
    }
}

/// Consecutive frames of one pageblock.
#[derive(Clone, Copy)]
pub(crate) struct Piece<'a> {
    pub(crate) block: &'a Pageblock<'a>,
    start: usize,
    end: usize,
}

impl<'a> Piece<'a> {
    #[inline(always)]
    pub(super) fn new(block: &'a Pageblock<'a>, indices: Range<usize>) -> Self {
        let Range { start, end } = indices;
        Self { block, start, end }
    }

    #[inline(always)]
    pub(super) fn indices(self) -> Range<usize> {
        self.start..self.end
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.end - self.start
    }

    pub(crate) fn frames(self) -> FrameRange {
        FrameRange::new(self.block.frame(self.start), self.len())
    }
}
