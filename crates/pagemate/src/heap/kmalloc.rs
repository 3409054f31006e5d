//! Allocating by size, and freeing by address.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::NonNull;

use super::Heap;
use super::classes::BASIC_ALIGN;
use crate::atomic::Ordering;
use crate::error::{Error, MisuseKind};
use crate::platform::without_unwinding;
use crate::request::Urgency;
use crate::slab::{Misuse, PageSource, SlabCache, Spot, Terms, Use};

/// What a pointer leads to.
pub(super) enum Location<'h, 'a, S: PageSource> {
    /// Somewhere in a slab of this cache.
    Slab(&'h SlabCache<'a, S::Platform>),
    /// The start of a large object.
    Large,
}

impl<'a, S: PageSource> Heap<'a, S> {
    /// Allocates `size` bytes, aligned to 16 if they are more than 8, and to `size` if that is a
    /// power of two. Beyond the largest class they take exactly their pages.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`], [`Error::TooLarge`], or [`Error::OutOfMemory`] once shrinking has not
    /// helped.
    #[inline(always)]
    pub fn alloc(&self, size: usize) -> Result<NonNull<u8>, Error> {
        match self.pop(size, 1) {
            Some(object) => Ok(object),
            None => self.alloc_slowly(size, self.natural_align(size), self.terms),
        }
    }

    /// As [`alloc`](Self::alloc), and fills the `size` bytes with zeros.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc).
    #[inline]
    pub fn alloc_zeroed(&self, size: usize) -> Result<NonNull<u8>, Error> {
        // SAFETY: the object is new, and has `size` bytes.
        self.alloc(size)
            .inspect(|object| unsafe { object.write_bytes(0, size) })
    }

    /// As [`alloc`](Self::alloc), and also aligned to `align`.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc), and [`Error::BadSetting`] if `align` is no power of two.
    #[inline]
    pub fn alloc_aligned(&self, size: usize, align: usize) -> Result<NonNull<u8>, Error> {
        self.alloc_on(size, align, self.terms)
    }

    /// As [`alloc_aligned`](Self::alloc_aligned), with this urgency should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`alloc_aligned`](Self::alloc_aligned).
    #[inline]
    pub fn alloc_with(
        &self,
        size: usize,
        align: usize,
        urgency: Urgency,
    ) -> Result<NonNull<u8>, Error> {
        self.alloc_on(size, align, self.terms.urgency(urgency))
    }

    /// As [`alloc_aligned`](Self::alloc_aligned), on these terms should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`alloc_aligned`](Self::alloc_aligned).
    #[inline]
    pub fn alloc_on(&self, size: usize, align: usize, terms: Terms) -> Result<NonNull<u8>, Error> {
        if !align.is_power_of_two() {
            return Err(Error::BadSetting("an alignment must be a power of two"));
        }
        match self.pop(size, align) {
            Some(object) => Ok(object),
            None => self.alloc_slowly(size, align.max(self.natural_align(size)), terms),
        }
    }

    /// Frees an object of any size or named cache.
    ///
    /// # Errors
    ///
    /// A foreign pointer, a pointer into an object, and a second free of the object that this CPU
    /// freed last to the same cache. A debug cache also reports every other double free, and
    /// overwritten red zones. The misuse hook hears of it too.
    ///
    /// # Safety
    ///
    /// Either `object` is a live object of this heap, which the caller owns and uses no more, or
    /// the call is one of those errors.
    #[inline(always)]
    pub unsafe fn free(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        let spot = self.supply.map.spot_nearby(object.addr().get());
        // SAFETY: the caller's promise is passed on.
        unsafe {
            if spot.is_some_and(|spot| self.push(spot, object)) {
                return Ok(());
            }
            self.free_slowly(object)
        }
    }

    /// The bytes of `object` that its owner may use, which are at least those asked for.
    ///
    /// # Errors
    ///
    /// As [`free`](Self::free).
    ///
    /// # Safety
    ///
    /// Nobody frees `object`, or destroys a cache that it points into, during the call.
    pub unsafe fn usable_size(&self, object: NonNull<u8>) -> Result<usize, Misuse> {
        let (address, map) = (object.addr().get(), &self.supply.map);
        // SAFETY: the caller keeps the object, and so its cache or its record, alive.
        unsafe {
            match self.locate(address)? {
                Location::Large => Ok(map.large_pages(address) << map.page_size().shift()),
                Location::Slab(cache) => match cache.vet(&self.supply, address) {
                    Ok(()) => Ok(cache.shape.size()),
                    Err(kind) => Err(self.supply.report(kind, address, Some(cache.name()))),
                },
            }
        }
    }

    /// Makes `object` `size` bytes long, aligned as by [`alloc`](Self::alloc), and keeps the bytes
    /// that both lengths share. It stays in place if its slot suits the new size, or if it is large
    /// and the pages behind it allow. Shrinking never fails, and a large object always gives back
    /// the pages that it needs no more.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc), and [`Error::Misuse`] as [`free`](Self::free). The object stays
    /// valid then.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free); after success only the pointer returned may be used.
    pub unsafe fn realloc(&self, object: NonNull<u8>, size: usize) -> Result<NonNull<u8>, Error> {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.realloc_on(object, size, self.terms) }
    }

    /// As [`realloc`](Self::realloc), on these terms should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`realloc`](Self::realloc).
    ///
    /// # Safety
    ///
    /// As for [`realloc`](Self::realloc).
    pub unsafe fn realloc_on(
        &self,
        object: NonNull<u8>,
        size: usize,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.resize(object, usize::MAX, size, self.natural_align(size), terms) }
    }

    /// The terms of the calls that name none.
    pub fn terms(&self) -> Terms {
        self.terms
    }

    /// The fast path of `GlobalAlloc` and `Allocator`, which promise no alignment but the layout's.
    #[inline(always)]
    pub(super) fn alloc_layout(&self, layout: Layout) -> Option<NonNull<u8>> {
        self.pop(layout.size(), layout.align())
            .or_else(|| self.alloc_layout_slowly(layout))
    }

    /// As [`free`](Self::free). The layout finds the cache while the page's entry is still on its
    /// way, and the entry then only confirms it.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free).
    #[inline(always)]
    pub(super) unsafe fn free_layout(&self, object: NonNull<u8>, layout: Layout) {
        let map = &self.supply.map;
        // SAFETY: the caller gives up the object.
        unsafe {
            if let Some(class) = self.classes.nearest(layout.size(), layout.align())
                && let Some(spot) = map.spot_nearby(object.addr().get())
                && class.push(&self.supply, spot, object)
            {
                return;
            }
            self.free_unheard(object);
        }
    }

    /// Makes `object`, of which at most `used` bytes matter, `size` bytes long and aligned to
    /// `align`.
    ///
    /// # Safety
    ///
    /// As for [`realloc`](Self::realloc).
    pub(super) unsafe fn resize(
        &self,
        object: NonNull<u8>,
        used: usize,
        size: usize,
        align: usize,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        let address = object.addr().get();
        // SAFETY: the caller owns the object.
        let usable = unsafe { self.usable_size(object)? };
        if size == 0 {
            return Err(Error::ZeroSize);
        }
        let is_aligned = address & (align - 1) == 0;
        let fits = is_aligned && size <= usable;
        let is_large = self.supply.map.entry(address).usage() == Use::LargeHead;
        // SAFETY: the caller owns the object, and needs only `size` bytes of it.
        let resize_in_place =
            || is_large && is_aligned && unsafe { self.resize_large(address, size) };
        let stays = match self.classes.aligned(size, align) {
            None if is_large => resize_in_place(),
            class => fits && class.is_none_or(|class| class.shape.size() > usable / 2),
        };
        if stays {
            return Ok(object);
        }
        // An object that fits where it is moves only to save room, which is worth no trouble.
        let terms = if fits { terms.opportunistic() } else { terms };
        let moved = self.pop(size, align);
        match moved.map_or_else(|| self.alloc_slowly(size, align, terms), Ok) {
            // SAFETY: both objects are the caller's, and have the bytes that are copied.
            Ok(moved) => unsafe {
                moved.copy_from_nonoverlapping(object, used.min(usable).min(size));
                // It passed the same checks a moment ago, and the hook would hear of any other.
                let _ = self.free(object);
                Ok(moved)
            },
            Err(_) if resize_in_place() || fits => Ok(object),
            Err(error) => Err(error),
        }
    }

    /// Reports an `address` that can be neither in a slab nor a large object.
    ///
    /// # Safety
    ///
    /// A cache that `address` lies in is not destroyed while the result is in use.
    pub(super) unsafe fn locate(&self, address: usize) -> Result<Location<'_, 'a, S>, Misuse> {
        let at_start = self.supply.map.starts_page(address);
        let kind = match self.supply.map.entry(address).usage() {
            // SAFETY: the entry is this heap's, and the caller keeps the cache alive.
            Use::Slab { cache, .. } => return Ok(Location::Slab(unsafe { SlabCache::at(cache) })),
            Use::LargeHead if at_start => return Ok(Location::Large),
            Use::LargeHead | Use::LargeTail => MisuseKind::InteriorPointer,
            Use::Released => MisuseKind::DoubleFree,
            Use::Foreign => MisuseKind::ForeignPointer,
        };
        Err(self.supply.report(kind, address, None))
    }

    /// Allocates from `cache` by every means that `terms` allow.
    #[cold]
    #[inline(never)]
    pub(super) fn refill(
        &self,
        cache: &SlabCache<'a, S::Platform>,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        (self.alloc_in(cache, terms)).inspect_err(|_| self.count_failure(terms))
    }

    #[inline(always)]
    fn alloc_in(
        &self,
        cache: &SlabCache<'a, S::Platform>,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        cache.alloc(&self.supply, terms, &|| _ = self.shrink())
    }

    pub(super) fn count_failure(&self, terms: Terms) {
        let count = usize::from(!terms.is_opportunistic());
        self.failures.fetch_add(count, Ordering::Relaxed);
    }

    /// The fast path of allocation.
    #[inline(always)]
    pub(super) fn pop(&self, size: usize, align: usize) -> Option<NonNull<u8>> {
        let class = self.classes.nearest(size, align)?;
        if align > BASIC_ALIGN && align > class.shape.align() {
            return None;
        }
        class.pop(&self.supply)
    }

    /// The fast path of a free, for an object at `spot`.
    #[inline(always)]
    unsafe fn push(&self, spot: Spot, object: NonNull<u8>) -> bool {
        let Use::Slab { cache, .. } = spot.entry.usage() else {
            return false;
        };
        // SAFETY: the object keeps its slab and its cache alive, and the caller gives it up.
        unsafe { SlabCache::at(cache).push(&self.supply, spot, object) }
    }

    #[inline]
    fn natural_align(&self, size: usize) -> usize {
        if size.is_power_of_two() {
            size.min(self.supply.map.largest_alignment())
        } else {
            size.min(BASIC_ALIGN).next_power_of_two()
        }
    }

    #[cold]
    #[inline(never)]
    fn alloc_layout_slowly(&self, layout: Layout) -> Option<NonNull<u8>> {
        self.alloc_slowly(layout.size(), layout.align(), self.terms)
            .ok()
    }

    #[cold]
    #[inline(never)]
    pub(super) fn alloc_slowly(
        &self,
        size: usize,
        align: usize,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        let Some(class) = self.classes.aligned(size, align) else {
            return self.alloc_large(size, align, terms);
        };
        // The fast path has tried the nearest class only.
        let untried = (align > BASIC_ALIGN).then(|| class.pop(&self.supply));
        let in_own_pages = |error| {
            let (page_size, pages) = (self.page_size(), self.page_size().frames_for(size));
            if terms.is_opportunistic() || !class.shape.asks_more_than(pages, page_size) {
                return Err(error);
            }
            (self.take_large(pages, align, terms.no_retry())).or(Err(error))
        };
        (untried.flatten())
            .map_or_else(|| self.alloc_in(class, terms), Ok)
            .or_else(in_own_pages)
            .inspect_err(|_| self.count_failure(terms))
    }

    /// A free whose misuse only the hook and the log hear of.
    #[cold]
    #[inline(never)]
    unsafe fn free_unheard(&self, object: NonNull<u8>) {
        // SAFETY: the caller's promise is passed on.
        let _ = without_unwinding(|| unsafe { self.free_slowly(object) });
    }

    #[cold]
    #[inline(never)]
    pub(super) unsafe fn free_slowly(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        let address = object.addr().get();
        // SAFETY: the object keeps its cache alive, and the caller gives it up.
        unsafe {
            // The fast paths know only the longest range.
            let map = &self.supply.map;
            if map.spot_nearby(address).is_none() && self.push(map.spot(address), object) {
                return Ok(());
            }
            match self.locate(address)? {
                Location::Slab(cache) => cache.free(&self.supply, object),
                Location::Large => self.free_large(address),
            }
        }
    }
}
