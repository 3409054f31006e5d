//! Figures about a heap, and checks of it.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::Heap;
use super::kmalloc::Home;
use crate::atomic::Ordering;
use crate::error::Broken;
use crate::slab::{CacheInfo, Misuse, PageSource};

/// The figures of a heap. They are exact while no other CPU uses it.
///
/// `used_bytes`, `free_bytes` and `overhead_bytes` add up to the bytes of `held_pages`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct HeapStats {
    /// The pages taken from the source: slabs and large objects.
    pub held_pages: usize,
    /// The most pages that were ever held.
    pub peak_pages: usize,
    /// The pages of large objects.
    pub large_pages: usize,
    /// The usable bytes of live objects. Each named cache keeps its own state in one.
    pub used_bytes: usize,
    /// The usable bytes of free slots.
    pub free_bytes: usize,
    /// The bytes of slabs that no object can use: padding, red zones and leftovers.
    pub overhead_bytes: usize,
    /// The allocations that found no memory.
    pub failures: usize,
    /// The reports of misuse.
    pub misuses: usize,
    /// The latest of them.
    pub last_misuse: Option<Misuse>,
}

impl<S: PageSource> Heap<'_, S> {
    /// The pages taken from the source. It reads one counter.
    pub fn held_pages(&self) -> usize {
        self.supply.held_and_peak().0
    }

    /// The most pages that were ever held.
    pub fn peak_pages(&self) -> usize {
        self.supply.held_and_peak().1
    }

    /// Adds up the figures of every cache.
    pub fn stats(&self) -> HeapStats {
        let shift = self.page_size().shift();
        let (held_pages, peak_pages) = self.supply.held_and_peak();
        let (misuses, last_misuse) = self.supply.misuse_log();
        let large_pages = self.large_pages.load(Ordering::Relaxed);
        let mut stats = HeapStats {
            held_pages,
            peak_pages,
            large_pages,
            used_bytes: large_pages << shift,
            failures: self.failures.load(Ordering::Relaxed),
            misuses,
            last_misuse,
            ..HeapStats::default()
        };
        for cache in self.caches() {
            stats.used_bytes += cache.live_objects * cache.object_size;
            stats.free_bytes += cache.slots.saturating_sub(cache.live_objects) * cache.object_size;
            stats.overhead_bytes += (cache.pages << shift) - cache.slots * cache.object_size;
        }
        stats
    }

    /// The figures of each cache: the named ones, newest first, and then the size classes, largest
    /// first. No lock is held between two items.
    pub fn caches(&self) -> impl Iterator<Item = CacheInfo> {
        let platform = self.supply.platform();
        let named = self.registry.each(platform, |cache| cache.info(platform));
        let classes = self.classes.all().iter().rev();
        named.chain(classes.map(|class| class.info(platform)))
    }

    /// Verifies every invariant of every cache, which finds the double frees that went unnoticed.
    /// It reads every free chain, and stops one cache at a time. The source has a check of its own.
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    pub fn check(&self) -> Result<(), Broken> {
        let (platform, map) = (self.supply.platform(), &self.supply.map);
        let named = self
            .registry
            .each(platform, |cache| cache.check(platform, map));
        let classes = self.classes.all().iter();
        named
            .chain(classes.map(|class| class.check(platform, map)))
            .collect()
    }

    /// Makes sure that `object` is live, by searching wherever a free one can be. Before a
    /// [`free`](Self::free), it catches every double free without debug mode, though not that of an
    /// address which has been handed out again.
    ///
    /// # Errors
    ///
    /// Why it is not. The misuse hook hears of it too.
    ///
    /// # Safety
    ///
    /// Nobody destroys a cache that `object` points into during the call.
    pub unsafe fn verify(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        let address = object.addr().get();
        // SAFETY: the caller keeps the cache alive.
        let Home::Slab(cache) = (unsafe { self.home_of(address)? }) else {
            return Ok(());
        };
        let verdict = cache.verify(self.supply.platform(), &self.supply.map, address);
        verdict.map_err(|kind| self.supply.report(kind, address, Some(cache.name())))
    }
}
