//! Which pageblock serves a request: the policy against fragmentation.
//!
//! The aim is that few pageblocks hold anything which cannot move. A partly free pageblock is filed
//! by its kind, its grade and its largest free order, so each choice is one bit scan. Those of a type
//! that pins are second choice away from the zone's home, and Movable ones in a gigantic block that
//! is not open.

use super::bitmap::FRAMES;
use super::lists::{End, List, Row};
use super::pageblock::{Area, CacheAdvice, Kind, Pageblock};
use super::state::{Caller, Owner};
use super::{Zone, whole};
use crate::request::MigrateType;
use crate::units::Order;

const ORDERS: u32 = Order::PAGEBLOCK.get() + 1;
const GRADES: u32 = 6;

/// The grade by sixteenths of the pageblock; grade 0 is the fullest.
const GRADE: [u8; 17] = [5, 5, 4, 4, 3, 3, 3, 2, 2, 2, 1, 1, 1, 1, 0, 0, 0];

/// A pinned pageblock that loses frames while it has fewer than this is left to drain.
const DRAINING: usize = 384;

/// An open gigantic block is pinned only for a pageblock with this many times the free frames of the
/// best one elsewhere.
const WORTH_PINNING: usize = 4;

/// How far a request may go to find room.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reach {
    /// Pageblocks that are partly in use. Compaction fills these.
    Partial,
    /// Also wholly free ones.
    Whole,
    /// Also the Reserve, when there is nothing else.
    LastResort,
    /// Also the Reserve, sooner than pinning a pageblock that holds movable pages.
    Urgent,
}

/// Whether a pageblock has just lost or gained free frames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trend {
    Filling,
    Emptying,
}

/// The slots of pageblocks that have a free block of `order`.
#[inline(always)]
pub(super) const fn sufficient(order: u32) -> u64 {
    let every_grade = ((1 << (ORDERS * GRADES)) - 1) / ((1 << ORDERS) - 1);
    ((1 << ORDERS) - (1 << order)) * every_grade
}

#[inline(always)]
fn list_with(block: &Pageblock, kind: Kind) -> Option<List> {
    let (free, area) = (block.free(), block.area());
    // Movable pages in a pinned pageblock are no reason to fill it further.
    let (weight, first) = match kind {
        Kind::Unmovable | Kind::Reclaimable => (block.pinned(), area == Area::HOME),
        _ => (FRAMES - free, area == Area::OPEN || kind == Kind::Reserve),
    };
    let row = if first {
        Row::first(kind)
    } else {
        Row::second(kind)
    };
    let grade = u32::from(GRADE[(weight / 32).min(GRADE.len() - 1)]);
    (free > 0).then(|| row.list(grade * ORDERS + block.largest()))
}

/// The order of the largest free block among the slots in `mask`.
pub(super) fn largest_order(mask: u64) -> Option<u32> {
    (0..ORDERS).rfind(|&order| mask & sufficient(order) != 0)
}

impl<'a> Zone<'a> {
    /// The list that a pageblock belongs on, unless it is [`Kind::Whole`].
    pub(super) fn list_for(&self, block: &Pageblock, kind: Kind) -> Option<List> {
        if self.is_low(block) && kind != Kind::Reserve {
            return (block.free() > 0).then(|| Row::LOW.list(block.largest()));
        }
        list_with(block, kind)
    }

    /// The fullest pageblock of `kind` with a free block of `order`. It is of the second choice only
    /// if no pageblock of the first could be opened.
    pub(super) fn fullest(&self, kind: Kind, order: u32) -> Option<&'a Pageblock<'a>> {
        self.fullest_in(Row::first(kind), order).or_else(|| {
            let better = match kind {
                Kind::Movable => Area::OPEN,
                Kind::Unmovable | Kind::Reclaimable => Area::HOME,
                Kind::Whole | Kind::Reserve => return None,
            };
            (self.lists.mask(Row::WHOLE) & better.slots() == 0).then_some(())?;
            self.fullest_in(Row::second(kind), order)
        })
    }

    #[inline(always)]
    fn fullest_in(&self, row: Row, order: u32) -> Option<&'a Pageblock<'a>> {
        let slots = core::num::NonZero::new(self.lists.mask(row) & sufficient(order))?;
        self.lists.first(row.list(slots.trailing_zeros()))
    }

    /// The emptiest pageblock of `row` with a free block of `order`.
    #[inline(never)]
    fn emptiest(&self, row: Row, order: u32) -> Option<&'a Pageblock<'a>> {
        let slot = (self.lists.mask(row) & sufficient(order)).checked_ilog2()?;
        self.lists.first(row.list(slot))
    }

    /// How many blocks to give a CPU that asks for `wanted`. Once no pageblock is wholly free,
    /// the gaps that sit in caches would make other requests pin further pageblocks.
    #[inline(always)]
    pub(crate) fn batch_for(&self, owner: Owner, wanted: usize) -> usize {
        if owner.pins() && !self.has_whole() {
            return wanted.div_ceil(8);
        }
        wanted
    }

    /// Chooses the pageblock for a block below order 9.
    #[inline(always)]
    pub(super) fn choose(
        &mut self,
        order: u32,
        migrate_type: MigrateType,
        reach: Reach,
    ) -> Option<&'a Pageblock<'a>> {
        self.fullest(migrate_type.into(), order)
            .or_else(|| self.fall_back(order, migrate_type, reach))
    }

    /// Chooses when no pageblock of the request's own type has room.
    #[inline(never)]
    fn fall_back(
        &mut self,
        order: u32,
        migrate_type: MigrateType,
        reach: Reach,
    ) -> Option<&'a Pageblock<'a>> {
        let other_pinned = match migrate_type {
            MigrateType::Unmovable => Some(Kind::Reclaimable),
            MigrateType::Reclaimable => Some(Kind::Unmovable),
            MigrateType::Movable => None,
        };
        let shared = match other_pinned {
            Some(kind) => self.fullest(kind, order),
            None if reach < Reach::Whole => self.fullest_in(Row::second(Kind::Movable), order),
            None => None,
        };
        if shared.is_some() {
            return shared;
        }
        // What a request that pins could steal without pinning a further gigantic block.
        let near = other_pinned.and_then(|_| self.emptiest(Row::second(Kind::Movable), order));
        let beats_near = |free| near.is_none_or(|near| free > WORTH_PINNING * near.free());
        let spoiled = self.lists.mask(Row::WHOLE) & !Area::OPEN.slots() != 0;
        if reach >= Reach::Whole && self.has_whole() && (spoiled || beats_near(FRAMES)) {
            return self.open_whole(migrate_type);
        }
        let reserve = self.fullest_in(Row::first(Kind::Reserve), order);
        let reserve = reserve.filter(|_| reach >= Reach::LastResort);
        let stolen = if other_pinned.is_some() {
            let far = self.emptiest(Row::first(Kind::Movable), order);
            far.filter(|far| beats_near(far.free())).or(near)
        } else {
            self.least_pinned(order)
        };
        let urgent = reserve.filter(|_| reach == Reach::Urgent);
        let low = || self.choose_low(order, migrate_type, reach);
        urgent.or(stolen).or_else(low).or(reserve)
    }

    /// The pageblock with the fewest pinned frames is the likeliest to lose them all.
    fn least_pinned(&self, order: u32) -> Option<&'a Pageblock<'a>> {
        let mut least: Option<&Pageblock> = None;
        for row in &Row::PINNED {
            if let Some(block) = self.emptiest(*row, order)
                && least.is_none_or(|least| block.pinned() < least.pinned())
            {
                least = Some(block);
            }
        }
        least
    }

    /// Opens the best wholly free pageblock for a type.
    #[inline(never)]
    pub(super) fn open_whole(&mut self, migrate_type: MigrateType) -> Option<&'a Pageblock<'a>> {
        let owner = Owner::new(migrate_type, Caller::User);
        let block = self.take_whole(Order::PAGEBLOCK.get(), owner)?;
        whole::open(block, migrate_type.into());
        Some(block)
    }

    /// Brings a pageblock's kind, list and advice in line with its counts and its largest order.
    pub(super) fn refile(&mut self, block: &'a Pageblock<'a>, trend: Trend) {
        let (mut kind, free, pinned) = (block.kind(), block.free(), block.pinned());
        if kind != Kind::Reserve {
            if free == FRAMES {
                return self.close(block);
            }
            if pinned == 0 {
                kind = Kind::Movable;
                block.set_kind(kind);
            }
        }
        if pinned == 0 {
            if block.is_watched() {
                self.lose_watch(block);
            }
        } else if block.area() == Area::OPEN && pinned > block.holes() {
            self.annex(block);
        }
        let list = self.list_for(block, kind);
        if list != List::of(block) {
            self.lists.remove(block);
            if let Some(list) = list {
                self.lists.push(list, End::Front, block);
            }
        }
        let draining = trend == Trend::Emptying && (1..DRAINING).contains(&pinned);
        block.header.advice.set(match kind {
            _ if block.is_isolated() => CacheAdvice::RETURN,
            Kind::Reserve | Kind::Whole => CacheAdvice::RETURN,
            _ if draining || self.is_low(block) => CacheAdvice::BATCH,
            _ => CacheAdvice::reuse(kind),
        });
    }

    /// Lists a pageblock anew, if it is listed, after its area or the end of low memory has changed.
    #[inline(always)]
    pub(super) fn relist(&mut self, block: &'a Pageblock<'a>) {
        if List::of(block).is_some() {
            self.move_to_its_list(block);
        }
    }

    #[inline(never)]
    fn move_to_its_list(&mut self, block: &'a Pageblock<'a>) {
        let order = self.whole_order(block);
        self.lists.remove(block);
        if let Some(order) = order {
            self.file_whole(block, order, End::Back);
        } else if let Some(list) = self.list_for(block, block.kind()) {
            self.lists.push(list, End::Back, block);
        }
    }

    /// Returns a pageblock whose frames are all free to the whole ones.
    #[inline(never)]
    fn close(&mut self, block: &'a Pageblock<'a>) {
        self.lists.remove(block);
        block.bitmap.fill(false);
        block.set_largest(0);
        self.give_whole(block, End::Front);
    }

    /// Makes an unlisted, wholly free pageblock part of the Reserve.
    #[cold]
    pub(super) fn make_reserve(&mut self, block: &'a Pageblock<'a>) {
        if let Some(slot) = self.reserve.get_mut(self.reserve_blocks) {
            *slot = Some(block);
        }
        self.reserve_blocks += 1;
        self.renew_pairing();
        whole::open(block, Kind::Reserve);
        block.header.advice.set(CacheAdvice::RETURN);
        if let Some(list) = self.list_for(block, Kind::Reserve) {
            self.lists.push(list, End::Front, block);
        }
    }

    /// Gives a pageblock of the Reserve back to ordinary use.
    pub(super) fn unreserve(&mut self, block: &'a Pageblock<'a>) {
        let [first, second] = self.reserve;
        let is_first = first.is_some_and(|first| core::ptr::eq(first, block));
        self.reserve = [if is_first { second } else { first }, None];
        self.reserve_blocks -= 1;
        self.renew_pairing();
        block.set_kind(Kind::Unmovable);
        self.refile(block, Trend::Emptying);
    }

    /// Grows or shrinks the Reserve to the size that the watermarks ask for. What is lacking is
    /// made up as pageblocks fall free.
    pub(super) fn size_reserve(&mut self) {
        self.renew_pairing();
        while self.reserve_blocks < self.marks.reserve_blocks
            && let Some(block) = self.take_whole(Order::PAGEBLOCK.get(), Owner::UNMOVABLE)
        {
            self.make_reserve(block);
        }
        let surplus = self.reserve.into_iter().skip(self.marks.reserve_blocks);
        surplus.flatten().for_each(|block| self.unreserve(block));
    }
}
