//! Set-up, more regions, and the hook that fetches them.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::{Cell, RefCell};
use std::{ptr, slice};

use pagemate::Error;
use pagemate::heap::{Arena, Shortfall};
use pagemate::platform::Threads;

use crate::rig::{Bytes, KIB, WORD, alloc, arena, free, layout, memory, try_alloc};

thread_local! {
    static SPARE: RefCell<Bytes> = RefCell::default();
    static CALLS: Cell<usize> = const { Cell::new(0) };
}

/// Adds exactly what is lacking, `gap` bytes behind the last region.
fn extend(arena: &Arena<Threads>, lack: Shortfall, gap: usize) -> bool {
    CALLS.set(CALLS.get() + 1);
    let piece = SPARE.with_borrow_mut(|spare| spare.split_off_mut(..gap + lack.region_bytes));
    piece.is_some_and(|piece| arena.add_region(&mut piece[gap..]).is_ok())
}

#[test]
fn an_arena_without_memory_refuses_everything() {
    let arena = Arena::new(Threads);
    assert_eq!(try_alloc(&arena, 1), None);
    assert_eq!((arena.free_bytes(), arena.largest_request()), (0, 0));
    assert_eq!(arena.check(), Ok(()));
}

#[test]
fn a_second_set_up_is_refused_and_a_failed_one_does_not_count() {
    let arena = Arena::new(Threads);
    let needed = 12 * WORD;
    assert_eq!(
        arena.init(memory(needed - 1)),
        Err(Error::MetadataTooSmall { needed })
    );
    assert_eq!(arena.init(memory(needed)), Ok(()));
    assert!(matches!(arena.init(memory(KIB)), Err(Error::BadSetting(_))));

    let arena = unsafe { Arena::new(Threads).over(ptr::from_mut(memory(KIB)) as *mut [u8]) };
    assert!(matches!(arena.init(memory(KIB)), Err(Error::BadSetting(_))));
    assert_eq!(arena.total_bytes(), KIB - 6 * WORD);
}

#[test]
fn a_region_that_the_arena_has_part_of_is_refused() {
    let first = memory(3 * KIB).as_mut_ptr();
    let part = |start, len| unsafe { slice::from_raw_parts_mut(first.add(start), len) };
    let arena = Arena::new(Threads);
    arena.init(part(KIB, KIB)).unwrap();
    for (start, len) in [(0, KIB + 1), (2 * KIB - 1, KIB), (0, 3 * KIB), (1200, 200)] {
        let refusal = arena.add_region(part(start, len));
        assert!(matches!(refusal, Err(Error::BadSetting(_))));
    }
    assert_eq!(arena.total_bytes(), KIB - 6 * WORD);
}

#[test]
fn a_buffer_on_an_arena_that_is_extended_at_its_end_takes_little_more_than_its_size() {
    SPARE.set(memory(1100 * KIB));
    let arena = Arena::new(Threads).on_out_of_memory(|arena, lack| extend(arena, lack, 0));
    let (mut buffer, mut size) = (alloc(&arena, 64), 64);
    while size < 900 * KIB {
        size += size / 8;
        buffer = unsafe { arena.resize(buffer, layout(size)) }.unwrap();
        assert!(arena.total_bytes() < size + KIB);
    }
}

#[test]
fn one_region_of_the_length_that_the_hook_is_told_is_enough_wherever_it_lies() {
    SPARE.set(memory(4096 * KIB));
    let arena = Arena::new(Threads).on_out_of_memory(|arena, lack| extend(arena, lack, 1));
    for (size, align) in (1..300).zip([1, 8, 16, 32, 64, 4096].into_iter().cycle()) {
        CALLS.set(0);
        let layout = Layout::from_size_align(size * 7, align).unwrap();
        assert!(!unsafe { arena.alloc(layout) }.is_null());
        assert!(CALLS.get() <= 1);
    }
    assert_eq!(arena.check(), Ok(()));
}

#[test]
fn a_hook_whose_regions_stop_touching_is_asked_again_for_the_whole() {
    SPARE.set(memory(64 * KIB));
    let arena = Arena::new(Threads)
        .on_out_of_memory(|arena, lack| extend(arena, lack, usize::from(CALLS.get() >= 2)));
    alloc(&arena, KIB);
    free(&arena, alloc(&arena, 4 * KIB));
    alloc(&arena, 6 * KIB);
    assert_eq!(CALLS.get(), 4);
}

#[test]
fn a_hook_that_does_not_help_is_given_up_on() {
    let arena = arena(KIB).on_out_of_memory(|_, lack| {
        assert_eq!(lack.layout, layout(2 * KIB));
        CALLS.set(CALLS.get() + 1);
        true
    });
    assert_eq!(try_alloc(&arena, 2 * KIB), None);
    assert_eq!(CALLS.get(), 8);
}
