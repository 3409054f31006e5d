//! The buddy system of Knuth: a list of free blocks for each order.

use core::fmt;
use core::mem::MaybeUninit;

use super::blocks::{Block, Blocks, Release, State};
use super::placement::{refusal, rounded, search, within};
use super::rings::{End, HIGHEST_TOP, Pages, Ring};
use crate::engine::Engine;
use crate::error::{Broken, Error, Invariant, Limit};
use crate::map::{MemoryMap, joined};
use crate::raw::{Budget, Carver};
use crate::request::Request;
use crate::units::{Frame, FrameRange, Order};

const ORDERS: usize = HIGHEST_TOP.get() as usize + 1;

/// A buddy allocator with a list of free blocks for each order.
///
/// Allocation rounds up to a power of two, takes the smallest sufficient block and halves it,
/// keeping the lower half. A free finds the buddy by XOR, and merges upward while the buddy is
/// free at the same order.
///
/// ```
/// use pagemate::classic::List;
/// use pagemate::{Engine, FrameRange, MemoryMap, PageSize, Region, Request};
///
/// let regions = [Region::usable(0..0x10_0000)];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
/// let mut bytes = Vec::<u8>::with_capacity(List::metadata_bytes(map)?);
/// let mut list = List::new(map, List::DEFAULT_TOP, bytes.spare_capacity_mut())?;
///
/// let block = list.alloc(Request::frames(5))?;
/// assert_eq!(block, FrameRange::from(0..8));
/// list.free_range(FrameRange::from(5..8))?; // Give back what rounding added.
/// assert_eq!(list.free(block.start()), Ok(5));
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct List<'a> {
    pages: Pages<'a>,
    lists: [Ring; ORDERS],
    top: Order,
}

impl<'a> List<'a> {
    /// The usual top order, 14.
    pub const DEFAULT_TOP: Order = Order::saturating(14);

    /// The bytes that [`new`](Self::new) needs for `map`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if the map is too large.
    pub fn metadata_bytes(map: MemoryMap<'_>) -> Result<usize, Error> {
        <Pages>::budget(&map)?.bytes()
    }

    /// An allocator of the usable frames of `map`, all free, in blocks up to order `top`.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or [`Error::Limit`] if the map is too large or `top` is above
    /// 18.
    pub fn new(
        map: MemoryMap<'_>,
        top: Order,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<Self, Error> {
        if top > HIGHEST_TOP {
            return Err(Error::Limit(Limit::TopOrder));
        }
        let mut carver = Carver::new(metadata, Self::metadata_bytes(map)?)?;
        let pages = Pages::new(&map, &mut carver)?;
        let lists = [Ring::default(); ORDERS];
        let mut list = Self { pages, lists, top };
        map.ranges().for_each(|run| list.adopt(run));
        Ok(list)
    }

    /// Lists new frames, so that the lowest are handed out first.
    fn adopt(&mut self, range: FrameRange) {
        for (first, order) in range.blocks(self.top) {
            self.merge(first.number(), order, End::Back);
        }
    }

    /// Takes a block of `order` from the smallest free block that suits `request`. Unless the
    /// request is particular, that is the front of the first list that is not empty.
    fn take_block(&mut self, order: Order, request: &Request) -> Option<FrameRange> {
        let request = &request.aligned_to(order);
        let (found, block, frames) = self.orders_from(order).find_map(|found| {
            let fit = |block| Some((found, block, within(block, order.frames(), request)?));
            self.listed(found).find_map(fit)
        })?;
        let first = frames.start().number();
        self.unlink(block.start().number(), found);
        for half in (order.get()..found.get()).map(Order::saturating) {
            let kept = first & !(half.frames() - 1);
            self.link(kept ^ half.frames(), half, End::Front);
        }
        self.pages.mark(first, Some((order, State::Head)));
        Some(frames)
    }

    /// Frees a block, and merges it for as long as its buddy is free and whole.
    fn merge(&mut self, mut first: usize, mut order: Order, end: End) {
        self.pages.mark(first, None);
        while order < self.top && self.buddy_is_free(first, order) {
            self.unlink(first ^ order.frames(), order);
            first &= !order.frames();
            order = Order::saturating(order.get() + 1);
        }
        self.link(first, order, end);
    }

    fn buddy_is_free(&self, first: usize, order: Order) -> bool {
        self.pages.page(first ^ order.frames()).block == Some((order, State::Free))
    }

    /// Takes exactly the frames that suit `request`, be they part of a block or several.
    fn take_exact(&mut self, request: &Request) -> Option<FrameRange> {
        let frames = search(self, request.count, request)?;
        self.cut(frames.start());
        self.cut(frames.end());
        let (mut first, mut state) = (frames.start().number(), State::Head);
        while frames.contains(Frame::new(first))
            && let Some((order, _)) = self.pages.page(first).block
        {
            self.unlink(first, order);
            self.pages.mark(first, Some((order, state)));
            (first, state) = (first + order.frames(), State::Tail);
        }
        Some(frames)
    }

    /// Halves the block around `frame` until one starts there.
    fn cut(&mut self, frame: Frame) {
        while let Some(block) = self.block_at(frame)
            && block.frames.start() != frame
        {
            let (first, log) = (block.frames.start().number(), block.frames.len().ilog2());
            let half = Order::saturating(log - 1);
            if block.state == State::Free {
                self.unlink(first, Order::saturating(log));
                self.link(first + half.frames(), half, End::Front);
                self.link(first, half, End::Front);
            } else {
                self.pages.mark(first, Some((half, block.state)));
                self.pages
                    .mark(first + half.frames(), Some((half, State::Tail)));
            }
        }
    }

    fn link(&mut self, first: usize, order: Order, end: End) {
        let list = &mut self.lists[order.get() as usize];
        self.pages.link(list, first, order, end);
    }

    fn unlink(&mut self, first: usize, order: Order) {
        let list = &mut self.lists[order.get() as usize];
        self.pages.unlink(list, first);
    }

    /// The free blocks of `order`, front first.
    fn listed(&self, order: Order) -> impl Iterator<Item = FrameRange> {
        self.pages.listed(self.lists[order.get() as usize], order)
    }

    fn orders_from(&self, lowest: Order) -> impl Iterator<Item = Order> + use<> {
        (lowest.get()..=self.top.get()).map(Order::saturating)
    }

    fn check_list(&self, order: Order) -> Result<(), Broken> {
        let list = self.lists[order.get() as usize];
        self.pages.check_ring(list, order, |first| {
            (order < self.top && self.buddy_is_free(first, order)).then_some(Invariant::Merged)
        })
    }
}

impl Blocks for List<'_> {
    fn block_at(&self, frame: Frame) -> Option<Block> {
        self.pages.block_at(frame, self.top)
    }

    fn managed_runs(&self, among: FrameRange) -> impl Iterator<Item = FrameRange> {
        self.pages.runs_in(among)
    }
}

impl Release for List<'_> {
    /// Frees the allocated blocks that make up `frames`.
    fn release(&mut self, frames: FrameRange) {
        let mut first = frames.start().number();
        while frames.contains(Frame::new(first))
            && let Some((order, _)) = self.pages.page(first).block
        {
            self.merge(first, order, End::Front);
            first += order.frames();
        }
    }
}

impl<'a> Engine<'a> for List<'a> {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        let frames = match rounded(&request, self.top)? {
            Some(order) => self.take_block(order, &request),
            None => self.take_exact(&request),
        };
        frames.ok_or_else(|| refusal(self, &request))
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
        if let Some((order, State::Tail)) = self.pages.page(range.end().number()).block {
            self.pages
                .mark(range.end().number(), Some((order, State::Head)));
        }
        self.release(range);
        Ok(())
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        <Pages>::budget_to_add(Budget::default(), range)?.bytes()
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        self.pages.admit(range)?;
        let mut carver = Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        self.pages.add(range, &mut carver)?;
        self.adopt(range);
        Ok(())
    }

    fn free_frames(&self) -> usize {
        let lists = self.lists.iter().enumerate();
        lists.map(|(order, list)| list.count << order).sum()
    }

    fn managed_frames(&self) -> usize {
        self.pages.frames()
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        let orders = self.orders_from(Order::ZERO);
        orders.flat_map(|order| self.listed(order)).for_each(visit);
    }

    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        joined(self.free_blocks(FrameRange::ALL)).for_each(visit);
    }

    fn check(&self) -> Result<(), Broken> {
        let mut orders = self.orders_from(Order::ZERO);
        orders.try_for_each(|order| self.check_list(order))?;
        self.pages
            .check_marks(self.check_blocks(self.free_frames())?)
    }
}

impl fmt::Debug for List<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("List")
            .field("top", &self.top)
            .field("managed_frames", &self.managed_frames())
            .field("free_frames", &self.free_frames())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
