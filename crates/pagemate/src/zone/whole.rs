//! Wholly free pageblocks: a textbook buddy system, from order 9 up.
//!
//! A free block is filed by its first pageblock. Its slot tells its order and whether it lies above
//! low memory, across the end of that, or inside. So the lowest sufficient slot is the best.

use super::Zone;
use super::bitmap::FRAMES;
use super::lists::{End, List};
use super::pageblock::{Kind, Pageblock};
use crate::units::{Frame, Order};

const PAGEBLOCK: u32 = Order::PAGEBLOCK.get();

/// The slots for blocks above low memory. As many follow for each of the two other places.
const ORDERS: u32 = 20;

/// The list for blocks of `order` above low memory.
#[inline(always)]
pub(super) const fn list(order: u32) -> List {
    List::new(Kind::Whole, order)
}

pub(super) const fn order_of(list: List) -> u32 {
    list.slot() % ORDERS
}

/// The slots of the blocks of at least `order` that reach above low memory.
#[inline(always)]
pub(super) const fn sufficient(order: u32) -> u64 {
    ((1 << ORDERS) - (1 << order)) * (1 + (1 << ORDERS))
}

/// The largest order among the slots in `mask`.
pub(super) fn largest_order(mask: u64) -> Option<u32> {
    ((mask | mask >> ORDERS | mask >> (2 * ORDERS)) % (1 << ORDERS)).checked_ilog2()
}

impl<'a> Zone<'a> {
    /// The list for the block of `order` that starts with `head`.
    #[inline(always)]
    pub(super) fn whole_list(&self, head: &Pageblock, order: u32) -> List {
        if !self.is_low(head) {
            return list(order);
        }
        crate::compat::cold_path();
        let inside = head.first() + (1 << order) <= self.low_end;
        list(order + ORDERS + ORDERS * u32::from(inside))
    }

    /// Whether any pageblock above low memory is wholly free.
    #[inline(always)]
    pub(super) fn has_whole(&self) -> bool {
        self.lists.mask(Kind::Whole) & sufficient(PAGEBLOCK) != 0
    }

    /// Unlists the smallest sufficient block, and returns the first pageblock of its lowest part
    /// of `order`, or of its highest if it starts in low memory. The caller accounts for the frames.
    #[inline]
    pub(super) fn take_whole(&mut self, order: u32) -> Option<&'a Pageblock<'a>> {
        let slots = sufficient(order) | sufficient(order) << ORDERS;
        let slot = core::num::NonZero::new(self.lists.mask(Kind::Whole) & slots)?.trailing_zeros();
        let (mut first, mut found) = (self.lists.pop(list(slot))?, slot);
        if slot >= ORDERS {
            crate::compat::cold_path();
            found = slot % ORDERS;
            first = self.whole_at(first.first() + (1 << found) - (1 << order))?;
        }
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
            if let Some(head) = head.filter(|it| List::of(it) == Some(self.whole_list(it, order))) {
                self.lists.remove(head);
                return self.split_around(block, PAGEBLOCK..order);
            }
        }
    }

    /// Lists the buddy of `kept` at each of `orders`.
    #[inline]
    fn split_around(&mut self, kept: &Pageblock, orders: core::ops::Range<u32>) {
        for order in orders {
            if let Some(buddy) = self.whole_at((kept.first() >> order ^ 1) << order) {
                let list = self.whole_list(buddy, order);
                self.lists.push(list, End::Front, buddy);
            }
        }
    }

    /// Lists a pageblock whose frames are all free and whose bitmap is clear, merging it upwards.
    #[inline(never)]
    pub(super) fn give_whole(&mut self, block: &'a Pageblock<'a>, end: End) {
        self.give_whole_in_line(block, end);
    }

    /// The same, for the fast path of huge pages.
    #[inline(always)]
    pub(super) fn give_whole_in_line(&mut self, block: &'a Pageblock<'a>, end: End) {
        block.set_free(FRAMES);
        if self.reserve_blocks < self.marks.reserve_blocks {
            return self.make_reserve(block);
        }
        block.set_kind(Kind::Whole);
        // With the usual top order, a pageblock has one buddy and is then merged for good.
        if self.top.get() != PAGEBLOCK + 1 || block.first() <= self.low_end {
            return self.merge(block, end);
        }
        let buddy = self.whole_at(block.first() ^ FRAMES);
        match buddy.filter(|buddy| List::of(buddy) == Some(list(PAGEBLOCK))) {
            None => self.lists.push(list(PAGEBLOCK), end, block),
            Some(buddy) => {
                self.lists.remove_from(list(PAGEBLOCK), buddy);
                (self.lists).push(list(PAGEBLOCK + 1), end, lower(block, buddy, PAGEBLOCK));
            }
        }
    }

    /// Joins a pageblock with its free buddies, order by order, and lists the result.
    #[inline(never)]
    fn merge(&mut self, mut head: &'a Pageblock<'a>, end: End) {
        let mut order = PAGEBLOCK;
        while order < self.top.get()
            && let Some(buddy) = self.whole_at(head.first() ^ 1 << order)
            && List::of(buddy) == Some(self.whole_list(buddy, order))
        {
            self.lists.remove(buddy);
            (head, order) = (lower(head, buddy, order), order + 1);
        }
        self.lists.push(self.whole_list(head, order), end, head);
    }
}

/// The first of two buddies of `order`.
#[inline(always)]
fn lower<'a>(one: &'a Pageblock<'a>, other: &'a Pageblock<'a>, order: u32) -> &'a Pageblock<'a> {
    if one.first() & 1 << order == 0 {
        one
    } else {
        other
    }
}

/// Makes a pageblock that was taken from the whole ones ready to give out parts of itself.
#[inline]
pub(super) fn open(block: &Pageblock, kind: Kind) {
    block.bitmap.fill(true);
    block.set_largest(PAGEBLOCK);
    block.set_kind(kind);
    block.set_refused(0);
}
