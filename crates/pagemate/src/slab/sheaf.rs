//! A bounded stack of free slots, which is all that the fast paths touch.

use super::slots::Slot;

/// Free slots of one cache, the one freed last on top.
///
/// A sheaf starts out closed and is closed again when it is drained. A closed sheaf accepts
/// nothing, which sends the next free down the slow path. That path sees the slab, so it still
/// catches a second free of the object that was on top.
pub(super) struct Sheaf<'a> {
    len: usize,
    slots: &'a mut [Slot],
}

impl<'a> Sheaf<'a> {
    /// A length at which neither a push nor a pop finds its place in the array.
    const CLOSED: usize = usize::MAX;

    pub(super) fn closed(slots: &'a mut [Slot]) -> Self {
        Self {
            len: Self::CLOSED,
            slots,
        }
    }

    #[inline(always)]
    pub(super) fn pop(&mut self) -> Option<Slot> {
        let top = self.top()?;
        self.len -= 1;
        Some(top)
    }

    /// Refuses if the sheaf is full or closed, or has `slot` on top already.
    #[inline(always)]
    pub(super) fn push(&mut self, slot: Slot) -> bool {
        if self.len >= self.slots.len() || self.top() == Some(slot) {
            return false;
        }
        self.slots[self.len] = slot;
        self.len += 1;
        true
    }

    #[inline(always)]
    pub(super) fn top(&self) -> Option<Slot> {
        self.slots.get(self.len.wrapping_sub(1)).copied()
    }

    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The number of slots that move to or from the depot at a time.
    pub(super) fn batch(&self) -> usize {
        self.slots.len().div_ceil(2)
    }

    /// Oldest first.
    pub(super) fn contents(&self) -> &[Slot] {
        self.slots.get(..self.len).unwrap_or_default()
    }

    pub(super) fn open(&mut self) {
        self.len = self.contents().len();
    }

    /// Empties and closes the sheaf, and returns what it held.
    pub(super) fn close(&mut self) -> &[Slot] {
        let len = core::mem::replace(&mut self.len, Self::CLOSED);
        self.slots.get(..len).unwrap_or_default()
    }

    /// Lets `fill` write up to a batch into an empty sheaf, and say how many it wrote.
    pub(super) fn refill(&mut self, fill: impl FnOnce(&mut [Slot]) -> usize) {
        let batch = self.batch();
        self.len = fill(&mut self.slots[..batch]);
    }

    /// Hands the older half of a full sheaf to `take`.
    pub(super) fn spill(&mut self, take: impl FnOnce(&[Slot])) {
        let batch = self.batch();
        take(&self.slots[..batch]);
        self.slots.copy_within(batch.., 0);
        self.len -= batch;
    }

    /// Pushes all of `batch`, or nothing if the sheaf is closed or lacks the room.
    pub(super) fn push_all(&mut self, batch: &[Slot]) -> bool {
        let room = self.slots.get_mut(self.len..);
        let Some(room) = room.and_then(|room| room.get_mut(..batch.len())) else {
            return false;
        };
        room.copy_from_slice(batch);
        self.len += batch.len();
        true
    }

    /// Moves as many of the top slots into `out` as fit, and returns their number.
    pub(super) fn pop_into(&mut self, out: &mut [Slot]) -> usize {
        let count = self.contents().len().min(out.len());
        if count > 0 {
            self.len -= count;
            out[..count].copy_from_slice(&self.slots[self.len..][..count]);
        }
        count
    }
}
