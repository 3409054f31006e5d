//! A heap over any page source, behind one trait.

use core::alloc::Layout;
use core::ffi::{c_int, c_void};
use core::fmt;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::{self, NonNull};

use pagemate::heap::{
    CacheInfo, CacheSettings, Heap, HeapBuilder, HeapSettings, HeapStats, PageSource, RawCache,
};
use pagemate::{Error, FrameRange, MemoryMap};

use crate::error::{Code, PAGEMATE_E_BUSY, Result, status};
use crate::foreign::{Context, Room, total};
use crate::parts::{self, need};
use crate::request::Flags;

/// From this size on, an object's alignment to its own size is worth giving up for memory.
const LARGE: usize = 64 << 10;

pub(crate) type Constructor = (unsafe extern "C" fn(*mut c_void, *mut c_void), Context);

/// A named cache of a heap, from [`RawCache::into_raw`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct CacheId(NonNull<()>);

/// The description of a heap.
#[derive(Clone, Copy)]
pub(crate) struct HeapPlan<'m> {
    pub(crate) map: MemoryMap<'m>,
    pub(crate) settings: HeapSettings<'static>,
    pub(crate) direct_map: usize,
}

impl<'m> HeapPlan<'m> {
    fn builder<S: PageSource>(self) -> HeapBuilder<'static, 'm, &'static S> {
        let builder = Heap::builder(self.map).settings(self.settings);
        builder.direct_map(self.direct_map)
    }

    pub(crate) fn bytes<S: PageSource + 'static>(self) -> Result<usize> {
        let metadata = self.builder::<S>().metadata_bytes()?;
        total([Room::bytes_for::<Heap<&S>>(), metadata])
    }

    pub(crate) fn bytes_over<S: PageSource>(self, _: &'static S) -> Result<usize> {
        self.bytes::<S>()
    }

    /// # Safety
    ///
    /// As for [`HeapBuilder::build`].
    #[inline(never)]
    pub(crate) unsafe fn build<S: PageSource>(
        self,
        source: &'static S,
        room: &mut Room,
    ) -> Result<&'static dyn Objects> {
        let builder = self.builder();
        let metadata = room.take(builder.metadata_bytes()?)?;
        // SAFETY: the caller's promise is passed on.
        Ok(room.put(unsafe { builder.build(source, metadata)? })?)
    }
}

/// The methods of [`Heap`] and [`RawCache`], with their safety rules. Those on a fast path return
/// what C gets, so that an entry point can end in a jump to them.
pub(crate) trait Objects: Sync {
    fn malloc(&self, size: usize) -> *mut c_void;
    /// With the heap's own urgency if none is given.
    fn alloc_with(&self, size: usize, align: usize, flags: Flags) -> *mut c_void;
    unsafe fn realloc(&self, object: NonNull<u8>, size: usize) -> *mut c_void;
    unsafe fn free(&self, object: NonNull<u8>) -> c_int;
    unsafe fn usable_size(&self, object: NonNull<u8>) -> Result<usize>;
    unsafe fn verify(&self, object: NonNull<u8>) -> Result;
    fn shrink(&self) -> usize;
    fn shrink_cpu(&self, cpu: pagemate::CpuId);
    fn check(&self) -> Result;
    fn stats(&self) -> HeapStats;
    fn slabinfo(&self, out: &mut dyn fmt::Write) -> fmt::Result;
    fn free_bytes(&self) -> usize;
    fn largest_request(&self) -> usize;
    fn knows_any(&self, range: FrameRange) -> bool;
    /// This and the next two pass over the frames that the heap knows, such as offlined ones.
    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize>;
    fn check_add_range(&self, range: FrameRange) -> Result;
    unsafe fn add_range(&self, range: FrameRange, room: &'static mut [MaybeUninit<u8>]) -> Result;

    unsafe fn cache_new(
        &self,
        settings: CacheSettings,
        layout: Layout,
        constructor: Option<Constructor>,
    ) -> Result<CacheId>;
    unsafe fn cache_alloc(&self, cache: CacheId, flags: Flags) -> *mut c_void;
    unsafe fn cache_free(&self, cache: CacheId, object: NonNull<u8>) -> c_int;
    unsafe fn cache_shrink(&self, cache: CacheId) -> usize;
    unsafe fn cache_info(&self, cache: CacheId) -> CacheInfo;
    unsafe fn cache_destroy(&self, cache: CacheId) -> Result;
}

#[inline(always)]
fn or_null(result: core::result::Result<NonNull<u8>, Error>) -> *mut c_void {
    result.map_or(ptr::null_mut(), |object| object.as_ptr().cast())
}

/// The heap aligns a power of two to itself, which C does not ask for. One byte less takes the same
/// room, wherever it is found.
#[cold]
#[inline(never)]
fn alloc_unaligned<S: PageSource>(heap: &Heap<S>, size: usize) -> *mut c_void {
    let aligned = heap.alloc_on(size, 1, heap.terms().opportunistic());
    or_null(aligned.or_else(|_| heap.alloc(size - 1)))
}

#[inline(always)]
fn is_large_power_of_two(size: usize) -> bool {
    size >= LARGE && size.is_power_of_two()
}

/// # Safety
///
/// `cache` is a live cache of `heap`.
#[inline(always)]
unsafe fn borrow<'h, S: PageSource>(
    heap: &'h Heap<S>,
    cache: CacheId,
) -> ManuallyDrop<RawCache<'h, S>> {
    // SAFETY: the cache is live, and this handle is not dropped.
    ManuallyDrop::new(unsafe { RawCache::from_raw(heap, cache.0) })
}

impl<S: PageSource> Objects for Heap<'static, S> {
    fn malloc(&self, size: usize) -> *mut c_void {
        if is_large_power_of_two(size) {
            return alloc_unaligned(self, size);
        }
        or_null(self.alloc(size))
    }

    fn alloc_with(&self, size: usize, align: usize, flags: Flags) -> *mut c_void {
        let plain = flags.0 == 0;
        let terms = flags.terms(self.terms());
        let alloc = |size| match terms {
            _ if plain => self.alloc_aligned(size, align),
            Ok(terms) => self.alloc_on(size, align, terms),
            Err(_) => Err(Error::Unsupported),
        };
        // The caller has said how to align it, so see `alloc_unaligned`.
        or_null(alloc(size - usize::from(is_large_power_of_two(size))))
    }

    unsafe fn realloc(&self, object: NonNull<u8>, size: usize) -> *mut c_void {
        // SAFETY: the caller's promise is passed on. The last byte is read only if the old object
        // has it, and the new one has the room of `size` bytes.
        unsafe {
            if !is_large_power_of_two(size) {
                return or_null(Heap::realloc(self, object, size));
            }
            let Ok(usable) = Heap::usable_size(self, object) else {
                return ptr::null_mut();
            };
            // As in `alloc_unaligned`, so a move would leave the last byte behind.
            let last = |object: NonNull<u8>| object.add(size - 1).cast::<MaybeUninit<u8>>();
            let kept = (usable >= size).then(|| last(object).read());
            or_null(Heap::realloc(self, object, size - 1).inspect(|&resized| {
                kept.inspect(|&byte| last(resized).write(byte));
            }))
        }
    }

    unsafe fn free(&self, object: NonNull<u8>) -> c_int {
        // SAFETY: the caller's promise is passed on.
        status(|| unsafe { Heap::free(self, object) }.map_err(Code::from))
    }

    unsafe fn usable_size(&self, object: NonNull<u8>) -> Result<usize> {
        // SAFETY: the caller's promise is passed on.
        Ok(unsafe { Heap::usable_size(self, object)? })
    }

    unsafe fn verify(&self, object: NonNull<u8>) -> Result {
        // SAFETY: the caller's promise is passed on.
        unsafe { Heap::verify(self, object) }.map_err(Code::from)
    }

    fn shrink(&self) -> usize {
        Heap::shrink(self)
    }

    fn shrink_cpu(&self, cpu: pagemate::CpuId) {
        Heap::shrink_cpu(self, cpu);
    }

    fn check(&self) -> Result {
        need(parts::CHECK)?;
        Ok(Heap::check(self)?)
    }

    fn stats(&self) -> HeapStats {
        Heap::stats(self)
    }

    fn slabinfo(&self, out: &mut dyn fmt::Write) -> fmt::Result {
        need(parts::REPORTS).or(Err(fmt::Error))?;
        write!(out, "{}", Heap::slabinfo(self))
    }

    fn free_bytes(&self) -> usize {
        Heap::free_bytes(self)
    }

    fn largest_request(&self) -> usize {
        Heap::largest_request(self)
    }

    fn knows_any(&self, range: FrameRange) -> bool {
        self.unknown_parts(range)
            .next()
            .unwrap_or((0..0).into())
            .len()
            < range.len()
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize> {
        need(parts::HOTPLUG)?;
        self.unknown_parts(range).try_fold(0, |sum, part| {
            total([sum, Heap::metadata_bytes_to_add(self, part)?])
        })
    }

    fn check_add_range(&self, range: FrameRange) -> Result {
        need(parts::HOTPLUG)?;
        let check = |part| Heap::check_add_range(self, part, usize::MAX);
        Ok(self.unknown_parts(range).try_for_each(check)?)
    }

    unsafe fn add_range(
        &self,
        range: FrameRange,
        mut room: &'static mut [MaybeUninit<u8>],
    ) -> Result {
        need(parts::HOTPLUG)?;
        for part in self.unknown_parts(range) {
            let bytes = room.split_off_mut(..Heap::metadata_bytes_to_add(self, part)?);
            // SAFETY: the caller's promise is passed on.
            unsafe { Heap::add_range(self, part, bytes.unwrap_or_default())? };
        }
        Ok(())
    }

    unsafe fn cache_new(
        &self,
        settings: CacheSettings,
        layout: Layout,
        constructor: Option<Constructor>,
    ) -> Result<CacheId> {
        let cache = match constructor {
            None => RawCache::new(self, settings, layout),
            Some((run, context)) => RawCache::with_constructor(self, settings, layout, move |at| {
                // SAFETY: the constructor gets its context and a new object, as promised.
                unsafe { run(context.get(), at.as_ptr().cast()) }
            }),
        };
        Ok(CacheId(cache?.into_raw()))
    }

    unsafe fn cache_alloc(&self, cache: CacheId, flags: Flags) -> *mut c_void {
        // SAFETY: the caller names a live cache of this heap.
        let cache = unsafe { borrow(self, cache) };
        if flags.0 == 0 {
            return or_null(cache.alloc());
        }
        (flags.terms(self.terms())).map_or(ptr::null_mut(), |terms| or_null(cache.alloc_on(terms)))
    }

    unsafe fn cache_free(&self, cache: CacheId, object: NonNull<u8>) -> c_int {
        // SAFETY: the caller names a live cache of this heap, and gives up the object.
        status(|| unsafe { borrow(self, cache).free(object) }.map_err(Code::from))
    }

    unsafe fn cache_shrink(&self, cache: CacheId) -> usize {
        // SAFETY: the caller names a live cache of this heap.
        unsafe { borrow(self, cache) }.shrink()
    }

    unsafe fn cache_info(&self, cache: CacheId) -> CacheInfo {
        // SAFETY: the caller names a live cache of this heap.
        unsafe { borrow(self, cache) }.info()
    }

    unsafe fn cache_destroy(&self, cache: CacheId) -> Result {
        // SAFETY: the caller names a live cache of this heap, which nobody else uses any more.
        let cache = unsafe { RawCache::from_raw(self, cache.0) };
        cache.destroy().map_err(|kept| {
            let _ = kept.into_raw();
            Code(PAGEMATE_E_BUSY)
        })
    }
}
