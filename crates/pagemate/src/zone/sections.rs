//! From a frame to its pageblock.

use core::ops::Range;

use super::bitmap::FRAMES;
use super::pageblock::Pageblock;
use super::state::State;
use crate::raw::{Budget, Carver, NewSpan, OverBudget, Span, Table};
use crate::units::{Frame, FrameRange};

/// Consecutive pageblocks of one zone. They are whole, except where another zone or node starts
/// inside one.
pub(crate) type Section<'a> = Span<'a, Blocks<'a>>;

/// Every section, by address. It is read without a lock while ranges are added.
pub(crate) type Sections<'a> = Table<'a, Blocks<'a>>;

/// The pageblocks of a section, by frame. Fast paths keep a copy of those they need most.
#[derive(Clone, Copy, Default)]
pub(crate) struct Blocks<'a> {
    first: usize,
    all: &'a [Pageblock<'a>],
    pub(crate) zone: usize,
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
        Sections::budget_for_spans(budget, 1).slice::<Pageblock>(numbers(frames).len())
    }

    /// A section of holes.
    #[inline(never)] // Optimised for size, it has a pageblock on its stack.
    pub(crate) fn carve(
        carver: &mut Carver<'a>,
        frames: FrameRange,
        zone: usize,
    ) -> Result<NewSpan<'a, Blocks<'a>>, OverBudget> {
        let (first, count) = (numbers(frames).start, numbers(frames).len());
        let all = carver.slice(count, |index| Pageblock::new(first + index, zone))?;
        NewSpan::carve(carver, frames, Blocks { first, all, zone })
    }
}

impl<'a> Sections<'a> {
    /// The byte of the frame with this number, in whichever zone. It needs no lock.
    pub(super) fn raw_state(&self, frame: usize) -> State {
        let block = self.pageblock(Frame::new(frame));
        block.map_or(State::HOLE, |block| block.raw_state(frame))
    }

    pub(crate) fn pageblock(&self, frame: Frame) -> Option<&'a Pageblock<'a>> {
        self.find(frame)?.value.get(frame)
    }

    /// Cuts the next section of `zone` off `range`, and returns its pageblocks there.
    #[inline(never)]
    pub(super) fn next_slice(
        &self,
        range: &mut FrameRange,
        zone: usize,
    ) -> Option<&'a [Pageblock<'a>]> {
        let (section, part) = self.over(*range).find(|it| it.0.value.zone == zone)?;
        *range = FrameRange::from(part.end().number()..range.end().number());
        let (Blocks { first, all, .. }, numbers) = (section.value, numbers(part));
        all.get(numbers.start - first..numbers.end - first)
    }

    /// The last piece of `range`, if sections cover its end.
    pub(crate) fn last_piece(&self, range: FrameRange) -> Option<Piece<'a>> {
        let last = Frame::new(range.numbers().next_back()?);
        let section = self.find(last)?;
        let block = section.value.get(last)?;
        let frames = range.intersection((block.first()..usize::MAX).into());
        Some(Piece::over(block, frames.intersection(section.frames)))
    }

    /// The pageblocks that overlap `range`, in whichever zone, each with its part of it.
    pub(crate) fn pieces(&'a self, range: FrameRange) -> Pieces<'a> {
        Pieces {
            sections: self,
            rest: range,
            zone: None,
        }
    }

    /// Those of them that are in the zone with this index.
    pub(crate) fn pieces_of(&'a self, zone: usize, range: FrameRange) -> Pieces<'a> {
        let zone = Some(zone as u16);
        Pieces {
            zone,
            ..self.pieces(range)
        }
    }

    /// The first of the [`pieces`](Self::pieces) of `range`.
    pub(crate) fn first_piece(&self, range: FrameRange) -> Option<Piece<'a>> {
        self.first_piece_of(None, range)
    }

    /// The same in one zone, if that is named. Other zones are passed a section at a time.
    #[inline(never)]
    fn first_piece_of(&self, zone: Option<u16>, range: FrameRange) -> Option<Piece<'a>> {
        let wanted = |blocks: &Blocks| zone.is_none_or(|zone| usize::from(zone) == blocks.zone);
        let (section, part) = self.over(range).find(|it| wanted(&it.0.value))?;
        let first = part.start();
        let count = part.len().min(FRAMES - first.number() % FRAMES);
        Some(Piece::over(
            section.value.get(first)?,
            FrameRange::new(first, count),
        ))
    }
}

/// The iterator of [`Sections::pieces`]. It is small, since the slow path has several on its stack.
#[derive(Clone)]
pub(crate) struct Pieces<'a> {
    sections: &'a Sections<'a>,
    rest: FrameRange,
    zone: Option<u16>,
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    #[inline(never)]
    fn next(&mut self) -> Option<Piece<'a>> {
        (!self.rest.is_empty()).then_some(())?;
        let piece = self.sections.first_piece_of(self.zone, self.rest)?;
        self.rest = FrameRange::from(piece.frames().end().number()..self.rest.end().number());
        Some(piece)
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

    /// `frames`, which lie in `block`.
    #[inline(always)]
    pub(super) fn over(block: &'a Pageblock<'a>, frames: FrameRange) -> Self {
        let start = frames.start().number() % FRAMES;
        Self::new(block, start..start + frames.len())
    }

    #[inline(always)]
    pub(super) fn indices(self) -> Range<usize> {
        self.start..self.end
    }

    #[inline(always)]
    pub(super) fn len(self) -> usize {
        self.end - self.start
    }

    /// Its part of `frames`, which overlap it.
    pub(crate) fn within(self, frames: FrameRange) -> Self {
        Self::over(self.block, self.frames().intersection(frames))
    }

    /// The number of its free frames. It needs the zone's lock.
    pub(super) fn free(self) -> usize {
        self.block.free_among(self.indices())
    }

    pub(crate) fn frames(self) -> FrameRange {
        FrameRange::new(self.block.frame(self.start), self.len())
    }
}
