//! Memory, arenas and objects for the tests. All memory is leaked.

use std::alloc::{GlobalAlloc, Layout};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::{iter, slice};

use pagemate::heap::Arena;
use pagemate::platform::Threads;

pub(crate) const WORD: usize = size_of::<usize>();
pub(crate) const KIB: usize = 1 << 10;

pub(crate) type Bytes = &'static mut [MaybeUninit<u8>];

/// Zeros that start on a page.
pub(crate) fn memory(len: usize) -> Bytes {
    let first = unsafe { std::alloc::alloc_zeroed(Layout::from_size_align(len, 4096).unwrap()) };
    assert!(!first.is_null());
    unsafe { slice::from_raw_parts_mut(first.cast(), len) }
}

pub(crate) fn arena(len: usize) -> Arena<Threads> {
    let arena = Arena::new(Threads);
    arena.init(memory(len)).unwrap();
    arena
}

pub(crate) fn layout(size: usize) -> Layout {
    Layout::from_size_align(size, 8).unwrap()
}

pub(crate) fn try_alloc(heap: &impl GlobalAlloc, size: usize) -> Option<NonNull<u8>> {
    NonNull::new(unsafe { heap.alloc(layout(size)) })
}

#[track_caller]
pub(crate) fn alloc(heap: &impl GlobalAlloc, size: usize) -> NonNull<u8> {
    try_alloc(heap, size).unwrap()
}

pub(crate) fn alloc_until_full(heap: &impl GlobalAlloc, size: usize) -> Vec<NonNull<u8>> {
    iter::from_fn(|| try_alloc(heap, size)).collect()
}

#[track_caller]
pub(crate) fn free(arena: &Arena<Threads>, object: NonNull<u8>) {
    assert_eq!(unsafe { arena.free(object) }, Ok(()));
}

pub(crate) fn bytes<'a>(object: NonNull<u8>, len: usize) -> &'a mut [u8] {
    unsafe { slice::from_raw_parts_mut(object.as_ptr(), len) }
}
