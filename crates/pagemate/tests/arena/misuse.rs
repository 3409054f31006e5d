//! Bad frees, and the damage that `check` finds.

use std::alloc::GlobalAlloc;
use std::cell::RefCell;
use std::ptr::NonNull;

use pagemate::heap::{Arena, Misuse, MisuseKind};
use pagemate::platform::Threads;

use crate::rig::{KIB, WORD, alloc, alloc_until_full, arena, bytes, free, layout, memory};

/// Every call must refuse `pointer` as `kind`, and change nothing.
#[track_caller]
fn assert_refused(arena: &Arena<Threads>, pointer: NonNull<u8>, kind: MisuseKind) {
    let (free_bytes, misuses) = (arena.free_bytes(), arena.misuses());
    let misuse = unsafe { arena.free(pointer) }.unwrap_err();
    assert_eq!((misuse.kind, misuse.address), (kind, pointer.addr().get()));
    assert_eq!(unsafe { arena.usable_size(pointer) }, Err(misuse));
    assert_eq!(
        unsafe { arena.resize(pointer, layout(8)) },
        Err(misuse.into())
    );
    assert_eq!(
        (arena.free_bytes(), arena.misuses()),
        (free_bytes, misuses + 3)
    );
    assert_eq!(arena.check(), Ok(()));
}

#[test]
fn a_double_free_is_refused_whatever_the_block_has_merged_with() {
    for order in [
        [0, 1, 2],
        [0, 2, 1],
        [1, 0, 2],
        [1, 2, 0],
        [2, 0, 1],
        [2, 1, 0],
    ] {
        for at_the_end in [false, true] {
            let arena = arena(4 * KIB);
            let objects = [8, 100, 900].map(|size| alloc(&arena, size));
            if !at_the_end {
                alloc(&arena, 8);
            }
            for (done, which) in order.into_iter().enumerate() {
                free(&arena, objects[which]);
                for &earlier in &order[..=done] {
                    assert_refused(&arena, objects[earlier], MisuseKind::DoubleFree);
                }
            }
        }
    }
}

#[test]
fn a_stale_pointer_into_a_newer_object_is_refused() {
    let arena = arena(KIB);
    let [first, second] = [100; 2].map(|size| alloc(&arena, size));
    free(&arena, first);
    free(&arena, second);
    let newer = alloc(&arena, 300);
    assert_refused(&arena, second, MisuseKind::DoubleFree);
    bytes(newer, 300).fill(0);
    assert_refused(&arena, second, MisuseKind::InteriorPointer);
}

#[test]
fn the_old_pointer_of_an_object_that_has_moved_is_refused() {
    let arena = arena(KIB);
    let [object, _] = [100; 2].map(|size| alloc(&arena, size));
    assert_ne!(unsafe { arena.resize(object, layout(200)) }, Ok(object));
    assert_refused(&arena, object, MisuseKind::DoubleFree);
}

#[test]
fn a_pointer_into_an_object_is_refused_whatever_ordinary_data_it_holds() {
    let arena = arena(4 * KIB);
    let object = alloc(&arena, 32 * WORD);
    for word in (0..130).chain([usize::MAX, object.addr().get()]) {
        unsafe { object.cast::<[usize; 32]>().write([word; 32]) };
        for offset in [1, WORD, 2 * WORD, 30 * WORD] {
            let inside = unsafe { object.add(offset) };
            assert_refused(&arena, inside, MisuseKind::InteriorPointer);
        }
    }
}

#[test]
fn an_object_of_another_arena_is_refused_even_between_two_regions() {
    let (ours, theirs) = (Arena::new(Threads), Arena::new(Threads));
    for (index, piece) in memory(17 * KIB).chunks_mut(KIB).enumerate() {
        [&theirs, &ours][index % 2].add_region(piece).unwrap();
    }
    for object in alloc_until_full(&theirs, 200) {
        assert_refused(&ours, object, MisuseKind::ForeignPointer);
        free(&theirs, object);
    }
    assert_refused(&ours, NonNull::dangling(), MisuseKind::ForeignPointer);
}

#[test]
fn the_hook_hears_of_a_bad_dealloc_with_no_lock_held() {
    thread_local!(static HEARD: RefCell<Vec<MisuseKind>> = RefCell::default());
    static ARENA: Arena<Threads> = Arena::new(Threads).on_misuse(&|misuse: &Misuse| {
        assert_eq!(ARENA.check(), Ok(()));
        HEARD.with_borrow_mut(|heard| heard.push(misuse.kind));
    });
    ARENA.init(memory(KIB)).unwrap();
    let object = alloc(&ARENA, 8).as_ptr();
    unsafe {
        ARENA.dealloc(object, layout(8));
        ARENA.dealloc(object, layout(8));
        assert!(ARENA.realloc(object, layout(8), 16).is_null());
    }
    assert_eq!(HEARD.take(), [MisuseKind::DoubleFree; 2]);
}

#[test]
fn check_notices_any_flipped_bit_in_a_tag_a_link_or_a_fence() {
    let arena = arena(KIB);
    let objects = alloc_until_full(&arena, 7 * WORD);
    free(&arena, objects[1]);
    free(&arena, objects[3]);
    let word = |object: NonNull<u8>, index| unsafe { object.cast::<usize>().offset(index) };
    let tags = objects.iter().map(|&object| word(object, -1));
    let of_holes = [0, 1, 6].map(|index| [1, 3].map(|hole| word(objects[hole], index)));
    let fence = unsafe { objects[0].add(arena.total_bytes()) };
    let of_fence = [-1, 2].map(|index| word(fence, index));
    for place in tags.chain(of_holes.into_iter().flatten()).chain(of_fence) {
        let sound = unsafe { place.read() };
        for bit in 0..usize::BITS {
            // A size that grows by whole used blocks leaves a sound arena with fewer objects.
            let swallows = objects.contains(&word(place.cast(), 1).cast()) && {
                let growth = (sound ^ 1 << bit).wrapping_sub(sound);
                growth < KIB && growth.is_multiple_of(8 * WORD)
            };
            unsafe { place.write(sound ^ 1 << bit) };
            assert!(arena.check().is_err() || swallows, "bit {bit} at {place:?}");
        }
        unsafe { place.write(sound) };
    }
    assert_eq!(arena.check(), Ok(()));
}
