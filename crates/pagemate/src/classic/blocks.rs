//! Memory as a row of blocks, and the rules for frees that follow from it on every engine.

use crate::error::{Broken, Error, Invariant};
use crate::units::{Frame, FrameRange};

/// What a block is used for.
///
/// An allocation is a `Head` and the `Tail`s after it. A buddy system needs tails once
/// `free_range` has left an allocation of a length that no single block has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Free,
    Head,
    Tail,
}

/// Frames that an engine treats as one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Block {
    pub(super) frames: FrameRange,
    pub(super) state: State,
}

pub(super) trait Blocks {
    /// The block that holds `frame`, if it is managed.
    fn block_at(&self, frame: Frame) -> Option<Block>;

    /// The managed frames of `among`, sorted, each run as long as can be.
    fn managed_runs(&self, among: FrameRange) -> impl Iterator<Item = FrameRange>;

    /// The blocks that hold `range`, up to its first frame that is not managed.
    fn blocks_in(&self, range: FrameRange) -> impl Iterator<Item = Block> {
        let mut next = range.start();
        core::iter::from_fn(move || {
            let block = range.contains(next).then(|| self.block_at(next))??;
            next = block.frames.end();
            Some(block)
        })
    }

    /// The free blocks that overlap `among`, by address.
    fn free_blocks(&self, among: FrameRange) -> impl Iterator<Item = FrameRange> {
        let blocks = self.managed_runs(among).flat_map(|run| self.blocks_in(run));
        blocks.filter_map(|block| (block.state == State::Free).then_some(block.frames))
    }

    /// The allocation that starts at `first`, or why `first` cannot be freed.
    fn allocation_at(&self, first: Frame) -> Result<FrameRange, Error> {
        let block = self.block_at(first).ok_or(Error::WildFree(first))?;
        let mut frames = match block.state {
            State::Free => return Err(Error::DoubleFree(first)),
            State::Head if block.frames.start() == first => block.frames,
            State::Head | State::Tail => return Err(Error::InteriorFree(first)),
        };
        while let Some(next) = self.block_at(frames.end())
            && next.state == State::Tail
        {
            frames = FrameRange::new(first, frames.len() + next.frames.len());
        }
        Ok(frames)
    }

    /// Refuses a `range` that is not allocated throughout.
    fn ensure_allocated(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        let mut next = range.start();
        while next < range.end() {
            let block = self.block_at(next).ok_or(Error::WildFree(next))?;
            if block.state == State::Free {
                return Err(Error::DoubleFree(next));
            }
            next = block.frames.end();
        }
        Ok(())
    }

    /// Verifies that the blocks tile the managed frames, that every tail continues an allocation
    /// and that `free` frames are free. Returns the number of blocks.
    fn check_blocks(&self, free: usize) -> Result<usize, Broken> {
        let (mut blocks, mut counted) = (0, 0);
        for run in self.managed_runs(FrameRange::ALL) {
            let (mut next, mut before) = (run.start(), State::Free);
            while next < run.end() {
                let block = self.block_at(next).filter(|block| {
                    block.frames.start() == next && block.frames.end() <= run.end()
                });
                let block = block.ok_or(Invariant::OneOwner.at(next))?;
                match (before, block.state) {
                    (State::Free, State::Tail) => return Err(Invariant::FrameState.at(next)),
                    (_, State::Free) => counted += block.frames.len(),
                    _ => {}
                }
                (next, before) = (block.frames.end(), block.state);
                blocks += 1;
            }
        }
        if counted != free {
            return Err(Invariant::FreeCount.into());
        }
        Ok(blocks)
    }
}

/// How every engine frees a whole allocation.
pub(super) trait Release: Blocks {
    /// Makes `frames` free. No block reaches out of them.
    fn release(&mut self, frames: FrameRange);

    /// Frees the allocation that starts at `first`, and tells its length.
    #[inline]
    fn free_at(&mut self, first: Frame) -> Result<usize, Error> {
        let frames = self.allocation_at(first)?;
        self.release(frames);
        Ok(frames.len())
    }

    /// Frees `range`, which must be exactly one allocation.
    #[inline]
    fn free_exactly(&mut self, range: FrameRange) -> Result<(), Error> {
        let allocated = self.allocation_at(range.start())?.len();
        if allocated != range.len() {
            return Err(Error::WrongSize { allocated });
        }
        self.release(range);
        Ok(())
    }
}
