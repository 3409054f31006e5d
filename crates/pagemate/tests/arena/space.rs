//! What objects cost, where they go, and how they change size.

use std::alloc::{GlobalAlloc, Layout};

use allocator_api2::alloc::Allocator;
use fastrand::Rng;
use pagemate::{Error, Scarcity};

use crate::rig::{KIB, WORD, alloc, alloc_until_full, arena, bytes, free, layout, try_alloc};

#[test]
fn an_object_costs_a_word_and_its_rounding() {
    let arena = arena(4 * KIB);
    let all = arena.free_bytes();
    assert_eq!(all, 4 * KIB - 6 * WORD);
    for size in 1..2 * KIB {
        let object = alloc(&arena, size);
        let cost = (size + WORD).next_multiple_of(2 * WORD).max(4 * WORD);
        assert_eq!(arena.free_bytes(), all - cost);
        free(&arena, object);
    }
}

#[test]
fn the_largest_request_is_exact_among_a_few_holes() {
    let (arena, random) = (arena(64 * KIB), &mut Rng::with_seed(1));
    let mut pair = || (alloc(&arena, random.usize(600..700)), alloc(&arena, 8));
    let pairs = [(); 8].map(|()| pair());
    alloc_until_full(&arena, 1);
    assert_eq!((arena.free_bytes(), arena.largest_request()), (0, 0));
    for (hole, _) in pairs {
        free(&arena, hole);
        let largest = arena.largest_request();
        assert_eq!(try_alloc(&arena, largest + 1), None);
        free(&arena, alloc(&arena, largest));
    }
}

#[test]
fn a_hole_is_filled_before_untouched_memory_is_cut() {
    let arena = arena(64 * KIB);
    let [wide, _, narrow, _] = [3000, 8, 1000, 8].map(|size| alloc(&arena, size));
    free(&arena, narrow);
    free(&arena, wide);
    assert_eq!([900, 900].map(|size| alloc(&arena, size)), [narrow, wide]);
}

#[test]
fn the_gap_before_an_aligned_object_stays_free() {
    let arena = arena(16 * KIB);
    let all = arena.free_bytes();
    let page = unsafe { arena.alloc(Layout::from_size_align(4096, 4096).unwrap()) };
    assert_eq!(arena.free_bytes(), all - 4096 - 2 * WORD);
    assert!(alloc(&arena, 4000).as_ptr() < page);
}

#[test]
fn a_large_buffer_is_served_while_small_objects_come_and_go() {
    let (arena, random) = (arena(100 * KIB), &mut Rng::with_seed(2));
    let (mut live, mut held) = (Vec::new(), 0);
    for _ in 0..30_000 {
        while held < 60 * KIB {
            let size = random.usize(16..=512);
            live.push((alloc(&arena, size), size));
            held += size;
        }
        let (object, size) = live.swap_remove(random.usize(..live.len()));
        free(&arena, object);
        held -= size;
        assert!(arena.largest_request() > 16 * KIB);
    }
}

#[test]
fn a_lone_buffer_grows_in_place_to_the_whole_arena() {
    let arena = arena(4 * KIB);
    let (largest, object) = (arena.largest_request(), alloc(&arena, 1));
    for size in (1..=largest).chain((1..largest).rev()) {
        assert_eq!(unsafe { arena.resize(object, layout(size)) }, Ok(object));
    }
    assert_eq!(arena.free_bytes(), arena.total_bytes() - 4 * WORD);
}

#[test]
fn a_shrink_on_a_full_arena_gives_the_tail_back() {
    let arena = arena(16 * KIB);
    let buffer = alloc(&arena, 8 * KIB);
    alloc_until_full(&arena, 1);
    assert_eq!(unsafe { arena.resize(buffer, layout(96)) }, Ok(buffer));
    assert_eq!(arena.free_bytes(), 8 * KIB - 96);
    alloc(&arena, 8 * KIB - 96 - WORD);
}

#[test]
fn a_buffer_with_nowhere_else_to_go_takes_in_both_neighbours() {
    let arena = arena(4 * KIB);
    let [before, buffer, behind] = [400; 3].map(|size| alloc(&arena, size));
    let rest = alloc_until_full(&arena, 1);
    bytes(buffer, 400).fill(7);
    for &object in rest[1..].iter().step_by(2).chain([&before, &behind]) {
        free(&arena, object);
    }
    let resize = |size| unsafe { arena.resize(buffer, layout(size)) };
    let free_bytes = arena.free_bytes();
    assert_eq!(resize(4000), Err(Error::OutOfMemory(Scarcity::Exhausted)));
    assert_eq!(resize(1244), Err(Error::OutOfMemory(Scarcity::Fragmented)));
    assert_eq!(arena.free_bytes(), free_bytes);
    assert_eq!(resize(1200), Ok(before));
    assert_eq!(bytes(before, 400), [7; 400]);
    assert_eq!(arena.check(), Ok(()));
}

#[test]
fn requests_that_no_memory_could_serve_are_refused() {
    let arena = arena(KIB);
    let (object, half) = (alloc(&arena, 8), 1 << (usize::BITS - 2));
    for (size, align) in [(isize::MAX as usize, 1), (half, half), (1, half)] {
        let layout = Layout::from_size_align(size, align).unwrap();
        assert!(unsafe { arena.alloc(layout) }.is_null());
        assert!(unsafe { arena.resize(object, layout) }.is_err());
    }
    assert_eq!(arena.check(), Ok(()));
}

#[test]
fn objects_of_no_size_take_nothing() {
    let arena = arena(KIB);
    let (none, some) = (Layout::from_size_align(0, 64).unwrap(), layout(100));
    unsafe {
        let object = arena.allocate(none).unwrap().cast::<u8>();
        assert!(object.addr().get().is_multiple_of(64));
        let object = arena.grow(object, none, some).unwrap().cast();
        assert!(arena.free_bytes() < arena.total_bytes());
        arena.deallocate(arena.shrink(object, some, none).unwrap().cast(), none);
    }
    assert_eq!(arena.free_bytes(), arena.total_bytes());
    assert_eq!(arena.misuses(), 0);
}

#[test]
fn an_arena_can_be_moved_while_it_has_objects_and_holes() {
    let arena = arena(4 * KIB);
    let objects = alloc_until_full(&arena, 40);
    objects.iter().step_by(2).for_each(|&it| free(&arena, it));
    let arena = Box::new(arena);
    objects[1..]
        .iter()
        .step_by(2)
        .for_each(|&it| free(&arena, it));
    assert_eq!(arena.largest_request(), arena.total_bytes() - WORD);
}
