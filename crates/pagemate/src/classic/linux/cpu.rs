//! The lists of free blocks that each CPU keeps for itself.

use super::marks::CpuLimits;
use super::zone::{Type, Zone};
use crate::classic::rings::{End, Ring};
use crate::error::{Broken, Invariant};
use crate::units::Order;

/// One list for each ordinary type at each order up to 3, and two for huge pages.
const LISTS: usize = SMALL_LISTS + 2;
const SMALL_LISTS: usize = 4 * 3;

/// One of a CPU's lists.
#[derive(Clone, Copy)]
pub(super) struct Slot(usize);

impl Slot {
    /// The list for such blocks, if CPUs keep them.
    pub(super) fn of(order: Order, kind: Type) -> Option<Self> {
        match order.get() as usize {
            _ if !kind.is_ordinary() => None,
            small @ ..4 => Some(Self(small * 3 + kind as usize)),
            _ if order != Order::PAGEBLOCK => None,
            _ => Some(Self(SMALL_LISTS + usize::from(kind == Type::Movable))),
        }
    }

    fn order(self) -> Order {
        match self.0 {
            ..SMALL_LISTS => Order::saturating(self.0 as u32 / 3),
            _ => Order::PAGEBLOCK,
        }
    }
}

#[derive(Default)]
pub(crate) struct CpuLists {
    pub(super) lists: [Ring; LISTS],
    /// The frames on all of them.
    pub(crate) count: usize,
    /// Grows with each spill, and halves with each allocation.
    streak: u32,
}

impl CpuLists {
    pub(super) fn is_empty(&self, slot: Slot) -> bool {
        self.lists[slot.0].count == 0
    }

    /// Takes the block that was freed last.
    pub(super) fn alloc(&mut self, zone: &mut Zone<'_>, slot: Slot) -> Option<usize> {
        self.streak /= 2;
        self.pop(zone, slot, End::Front)
    }

    /// Keeps a freed block, and gives some back to the zone if that makes too many.
    pub(super) fn free(&mut self, zone: &mut Zone<'_>, slot: Slot, first: usize, to: CpuLimits) {
        self.push(zone, slot, first, End::Front);
        if self.streak > 0 && (1..=3).contains(&slot.order().get()) {
            // Larger blocks that are freed in bulk should get the chance to merge.
            self.spill(zone, slot, self.count);
        } else if self.count >= to.high {
            let frames = to.spill(&mut self.streak);
            self.spill(zone, slot, frames);
        }
    }

    /// Gives everything back, and tells how many frames that was.
    pub(super) fn drain(&mut self, zone: &mut Zone<'_>) -> usize {
        let frames = self.count;
        if frames > 0 {
            self.spill(zone, Slot(0), frames);
        }
        frames
    }

    /// Gives back at least `frames`: the coldest of the list `start`, and then of the next ones.
    fn spill(&mut self, zone: &mut Zone<'_>, start: Slot, frames: usize) {
        let keep = self.count.saturating_sub(frames);
        for slot in (start.0..LISTS).chain(0..start.0).map(Slot) {
            while self.count > keep
                && let Some(first) = self.pop(zone, slot, End::Back)
            {
                zone.give_back(first, slot.order(), End::Front);
            }
        }
    }

    pub(super) fn push(&mut self, zone: &mut Zone<'_>, slot: Slot, first: usize, end: End) {
        (zone.pages).link(&mut self.lists[slot.0], first, slot.order(), end);
        zone.pages.update(first, |page| page.tag.cached = true);
        self.count += slot.order().frames();
    }

    fn pop(&mut self, zone: &mut Zone<'_>, slot: Slot, end: End) -> Option<usize> {
        let first = zone.pages.end_of(self.lists[slot.0], end)?;
        zone.pages.unlink(&mut self.lists[slot.0], first);
        zone.pages.update(first, |page| page.tag.cached = false);
        self.count -= slot.order().frames();
        Some(first)
    }

    pub(super) fn check(&self, zone: &Zone<'_>) -> Result<(), Broken> {
        let mut frames = 0;
        for (index, &list) in self.lists.iter().enumerate() {
            let order = Slot(index).order();
            let fault = |first| (!zone.pages.page(first).tag.cached).then_some(Invariant::Lists);
            zone.pages.check_ring(list, order, fault)?;
            frames += list.count * order.frames();
        }
        if frames != self.count {
            return Err(Invariant::FreeCount.into());
        }
        Ok(())
    }
}
