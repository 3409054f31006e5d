//! Bad frees and stray writes.

use std::alloc::GlobalAlloc;
use std::ptr::NonNull;
use std::sync::Mutex;

use pagemate::heap::MisuseKind::{self, *};
use pagemate::heap::{CacheSettings, Misuse, RawCache};
use pagemate::{Error, Invariant, Request};

use crate::rig::{KIB, Machine, TestHeap, alloc_many, free_all, info, layout, switch_to};

/// Sees that every call which takes a pointer refuses this one, and changes nothing.
#[track_caller]
fn assert_refused(heap: &TestHeap, object: NonNull<u8>, kind: MisuseKind) {
    let state = || {
        (
            heap.caches().collect::<Vec<_>>(),
            heap.source().free_count(),
        )
    };
    let (before, address) = (state(), object.addr().get());
    unsafe {
        let misuse = heap.free(object).unwrap_err();
        assert_eq!((misuse.kind, misuse.address), (kind, address));
        assert_eq!(heap.usable_size(object), Err(misuse));
        assert_eq!(heap.verify(object), Err(misuse));
        assert_eq!(
            heap.realloc(object, 5),
            Err(Error::Misuse { kind, address })
        );
    }
    assert_eq!(state(), before);
}

fn debug_cache<'h>(
    heap: &'h TestHeap,
    size: usize,
) -> RawCache<'h, impl pagemate::heap::PageSource> {
    RawCache::new(
        heap,
        CacheSettings::named("inode").debug(true),
        layout(size, 8),
    )
    .unwrap()
}

#[test]
fn foreign_pointers_are_refused() {
    let machine = Machine {
        holes: 3,
        ..Machine::DEFAULT
    };
    machine.run(|heap| {
        let page = heap.source().alloc_pages(Request::FRAME).unwrap();
        let object = heap.alloc(64).unwrap();
        let frames = page
            .start()
            .number()
            .wrapping_sub(heap.frame_of(object).number());
        let in_page = object
            .addr()
            .get()
            .wrapping_add(frames.wrapping_mul(4 * KIB));
        let on_stack = std::ptr::from_ref(&page).addr();
        for address in [1, usize::MAX, usize::MAX - 4095, on_stack, in_page] {
            let pointer = NonNull::without_provenance(address.try_into().unwrap());
            assert_refused(heap, pointer, ForeignPointer);
        }
        heap.source().free_pages(page).unwrap();
        free_all(heap, [object]);
    });
}

#[test]
fn pointers_into_an_object_are_refused() {
    Machine::DEFAULT.run(|heap| {
        for size in [8, 48, 96, 1200, 4096, 20_000, 100_000] {
            let objects = alloc_many(heap, 3, size);
            for offset in [1, 4, 8, 16, 32, 4096, size - 1]
                .into_iter()
                .filter(|&at| at < size)
            {
                assert_refused(heap, unsafe { objects[1].add(offset) }, InteriorPointer);
            }
            free_all(heap, objects);
        }
    });
}

#[test]
fn a_second_free_of_the_object_just_freed_is_refused_at_every_fill_of_the_array() {
    Machine::DEFAULT.run(|heap| {
        for (count, size) in [(400, 64), (20, 20_000), (2, 100_000)] {
            for object in alloc_many(heap, count, size) {
                free_all(heap, [object]);
                assert_refused(heap, object, DoubleFree);
            }
        }
    });
}

#[test]
fn and_after_a_shrink() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 3, 64);
        free_all(heap, [objects[0], objects[1]]);
        heap.shrink();
        assert_refused(heap, objects[1], DoubleFree);
        free_all(heap, [objects[2]]);
        heap.shrink();
        assert_refused(heap, objects[2], ForeignPointer);
    });
}

#[test]
fn verify_and_check_find_the_double_frees_that_free_cannot() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 2, 64);
        free_all(heap, objects.iter().copied());
        switch_to(1);
        assert_eq!(
            unsafe { heap.verify(objects[0]) }.unwrap_err().kind,
            DoubleFree
        );
        switch_to(0);
        free_all(heap, [objects[0]]);
        assert_eq!(heap.check().unwrap_err().invariant, Invariant::OneHolder);
        // Taking one of the two copies back mends it.
        assert_eq!(heap.alloc(64), Ok(objects[0]));
    });
}

#[test]
fn they_find_those_of_objects_that_are_back_in_their_slab_too() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 64, 64);
        free_all(heap, objects[..3].iter().copied());
        heap.shrink();
        for &object in &objects[..3] {
            assert_eq!(unsafe { heap.verify(object) }.unwrap_err().kind, DoubleFree);
        }
        free_all(heap, [objects[0]]);
        assert_eq!(heap.check().unwrap_err().invariant, Invariant::OneHolder);
        assert_eq!(heap.alloc(64), Ok(objects[0]));
        free_all(heap, objects[3..].iter().copied());
    });
}

#[test]
fn no_small_number_or_other_link_passes_for_a_link_of_the_free_chain() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 64, 64);
        free_all(heap, objects[1..].iter().copied());
        heap.shrink();
        let links: Vec<_> = objects[1..].iter().map(|it| it.cast::<u32>()).collect();
        for pair in links.windows(2) {
            let kept = unsafe { pair[0].read() };
            // A link's two top bits are 10, unlike those of any number that is near zero.
            assert_eq!(kept >> 30, 0b10);
            for stray in [0, 1, 2, u32::MAX, unsafe { pair[1].read() }] {
                unsafe { pair[0].write(stray) };
                assert_eq!(heap.check().unwrap_err().invariant, Invariant::Slab);
            }
            unsafe { pair[0].write(kept) };
        }
        free_all(heap, [objects[0]]);
    });
}

#[test]
fn the_hook_hears_what_dealloc_cannot_return() {
    let heard = Mutex::new(Vec::new());
    let hook = |misuse: &Misuse| heard.lock().unwrap().push(misuse.to_string());
    let machine = Machine {
        settings: Machine::DEFAULT.settings.on_misuse(&hook),
        ..Machine::DEFAULT
    };
    machine.run(|heap| unsafe {
        let layout = layout(64, 8);
        let (object, mut local) = (GlobalAlloc::alloc(heap, layout), 0);
        let (inner, foreign) = (object.add(8), &raw mut local);
        for pointer in [inner, foreign, object, object] {
            heap.dealloc(pointer, layout);
        }
        let expected = [
            format!("pointer into an object at {inner:p} in kmalloc-64"),
            format!("foreign pointer at {foreign:p}"),
            format!("double free at {object:p} in kmalloc-64"),
        ];
        assert_eq!(*heard.lock().unwrap(), expected);
        assert_eq!(
            (heap.stats().misuses, info(heap, "kmalloc-64").live_objects),
            (3, 0)
        );
    });
}

#[test]
fn a_cache_refuses_the_objects_of_another() {
    Machine::DEFAULT.run(|heap| {
        let cache = RawCache::new(heap, "mine", layout(64, 8)).unwrap();
        for (size, owner) in [(64, Some("kmalloc-64")), (100_000, None)] {
            let object = heap.alloc(size).unwrap();
            let misuse = unsafe { cache.free(object) }.unwrap_err();
            assert_eq!(misuse.kind, WrongCache);
            assert_eq!(
                misuse.cache.as_ref().map(pagemate::heap::CacheName::as_str),
                owner
            );
            free_all(heap, [object]);
        }
    });
}

#[test]
fn debug_mode_catches_every_double_free_from_any_cpu() {
    Machine::DEFAULT.run(|heap| {
        let cache = debug_cache(heap, 100);
        let mut objects: Vec<_> = (0..300).map(|_| cache.alloc().unwrap()).collect();
        fastrand::Rng::with_seed(5).shuffle(&mut objects);
        for count in 1..=objects.len() {
            free_all(heap, [objects[count - 1]]);
            for (cpu, &object) in objects[..count].iter().enumerate() {
                switch_to(cpu);
                assert_eq!(unsafe { cache.free(object) }.unwrap_err().kind, DoubleFree);
            }
        }
    });
}

#[test]
fn debug_mode_catches_one_byte_past_either_end() {
    Machine::DEFAULT.run(|heap| {
        for size in [1, 8, 13, 4096] {
            let cache = debug_cache(heap, size);
            let object = cache.alloc().unwrap();
            for place in unsafe { [object.sub(1), object.add(size), object.add(size + 7)] } {
                let kept = unsafe { place.replace(0) };
                assert_refused(heap, object, RedZone);
                let said = heap.stats().last_misuse.unwrap().to_string();
                assert_eq!(said, format!("red zone overwritten at {object:p} in inode"));
                assert_eq!(heap.check().unwrap_err().invariant, Invariant::Slab);
                unsafe { place.write(kept) };
            }
            free_all(heap, [object]);
        }
    });
}

#[test]
fn debug_mode_catches_a_write_after_free() {
    Machine::DEFAULT.run(|heap| {
        let cache = debug_cache(heap, 100);
        for place in [0, 50, 99] {
            let object = cache.alloc().unwrap();
            free_all(heap, [object]);
            unsafe { object.add(place).write(0) };
            assert_eq!(heap.check().unwrap_err().invariant, Invariant::Slab);
            let misuses = heap.stats().misuses;
            assert_eq!(cache.alloc(), Ok(object));
            let misuse = heap.stats().last_misuse.unwrap();
            assert_eq!(
                (misuse.kind, misuse.address),
                (UseAfterFree, object.addr().get())
            );
            assert_eq!(heap.stats().misuses, misuses + 1);
            free_all(heap, [object]);
        }
    });
}
