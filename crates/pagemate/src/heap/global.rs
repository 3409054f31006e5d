//! A heap that can be a `static`, and so the global allocator.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::region_length::PlannedHeap;
use super::region_source::{RegionSource, TreeSource};
use super::{Heap, HeapSettings};
use crate::atomic::Ordering;
use crate::atomic::native::AtomicBool;
use crate::error::{Error, MisuseKind};
use crate::memory::Memory;
use crate::platform::{Platform, RawMutex, without_unwinding};
use crate::slab::{Misuse, PageSource};
use crate::units::{FrameRange, PageSize};

/// How often the out-of-memory hook is called for one request.
const GROWTH_ATTEMPTS: usize = 8;
/// The shortest first region that is advised. A shorter one gets small pages, which the heap keeps,
/// and for which it needs more metadata.
const ADVISED_AT_FIRST: usize = 256 << 10;

pub(super) const SET_UP_ALREADY: Error = Error::BadSetting("the global heap is set up already");

type Attempt = Result<NonNull<u8>, Error>;

/// The hook that adds memory, and the sums that it is told. A heap without one does not link those.
struct Growth<H> {
    hook: fn(&H, Shortfall) -> bool,
    region_bytes: fn(&H, Layout) -> Option<usize>,
}

/// A request that a [`GlobalHeap`] or an [`Arena`](super::Arena) cannot meet with the memory that
/// it has. Its hook is given this, and may add a region.
///
/// A [`Shortage`](crate::Shortage), by contrast, asks the host to free frames that are in use, and
/// a [`Scarcity`](crate::Scarcity) tells the caller why an allocation failed in the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortfall {
    /// The request.
    pub layout: Layout,
    /// The length of a region that would serve it, with its metadata and alignment.
    /// [`GlobalHeap::advised_bytes`] gives a better one, for where there is a choice.
    pub region_bytes: usize,
}

/// A zoned page allocator and a heap, behind a `const` constructor.
///
/// ```
/// use pagemate::{heap::GlobalHeap, platform::Threads};
///
/// static mut ARENA: [u8; 1 << 20] = [0; 1 << 20];
/// #[global_allocator]
/// // SAFETY: nothing else uses the arena.
/// static HEAP: GlobalHeap<Threads> = unsafe { GlobalHeap::new(Threads).over(&raw mut ARENA) };
///
/// # fn main() {
/// let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
/// assert!(HEAP.get().unwrap().stats().used_bytes >= size_of_val(&squares[..]));
/// # }
/// ```
///
/// Where the memory is known only at run time, leave out [`over`](Self::over) and call
/// [`init`](Self::init) for one region, [`init_from_map`](Self::init_from_map) for a machine's
/// memory map, or [`init_with`](Self::init_with) for a heap that you have built.
#[repr(C)]
pub struct GlobalHeap<P: Platform + 'static, S: PageSource<Platform = P> = Memory<'static, P>> {
    /// Set once `heap` is written, which it then never is again.
    ready: AtomicBool,
    /// Held while `heap` is written.
    setting_up: P::Lock,
    platform: P,
    /// The memory to start with on first use.
    region: Option<NonNull<[MaybeUninit<u8>]>>,
    page_size: Option<PageSize>,
    settings: HeapSettings<'static>,
    growth: Option<Growth<Self>>,
    heap: UnsafeCell<MaybeUninit<Heap<'static, S>>>,
}

// SAFETY: the heap is written once, under the lock, and shared only after that. So is the region
// claimed. Any thread may make the heap's copy of the platform, hence `Send`.
unsafe impl<P: Platform + Send, S: PageSource<Platform = P> + Send> Sync for GlobalHeap<P, S> {}

impl<P: Platform + Clone> GlobalHeap<P> {
    /// A heap with no memory yet.
    pub const fn new(platform: P) -> Self {
        Self::empty(platform)
    }
}

/// A [`GlobalHeap`] for a microcontroller, made by [`GlobalHeap::small`].
pub type SmallGlobalHeap<P> = GlobalHeap<P, TreeSource<'static, P>>;

impl<P: Platform + Clone> SmallGlobalHeap<P> {
    /// As [`new`](GlobalHeap::new), with the textbook buddy [tree](crate::classic::Tree) for pages.
    /// It has kilobytes less of metadata and code than the zoned allocator, and one lock.
    pub const fn small(platform: P) -> Self {
        Self::empty(platform)
    }
}

impl<P: Platform + Clone, S: RegionSource<'static, Platform = P>> GlobalHeap<P, S> {
    const fn empty(platform: P) -> Self {
        Self {
            ready: AtomicBool::new(false),
            setting_up: P::Lock::INIT,
            platform,
            region: None,
            page_size: None,
            settings: HeapSettings::new(),
            growth: None,
            heap: UnsafeCell::new(MaybeUninit::uninit()),
        }
    }

    /// Sets itself up over `region` when it is first used.
    ///
    /// # Safety
    ///
    /// `region` can be read and written for the rest of the program, and nothing else uses it.
    #[must_use]
    pub const unsafe fn over(mut self, region: *mut [u8]) -> Self {
        self.region = NonNull::new(region as *mut [MaybeUninit<u8>]);
        self
    }

    /// With these settings.
    #[must_use]
    pub const fn settings(mut self, settings: HeapSettings<'static>) -> Self {
        self.settings = settings;
        self
    }

    /// With pages of this size. The default is 4 KiB, and down to 256 bytes where that makes
    /// fewer than 128 pages, or fewer than 64 in the first region.
    #[must_use]
    pub const fn page_size(mut self, page_size: PageSize) -> Self {
        self.page_size = Some(page_size);
        self
    }

    /// Calls `hook` when a request fails, with no lock held. If it returns true, having
    /// [added a region](Self::add_region) or freed something, the request is tried again, up to
    /// eight times.
    ///
    /// The hook may allocate only through [`get`](Self::get), which bypasses it. If it panics, the
    /// program aborts.
    #[must_use]
    pub const fn on_out_of_memory(mut self, hook: fn(&Self, Shortfall) -> bool) -> Self {
        let region_bytes = Self::region_bytes;
        self.growth = Some(Growth { hook, region_bytes });
        self
    }

    /// Sets the heap up over `region`.
    ///
    /// # Errors
    ///
    /// As [`Heap::in_region`], and [`Error::BadSetting`] if it has memory already.
    pub fn init(&self, region: &'static mut [MaybeUninit<u8>]) -> Result<(), Error> {
        self.get().map_or(Ok(()), |_| Err(SET_UP_ALREADY))?;
        self.set_up(|| self.heap_in(region))
    }

    /// Installs a heap that you have built, with its own zones, platform and settings.
    ///
    /// # Errors
    ///
    /// [`Error::BadSetting`] if this one has memory already.
    pub fn init_with(&self, heap: Heap<'static, S>) -> Result<(), Error> {
        self.get().map_or(Ok(()), |_| Err(SET_UP_ALREADY))?;
        self.set_up(|| Ok(heap))
    }

    /// Adds `region`, or sets the heap up over it if it has no memory yet.
    ///
    /// # Errors
    ///
    /// As [`Heap::add_region`].
    pub fn add_region(&self, region: &'static mut [MaybeUninit<u8>]) -> Result<(), Error> {
        let mut region = Some(region);
        let started = match self.get() {
            Some(_) => Ok(()),
            None => self.set_up(|| self.heap_in(region.take().unwrap_or_default())),
        };
        // The region is left if the heap was there, or another CPU has just set it up.
        self.if_ready()
            .zip(region)
            .map_or(started, |(heap, region)| heap.add_region(region))
    }

    /// The heap, for its figures, its caches and its pages. `None` while it has no memory.
    pub fn get(&self) -> Option<&Heap<'static, S>> {
        if let (None, Some(region)) = (self.if_ready(), self.region) {
            // SAFETY: `over` was promised the region. This runs under the lock, and never again
            // once it has succeeded. A failure shows in the result.
            let _ = self.set_up(|| self.heap_in(unsafe { &mut *region.as_ptr() }));
        }
        self.if_ready()
    }

    /// As [`Heap::free_bytes`], and 0 while it has no memory.
    pub fn free_bytes(&self) -> usize {
        self.get().map_or(0, Heap::free_bytes)
    }

    /// As [`Heap::largest_request`], and 0 while it has no memory.
    pub fn largest_request(&self) -> usize {
        self.get().map_or(0, Heap::largest_request)
    }

    /// The length that the out-of-memory hook does best to add: twice `shortfall.region_bytes`, a
    /// quarter of what the heap has, or 256 KiB to begin with, whichever is most.
    ///
    /// An object cannot span regions. So a buffer that keeps growing leaves one behind at each
    /// step if they are only just long enough, and the heap takes ten times what is live. With
    /// this length it takes at most four times, and the metadata for that.
    ///
    /// ```
    /// use std::alloc::{GlobalAlloc, Layout};
    /// use pagemate::{heap::GlobalHeap, platform::Threads};
    ///
    /// static HEAP: GlobalHeap<Threads> = GlobalHeap::new(Threads).on_out_of_memory(|heap, lack| {
    ///     let region = Box::new_uninit_slice(heap.advised_bytes(lack));
    ///     heap.add_region(Box::leak(region)).is_ok()
    /// });
    ///
    /// let layout = Layout::new::<[u8; 1_000_000]>();
    /// // SAFETY: the layout has a size, and is that of the buffer.
    /// unsafe {
    ///     let buffer = HEAP.alloc(layout);
    ///     assert_eq!(HEAP.realloc(buffer, layout, 1_500_000), buffer);
    /// }
    /// ```
    pub fn advised_bytes(&self, shortfall: Shortfall) -> usize {
        let least = self.if_ready().map_or(ADVISED_AT_FIRST, |heap| {
            let pages: usize = heap.supply.map.runs().map(FrameRange::len).sum();
            (pages / 4) << heap.page_size().shift()
        });
        let doubled = shortfall.region_bytes.checked_mul(2);
        doubled.unwrap_or(shortfall.region_bytes).max(least)
    }

    #[inline(always)]
    pub(super) fn if_ready(&self) -> Option<&Heap<'static, S>> {
        // SAFETY: the flag is set after the heap is written.
        self.ready
            .load(Ordering::Acquire)
            .then(|| unsafe { (*self.heap.get()).assume_init_ref() })
    }

    /// Installs what `make` returns, unless there is a heap already.
    #[cold]
    pub(super) fn set_up(
        &self,
        make: impl FnOnce() -> Result<Heap<'static, S>, Error>,
    ) -> Result<(), Error> {
        // SAFETY: the lock is released and the interrupts are restored below. While the flag is
        // clear, only the holder of the lock touches the cell.
        unsafe {
            let saved = self.platform.disable_interrupts();
            self.platform.lock(&self.setting_up);
            let heap = self.if_ready().map_or_else(make, |_| Err(SET_UP_ALREADY));
            let outcome = heap.map(|heap| {
                (*self.heap.get()).write(heap);
                self.ready.store(true, Ordering::Release);
            });
            self.platform.unlock(&self.setting_up);
            self.platform.restore_interrupts(saved);
            outcome
        }
    }

    fn heap_in(&self, region: &'static mut [MaybeUninit<u8>]) -> Result<Heap<'static, S>, Error> {
        Heap::start(self.planned(), region)
    }

    pub(super) fn planned(&self) -> PlannedHeap<'static, S> {
        PlannedHeap {
            platform: self.platform.clone(),
            page_size: self.page_size,
            settings: self.settings,
        }
    }

    /// Tries `attempt` on the heap, and again after each success of the hook.
    #[inline]
    fn insist(&self, layout: Layout, attempt: impl Fn(&Heap<'static, S>) -> Attempt) -> *mut u8 {
        without_unwinding(|| {
            for growths in 0.. {
                match self.get().map(&attempt) {
                    Some(Ok(object)) => return object.as_ptr(),
                    Some(Err(Error::Misuse { .. })) => break,
                    _ if growths < GROWTH_ATTEMPTS && self.ask_for_more(layout) => {}
                    _ => break,
                }
            }
            ptr::null_mut()
        })
    }

    #[cold]
    fn ask_for_more(&self, layout: Layout) -> bool {
        self.growth.as_ref().is_some_and(|growth| {
            let shortfall = |region_bytes| Shortfall {
                layout,
                region_bytes,
            };
            let shortfall = (growth.region_bytes)(self, layout).map(shortfall);
            shortfall.is_some_and(|shortfall| (growth.hook)(self, shortfall))
        })
    }

    /// `None` if no region could be long enough.
    fn region_bytes(&self, layout: Layout) -> Option<usize> {
        // A size class rounds up by less than a half, and its red zones by less than its size.
        let size = layout.pad_to_align().size();
        let rounding = size.min(32 << 10) * if self.settings.debug { 4 } else { 1 } / 2;
        let wanted = size.checked_add(rounding)?.checked_add(layout.align())?;
        match self.if_ready() {
            Some(heap) => heap.length_for(wanted),
            None => self.planned().ample_length_for(wanted),
        }
    }

    #[cold]
    #[inline(never)]
    fn alloc_slowly(&self, layout: Layout) -> *mut u8 {
        self.insist(layout, |heap| {
            heap.alloc_slowly(layout.size(), layout.align(), heap.terms)
        })
    }

    #[cold]
    #[inline(never)]
    fn free_without_a_heap(&self, object: *mut u8) {
        if let Some(hook) = self.settings.hook {
            let misuse = Misuse {
                kind: MisuseKind::ForeignPointer,
                address: object.addr(),
                cache: None,
            };
            without_unwinding(|| hook(&misuse));
        }
    }
}

// SAFETY: every call goes to the heap, which keeps the trait's promises.
unsafe impl<P: Platform + Clone, S: RegionSource<'static, Platform = P>> GlobalAlloc
    for GlobalHeap<P, S>
{
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let cached = without_unwinding(|| self.if_ready()?.pop(layout.size(), layout.align()));
        cached.map_or_else(|| self.alloc_slowly(layout), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        match self.if_ready() {
            // SAFETY: the caller's promise is passed on.
            Some(heap) => unsafe { heap.dealloc(object, layout) },
            None => self.free_without_a_heap(object),
        }
    }

    unsafe fn realloc(&self, object: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller owns a live object, which is not null and stays valid if an attempt
        // fails, and has promised that the new size makes a layout.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            let object = NonNull::new_unchecked(object);
            self.insist(new, |heap| {
                heap.resize(object, old.size(), size, old.align(), heap.terms)
            })
        }
    }
}

impl<P: Platform + Clone, S: RegionSource<'static, Platform = P>> fmt::Debug for GlobalHeap<P, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("GlobalHeap").field(&self.if_ready()).finish()
    }
}
