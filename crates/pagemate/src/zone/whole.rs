//! Wholly free pageblocks: a textbook buddy system, from order 9 up.
//!
//! A free block is filed by its first pageblock, and its slot tells its area and its order. Types
//! that pin take from the first area that can serve them, and movable requests from the last.
//! Blocks inside low memory have lists of their own.

use core::num::NonZero;

use super::Zone;
use super::bitmap::FRAMES;
use super::lists::{End, List, Row};
use super::pageblock::{Area, Kind, Pageblock};
use super::reporting::UNTOUCHED;
use super::state::Owner;
use crate::units::{Frame, Order};

const PAGEBLOCK: u32 = Order::PAGEBLOCK.get();

/// An area's slot for the one block that can lie across the end of low memory, of any order.
const ACROSS: u32 = Area::SLOTS - 1;

/// Repeats the slots of one area in all.
const EVERY_AREA: u64 = 0x0001_0001_0001_0001;

/// The list for blocks of `order` above low memory.
#[inline(always)]
pub(super) const fn list(area: Area, order: u32) -> List {
    Row::WHOLE.list(area.first_slot() + order - PAGEBLOCK)
}

/// One of `slots` that is of the area which a request prefers.
#[inline(always)]
fn best_slot(slots: NonZero<u64>, pins: bool) -> u32 {
    if pins {
        slots.trailing_zeros()
    } else {
        slots.ilog2()
    }
}

impl<'a> Zone<'a> {
    /// The list for the block of `order` that starts with `head`.
    pub(super) fn whole_list(&self, head: &Pageblock, order: u32) -> List {
        if !self.is_low(head) {
            list(head.area(), order)
        } else if head.first() + (1 << order) <= self.low_end {
            Row::LOW.list(Area::SLOTS + order - PAGEBLOCK)
        } else {
            Row::WHOLE.list(head.area().first_slot() + ACROSS)
        }
    }

    /// The order of the block that is listed by `head`.
    pub(super) fn whole_order(&self, head: &Pageblock) -> Option<u32> {
        let slot = List::of(head)
            .filter(|_| head.kind() == Kind::Whole)?
            .slot();
        Some(match slot % Area::SLOTS {
            ACROSS => self.across,
            slot => PAGEBLOCK + slot,
        })
    }

    /// The slots with blocks that have a part of `order` above low memory.
    #[inline(always)]
    pub(super) fn whole_slots(&self, order: u32) -> u64 {
        let orders = (1 << ACROSS) - (1 << (order - PAGEBLOCK));
        let slots = orders | u64::from(self.across > order) << ACROSS;
        self.lists.mask(Row::WHOLE) & (slots * EVERY_AREA)
    }

    /// Those of them that are of the area which a request prefers.
    pub(super) fn best_whole_slots(&self, order: u32, pins: bool) -> u64 {
        NonZero::new(self.whole_slots(order)).map_or(0, |slots| {
            slots.get() & Area::of_slot(best_slot(slots, pins)).slots()
        })
    }

    /// The order of the largest block.
    pub(super) fn largest_whole(&self) -> Option<u32> {
        let all = self.lists.mask(Row::WHOLE);
        let halved = all | all >> 32 | self.lists.mask(Row::LOW) >> Area::SLOTS;
        let slots = (halved | halved >> Area::SLOTS) % (1 << Area::SLOTS);
        let listed = (slots % (1 << ACROSS)).checked_ilog2();
        let across = (slots >> ACROSS != 0).then_some(self.across);
        listed.map(|slot| PAGEBLOCK + slot).max(across)
    }

    /// Whether any pageblock above low memory is wholly free.
    #[inline(always)]
    pub(super) fn has_whole(&self) -> bool {
        self.lists.mask(Row::WHOLE) != 0
    }

    /// The first pageblock of the smallest sufficient block in the best area, or else in low memory.
    /// Blocks that are all reported come last.
    fn best_whole(&self, order: u32, pins: bool) -> Option<&'a Pageblock<'a>> {
        let (mut row, mut slots) = (Row::WHOLE, self.best_whole_slots(order, pins));
        if slots == 0 && self.across == order {
            slots = self.lists.mask(row) & (EVERY_AREA << ACROSS);
        }
        if slots == 0 {
            row = Row::LOW;
            slots = self.lists.mask(row) & (u64::MAX << (Area::SLOTS + order - PAGEBLOCK));
        }
        let smallest = self
            .lists
            .first(row.list(NonZero::new(slots)?.trailing_zeros()))?;
        let unreported = self.reporting.then(|| self.first_unreported(row, slots));
        Some(unreported.flatten().unwrap_or(smallest))
    }

    /// Unlists the best block for `owner`, and returns the first pageblock of its lowest part of
    /// `order`, or of its highest if it starts in low memory. The caller accounts for the frames.
    #[inline(never)]
    pub(super) fn take_whole(&mut self, order: u32, owner: Owner) -> Option<&'a Pageblock<'a>> {
        let mut first = self.best_whole(order, owner.pins())?;
        let found = self.whole_order(first)?;
        self.lists.remove(first);
        if self.is_low(first) {
            first = self.whole_at(first.first() + (1 << found) - (1 << order))?;
        } else if self.reporting {
            first = self.unreported_part(first, order..found)?;
        }
        self.split_around(first, order..found);
        if owner.pins() && first.area() == Area::OPEN {
            self.annex(first);
        }
        Some(first)
    }

    /// Unlists the best free block for `owner` if that is one pageblock or two, in the section last
    /// used, and pins no open block.
    #[inline(always)]
    pub(super) fn take_one_or_two(
        &mut self,
        owner: Owner,
    ) -> Option<(&'a Pageblock<'a>, Option<&'a Pageblock<'a>>)> {
        let all = NonZero::new(self.lists.mask(Row::WHOLE))?;
        let area = Area::of_slot(best_slot(all, owner.pins()));
        let (lones, pairs) = (list(area, PAGEBLOCK), list(area, PAGEBLOCK + 1));
        let harmless = |block: &&Pageblock| !owner.pins() || block.area() != Area::OPEN;
        if let Some(lone) = self.lists.first(lones) {
            harmless(&lone).then_some(())?;
            return Some((self.lists.pop(lones)?, None));
        }
        let pair = self.lists.first(pairs).filter(harmless)?;
        let upper = self.near.1.get(pair.frame(FRAMES))?;
        Some((self.lists.pop(pairs)?, Some(upper)))
    }

    /// The pageblock that starts at `frame`, if that can be a whole one of this zone.
    #[inline(always)]
    fn whole_at(&mut self, frame: usize) -> Option<&'a Pageblock<'a>> {
        let frame = Frame::new(frame);
        self.near.1.get(frame).or_else(|| self.block_afar(frame))
    }

    /// The pageblock at `frame`, if it is the first of a free block of `order`.
    #[inline(never)]
    pub(super) fn whole_head(&mut self, frame: usize, order: u32) -> Option<&'a Pageblock<'a>> {
        self.whole_at(frame)
            .filter(|head| self.whole_order(head) == Some(order))
    }

    /// Unlists this one pageblock, from whichever free block it lies in.
    pub(super) fn extract_whole(&mut self, block: &'a Pageblock<'a>) {
        for order in PAGEBLOCK..=self.top.get().max(PAGEBLOCK) {
            if let Some(head) = self.whole_head(block.first() >> order << order, order) {
                self.lists.remove(head);
                return self.split_around(block, PAGEBLOCK..order);
            }
        }
    }

    /// Lists the buddy of `kept` at each of `orders`.
    #[inline(never)]
    fn split_around(&mut self, kept: &Pageblock, orders: core::ops::Range<u32>) {
        for order in orders {
            if let Some(buddy) = self.whole_at((kept.first() >> order ^ 1) << order) {
                self.file_whole(buddy, order, End::Front);
            }
        }
    }

    /// Lists the block of `order` that starts with `head`.
    #[inline(never)]
    pub(super) fn file_whole(&mut self, head: &'a Pageblock<'a>, order: u32, end: End) {
        let list = self.whole_list(head, order);
        if list.slot() % Area::SLOTS == ACROSS {
            self.across = order;
        }
        let end = match self.reporting {
            false => end,
            true if head.reported() >= order => End::Back,
            true => End::Front,
        };
        self.lists.push(list, end, head);
    }

    /// Lists a pageblock whose frames are all free and whose bitmap is clear, merging it upwards.
    #[inline(never)]
    pub(super) fn give_whole(&mut self, block: &'a Pageblock<'a>, end: End) {
        block.set_free(FRAMES);
        block.set_kind(Kind::Whole);
        self.merge(block, end);
    }

    /// The same for two at once, if they are buddies that only have to be listed as a pair.
    #[inline(always)]
    pub(super) fn give_pair(
        &mut self,
        one: &'a Pageblock<'a>,
        other: &'a Pageblock<'a>,
    ) -> Option<()> {
        let head = lower(one, other, PAGEBLOCK);
        (one.first() ^ other.first() == FRAMES && head.first() > self.paired_above).then_some(())?;
        let area = one.unwatched_area().and(other.unwatched_area())?;
        for block in [one, other] {
            block.set_pinned(0);
            block.set_free(FRAMES);
            block.set_kind(Kind::Whole);
        }
        self.counts.free += 2 * FRAMES;
        self.lists
            .push_in_line(list(area, PAGEBLOCK + 1), End::Front, head);
        Some(())
    }

    /// Works out where a pageblock that falls free only has to be paired with its buddy: with the
    /// usual top order, above low memory, while the Reserve has no claim on it and none is reported.
    pub(super) fn renew_pairing(&mut self) {
        let full = self.reserve_blocks >= self.marks.reserve_blocks;
        let usual = full && !self.reporting && self.top.get() == PAGEBLOCK + 1;
        self.paired_above = if usual { self.low_end } else { usize::MAX };
    }

    /// Joins a pageblock with its free buddies, order by order, and lists the result.
    #[inline(never)]
    fn merge(&mut self, mut head: &'a Pageblock<'a>, end: End) {
        if head.is_watched() {
            self.lose_watch(head);
        }
        head.set_reported(u32::from(head.reported() == UNTOUCHED) * PAGEBLOCK);
        if self.reserve_blocks < self.marks.reserve_blocks {
            return self.make_reserve(head);
        }
        let mut order = PAGEBLOCK;
        while order < self.top.get()
            && let Some(buddy) = self.whole_head(head.first() ^ 1 << order, order)
        {
            self.lists.remove(buddy);
            let both = head.reported().min(buddy.reported()) >= order;
            head = lower(head, buddy, order);
            head.set_reported(head.reported().min(order) + u32::from(both));
            order += 1;
        }
        self.file_whole(head, order, end);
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
