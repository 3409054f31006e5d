//! Wholly free pageblocks: a textbook buddy system, from order 9 up.
//!
//! A free block is filed by its first pageblock, in the slot of its order.

use super::Zone;
use super::bitmap::FRAMES;
use super::lists::{End, List};
use super::pageblock::{Kind, Pageblock};
use crate::units::{Frame, Order};

const PAGEBLOCK: u32 = Order::PAGEBLOCK.get();

#[inline(always)]
pub(super) const fn list(order: u32) -> List {
    List::new(Kind::Whole, order)
}

impl<'a> Zone<'a> {
    /// Unlists the smallest sufficient block, and returns the first pageblock of its lowest part
    /// of `order`. The caller accounts for the frames.
    #[inline(always)]
    pub(super) fn take_whole(&mut self, order: u32) -> Option<&'a Pageblock<'a>> {
        let sufficient = self.lists.mask(Kind::Whole) >> order;
        let found = order + core::num::NonZero::new(sufficient)?.trailing_zeros();
        let first = self.lists.pop(list(found))?;
        self.split_around(first, order..found);
        Some(first)
    }

    /// The same for one pageblock, if that takes at most one split, in the section last used.
    #[inline(always)]
    pub(super) fn take_pageblock(&mut self) -> Option<&'a Pageblock<'a>> {
        if let Some(lone) = self.lists.pop(list(PAGEBLOCK)) {
            return Some(lone);
        }
        let pair = self.lists.first(list(PAGEBLOCK + 1))?;
        let upper = self.near.1.get(pair.frame(FRAMES))?;
        self.lists.pop(list(PAGEBLOCK + 1));
        self.lists.push(list(PAGEBLOCK), End::Front, upper);
        Some(pair)
    }

    /// The pageblock that starts at `frame`, if that can be a whole one of this zone.
    #[inline(always)]
    fn whole_at(&mut self, frame: usize) -> Option<&'a Pageblock<'a>> {
        let frame = Frame::new(frame);
        self.near.1.get(frame).or_else(|| self.block_afar(frame))
    }

    /// Unlists this one pageblock, from whichever free block it lies in.
    pub(super) fn extract_whole(&mut self, block: &'a Pageblock<'a>) {
        for order in PAGEBLOCK..=self.top.get().max(PAGEBLOCK) {
            let head = self.block_at(block.first() >> order << order);
            if let Some(head) = head.filter(|head| List::of(head) == Some(list(order))) {
                self.lists.remove(head);
                return self.split_around(block, PAGEBLOCK..order);
            }
        }
    }

    /// Lists the buddy of `kept` at each of `orders`.
    #[inline(always)]
    fn split_around(&mut self, kept: &Pageblock, orders: core::ops::Range<u32>) {
        for order in orders {
            if let Some(buddy) = self.whole_at((kept.first() >> order ^ 1) << order) {
                self.lists.push(list(order), End::Front, buddy);
            }
        }
    }

    /// Lists a pageblock whose frames are all free and whose bitmap is clear, merging it upwards.
    #[inline(always)]
    pub(super) fn give_whole(&mut self, block: &'a Pageblock<'a>, end: End) {
        block.set_free(FRAMES);
        if self.reserve_blocks < self.marks.reserve_blocks {
            return self.make_reserve(block);
        }
        block.set_kind(Kind::Whole);
        match self.merge(block, PAGEBLOCK) {
            None => self.lists.push(list(PAGEBLOCK), end, block),
            Some(pair) if self.top.get() == PAGEBLOCK + 1 => {
                self.lists.push(list(PAGEBLOCK + 1), end, pair);
            }
            Some(pair) => self.merge_further(pair, PAGEBLOCK + 1, end),
        }
    }

    #[inline(never)]
    fn merge_further(&mut self, mut head: &'a Pageblock<'a>, mut order: u32, end: End) {
        while let Some(merged) = self.merge(head, order) {
            (head, order) = (merged, order + 1);
        }
        self.lists.push(list(order), end, head);
    }

    /// Unlists the buddy of the block of `order` at `head` if that is free, and returns the first
    /// pageblock of the two.
    #[inline(always)]
    fn merge(&mut self, head: &'a Pageblock<'a>, order: u32) -> Option<&'a Pageblock<'a>> {
        (order < self.top.get()).then_some(())?;
        let buddy = self.whole_at(head.first() ^ 1 << order)?;
        (List::of(buddy) == Some(list(order))).then_some(())?;
        self.lists.remove_from(list(order), buddy);
        Some(if head.first() & 1 << order == 0 {
            head
        } else {
            buddy
        })
    }
}

/// Makes a pageblock that was taken from the whole ones ready to give out parts of itself.
#[inline]
pub(super) fn open(block: &Pageblock, kind: Kind) {
    block.bitmap.fill(true);
    block.set_largest(PAGEBLOCK);
    block.set_kind(kind);
    block.set_refused(false);
}
