//! Pages and objects, by pointer.

use core::ffi::{c_int, c_uint, c_void};
use core::ptr::{self, NonNull};

use pagemate::{Error, ZoneKind};

use crate::error::{Code, Result, status};
use crate::foreign::checked;
use crate::handle::{Allocator, Pagemate};
use crate::objects::Objects;
use crate::request::{Flags, PAGEMATE_ZEROED, PAGEMATE_ZONE_NORMAL, Request};
use crate::request::{PAGEMATE_AT, PAGEMATE_BELOW, PAGEMATE_PREFER};

/// The heap behind a handle, for which the caller vouches.
#[inline(always)]
unsafe fn heap_of(pm: *const Pagemate) -> Result<&'static dyn Objects> {
    // SAFETY: the caller's promise is passed on.
    unsafe { Allocator::of(pm)?.heap() }
}

/// Allocates exactly `count` consecutive pages. A power of two up to the top order is aligned to
/// itself. `flags`: 0 for unmovable pages from any zone; or a migrate type, a zone, an urgency,
/// PAGEMATE_CONTIGUOUS and PAGEMATE_ZEROED. Like all calls that deal in pointers, it needs a heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_alloc_pages(
    pm: *mut Pagemate,
    count: usize,
    flags: c_uint,
) -> *mut c_void {
    // SAFETY: the caller vouches for the handle.
    let allocated = unsafe { Allocator::of(pm) }.and_then(|pm| {
        pm.heap()?;
        if (count, flags) != (1, 0) {
            return alloc_pages(pm, count, flags);
        }
        Ok(pm.mapping.pointer_to(pm.alloc_frame()?))
    });
    allocated.unwrap_or(ptr::null_mut())
}

#[inline(never)]
fn alloc_pages(pm: &Allocator, count: usize, flags: c_uint) -> Result<*mut c_void> {
    if flags & (PAGEMATE_AT | PAGEMATE_BELOW | PAGEMATE_PREFER) != 0 {
        return Err(Code::BAD_ARGUMENT);
    }
    let mut request = Request {
        count,
        flags: flags & !PAGEMATE_ZEROED,
        ..Request::default()
    };
    // No pointer leads to high memory.
    if pm.mapping.end.is_some() {
        match Flags(flags).zone() {
            None => request.flags |= PAGEMATE_ZONE_NORMAL,
            Some(kind) if kind > ZoneKind::Normal => return Err(Code::BAD_ARGUMENT),
            Some(_) => {}
        }
    }
    let first = pm.mapping.pointer_to(pm.alloc(&request)?);
    if flags & PAGEMATE_ZEROED != 0 {
        let bytes = count << pm.mapping.page_size.shift();
        // SAFETY: the pages are new, and mapped since there is a heap.
        unsafe { first.cast::<u8>().write_bytes(0, bytes) };
    }
    Ok(first)
}

/// Frees exactly one allocation of pagemate_alloc_pages. A double, wild, interior or wrong-size
/// free is refused, and changes nothing. To free part of one, see pagemate_frames_free_range.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_free_pages(
    pm: *mut Pagemate,
    first: *mut c_void,
    count: usize,
) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        pm.heap()?;
        match pm.mapping.frame_of(first) {
            _ if first.is_null() => Err(Code::BAD_ARGUMENT),
            _ if count == 0 => Err(Error::ZeroSize.into()),
            (frame, 0) => pm.pages.free_sized(frame, count),
            (frame, _) => Err(Error::InteriorFree(frame).into()),
        }
    })
}

/// The bytes that pagemate_malloc can still hand out without the help of hooks: those of free slots,
/// and of the pages above the reserves. No one request need get them all. 0 without a heap.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_free_bytes(pm: *const Pagemate) -> usize {
    // SAFETY: the caller vouches for the handle.
    unsafe { heap_of(pm) }.map_or(0, Objects::free_bytes)
}

/// A size that pagemate_malloc is sure to serve if nobody else calls meanwhile, and that is close to
/// the largest; or 0. It shrinks the heap and looks at all free memory, so it is slow.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_largest_request(pm: *mut Pagemate) -> usize {
    // SAFETY: the caller vouches for the handle.
    unsafe { heap_of(pm) }.map_or(0, Objects::largest_request)
}

/// Allocates `size` bytes, aligned to 16 if they are more than 8, and a power of two below 64 KiB
/// to itself. With 4 KiB pages, 64 KiB and more cost exactly their pages. Size 0 gives NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_malloc(pm: *mut Pagemate, size: usize) -> *mut c_void {
    // SAFETY: the caller vouches for the handle.
    unsafe { heap_of(pm) }.map_or(ptr::null_mut(), |heap| heap.malloc(size))
}

/// As pagemate_malloc for `count` times `size` bytes, filled with zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_calloc(
    pm: *mut Pagemate,
    count: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the handle.
    unsafe { pagemate_alloc_with(pm, 1, count.saturating_mul(size), PAGEMATE_ZEROED) }
}

/// As pagemate_malloc, and also aligned to `align`, a power of two. `size` need be no multiple.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_aligned_alloc(
    pm: *mut Pagemate,
    align: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the handle.
    unsafe { heap_of(pm) }.map_or(ptr::null_mut(), |heap| {
        heap.alloc_with(size, align, Flags(0))
    })
}

/// As pagemate_aligned_alloc. `flags`: an urgency, restrictions, and PAGEMATE_ZEROED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_alloc_with(
    pm: *mut Pagemate,
    align: usize,
    size: usize,
    flags: c_uint,
) -> *mut c_void {
    let mut flags = Flags(flags);
    let zeroed = flags.take(PAGEMATE_ZEROED);
    // SAFETY: the caller vouches for the handle, and the object is new and has `size` bytes.
    unsafe {
        let object =
            heap_of(pm).map_or(ptr::null_mut(), |heap| heap.alloc_with(size, align, flags));
        if zeroed && !object.is_null() {
            object.cast::<u8>().write_bytes(0, size);
        }
        object
    }
}

/// Makes `object` `size` bytes long, in place if it can. On failure the old block stays valid. A
/// NULL object is allocated anew; size 0 frees the object and gives NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_realloc(
    pm: *mut Pagemate,
    object: *mut c_void,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the handle, and owns the object.
    unsafe {
        match (heap_of(pm), NonNull::new(object.cast())) {
            (Err(_), _) => ptr::null_mut(),
            (Ok(heap), None) => heap.malloc(size),
            (Ok(heap), Some(object)) if size > 0 => heap.realloc(object, size),
            (Ok(heap), Some(object)) => {
                heap.free(object);
                ptr::null_mut()
            }
        }
    }
}

/// Frees an object of any size or cache; NULL gives 0. A foreign or interior pointer is refused,
/// and so is a second free of a large object, or of the one that this CPU freed last to its cache.
/// To catch every double free, use PAGEMATE_DEBUG or pagemate_verify.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_free(pm: *mut Pagemate, object: *mut c_void) -> c_int {
    // SAFETY: the caller vouches for the handle, and gives up the object.
    unsafe {
        match (heap_of(pm), NonNull::new(object.cast())) {
            (Err(Code(code)), _) => code,
            (Ok(heap), Some(object)) => heap.free(object),
            (Ok(_), None) => 0,
        }
    }
}

/// The bytes of `object` that its owner may use; 0 for what pagemate_free would refuse, or NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_usable_size(pm: *const Pagemate, object: *const c_void) -> usize {
    // SAFETY: the caller vouches for the handle, and keeps the object alive.
    let size = || unsafe { heap_of(pm)?.usable_size(checked(object.cast())?) };
    size().unwrap_or(0)
}

/// Makes sure that `object` is live, by searching wherever a free one can be.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_verify(pm: *const Pagemate, object: *const c_void) -> c_int {
    // SAFETY: the caller vouches for the handle, and keeps the object's cache alive.
    status(|| unsafe { heap_of(pm)?.verify(checked(object.cast())?) })
}

/// Returns cached objects and empty slabs. It happens by itself before a request fails.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_shrink(pm: *mut Pagemate) {
    // SAFETY: the caller vouches for the handle.
    if let Ok(pm) = unsafe { Allocator::of(pm) } {
        pm.shrink();
    }
}
