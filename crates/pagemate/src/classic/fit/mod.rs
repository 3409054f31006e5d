//! First fit and best fit: one list of free runs, in the order of their addresses.

use core::fmt;
use core::mem::MaybeUninit;

use super::blocks::{Block, Blocks, Release, State};
use super::placement::{refusal, within};
use super::sections::Sections;
use crate::engine::Engine;
use crate::error::{Broken, Error, Invariant};
use crate::map::MemoryMap;
use crate::raw::{Budget, Carver};
use crate::request::Request;
use crate::units::{Frame, FrameRange};

/// Which of the free runs that are long enough a [`Fit`] takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FitRule {
    /// The lowest.
    First,
    /// The shortest, and the lowest of those.
    Best,
}

/// The record of a frame. Only that of a run's first frame says anything.
#[derive(Clone, Copy, Default, PartialEq)]
enum Page {
    #[default]
    Inside,
    Allocated {
        len: usize,
    },
    Free {
        len: usize,
        next: Option<Frame>,
    },
}

/// A free run, and its link to the next.
#[derive(Clone, Copy)]
struct FreeRun {
    frames: FrameRange,
    next: Option<Frame>,
}

/// An allocator that cuts exact counts from an address-ordered list of free runs, and joins
/// neighbours when they are freed. Both take time in proportion to the length of the list.
///
/// [`Request::frames`] aligns a power of two to itself, here as everywhere. The textbook's plain
/// count is [`Request::contiguous`].
///
/// ```
/// use pagemate::classic::{Fit, FitRule};
/// use pagemate::{Engine, FrameRange, MemoryMap, PageSize, Region, Request};
///
/// let regions = [Region::usable(0..0x8000), Region::usable(0x1_0000..0x1_3000)];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
/// for (rule, expected) in [(FitRule::First, 0..3), (FitRule::Best, 16..19)] {
///     let mut bytes = Vec::<u8>::with_capacity(Fit::metadata_bytes(map)?);
///     let mut fit = Fit::new(map, rule, bytes.spare_capacity_mut())?;
///     assert_eq!(fit.alloc(Request::contiguous(3))?, FrameRange::from(expected));
/// }
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Fit<'a> {
    pages: Sections<'a, Page>,
    rule: FitRule,
    /// The lowest free run.
    first: Option<Frame>,
    /// The free run that was freed into last. A free above it need not walk the list from its
    /// start, so freeing upward through memory is not quadratic.
    recent: Option<Frame>,
    free: usize,
}

impl<'a> Fit<'a> {
    /// The bytes that [`new`](Self::new) needs for `map`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if the map is too large.
    pub fn metadata_bytes(map: MemoryMap<'_>) -> Result<usize, Error> {
        Sections::<Page>::budget(&map)?.bytes()
    }

    /// An allocator of the usable frames of `map`, all free.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or [`Error::Limit`] if the map is too large.
    pub fn new(
        map: MemoryMap<'_>,
        rule: FitRule,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<Self, Error> {
        let mut carver = Carver::new(metadata, Self::metadata_bytes(map)?)?;
        let mut fit = Self {
            pages: Sections::new(&map, &mut carver)?,
            rule,
            first: None,
            recent: None,
            free: 0,
        };
        map.ranges().for_each(|run| fit.release(run));
        Ok(fit)
    }

    /// The run that the rule picks, the run before it, and the frames to cut from it.
    fn choose(&self, request: &Request) -> Option<(Option<FreeRun>, FreeRun, FrameRange)> {
        let (mut best, mut shortest, mut previous) = (None, usize::MAX, None);
        for run in self.runs_from(self.first) {
            if (request.count..shortest).contains(&run.frames.len())
                && let Some(frames) = within(run.frames, request.count, request)
            {
                (best, shortest) = (Some((previous, run, frames)), run.frames.len());
                if self.rule == FitRule::First || shortest == request.count {
                    break;
                }
            }
            previous = Some(run);
        }
        best
    }

    /// Allocates `frames` out of `run`. What lies before and after them stays on the list.
    fn take(&mut self, previous: Option<FreeRun>, run: FreeRun, frames: FrameRange) {
        let mut next = run.next;
        for rest in [
            between(frames.end(), run.frames.end()),
            between(run.frames.start(), frames.start()),
        ] {
            if !rest.is_empty() {
                self.write_free(rest, next);
                next = Some(rest.start());
            }
        }
        self.link(previous, next);
        self.write(frames.start(), Page::Allocated { len: frames.len() });
        if self.recent == Some(frames.start()) {
            self.recent = previous.map(|run| run.frames.start());
        }
        self.free -= frames.len();
    }

    /// Makes two allocations of the one around `frame`, the second starting there.
    fn cut(&mut self, frame: Frame) {
        if let Some(Block { frames, state }) = self.block_at(frame)
            && state == State::Head
            && frames.start() != frame
        {
            for part in [between(frames.start(), frame), between(frame, frames.end())] {
                self.write(part.start(), Page::Allocated { len: part.len() });
            }
        }
    }

    /// Makes `next` follow `previous`, or head the list.
    fn link(&mut self, previous: Option<FreeRun>, next: Option<Frame>) {
        match previous {
            Some(previous) => self.write_free(previous.frames, next),
            None => self.first = next,
        }
    }

    fn write_free(&mut self, frames: FrameRange, next: Option<Frame>) {
        let len = frames.len();
        self.write(frames.start(), Page::Free { len, next });
    }

    fn write(&mut self, frame: Frame, page: Page) {
        self.pages.update(frame.number(), |record| *record = page);
    }

    /// The free run that starts at `first`, if one does.
    fn free_run(&self, first: Frame) -> Option<FreeRun> {
        let &Page::Free { len, next } = self.pages.get(first.number())? else {
            return None;
        };
        let frames = FrameRange::new(first, len);
        Some(FreeRun { frames, next })
    }

    fn runs_from(&self, mut next: Option<Frame>) -> impl Iterator<Item = FreeRun> {
        core::iter::from_fn(move || self.free_run(next?).inspect(|run| next = run.next))
    }
}

fn between(start: Frame, end: Frame) -> FrameRange {
    FrameRange::from(start.number()..end.number())
}

impl Blocks for Fit<'_> {
    /// Walks back to the first frame of the run.
    fn block_at(&self, frame: Frame) -> Option<Block> {
        let mut first = frame.number();
        let (len, state) = loop {
            match *self.pages.get(first)? {
                Page::Inside => first = first.checked_sub(1)?,
                Page::Allocated { len } => break (len, State::Head),
                Page::Free { len, .. } => break (len, State::Free),
            }
        };
        let frames = FrameRange::new(Frame::new(first), len);
        frames.contains(frame).then_some(Block { frames, state })
    }

    fn managed_runs(&self, among: FrameRange) -> impl Iterator<Item = FrameRange> {
        self.pages.runs_in(among)
    }
}

impl Release for Fit<'_> {
    /// Puts `frames` in their place on the list, joined with the free runs that they touch.
    fn release(&mut self, mut frames: FrameRange) {
        self.free += frames.len();
        self.write(frames.start(), Page::Inside);
        let recent = self.recent.filter(|&recent| recent < frames.start());
        let runs = self.runs_from(recent.or(self.first));
        let previous = runs
            .take_while(|run| run.frames.start() < frames.start())
            .last();
        let mut next = previous.map_or(self.first, |run| run.next);
        if let Some(after) = self.free_run(frames.end()) {
            self.write(frames.end(), Page::Inside);
            (frames, next) = (between(frames.start(), after.frames.end()), after.next);
        }
        match previous {
            Some(before) if before.frames.end() == frames.start() => {
                frames = between(before.frames.start(), frames.end());
            }
            _ => self.link(previous, Some(frames.start())),
        }
        self.write_free(frames, next);
        self.recent = Some(frames.start());
    }
}

impl<'a> Engine<'a> for Fit<'a> {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        request.validate()?;
        let choice = self.choose(&request);
        let (previous, run, frames) = choice.ok_or_else(|| refusal(self, &request))?;
        self.take(previous, run, frames);
        Ok(frames)
    }

    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        self.free_at(first)
    }

    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        self.free_exactly(allocation)
    }

    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        self.ensure_allocated(range)?;
        self.cut(range.start());
        self.cut(range.end());
        let mut next = range.start();
        while next < range.end() {
            let frames = self.allocation_at(next)?;
            self.release(frames);
            next = frames.end();
        }
        Ok(())
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        Sections::<Page>::budget_to_add(Budget::default(), range)?.bytes()
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        self.pages.admit(range)?;
        let mut carver = Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        self.pages.add(range, &mut carver)?;
        self.release(range);
        Ok(())
    }

    fn free_frames(&self) -> usize {
        self.free
    }

    fn managed_frames(&self) -> usize {
        self.pages.frames()
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.runs_from(self.first).for_each(|run| visit(run.frames));
    }

    fn check(&self) -> Result<(), Broken> {
        let marked = self.pages.records().filter(|&&page| page != Page::Inside);
        if self.check_blocks(self.free)? != marked.count() {
            return Err(Invariant::OneOwner.into());
        }
        let (mut next, mut end) = (self.first, None);
        for frames in self.free_blocks(FrameRange::ALL) {
            if next != Some(frames.start()) {
                return Err(Invariant::Lists.at(frames.start()));
            }
            if end == next {
                return Err(Invariant::Merged.at(frames.start()));
            }
            next = self.free_run(frames.start()).and_then(|run| run.next);
            end = Some(frames.end());
        }
        let stale = self.recent.filter(|&at| self.free_run(at).is_none());
        next.or(stale)
            .map_or(Ok(()), |at| Err(Invariant::Lists.at(at)))
    }
}

impl fmt::Debug for Fit<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fit")
            .field("rule", &self.rule)
            .field("managed_frames", &self.managed_frames())
            .field("free_frames", &self.free)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
