//! Figures about a heap, and checks of it.

#![allow(unsafe_code)]

use core::ptr::NonNull;

use super::Heap;
use super::kmalloc::Location;
use crate::atomic::Ordering;
use crate::error::Broken;
use crate::slab::{CacheInfo, Misuse, PageSource};
use crate::units::Order;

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
        self.supply.held.now_and_peak().0
    }

    /// The most pages that were ever held.
    pub fn peak_pages(&self) -> usize {
        self.supply.held.now_and_peak().1
    }

    /// The bytes that can still be allocated without the help of hooks: those of free slots, and of
    /// the pages that the source can spare. No one request need get them all.
    ///
    /// ```
    /// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
    /// # let mut region = Box::new_uninit_slice(1 << 20);
    /// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
    /// let before = heap.free_bytes();
    /// heap.alloc(64)?;
    /// assert_eq!(heap.free_bytes(), before - 64);
    ///
    /// heap.alloc(heap.largest_request())?;
    /// assert!(heap.free_bytes() < before / 2);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn free_bytes(&self) -> usize {
        let known = |frames| self.supply.map.first_known(frames);
        let pages = self.source().spare_pages(self.terms.urgency, &known);
        (pages << self.page_size().shift()) + self.stats().free_bytes
    }

    /// A size that is sure to be served at alignment 8 if nobody else calls meanwhile, and is close
    /// to the largest. 0 if there is none. Once no page is free, a smaller size can fail because
    /// its own class is full.
    ///
    /// It [shrinks](Self::shrink) the heap, and looks at all free memory, so it is no call for a
    /// hot path.
    pub fn largest_request(&self) -> usize {
        self.shrink();
        let (platform, shift) = (self.supply.platform(), self.page_size().shift());
        let known = |frames| self.supply.map.first_known(frames);
        let pages = self
            .source()
            .longest_spare_run(self.terms.urgency, &known)
            .len();
        let pages = pages
            .min(Order::MAX.frames())
            .min(isize::MAX as usize >> shift);
        // A power of two would be aligned to itself, which the run need not be.
        let in_pages = (pages << shift) - usize::from(pages > 1 && pages.is_power_of_two()) * 8;
        let classes = self.classes.all().iter().rev();
        let mut larger = classes.take_while(|class| class.shape.size() > in_pages);
        let with_room = larger.find(|class| {
            let info = class.info(platform);
            info.slots > info.live_objects
        });
        with_room.map_or(in_pages, |class| class.shape.size())
    }

    /// Adds up the figures of every cache.
    pub fn stats(&self) -> HeapStats {
        let shift = self.page_size().shift();
        let (held_pages, peak_pages) = self.supply.held.now_and_peak();
        let (misuses, last_misuse) = self.supply.misuses.count_and_latest(self.supply.platform());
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
        let visit = &self.supply.visit();
        let named = self
            .registry
            .each(platform, |cache| cache.check(platform, visit, map));
        let classes = self.classes.all().iter();
        named
            .chain(classes.map(|class| class.check(platform, visit, map)))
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
        let Location::Slab(cache) = (unsafe { self.locate(address)? }) else {
            return Ok(());
        };
        let supply = &self.supply;
        let verdict = cache.verify(supply.platform(), &supply.visit(), &supply.map, address);
        verdict.map_err(|kind| self.supply.report(kind, address, Some(cache.name())))
    }
}
