//! A page's reference count and lock, in one atomic word so that both can change at once.

use crate::atomic::{AtomicU32, Ordering};
use crate::error::{Error, Limit};
use crate::units::Frame;

const LOCKED: u32 = 1;
/// Somebody may be asleep until the lock is released. Set only together with `LOCKED`.
const WAITERS: u32 = 2;
/// The page is on a list, which keeps it alive without a reference.
const KEPT: u32 = 4;
/// The page is being evicted or moved, so no reference can be had.
const SEIZED: u32 = 8;
const REFERENCE: u32 = 16;

/// Zero while no page starts at the frame.
pub(super) struct Word(AtomicU32);

/// Whether a change has released a lock that somebody waits for.
#[must_use]
pub(super) struct Wake(pub(super) bool);

impl Word {
    pub(super) fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    fn update(&self, change: impl FnMut(u32) -> Option<u32>) -> Result<u32, u32> {
        self.0
            .fetch_update(Ordering::AcqRel, Ordering::Acquire, change)
    }

    fn clear(&self, bits: u32) -> Wake {
        Wake(self.0.fetch_and(!bits, Ordering::AcqRel) & WAITERS != 0)
    }

    pub(super) fn is_vacant(&self) -> bool {
        self.0.load(Ordering::Acquire) == 0
    }

    pub(super) fn references(&self) -> usize {
        (self.0.load(Ordering::Acquire) / REFERENCE) as usize
    }

    /// Makes a vacant word that of a page with one reference.
    pub(super) fn publish(&self) {
        self.0.store(REFERENCE, Ordering::Release);
    }

    /// Makes a vacant word that of a page which is kept and seized.
    pub(super) fn publish_seized(&self) {
        self.0.store(KEPT | SEIZED | LOCKED, Ordering::Release);
    }

    /// Adds a reference to the page at `frame`.
    pub(super) fn get(&self, frame: Frame) -> Result<(), Error> {
        let alive = |word| word != 0 && word & SEIZED == 0;
        match self.update(|word| word.checked_add(REFERENCE).filter(|_| alive(word))) {
            Ok(_) => Ok(()),
            Err(0) => Err(Error::NoPage(frame)),
            Err(word) if alive(word) => Err(Error::Limit(Limit::References)),
            Err(_) => Err(Error::InTransit(frame)),
        }
    }

    /// Takes a reference away. If nothing keeps the page then, the word is vacant and the result
    /// is `Some`.
    pub(super) fn put(&self, frame: Frame) -> Result<Option<Wake>, Error> {
        let is_last = |word| word & !(LOCKED | WAITERS) == REFERENCE;
        let fewer = |word: u32| word.checked_sub(REFERENCE);
        match self.update(|word| if is_last(word) { Some(0) } else { fewer(word) }) {
            Ok(word) => Ok(is_last(word).then_some(Wake(word & WAITERS != 0))),
            Err(_) => Err(Error::DoubleFree(frame)),
        }
    }

    pub(super) fn set_kept(&self, kept: bool) -> bool {
        let bit = KEPT * u32::from(kept);
        self.update(|word| (word >= REFERENCE).then_some(word & !KEPT | bit))
            .is_ok()
    }

    pub(super) fn try_lock(&self) -> bool {
        self.update(|word| (word & LOCKED == 0).then_some(word | LOCKED))
            .is_ok()
    }

    pub(super) fn unlock(&self) -> Wake {
        self.clear(LOCKED | WAITERS)
    }

    pub(super) fn is_locked(&self) -> bool {
        self.0.load(Ordering::Acquire) & LOCKED != 0
    }

    /// Asks the holder of the lock for a wake-up. Returns false if there is no holder.
    pub(super) fn enlist(&self) -> bool {
        self.update(|word| (word & LOCKED != 0).then_some(word | WAITERS))
            .is_ok()
    }

    /// Locks a page that is kept and has no reference, and refuses references from now on.
    pub(super) fn seize(&self) -> bool {
        self.update(|word| (word == KEPT).then_some(KEPT | SEIZED | LOCKED))
            .is_ok()
    }

    /// Undoes [`seize`](Self::seize).
    pub(super) fn let_go(&self) -> Wake {
        self.clear(SEIZED | LOCKED | WAITERS)
    }

    /// Ends a page that is seized.
    pub(super) fn vacate(&self) -> Wake {
        self.clear(u32::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_count_stops_short_of_wrapping() {
        let (word, frame) = (Word(AtomicU32::new(!(2 * REFERENCE - 1))), Frame::new(1));
        assert_eq!(word.get(frame), Ok(()));
        assert_eq!(word.get(frame), Err(Error::Limit(Limit::References)));
        assert_eq!(word.references(), (1 << 28) - 1);
    }
}
