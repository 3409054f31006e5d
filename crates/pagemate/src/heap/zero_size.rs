//! Objects of no size. An [`Allocator`] must serve them, and the heaps have none: each is a
//! well-aligned pointer to nothing.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError, Allocator};

/// [`Allocator::allocate`], where `take` is called unless the size is zero.
#[inline(always)]
pub(super) fn allocate(
    layout: Layout,
    take: impl FnOnce() -> Option<NonNull<u8>>,
) -> Result<NonNull<[u8]>, AllocError> {
    let object = match layout.size() {
        0 => NonNull::new(ptr::without_provenance_mut(layout.align())),
        _ => take(),
    };
    let object = object.ok_or(AllocError)?;
    Ok(NonNull::slice_from_raw_parts(object, layout.size()))
}

/// [`Allocator::grow`] or [`Allocator::shrink`], where `resize` is called unless a size is zero.
///
/// # Safety
///
/// The caller owns `object`, which `heap` gave for `old`.
#[inline(always)]
pub(super) unsafe fn reallocate(
    heap: &impl Allocator,
    object: NonNull<u8>,
    old: Layout,
    new: Layout,
    resize: impl FnOnce() -> Option<NonNull<u8>>,
) -> Result<NonNull<[u8]>, AllocError> {
    if old.size() == 0 {
        return heap.allocate(new);
    }
    if new.size() == 0 {
        // SAFETY: the caller needs no byte of the object, and what replaces it cannot fail.
        unsafe { heap.deallocate(object, old) };
    }
    allocate(new, resize)
}
