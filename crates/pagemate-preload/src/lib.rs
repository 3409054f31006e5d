//! `malloc` and its family from pagemate's heap, to run programs on it through `LD_PRELOAD`.
//!
//! It is a test rig for Linux with glibc, not a `malloc` to deploy: it never returns memory to the
//! kernel, and every call passes one shared counter for the sake of `fork`.
//!
//! The heap starts empty and grows by `mmap`. Any misuse aborts the program. If `PAGEMATE_LOG`
//! names a file, each process that exits checks the heap and appends its name and peak pages there.
//! Built with the feature `debug`, every cache is in debug mode.

#![cfg(all(target_os = "linux", target_env = "gnu"))]
#![allow(unsafe_code)]

mod process;

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_int, c_void};
use std::ptr::{self, NonNull};

use process::{HEAP, outside_fork};

/// What `malloc` aligns to.
const ALIGN: usize = 16;
const PAGE: usize = 4096;

/// Turns a null result into `ENOMEM`.
fn or_no_memory(object: *mut u8) -> *mut c_void {
    if object.is_null() {
        // SAFETY: the location is this thread's `errno`.
        unsafe { *libc::__errno_location() = libc::ENOMEM };
    }
    object.cast()
}

/// C's `aligned_alloc`. Programs take null for a failure, so size 0 gets one byte.
#[unsafe(no_mangle)]
pub extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut c_void {
    let layout = Layout::from_size_align(size.max(1), align.max(ALIGN));
    // SAFETY: the size is not zero.
    let alloc = |layout| outside_fork(|| unsafe { HEAP.alloc(layout) });
    or_no_memory(layout.map_or(ptr::null_mut(), alloc))
}

/// C's `malloc`.
#[unsafe(no_mangle)]
pub extern "C" fn malloc(size: usize) -> *mut c_void {
    aligned_alloc(ALIGN, size)
}

/// C's `calloc`.
#[unsafe(no_mangle)]
pub extern "C" fn calloc(count: usize, size: usize) -> *mut c_void {
    let layout = Layout::from_size_align(count.saturating_mul(size).max(1), ALIGN);
    // SAFETY: the size is not zero.
    let alloc = |layout| outside_fork(|| unsafe { HEAP.alloc_zeroed(layout) });
    or_no_memory(layout.map_or(ptr::null_mut(), alloc))
}

/// glibc's `memalign`.
#[unsafe(no_mangle)]
pub extern "C" fn memalign(align: usize, size: usize) -> *mut c_void {
    aligned_alloc(align, size)
}

/// glibc's `valloc`.
#[unsafe(no_mangle)]
pub extern "C" fn valloc(size: usize) -> *mut c_void {
    aligned_alloc(PAGE, size)
}

/// glibc's `pvalloc`. An object that is aligned to a page has whole pages anyway.
#[unsafe(no_mangle)]
pub extern "C" fn pvalloc(size: usize) -> *mut c_void {
    aligned_alloc(PAGE, size)
}

/// POSIX's `posix_memalign`.
///
/// # Safety
///
/// `result` can be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_memalign(
    result: *mut *mut c_void,
    align: usize,
    size: usize,
) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let object = aligned_alloc(align, size);
    if object.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: that is the caller's promise.
    unsafe { result.write(object) };
    0
}

/// C's `free`.
///
/// # Safety
///
/// `object` is null, or the caller's to free.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn free(object: *mut c_void) {
    if let Some((heap, object)) = HEAP.get().zip(NonNull::new(object.cast())) {
        // SAFETY: that is the caller's promise. The hook aborts on any error.
        let _ = outside_fork(|| unsafe { heap.free(object) });
    }
}

/// glibc's `malloc_usable_size`.
///
/// # Safety
///
/// `object` is null, or live.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn malloc_usable_size(object: *mut c_void) -> usize {
    let found = HEAP.get().zip(NonNull::new(object.cast()));
    // SAFETY: that is the caller's promise.
    let usable = found.map(|(heap, object)| outside_fork(|| unsafe { heap.usable_size(object) }));
    usable.and_then(Result::ok).unwrap_or(0)
}

/// C's `realloc`, which like glibc's frees an object that shrinks to nothing.
///
/// # Safety
///
/// As for [`free`].
#[unsafe(no_mangle)]
pub unsafe extern "C" fn realloc(object: *mut c_void, size: usize) -> *mut c_void {
    if object.is_null() {
        return malloc(size);
    }
    // SAFETY: the caller owns the object, which has its usable size, and the new size was checked.
    unsafe {
        if size == 0 {
            free(object);
            return ptr::null_mut();
        }
        if Layout::from_size_align(size, ALIGN).is_err() {
            return or_no_memory(ptr::null_mut());
        }
        let old = Layout::from_size_align_unchecked(malloc_usable_size(object), ALIGN);
        or_no_memory(outside_fork(|| HEAP.realloc(object.cast(), old, size)))
    }
}
