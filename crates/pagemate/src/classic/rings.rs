//! A record for each frame, and lists of blocks that run through those records.

use super::blocks::{Block, State};
use super::sections::Sections;
use crate::error::{Broken, Invariant};
use crate::units::{Frame, FrameRange, Order};

/// The highest top order of an engine with a list for each order.
pub(super) const HIGHEST_TOP: Order = Order::saturating(18);

/// The record of a frame. Only that of a block's first frame tells of the block.
#[derive(Clone, Copy, Default)]
pub(super) struct Page<T> {
    pub(super) block: Option<(Order, State)>,
    /// What else the engine keeps.
    pub(super) tag: T,
    /// The neighbours of a free block in its ring.
    previous: usize,
    next: usize,
}

pub(super) type Pages<'a, T = ()> = Sections<'a, Page<T>>;

/// A list of free blocks of one order.
#[derive(Clone, Copy, Default)]
pub(super) struct Ring {
    first: Option<usize>,
    pub(super) count: usize,
}

/// An end of a ring. Allocation takes from the front.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    Front,
    Back,
}

impl<T: Copy + Default> Pages<'_, T> {
    /// A frame that is not managed reads as one that starts no block.
    pub(super) fn page(&self, frame: usize) -> Page<T> {
        self.get(frame).copied().unwrap_or_default()
    }

    pub(super) fn mark(&mut self, first: usize, block: Option<(Order, State)>) {
        self.update(first, |page| page.block = block);
    }

    /// Clears ever more low bits of the frame's number, until a block starts there.
    pub(super) fn block_at(&self, frame: Frame, top: Order) -> Option<Block> {
        (0..=top.get()).map(Order::saturating).find_map(|low| {
            let first = frame.number() & !(low.frames() - 1);
            let (order, state) = self.page(first).block?;
            let frames = FrameRange::new(Frame::new(first), order.frames());
            frames.contains(frame).then_some(Block { frames, state })
        })
    }

    /// Makes a free block at `first`, and puts it on `ring`.
    pub(super) fn link(&mut self, ring: &mut Ring, first: usize, order: Order, end: End) {
        let previous = self.end_of(*ring, End::Back).unwrap_or(first);
        let next = ring.first.unwrap_or(first);
        self.mark(first, Some((order, State::Free)));
        self.chain(previous, first);
        self.chain(first, next);
        ring.first = Some(if end == End::Front { first } else { next });
        ring.count += 1;
    }

    /// Takes the block at `first` off `ring`. No block starts there afterwards.
    pub(super) fn unlink(&mut self, ring: &mut Ring, first: usize) {
        let Page { previous, next, .. } = self.page(first);
        self.mark(first, None);
        self.chain(previous, next);
        ring.count -= 1;
        if ring.first == Some(first) {
            ring.first = (next != first).then_some(next);
        }
    }

    pub(super) fn chain(&mut self, previous: usize, next: usize) {
        self.update(previous, |page| page.next = next);
        self.update(next, |page| page.previous = previous);
    }

    /// The first frame of the block at that end of `ring`.
    pub(super) fn end_of(&self, ring: Ring, end: End) -> Option<usize> {
        ring.first.map(|first| match end {
            End::Front => first,
            End::Back => self.page(first).previous,
        })
    }

    /// The blocks of `ring`, front first.
    pub(super) fn listed(&self, ring: Ring, order: Order) -> impl Iterator<Item = FrameRange> {
        let mut previous = None;
        (0..ring.count).map_while(move |_| {
            previous = previous.map_or(ring.first, |at| Some(self.page(at).next));
            Some(FrameRange::new(Frame::new(previous?), order.frames()))
        })
    }

    /// Verifies that `ring` has as many free, aligned blocks of `order` as it counts. `fault` names
    /// what else is wrong with the block at a frame.
    pub(super) fn check_ring(
        &self,
        ring: Ring,
        order: Order,
        fault: impl Fn(usize) -> Option<Invariant>,
    ) -> Result<(), Broken> {
        for (index, block) in self.listed(ring, order).enumerate() {
            let first = block.start().number();
            let page = self.page(first);
            if page.block != Some((order, State::Free))
                || self.page(page.next).previous != first
                || (Some(page.next) == ring.first) != (index + 1 == ring.count)
            {
                return Err(Invariant::Lists.at(block.start()));
            }
            if !first.is_multiple_of(order.frames()) {
                return Err(Invariant::Aligned.at(block.start()));
            }
            fault(first).map_or(Ok(()), |it| Err(it.at(block.start())))?;
        }
        if ring.first.is_some() != (ring.count > 0) {
            return Err(Invariant::Lists.into());
        }
        Ok(())
    }

    /// Verifies that no frame starts a block besides the `blocks` that tile memory.
    pub(super) fn check_marks(&self, blocks: usize) -> Result<(), Broken> {
        let marked = self.records().filter(|page| page.block.is_some());
        if marked.count() != blocks {
            return Err(Invariant::OneOwner.into());
        }
        Ok(())
    }
}
