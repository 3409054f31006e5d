//! Sizes, alignments, large objects, realloc, and the figures.

use std::collections::HashSet;

use allocator_api2::alloc::Allocator;
use pagemate::{Error, FrameRange};

use crate::rig::{KIB, MIB, Machine, alloc_many, alloc_until_full, bytes, free_all, info, layout};

#[test]
fn size_zero_and_impossible_sizes_are_refused_and_the_old_block_stays() {
    for machine in Machine::DEFAULT.each_source() {
        machine.run(|heap| {
            assert_eq!(heap.alloc(0), Err(Error::ZeroSize));
            assert_eq!(heap.alloc_aligned(0, 64), Err(Error::ZeroSize));
            for old in [100, 100_000].map(|size| heap.alloc(size).unwrap()) {
                bytes(old, 100).fill(7);
                let half = usize::MAX / 2;
                for size in [
                    0,
                    usize::MAX,
                    usize::MAX - 7,
                    usize::MAX - 4095,
                    half,
                    half + 1,
                    1 << 30,
                ] {
                    assert!(heap.alloc(size).is_err());
                    assert!(heap.alloc_aligned(size, half + 1).is_err());
                    assert!(unsafe { heap.realloc(old, size) }.is_err());
                }
                assert_eq!(bytes(old, 100), [7; 100]);
                free_all(heap, [old]);
            }
            for align in [0, 3, 48, usize::MAX] {
                assert!(matches!(
                    heap.alloc_aligned(8, align),
                    Err(Error::BadSetting(_))
                ));
            }
        });
    }
}

#[test]
fn no_size_wastes_more_than_a_quarter_of_its_slot() {
    Machine::DEFAULT.run(|heap| {
        for size in (1..2048).chain((2048..40 * KIB).step_by(63)) {
            let object = heap.alloc(size).unwrap();
            let waste = unsafe { heap.usable_size(object) }.unwrap() - size;
            assert!(
                waste < 16 || waste <= (size + waste) / 4,
                "{size} wastes {waste}"
            );
            free_all(heap, [object]);
        }
    });
}

#[test]
fn a_power_of_two_is_aligned_to_itself() {
    for machine in Machine::DEFAULT.each_source() {
        machine.run(|heap| {
            let mut objects = Vec::new();
            for size in (0..=23).map(|shift| 1 << shift) {
                objects.push(heap.alloc(size + size / 2 % MIB).unwrap());
                let object = heap.alloc(size).unwrap();
                assert_eq!(object.addr().get() % size, 0, "{size} on {machine:?}");
                objects.push(object);
                if size >= MIB {
                    free_all(heap, objects.drain(..));
                }
            }
        });
    }
}

#[test]
fn one_byte_at_each_alignment_returns_to_the_class_it_came_from() {
    Machine::DEFAULT.run(|heap| {
        let aligns = [1, 2, 4, 8, 16, 32].map(|align| [align; 100]).concat();
        let alloc = |&align: &usize| heap.allocate(layout(1, align)).unwrap().cast::<u8>();
        let objects: Vec<_> = aligns.iter().map(alloc).collect();
        assert_eq!(objects.iter().collect::<HashSet<_>>().len(), 600);
        let live =
            || ["kmalloc-8", "kmalloc-16", "kmalloc-32"].map(|name| info(heap, name).live_objects);
        assert_eq!(live(), [400, 100, 100]);
        for (object, align) in objects.into_iter().zip(aligns) {
            assert_eq!(object.addr().get() % align, 0);
            unsafe { heap.deallocate(object, layout(1, align)) };
        }
        assert_eq!(live(), [0; 3]);
    });
}

#[test]
fn a_large_object_costs_exactly_its_pages_and_gives_all_back() {
    for machine in Machine::DEFAULT.each_source() {
        machine.run(|heap| {
            let free = heap.source().free_count();
            for size in [32 * KIB + 1, 64 * KIB, 100_000, MIB + 1, 9 * MIB] {
                let object = heap.alloc(size).unwrap();
                let pages = size.div_ceil(4 * KIB);
                assert_eq!(free - heap.source().free_count(), pages);
                assert_eq!(unsafe { heap.usable_size(object) }, Ok(pages * 4 * KIB));
                free_all(heap, [object]);
                assert_eq!(heap.source().free_count(), free);
            }
            assert_eq!(heap.peak_pages(), 9 * 256);
        });
    }
}

#[test]
fn safe_code_cannot_free_the_heaps_pages() {
    for machine in Machine::DEFAULT.each_source() {
        machine.run(|heap| {
            let objects = [64, 20_000, 100_000].map(|size| heap.alloc(size).unwrap());
            let inner = unsafe { objects[2].add(50_000) };
            for object in objects.into_iter().chain([inner]) {
                let frame = heap.frame_of(object);
                for outcome in heap.source().try_every_free(FrameRange::new(frame, 1)) {
                    assert!(
                        matches!(outcome, Err(Error::HeldByHeap(_) | Error::InteriorFree(_))),
                        "{outcome:?}"
                    );
                }
            }
            free_all(heap, objects);
        });
    }
}

#[test]
fn realloc_stays_in_place_where_it_can() {
    for machine in Machine::DEFAULT.each_source() {
        machine.run(|heap| unsafe {
            let large = heap.alloc(500 * KIB).unwrap();
            for pages in [30, 120, 17, 100] {
                assert_eq!(
                    heap.realloc(large, pages * 4 * KIB),
                    Ok(large),
                    "{machine:?}"
                );
                assert_eq!(
                    (heap.held_pages(), heap.stats().large_pages),
                    (pages, pages)
                );
            }
            let small = heap.alloc(100).unwrap();
            assert_eq!(heap.realloc(small, 112), Ok(small));
            assert_eq!(heap.realloc(small, 70), Ok(small));
            let moved = heap.realloc(large, 100).unwrap();
            assert_eq!(
                (heap.usable_size(moved), heap.stats().large_pages),
                (Ok(112), 0)
            );
            free_all(heap, [small, moved]);
        });
    }
}

#[test]
fn a_block_that_shrinks_and_moves_spares_its_new_neighbours() {
    Machine::DEFAULT.run(|heap| {
        let blocks = [64, 64, 64, 64, 1024].map(|size| (heap.alloc(size).unwrap(), size));
        for (pattern, (block, size)) in (1..).zip(blocks) {
            bytes(block, size).fill(pattern);
        }
        let [a, b, c, d, large] = blocks.map(|(block, _)| block);
        free_all(heap, [b]);
        assert_eq!(unsafe { heap.realloc(large, 64) }, Ok(b));
        for (block, pattern) in [(a, 1), (b, 5), (c, 3), (d, 4)] {
            assert_eq!(bytes(block, 64), [pattern; 64]);
        }
        free_all(heap, [a, b, c, d]);
    });
}

#[test]
fn no_remainder_leaks_in_ten_thousand_rounds() {
    Machine::DEFAULT.run(|heap| {
        for _ in 0..10_000 {
            let mut blocks = alloc_many(heap, 3, 64);
            free_all(heap, [blocks[1]]);
            blocks[1] = heap.alloc(56).unwrap();
            free_all(heap, blocks);
        }
        assert_eq!(heap.peak_pages(), 1);
        free_all(heap, [heap.alloc(32 * MIB).unwrap()]);
    });
}

#[test]
fn no_lifetime_total_overflows() {
    Machine::DEFAULT.run(|heap| {
        for _ in 0..65_537 {
            free_all(heap, [heap.alloc(64 * KIB).unwrap()]);
        }
        assert_eq!((heap.stats().used_bytes, heap.peak_pages()), (0, 16));
    });
}

#[test]
fn the_figures_add_up_when_empty_in_use_and_exhausted() {
    let machine = Machine {
        bytes: MIB,
        ..Machine::DEFAULT
    };
    machine.run(|heap| {
        let used_and_failures = || {
            let stats = heap.stats();
            let sum = stats.used_bytes + stats.free_bytes + stats.overhead_bytes;
            assert_eq!(sum + heap.source().free_count() * 4 * KIB, MIB);
            (stats.used_bytes, stats.failures)
        };
        assert_eq!(used_and_failures(), (0, 0));
        let one = heap.alloc(90).unwrap();
        assert_eq!(used_and_failures(), (96, 0));
        let rest = alloc_until_full(heap, 90);
        assert_eq!(used_and_failures(), (256 * 42 * 96, 1));
        free_all(heap, rest.into_iter().chain([one]));
    });
}

#[test]
fn collections_grow_and_shrink_through_the_allocator_trait() {
    Machine::DEFAULT.run(|heap| {
        let mut numbers = allocator_api2::vec::Vec::new_in(heap);
        for number in 0..100_000_u32 {
            numbers.push(number);
        }
        numbers.truncate(10);
        numbers.shrink_to_fit();
        assert!(numbers.iter().copied().eq(0..10));
        assert_eq!(heap.stats().used_bytes, 48);

        let none = heap.allocate(layout(0, 4096)).unwrap().cast::<u8>();
        assert_eq!(none.addr().get() % 4096, 0);
        unsafe {
            let some = heap
                .grow_zeroed(none, layout(0, 4096), layout(9, 512))
                .unwrap()
                .cast::<u8>();
            assert_eq!(
                (some.addr().get() % 512, &*bytes(some, 9)),
                (0, &[0; 9][..])
            );
            Allocator::shrink(heap, some, layout(9, 512), layout(0, 1)).unwrap();
        }
    });
}
