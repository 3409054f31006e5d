//! One short program that takes every path of the heap, for tests that disturb it at each point.

use std::ptr::NonNull;

use pagemate::Error;
use pagemate::heap::{CacheSettings, Heap, PageSource, RawCache};

use crate::probe::Probe;
use crate::rig::{KIB, bytes, free_all, layout, switch_to};

/// Objects that are each filled with a byte of their own.
#[derive(Default)]
pub(crate) struct Holdings {
    objects: Vec<(NonNull<u8>, usize, u8)>,
    /// The requests that were refused.
    refusals: usize,
}

impl Holdings {
    pub(crate) fn keep(&mut self, outcome: Result<NonNull<u8>, Error>, size: usize) {
        if let Some(object) = self.unless_refused(outcome) {
            let byte = self.objects.len() as u8 ^ size as u8;
            bytes(object, size).fill(byte);
            self.objects.push((object, size, byte));
        }
    }

    /// Frees the `count` newest, which must be unchanged.
    pub(crate) fn release<S: PageSource>(&mut self, heap: &Heap<S>, count: usize) {
        for (object, size, byte) in std::iter::from_fn(|| self.objects.pop()).take(count) {
            assert!(*bytes(object, size) == *vec![byte; size]);
            free_all(heap, [object]);
        }
    }

    fn resize_newest<S: PageSource>(&mut self, heap: &Heap<S>, new: usize) {
        let Some(&(object, old, byte)) = self.objects.last() else {
            return;
        };
        if let Some(moved) = self.unless_refused(unsafe { heap.realloc(object, new) }) {
            assert!(*bytes(moved, old.min(new)) == *vec![byte; old.min(new)]);
            self.objects.pop();
            self.keep(Ok(moved), new);
        }
    }

    fn unless_refused<T>(&mut self, outcome: Result<T, Error>) -> Option<T> {
        assert!(matches!(outcome, Ok(_) | Err(Error::OutOfMemory(_))));
        self.refusals += usize::from(outcome.is_err());
        outcome.ok()
    }
}

/// Frees all it takes, and returns the number of its requests that were refused.
pub(crate) fn run<S: PageSource>(heap: &Heap<S>) -> usize {
    let mut held = Holdings::default();
    let caches = [false, true].map(|debug| {
        let settings = CacheSettings::named("errand").debug(debug);
        let cache = RawCache::with_constructor(heap, settings, layout(900, 8), |_| Probe::window());
        held.unless_refused(cache)
    });
    for cache in caches.iter().flatten() {
        (0..10).for_each(|_| held.keep(cache.alloc(), 900));
    }
    for (count, size) in [(70, 64), (40, KIB), (1, 20 * KIB)] {
        (0..count).for_each(|_| held.keep(heap.alloc(size), size));
    }
    for size in [40 * KIB, 12 * KIB, 300, 9 * KIB] {
        held.resize_newest(heap, size);
    }
    held.keep(heap.alloc_aligned(100, 16 * KIB), 100);
    switch_to(1);
    held.release(heap, 80);
    switch_to(0);
    (0..20).for_each(|_| held.keep(heap.alloc(KIB), KIB));
    // The last request for pages is one that no cached object can stand in for.
    held.keep(heap.alloc(20 * KIB), 20 * KIB);
    heap.shrink();
    held.release(heap, usize::MAX);
    held.refusals
}
