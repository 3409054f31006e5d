//! Which frames are managed, free and allocated, in ordered collections.

use std::collections::BTreeMap;
use std::ops::Range;

use pagemate::{Error, Frame, FrameRange};
use rangemap::RangeSet;

/// The model alone, for tests that make calls which the [`Driver`](crate::Driver) does not.
#[derive(Debug, Default)]
pub struct Shadow {
    pub(crate) managed: RangeSet<usize>,
    pub(crate) free: RangeSet<usize>,
    pub(crate) free_frames: usize,
    /// The end of each allocation, by its start.
    pub(crate) allocations: BTreeMap<usize, usize>,
}

impl Shadow {
    /// The numbers of the frames that are free or allocated.
    pub fn managed(&self) -> &RangeSet<usize> {
        &self.managed
    }

    /// The numbers of the free frames.
    pub fn free(&self) -> &RangeSet<usize> {
        &self.free
    }

    /// How many frames are free.
    pub fn free_frames(&self) -> usize {
        self.free_frames
    }

    /// Every allocation, lowest first.
    pub fn allocations(&self) -> impl ExactSizeIterator<Item = FrameRange> {
        let ends = self.allocations.iter();
        ends.map(|(&start, &end)| (start..end).into())
    }

    /// Starts to manage `range`, all free.
    pub fn add(&mut self, range: FrameRange) {
        self.managed.insert(range.numbers());
        self.free.insert(range.numbers());
        self.free_frames += range.len();
    }

    /// Stops managing `range`, which must be free.
    pub fn remove(&mut self, range: FrameRange) {
        self.allocate(range);
        self.allocations.remove(&range.start().number());
        self.managed.remove(range.numbers());
    }

    /// Makes an allocation of `range`, which must be free.
    pub fn allocate(&mut self, range: FrameRange) {
        assert_eq!(self.first_taken(range), None, "{range:?} is not free");
        self.free.remove(range.numbers());
        self.free_frames -= range.len();
        let Range { start, end } = range.numbers();
        self.allocations.insert(start, end);
    }

    /// Frees `range`, and cuts the allocations that reach out of it.
    pub fn release(&mut self, range: FrameRange) {
        for cut in [range.start().number(), range.end().number()] {
            if let Some((_, end)) = self.allocations.range_mut(..cut).next_back()
                && *end > cut
            {
                let end = std::mem::replace(end, cut);
                self.allocations.insert(cut, end);
            }
        }
        let released = self.allocations.extract_if(range.numbers(), |_, _| true);
        self.free_frames += released.map(|(start, end)| end - start).sum::<usize>();
        self.free.insert(range.numbers());
    }

    /// The allocation that starts at `first`, or the error that a free of it deserves.
    pub fn allocation_at(&self, first: Frame) -> Result<FrameRange, Error> {
        let start = first.number();
        match self.allocations.get(&start) {
            Some(&end) => Ok((start..end).into()),
            None if self.free.contains(&start) => Err(Error::DoubleFree(first)),
            None if self.managed.contains(&start) => Err(Error::InteriorFree(first)),
            None => Err(Error::WildFree(first)),
        }
    }

    /// The error that a `free_range` of `range` deserves, if any.
    pub fn ensure_allocated(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        let numbers = range.numbers();
        let free = self.free.overlapping(&numbers).next();
        let free = free.map(|run| Frame::new(run.start.max(numbers.start)));
        let hole = self.managed.gaps(&numbers).next();
        match (free, hole.map(|hole| Frame::new(hole.start))) {
            (Some(free), hole) if hole.is_none_or(|hole| free < hole) => {
                Err(Error::DoubleFree(free))
            }
            (_, hole) => hole.map_or(Ok(()), |hole| Err(Error::WildFree(hole))),
        }
    }

    /// The first frame of `range` that is not free.
    pub(crate) fn first_taken(&self, range: FrameRange) -> Option<Frame> {
        let start = range.start().number();
        let free_until = self.free.get(&start).map_or(start, |run| run.end);
        (free_until < range.end().number() || range.is_empty()).then_some(Frame::new(free_until))
    }
}
