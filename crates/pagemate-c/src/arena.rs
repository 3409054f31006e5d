//! The heap that needs no pages.

use core::alloc::{GlobalAlloc, Layout};
use core::ffi::{c_int, c_void};
use core::ptr::{self, NonNull};

use pagemate::heap::Arena as Heap;

use crate::error::{Code, Result, status};
use crate::foreign::{Growing, Room, Sealed, output};
use crate::platform::{Callbacks, Platform};

/// A heap for firmware and early boot. It needs no pages, costs one word for each object, and
/// allocates and frees in constant time under one lock. It needs no clean-up.
#[derive(Debug)]
pub struct Arena {
    _opaque: (),
}

/// What a pointer to [`Arena`] leads to.
#[repr(C)]
struct State {
    seal: usize,
    heap: Heap<Callbacks>,
}

// SAFETY: the seal comes first, and set-up writes it last.
unsafe impl Sealed for State {
    const KIND: usize = 0x6172_656e;
}

/// The heap behind a handle, for which the caller vouches.
#[inline(always)]
unsafe fn heap_of(arena: *const Arena) -> Result<&'static Heap<Callbacks>> {
    // SAFETY: the caller's promise is passed on.
    Ok(&unsafe { State::open(arena.cast())? }.heap)
}

/// Makes an arena of the `length` bytes at `base`, which need no alignment. Its state takes the
/// front: under 1.8 KiB with 64-bit pointers, and 0.6 KiB with 32. Of `platform`, which may be
/// NULL, it uses the interrupts and the locks. NULL if too small, and then nothing is written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_create_in(
    base: *mut c_void,
    length: usize,
    platform: *const Platform,
) -> *mut Arena {
    // SAFETY: the caller lends the memory, and vouches for the platform.
    unsafe { create_in(base, length, platform) }.map_or(ptr::null_mut(), <*mut _>::cast)
}

unsafe fn create_in(
    base: *mut c_void,
    length: usize,
    platform: *const Platform,
) -> Result<*mut State> {
    // SAFETY: the caller vouches for the struct.
    let platform = unsafe { Platform::read_optional(platform)? }.unwrap_or_default();
    platform.validate()?;
    // SAFETY: the caller lends the memory.
    let lent = unsafe { output(base.cast(), length)? };
    let gap = base.addr().wrapping_neg() % align_of::<State>();
    let parts = lent.split_at_mut_checked(gap + size_of::<State>());
    let (front, region) = parts.ok_or(Room::TOO_SMALL)?;
    let heap = Heap::new(Callbacks(platform));
    heap.add_region(region)?;
    let place = NonNull::from(front)
        .cast::<State>()
        .as_ptr()
        .wrapping_byte_add(gap);
    // SAFETY: the place has the size and the alignment of a state. An arena can be moved.
    unsafe {
        (&raw mut (*place).heap).write(heap);
        (&raw mut (*place).seal).write(State::seal(place));
    }
    Ok(place)
}

/// Adds the `length` bytes at `base`: at least 12 words, of any alignment. They become one with
/// the regions that they touch. Memory that the arena has already is PAGEMATE_E_BAD_SETTING.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_add_region(
    arena: *mut Arena,
    base: *mut c_void,
    length: usize,
) -> c_int {
    // SAFETY: the caller vouches for the handle, and lends the memory.
    status(|| unsafe {
        let heap = heap_of(arena)?;
        let (start, state) = (base.addr(), arena.addr());
        if start < state + size_of::<State>() && state < start.saturating_add(length) {
            return Err(Code::BAD_SETTING);
        }
        Ok(heap.add_region(output(base.cast(), length)?)?)
    })
}

/// Allocates `size` bytes, aligned to two words. Size 0 gives NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_malloc(arena: *mut Arena, size: usize) -> *mut c_void {
    // SAFETY: the caller vouches for the handle.
    unsafe { pagemate_arena_aligned_alloc(arena, 1, size) }
}

/// As pagemate_arena_malloc for `count` times `size` bytes, filled with zeros.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_calloc(
    arena: *mut Arena,
    count: usize,
    size: usize,
) -> *mut c_void {
    let bytes = count.saturating_mul(size);
    // SAFETY: the caller vouches for the handle, and the object is new and has that many bytes.
    unsafe {
        let object = pagemate_arena_malloc(arena, bytes);
        if !object.is_null() {
            object.cast::<u8>().write_bytes(0, bytes);
        }
        object
    }
}

/// As pagemate_arena_malloc, and also aligned to `align`, a power of two.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn pagemate_arena_aligned_alloc(
    arena: *mut Arena,
    align: usize,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the handle, and the size is not zero.
    unsafe {
        match (heap_of(arena), Layout::from_size_align(size, align)) {
            (Ok(heap), Ok(layout)) if size > 0 => heap.alloc(layout).cast(),
            _ => ptr::null_mut(),
        }
    }
}

/// Makes `object` `size` bytes long, in place if it can, as it always can to shrink. On failure the
/// old block stays valid. A NULL object is allocated anew; size 0 frees the object and gives NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_realloc(
    arena: *mut Arena,
    object: *mut c_void,
    size: usize,
) -> *mut c_void {
    // SAFETY: the caller vouches for the handle, and owns the object.
    unsafe {
        let Some(old) = NonNull::new(object.cast()) else {
            return pagemate_arena_malloc(arena, size);
        };
        if size == 0 {
            pagemate_arena_free(arena, object);
            return ptr::null_mut();
        }
        let resized = || {
            let layout = Layout::from_size_align(size, 1).ok()?;
            heap_of(arena).ok()?.resize(old, layout).ok()
        };
        resized().map_or(ptr::null_mut(), |new| new.as_ptr().cast())
    }
}

/// Frees an object; NULL gives 0. A foreign or interior pointer is refused, and so is a second free
/// unless the address has been handed out again. docs/arena.md has the exceptions.
#[unsafe(no_mangle)]
#[inline(never)]
pub unsafe extern "C" fn pagemate_arena_free(arena: *mut Arena, object: *mut c_void) -> c_int {
    // SAFETY: the caller vouches for the handle, and gives up the object.
    status(|| unsafe {
        let heap = heap_of(arena)?;
        NonNull::new(object.cast()).map_or(Ok(()), |object| Ok(heap.free(object)?))
    })
}

/// The bytes of `object` that its owner may use; 0 for what pagemate_arena_free would refuse, or
/// NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_usable_size(
    arena: *const Arena,
    object: *const c_void,
) -> usize {
    // SAFETY: the caller vouches for the handle, and keeps the object alive.
    let size = || unsafe {
        heap_of(arena)
            .ok()?
            .usable_size(NonNull::new(object.cast_mut().cast())?)
            .ok()
    };
    size().unwrap_or(0)
}

/// The bytes in free blocks. An object takes its size and one word, rounded up to two words.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_free_bytes(arena: *const Arena) -> usize {
    // SAFETY: the caller vouches for the handle.
    unsafe { heap_of(arena) }.map_or(0, Heap::free_bytes)
}

/// A size that pagemate_arena_malloc is sure to serve if nobody else calls first, or 0. It is the
/// largest, or a little less.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_largest_request(arena: *const Arena) -> usize {
    // SAFETY: the caller vouches for the handle.
    unsafe { heap_of(arena) }.map_or(0, Heap::largest_request)
}

/// Verifies every tag and list, under the lock. Damage is PAGEMATE_E_BROKEN.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_arena_check(arena: *const Arena) -> c_int {
    // SAFETY: the caller vouches for the handle.
    status(|| Ok(unsafe { heap_of(arena)? }.check()?))
}
