//! Safe, typed handles to named caches.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::fmt;
use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::{CacheSettings, Heap, RawCache};
use crate::error::Error;
use crate::request::Urgency;
use crate::slab::{CacheInfo, PageSource, Terms};

/// A named cache of values of `T`.
///
/// ```
/// use pagemate::heap::Cache;
/// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
/// # let mut region = Box::new_uninit_slice(1 << 20);
/// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
///
/// struct Task { pid: u32 }
///
/// let tasks = Cache::new(&heap, "task")?;
/// let init = tasks.alloc(Task { pid: 1 })?;
/// assert_eq!((init.pid, tasks.info().live_objects), (1, 1));
/// drop(init);
/// assert_eq!(tasks.info().live_objects, 0);
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Cache<'h, T, S: PageSource> {
    raw: RawCache<'h, S>,
    holds: PhantomData<fn(T) -> T>,
}

impl<'h, T, S: PageSource> Cache<'h, T, S> {
    /// A new cache. Pass a name, or [`CacheSettings`].
    ///
    /// # Errors
    ///
    /// As [`RawCache::new`].
    pub fn new<'n>(
        heap: &'h Heap<'_, S>,
        settings: impl Into<CacheSettings<'n>>,
    ) -> Result<Self, Error> {
        Ok(Self {
            raw: RawCache::new(heap, settings, Layout::new::<T>())?,
            holds: PhantomData,
        })
    }

    /// Moves `value` into the cache.
    ///
    /// # Errors
    ///
    /// As [`RawCache::alloc`].
    #[inline]
    pub fn alloc(&self, value: T) -> Result<Object<'_, T, S>, Error> {
        Ok(self.fill(self.raw.alloc()?, value))
    }

    /// As [`alloc`](Self::alloc), with this urgency should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`RawCache::alloc`].
    #[inline]
    pub fn alloc_with(&self, value: T, urgency: Urgency) -> Result<Object<'_, T, S>, Error> {
        Ok(self.fill(self.raw.alloc_with(urgency)?, value))
    }

    /// As [`alloc`](Self::alloc), on these terms should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`RawCache::alloc`].
    #[inline]
    pub fn alloc_on(&self, value: T, terms: Terms) -> Result<Object<'_, T, S>, Error> {
        Ok(self.fill(self.raw.alloc_on(terms)?, value))
    }

    /// As [`Heap::shrink`], for this cache alone.
    pub fn shrink(&self) -> usize {
        self.raw.shrink()
    }

    /// The cache's figures.
    pub fn info(&self) -> CacheInfo {
        self.raw.info()
    }

    #[inline]
    fn fill(&self, slot: NonNull<u8>, value: T) -> Object<'_, T, S> {
        // SAFETY: the slot is new and has the layout of `T`, and then holds one.
        unsafe {
            slot.cast().write(value);
            Object::new(&self.raw, slot)
        }
    }
}

/// A named cache with a constructor. Each value is made once, when its slab is, and a value that
/// is taken is as its last holder left it.
///
/// Values are never dropped, so a `T` that needs to be does not compile.
///
/// ```
/// use pagemate::heap::Pool;
/// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
/// # let mut region = Box::new_uninit_slice(1 << 20);
/// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
///
/// let tables = Pool::new(&heap, "table", || [u16::MAX; 256])?;
/// let mut table = tables.take()?;
/// assert_eq!(table[0], u16::MAX);
/// table[0] = 7;
/// drop(table);
/// assert_eq!(tables.take()?[0], 7);
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Pool<'h, T, S: PageSource> {
    raw: RawCache<'h, S>,
    holds: PhantomData<fn(T) -> T>,
}

// Values pass from one holder to the next, on whichever CPU, hence `Send`.
impl<'h, T: Send + 'h, S: PageSource> Pool<'h, T, S> {
    /// A new pool whose values `constructor` makes. Pass a name, or [`CacheSettings`].
    ///
    /// # Errors
    ///
    /// As [`RawCache::new`].
    pub fn new<'n>(
        heap: &'h Heap<'_, S>,
        settings: impl Into<CacheSettings<'n>>,
        constructor: impl Fn() -> T + Copy + Sync + 'h,
    ) -> Result<Self, Error> {
        const {
            assert!(
                !core::mem::needs_drop::<T>(),
                "a pool never drops its values"
            );
        }
        // SAFETY: a constructor is given slots that nobody uses, with the layout of `T`.
        let construct = move |slot: NonNull<u8>| unsafe { slot.cast().write(constructor()) };
        Ok(Self {
            raw: RawCache::with_constructor(heap, settings, Layout::new::<T>(), construct)?,
            holds: PhantomData,
        })
    }

    /// Takes a value.
    ///
    /// # Errors
    ///
    /// As [`RawCache::alloc`].
    #[inline]
    pub fn take(&self) -> Result<Object<'_, T, S>, Error> {
        // SAFETY: every slot of a pool holds a `T`.
        Ok(unsafe { Object::new(&self.raw, self.raw.alloc()?) })
    }

    /// As [`take`](Self::take), with this urgency should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`RawCache::alloc`].
    #[inline]
    pub fn take_with(&self, urgency: Urgency) -> Result<Object<'_, T, S>, Error> {
        // SAFETY: every slot of a pool holds a `T`.
        Ok(unsafe { Object::new(&self.raw, self.raw.alloc_with(urgency)?) })
    }

    /// As [`take`](Self::take), on these terms should pages be needed.
    ///
    /// # Errors
    ///
    /// As [`RawCache::alloc`].
    #[inline]
    pub fn take_on(&self, terms: Terms) -> Result<Object<'_, T, S>, Error> {
        // SAFETY: every slot of a pool holds a `T`.
        Ok(unsafe { Object::new(&self.raw, self.raw.alloc_on(terms)?) })
    }

    /// As [`Heap::shrink`], for this pool alone.
    pub fn shrink(&self) -> usize {
        self.raw.shrink()
    }

    /// The pool's figures.
    pub fn info(&self) -> CacheInfo {
        self.raw.info()
    }
}

/// A value in a [`Cache`] or a [`Pool`], owned as by a `Box`. Dropping it frees it.
pub struct Object<'c, T, S: PageSource> {
    cache: &'c RawCache<'c, S>,
    value: NonNull<T>,
    /// Invariant, since a pool hands the value to its next holder as a `T`.
    owns: PhantomData<(T, fn(T))>,
}

// SAFETY: it owns its value, and the cache can be used from any thread.
unsafe impl<T: Send, S: PageSource> Send for Object<'_, T, S> {}
// SAFETY: a shared reference to it gives only a shared reference to the value.
unsafe impl<T: Sync, S: PageSource> Sync for Object<'_, T, S> {}

impl<'c, T, S: PageSource> Object<'c, T, S> {
    /// # Safety
    ///
    /// `slot` is a live object of `cache` that holds a `T`, and the caller gives it away.
    #[inline]
    unsafe fn new(cache: &'c RawCache<'_, S>, slot: NonNull<u8>) -> Self {
        Self {
            // SAFETY: the types differ in a lifetime only, and an object only frees.
            cache: unsafe { NonNull::from(cache).cast().as_ref() },
            value: slot.cast(),
            owns: PhantomData,
        }
    }
}

impl<T, S: PageSource> Deref for Object<'_, T, S> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: this owns the value.
        unsafe { self.value.as_ref() }
    }
}

impl<T, S: PageSource> DerefMut for Object<'_, T, S> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this owns the value.
        unsafe { self.value.as_mut() }
    }
}

impl<T, S: PageSource> Drop for Object<'_, T, S> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: this owns the value and its slot. A pool's values have nothing to drop.
        unsafe {
            self.value.drop_in_place();
            // Only damaged red zones can be refused here, and the hook hears of those.
            let _ = self.cache.free(self.value.cast());
        }
    }
}

impl<T: fmt::Debug, S: PageSource> fmt::Debug for Object<'_, T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

impl<T, S: PageSource> fmt::Debug for Cache<'_, T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Cache").field(&self.raw).finish()
    }
}

impl<T, S: PageSource> fmt::Debug for Pool<'_, T, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pool").field(&self.raw).finish()
    }
}
