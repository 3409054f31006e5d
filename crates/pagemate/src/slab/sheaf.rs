//! A bounded stack of free slots, which is all that the fast paths touch.

use super::slots::{Place, Slot};
use crate::atomic::{AtomicUsize, Ordering};

/// Free slots of one cache, the one freed last on top. Anyone may count them; only the holder of
/// the sheaf, or for a barn that of its depot, does anything else.
///
/// A sheaf starts out closed and is closed again when it is drained. A closed sheaf accepts
/// nothing, which sends the next free down the slow path. That path sees the slab, so it still
/// catches a second free of the object that was on top.
pub(super) struct Sheaf<'a> {
    len: AtomicUsize,
    slots: &'a [Place],
    /// The address of the cache, among those of all nodes, whose slots it takes.
    owner: AtomicUsize,
}

impl<'a> Sheaf<'a> {
    /// A length at which neither a push nor a pop finds its place in the array.
    const CLOSED: usize = usize::MAX;

    pub(super) fn closed(slots: &'a [Place]) -> Self {
        Self {
            len: AtomicUsize::new(Self::CLOSED),
            slots,
            owner: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    pub(super) fn owner(&self) -> usize {
        self.owner.load(Ordering::Relaxed)
    }

    /// It is called once, before the sheaf is used.
    pub(super) fn set_owner(&self, cache: usize) {
        self.owner.store(cache, Ordering::Relaxed);
    }

    #[inline(always)]
    fn len(&self) -> usize {
        self.len.load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn set_len(&self, len: usize) {
        self.len.store(len, Ordering::Relaxed);
    }

    #[inline(always)]
    pub(super) fn pop(&self) -> Option<Slot> {
        let top = self.len().wrapping_sub(1);
        let slot = self.slots.get(top)?.get();
        self.set_len(top);
        Some(slot)
    }

    /// Refuses if the sheaf is full or closed, or has `slot` on top already.
    #[inline(always)]
    pub(super) fn push(&self, slot: Slot) -> bool {
        let (slots, len) = (self.slots, self.len());
        let Some(place) = slots.get(len) else {
            return false;
        };
        if len > 0 && slots[len - 1].get() == slot {
            return false;
        }
        place.set(slot);
        self.set_len(len + 1);
        true
    }

    #[inline(always)]
    pub(super) fn top(&self) -> Option<Slot> {
        self.contents().last().map(Place::get)
    }

    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    /// The number of slots that move to or from the depot at a time.
    pub(super) fn batch(&self) -> usize {
        self.slots.len().div_ceil(2)
    }

    /// Oldest first.
    #[inline]
    pub(super) fn contents(&self) -> &'a [Place] {
        self.slots.get(..self.len()).unwrap_or_default()
    }

    pub(super) fn open(&self) {
        self.set_len(self.contents().len());
    }

    /// Empties and closes the sheaf, and returns what it held.
    pub(super) fn close(&self) -> &'a [Place] {
        let held = self.contents();
        self.set_len(Self::CLOSED);
        held
    }

    /// Lets `fill` write up to a batch into an empty sheaf, and say how many it wrote.
    pub(super) fn refill(&self, fill: impl FnOnce(&[Place]) -> usize) {
        self.set_len(fill(&self.slots[..self.batch()]));
    }

    /// Hands the older half of a full sheaf to `take`.
    pub(super) fn spill(&self, take: impl FnOnce(&[Place])) {
        let (older, newer) = self.slots.split_at(self.batch());
        take(older);
        copy(newer, older);
        self.set_len(newer.len());
    }

    /// Pushes all of `batch`, or nothing if the sheaf is closed or lacks the room.
    pub(super) fn push_all(&self, batch: &[Place]) -> bool {
        let room = self.slots.get(self.len()..);
        let Some(room) = room.filter(|room| room.len() >= batch.len()) else {
            return false;
        };
        copy(batch, room);
        self.set_len(self.len() + batch.len());
        true
    }

    /// Moves as many of the top slots into `out` as fit, and returns their number.
    pub(super) fn pop_into(&self, out: &[Place]) -> usize {
        let held = self.contents();
        let (kept, top) = held.split_at(held.len().saturating_sub(out.len()));
        if !top.is_empty() {
            copy(top, out);
            self.set_len(kept.len());
        }
        top.len()
    }
}

#[inline]
fn copy(from: &[Place], to: &[Place]) {
    for (from, to) in from.iter().zip(to) {
        to.set(from.get());
    }
}
