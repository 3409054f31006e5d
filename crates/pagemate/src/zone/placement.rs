//! Which pageblock serves a request: the policy against fragmentation.
//!
//! The aim is that few pageblocks hold anything which cannot move. A partly free pageblock is filed
//! by its kind, its grade and its largest free order, so each choice is one bit scan.

use super::bitmap::FRAMES;
use super::lists::{End, List};
use super::pageblock::{Advice, Kind, Pageblock};
use super::state::Owner;
use super::{Zone, whole};
use crate::request::MigrateType;
use crate::units::Order;

const ORDERS: u32 = Order::PAGEBLOCK.get() + 1;
const GRADES: u32 = 6;

/// The grade by sixteenths of the pageblock; grade 0 is the fullest.
const GRADE: [u8; 17] = [5, 5, 4, 4, 3, 3, 3, 2, 2, 2, 1, 1, 1, 1, 0, 0, 0];

/// A pinned pageblock that loses frames while it has fewer than this is left to drain.
const DRAINING: usize = 384;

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
fn list_with(kind: Kind, free: usize, pinned: usize, largest: u32) -> Option<List> {
    // Movable pages in a pinned pageblock are no reason to fill it further.
    let weight = match kind {
        Kind::Unmovable | Kind::Reclaimable => pinned,
        _ => FRAMES - free,
    };
    let grade = u32::from(GRADE[(weight / 32).min(GRADE.len() - 1)]);
    (free > 0).then(|| List::new(kind, grade * ORDERS + largest))
}

/// The order of the largest free block among the slots in `mask`.
pub(super) fn largest_order(mask: u64) -> Option<u32> {
    (0..ORDERS).rfind(|&order| mask & sufficient(order) != 0)
}

impl<'a> Zone<'a> {
    /// The list that a pageblock belongs on, unless it is [`Kind::Whole`].
    #[inline(always)]
    pub(super) fn list_for(&self, block: &Pageblock, kind: Kind) -> Option<List> {
        if self.is_low(block) && kind != Kind::Reserve {
            return (block.free() > 0).then(|| List::low(block.largest()));
        }
        list_with(kind, block.free(), block.pinned(), block.largest())
    }

    /// The fullest pageblock of `kind` with a free block of `order`.
    #[inline(always)]
    pub(super) fn fullest(&self, kind: Kind, order: u32) -> Option<&'a Pageblock<'a>> {
        let slots = core::num::NonZero::new(self.lists.mask(kind) & sufficient(order))?;
        self.lists.first(List::new(kind, slots.trailing_zeros()))
    }

    /// The emptiest pageblock of `kind` with a free block of `order`.
    fn emptiest(&self, kind: Kind, order: u32) -> Option<&'a Pageblock<'a>> {
        let slot = (self.lists.mask(kind) & sufficient(order)).checked_ilog2()?;
        self.lists.first(List::new(kind, slot))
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
        let shared = other_pinned.and_then(|kind| self.fullest(kind, order));
        if shared.is_some() {
            return shared;
        }
        if reach >= Reach::Whole
            && self.has_whole()
            && let Some(block) = self.take_whole(Order::PAGEBLOCK.get())
        {
            whole::open(block, migrate_type.into());
            return Some(block);
        }
        let reserve = self.fullest(Kind::Reserve, order);
        let reserve = reserve.filter(|_| reach >= Reach::LastResort);
        let stolen = if other_pinned.is_some() {
            self.emptiest(Kind::Movable, order)
        } else {
            // The pageblock with the fewest pinned frames is the likeliest to lose them all.
            let pinned = [Kind::Unmovable, Kind::Reclaimable];
            let emptiest = pinned.into_iter().filter_map(|k| self.emptiest(k, order));
            emptiest.min_by_key(|block| block.pinned())
        };
        let urgent = reserve.filter(|_| reach == Reach::Urgent);
        let low = || self.choose_low(order, migrate_type, reach);
        urgent.or(stolen).or_else(low).or(reserve)
    }

    /// Brings a pageblock's kind, list and advice in line with its counts and its largest order.
    #[inline]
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
        let list = self.list_for(block, kind);
        if list != List::of(block) {
            self.lists.remove(block);
            if let Some(list) = list {
                self.lists.push(list, End::Front, block);
            }
        }
        let draining = trend == Trend::Emptying && (1..DRAINING).contains(&pinned);
        block.header.advice.set(match kind {
            _ if block.is_isolated() => Advice::RETURN,
            Kind::Reserve | Kind::Whole => Advice::RETURN,
            _ if draining || self.is_low(block) => Advice::BATCH,
            _ => Advice::reuse(kind),
        });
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
        whole::open(block, Kind::Reserve);
        block.header.advice.set(Advice::RETURN);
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
        block.set_kind(Kind::Unmovable);
        self.refile(block, Trend::Emptying);
    }

    /// Grows or shrinks the Reserve to the size that the watermarks ask for. What is lacking is
    /// made up as pageblocks fall free.
    pub(super) fn size_reserve(&mut self) {
        while self.reserve_blocks < self.marks.reserve_blocks
            && let Some(block) = self.take_whole(Order::PAGEBLOCK.get())
        {
            self.make_reserve(block);
        }
        let surplus = self.reserve.into_iter().skip(self.marks.reserve_blocks);
        surplus.flatten().for_each(|block| self.unreserve(block));
    }
}
