//! The count of the pages that a heap holds.

use crate::atomic::{AtomicUsize, Ordering};

pub(crate) struct HeldPages {
    now: AtomicUsize,
    peak: AtomicUsize,
}

impl HeldPages {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            now: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
        }
    }

    /// The pages that are held now, and the most that ever were.
    #[inline]
    pub(crate) fn now_and_peak(&self) -> (usize, usize) {
        let now = self.now.load(Ordering::Relaxed);
        (now, self.peak.load(Ordering::Relaxed).max(now))
    }

    #[inline]
    pub(super) fn add(&self, count: usize) {
        let now = self.now.fetch_add(count, Ordering::Relaxed) + count;
        if now > self.peak.load(Ordering::Relaxed) {
            self.peak.fetch_max(now, Ordering::Relaxed);
        }
    }

    #[inline]
    pub(super) fn remove(&self, count: usize) {
        self.now.fetch_sub(count, Ordering::Relaxed);
    }
}
