//! Rust's two allocator traits, for [`Arena`].

use core::alloc::{GlobalAlloc, Layout};
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError, Allocator};

use super::Arena;
use super::block::{WORD, prefetch};
use crate::heap::zero_size;
use crate::platform::Platform;

// SAFETY: objects have the size and alignment of their layout, and belong to one owner until they
// are freed. Neither the platform nor a hook can unwind.
unsafe impl<P: Platform> GlobalAlloc for Arena<P> {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.take(layout).map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline(always)]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        prefetch(object.addr().wrapping_add(layout.size() + WORD));
        // SAFETY: the caller gives up a live object, which is not null. A misuse has been reported.
        let _ = unsafe { self.free(NonNull::new_unchecked(object)) };
    }

    unsafe fn realloc(&self, object: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller owns a live object, and has promised that the size makes a layout.
        let moved = unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            self.resize(NonNull::new_unchecked(object), new)
        };
        moved.map_or(ptr::null_mut(), NonNull::as_ptr)
    }
}

/// For the collections of `allocator-api2`, and of crates built on it such as `hashbrown`.
///
/// ```
/// # use pagemate::{heap::Arena, platform::Threads};
/// let arena = Arena::new(Threads);
/// arena.init(Box::leak(Box::new_uninit_slice(1024)))?;
/// let mut numbers = allocator_api2::vec::Vec::new_in(&arena);
/// numbers.extend(0..200_u32);
/// assert!(arena.free_bytes() < 224);
/// # Ok::<(), pagemate::Error>(())
/// ```
// SAFETY: as for `GlobalAlloc`. Objects lie in the regions, which do not move with the arena.
unsafe impl<P: Platform> Allocator for Arena<P> {
    fn allocate(&self, layout: Layout) -> Result<NonNull<[u8]>, AllocError> {
        zero_size::allocate(layout, || self.take(layout))
    }

    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        if layout.size() != 0 {
            // SAFETY: the caller gives up a live object.
            unsafe { self.dealloc(object.as_ptr(), layout) }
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
            let resize = || self.resize(object, new);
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
