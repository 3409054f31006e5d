//! Rust's two allocator traits, for [`Heap`].

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError, Allocator};

use super::{Heap, zero_size};
use crate::platform::without_unwinding;
use crate::slab::PageSource;

// SAFETY: objects have the size and alignment of their layout, and belong to one owner until they
// are freed. No call unwinds.
unsafe impl<S: PageSource> GlobalAlloc for Heap<'_, S> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        without_unwinding(|| self.alloc_layout(layout)).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live object, which is not null.
        without_unwinding(|| unsafe { self.free_layout(NonNull::new_unchecked(object), layout) });
    }

    unsafe fn realloc(&self, object: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller owns a live object, which is not null.
        let moved = without_unwinding(|| unsafe {
            let object = NonNull::new_unchecked(object);
            self.resize(object, layout.size(), size, layout.align(), self.terms)
        });
        moved.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

/// For the collections of `allocator-api2`, and of crates built on it such as `hashbrown`.
///
/// ```
/// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
/// # let mut region = Box::new_uninit_slice(1 << 20);
/// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
/// let mut numbers = allocator_api2::vec::Vec::with_capacity_in(16, &heap);
/// numbers.extend(0..16_u32);
/// assert_eq!(heap.stats().used_bytes, 64);
/// # Ok::<(), pagemate::Error>(())
/// ```
// SAFETY: as for `GlobalAlloc`. Objects lie in the source's memory, which outlasts the heap and
// does not move with it.
unsafe impl<S: PageSource> Allocator for Heap<'_, S> {
    #[inline]
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        zero_size::allocate(layout, || self.alloc_layout(layout))
    }

    #[inline]
    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: the caller gives up a live object.
            unsafe { self.free_layout(object, layout) }
        }
    }

    unsafe fn grow(
        &self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller owns the object, which is a live one if it has a size.
        unsafe {
            let resize = || self.resize(object, old.size(), new.size(), new.align(), self.terms);
            zero_size::reallocate(self, object, old, new, || resize().ok())
        }
    }

    unsafe fn shrink(
        &self,
        object: NonNull<u8>,
        old: Layout,
        new: Layout,
    ) -> Result<NonNull<[u8]>, AllocError> {
        // SAFETY: the caller owns the object, and this `grow` takes a smaller size as well.
        unsafe { self.grow(object, old, new) }
    }
}
