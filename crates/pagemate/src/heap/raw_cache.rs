//! Named caches by size and alignment.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::iter::once;
use core::mem::{ManuallyDrop, MaybeUninit};
use core::ptr::{self, NonNull};

use super::kmalloc::Location;
use super::registry::NamedCache;
use super::{CacheSettings, Heap};
use crate::error::{Error, MisuseKind};
use crate::raw::{Budget, Carver};
use crate::request::Urgency;
use crate::slab::{
    CacheArrays, CacheInfo, CacheName, Constructor, Contents, Identity, Misuse, PageSource, Shape,
    SlabCache, Terms,
};

/// A named cache of objects of one size, with no Rust type: Linux's `kmem_cache`.
///
/// Its own state is an object of the heap. Dropping it destroys it, unless objects are still live:
/// then it stays in the heap's reports, and [`Heap::free`] still takes them.
///
/// ```
/// use core::alloc::Layout;
/// use pagemate::heap::RawCache;
/// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
/// # let mut region = Box::new_uninit_slice(1 << 20);
/// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
///
/// let dentries = RawCache::new(&heap, "dentry", Layout::from_size_align(192, 64).unwrap())?;
/// let object = dentries.alloc()?;
/// // SAFETY: the object is not used again.
/// unsafe { dentries.free(object)? };
/// assert_eq!(dentries.alloc(), Ok(object));
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct RawCache<'h, S: PageSource> {
    heap: &'h Heap<'h, S>,
    /// Not a reference, because `drop` frees what it points to.
    named: NonNull<NamedCache<'h, S::Platform>>,
}

// SAFETY: it stands for shared references to a heap and a cache, which are both `Sync`.
unsafe impl<S: PageSource> Send for RawCache<'_, S> {}
// SAFETY: as for `Send`.
unsafe impl<S: PageSource> Sync for RawCache<'_, S> {}

impl<'h, S: PageSource> RawCache<'h, S> {
    /// A cache of objects with `layout`. Pass a name, or [`CacheSettings`].
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`]; [`Error::TooLarge`] beyond 64 pages; [`Error::OutOfMemory`];
    /// [`Error::BadSetting`] for an empty name.
    pub fn new<'n>(
        heap: &'h Heap<'_, S>,
        settings: impl Into<CacheSettings<'n>>,
        layout: Layout,
    ) -> Result<Self, Error> {
        Self::create(heap, settings.into(), layout, None::<fn(NonNull<u8>)>)
    }

    /// As [`new`](Self::new), and runs `constructor` on each object once, when its slab is made.
    /// A free object keeps its bytes, so free each in its constructed state.
    ///
    /// The constructor runs with no lock held. It may use the heap, but not this cache.
    ///
    /// # Errors
    ///
    /// As [`new`](Self::new).
    pub fn with_constructor<'n>(
        heap: &'h Heap<'_, S>,
        settings: impl Into<CacheSettings<'n>>,
        layout: Layout,
        constructor: impl Fn(NonNull<u8>) + Copy + Sync + 'h,
    ) -> Result<Self, Error> {
        Self::create(heap, settings.into(), layout, Some(constructor))
    }

    fn create<F: Fn(NonNull<u8>) + Copy + Sync + 'h>(
        heap: &'h Heap<'_, S>,
        settings: CacheSettings,
        layout: Layout,
        constructor: Option<F>,
    ) -> Result<Self, Error> {
        let heap = shorten(heap);
        if settings.name.is_empty() {
            return Err(Error::BadSetting("a cache needs a name"));
        }
        let contents = Contents {
            size: layout.size(),
            align: layout.align(),
            constructed: constructor.is_some(),
            debug: settings.debug || heap.plan.debug,
        };
        let shape = Shape::new(contents, heap.plan.policy)?;
        let capacity = heap.plan.capacity(&shape);
        let budget = Budget::default().slice::<F>(1).slice::<Identity>(1);
        let budget = CacheArrays::<S::Platform>::budget(budget, once(capacity));
        let budget = SlabCache::<S::Platform>::budget_for_nodes(budget, 1, capacity.nodes());
        let bytes = budget.slice::<NamedCache<S::Platform>>(1).bytes()?;

        let home = heap.alloc(bytes)?;
        let room = NonNull::slice_from_raw_parts(home.cast::<MaybeUninit<u8>>(), bytes);
        // SAFETY: the object is new, and is freed only after the cache has left the list.
        let carver = &mut Carver::new(unsafe { &mut *room.as_ptr() }, bytes)?;
        let constructor = constructor.map(|run| carver.one(run)).transpose()?;
        let identity = carver.one(Identity {
            name: CacheName::new(settings.name),
            constructor: constructor.map(|run| &*run as Constructor),
            migrate_type: settings.migrate_type,
            zone: settings.zone,
        })?;
        let platform = heap.supply.platform();
        let arrays = &mut CacheArrays::new(platform, once(capacity), carver)?;
        let cache = SlabCache::new(platform, shape, capacity, Some(identity), arrays)?;
        let named = carver.one(NamedCache::new(cache, home.addr().get()))?;
        named
            .cache
            .settle_on_nodes(heap.source(), capacity, arrays, carver)?;
        let named = NonNull::from(heap.registry.add(platform, named));
        Ok(Self { heap, named })
    }

    /// Allocates an object: on each CPU, the one freed last.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], once shrinking the heap has not helped.
    #[inline]
    pub fn alloc(&self) -> Result<NonNull<u8>, Error> {
        self.alloc_on(self.heap.terms)
    }

    /// As [`alloc`](Self::alloc), with this urgency should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc).
    #[inline]
    pub fn alloc_with(&self, urgency: Urgency) -> Result<NonNull<u8>, Error> {
        self.alloc_on(self.heap.terms.urgency(urgency))
    }

    /// As [`alloc`](Self::alloc), on these terms should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc).
    #[inline]
    pub fn alloc_on(&self, terms: Terms) -> Result<NonNull<u8>, Error> {
        match self.cache().pop(&self.heap.supply) {
            Some(object) => Ok(object),
            None => self.heap.refill(self.cache(), terms),
        }
    }

    /// Frees an object of this cache.
    ///
    /// # Errors
    ///
    /// As [`Heap::free`], and [`MisuseKind::WrongCache`].
    ///
    /// # Safety
    ///
    /// As for [`Heap::free`].
    #[inline]
    pub unsafe fn free(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        let supply = &self.heap.supply;
        // SAFETY: the caller gives up the object.
        unsafe {
            if self
                .cache()
                .push(supply, supply.map.spot(object.addr().get()), object)
            {
                return Ok(());
            }
            self.free_slowly(object)
        }
    }

    /// As [`Heap::shrink`], for this cache alone.
    pub fn shrink(&self) -> usize {
        self.cache()
            .shrink(&self.heap.supply, &self.heap.supply.visit())
    }

    /// The cache's figures.
    pub fn info(&self) -> CacheInfo {
        self.cache().info(self.heap.supply.platform())
    }

    /// Destroys the cache and gives back its pages.
    ///
    /// # Errors
    ///
    /// The cache itself, if it has live objects.
    pub fn destroy(self) -> Result<(), Self> {
        if self.info().live_objects > 0 {
            return Err(self);
        }
        drop(self);
        Ok(())
    }

    /// Turns the cache into one pointer, for a table or for C, without destroying it.
    #[must_use]
    pub fn into_raw(self) -> NonNull<()> {
        ManuallyDrop::new(self).named.cast()
    }

    /// Undoes [`into_raw`](Self::into_raw). To borrow the cache, put the result in a
    /// [`ManuallyDrop`].
    ///
    /// # Safety
    ///
    /// `raw` came from a cache of `heap` that has not been destroyed, and whatever its constructor
    /// borrows is still alive. At most one handle to a cache is dropped, after all use of the others.
    #[inline]
    pub unsafe fn from_raw(heap: &'h Heap<'_, S>, raw: NonNull<()>) -> Self {
        Self {
            heap: shorten(heap),
            named: raw.cast(),
        }
    }

    #[inline(always)]
    fn cache(&self) -> &SlabCache<'h, S::Platform> {
        // SAFETY: the cache lives until this handle is dropped.
        unsafe { &self.named.as_ref().cache }
    }

    #[cold]
    #[inline(never)]
    unsafe fn free_slowly(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        let (supply, address) = (&self.heap.supply, object.addr().get());
        // SAFETY: the object keeps its cache alive, and the caller gives it up.
        let owner = unsafe {
            match self.heap.locate(address)? {
                Location::Slab(cache) if self.cache().includes(cache) => {
                    return cache.free(supply, object);
                }
                Location::Slab(other) => Some(other.name()),
                Location::Large => None,
            }
        };
        Err(supply.report(MisuseKind::WrongCache, address, owner))
    }
}

impl<S: PageSource> Drop for RawCache<'_, S> {
    fn drop(&mut self) {
        self.shrink();
        if self.info().slabs > 0 {
            return;
        }
        // SAFETY: this is the last handle. Once the cache is off the list and has no slab, nothing
        // leads to it, so its object can be freed.
        unsafe {
            let named = self.named.as_ref();
            self.heap
                .registry
                .remove(self.heap.supply.platform(), named);
            let home = NonNull::new_unchecked(ptr::with_exposed_provenance_mut(named.home));
            // The hook hears of it should the object's red zones be damaged.
            let _ = self.heap.free(home);
        }
    }
}

impl<S: PageSource> fmt::Debug for RawCache<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RawCache")
            .field(&self.cache().name())
            .finish()
    }
}

/// Spares every handle a second lifetime.
#[inline]
fn shorten<'h, S: PageSource>(heap: &'h Heap<'_, S>) -> &'h Heap<'h, S> {
    // SAFETY: the types differ in a lifetime only. All that a handle leaves in the heap lies in
    // the heap's own memory, but for what a constructor borrows, and only the handle runs that.
    unsafe { &*ptr::from_ref(heap).cast() }
}
