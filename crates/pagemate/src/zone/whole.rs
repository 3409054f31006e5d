//! Wholly free pageblocks: a textbook buddy system, from order 9 up.
//!
//! A free block is filed by its first pageblock, in the slot of its order.

use super::Zone;
use super::bitmap::FRAMES;
use super::lists::{End, List};
use super::pageblock::{Kind, Pageblock};
use crate::units::Order;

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
        let first = self.lists.first(list(found))?;
        self.lists.remove(first);
        self.split_around(first, order..found);
        Some(first)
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
            if let Some(buddy) = self.block_at((kept.first() >> order ^ 1) << order) {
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
        let (mut head, mut order) = (block, PAGEBLOCK);
        while order < self.top.get()
            && let Some(buddy) = self.block_at(head.first() ^ 1 << order)
            && List::of(buddy) == Some(list(order))
        {
            self.lists.remove(buddy);
            if buddy.first() < head.first() {
                head = buddy;
            }
            order += 1;
        }
        self.lists.push(list(order), end, head);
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
