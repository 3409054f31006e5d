//! How much room a heap says that it has, and how it gets room back.

use fastrand::Rng;
use pagemate::heap::{Heap, HeapSettings};
use pagemate::platform::Threads;
use pagemate::{PageSize, Reserves};

use crate::rig::{KIB, MIB, Machine, alloc_until_full, bytes, free_all, region};

const SMALL: Machine = Machine {
    bytes: 2 * MIB,
    ..Machine::DEFAULT
};

#[test]
fn the_largest_request_is_served_and_a_page_more_is_not() {
    let random = &mut Rng::with_seed(8);
    let debug = HeapSettings::new().debug(true);
    let machines = [
        SMALL,
        Machine {
            holes: 5,
            skew: 1,
            ..SMALL
        },
        Machine {
            page: 256,
            bytes: 256 * KIB,
            ..SMALL
        },
        Machine {
            settings: debug,
            ..SMALL
        },
        Machine {
            settings: HeapSettings::new().expect_bytes(64 * MIB),
            ..SMALL
        },
    ];
    for machine in machines.into_iter().flat_map(Machine::each_source) {
        machine.run(|heap| {
            let mut live = Vec::new();
            for _ in 0..60 {
                for _ in 0..random.usize(..40) {
                    let bits = random.u32(1..machine.bytes.ilog2() - 3);
                    live.extend(heap.alloc(random.usize(1..1 << bits)));
                }
                free_all(heap, live.extract_if(.., |_| random.u8(..) < 20));
                let (free, largest) = (heap.free_bytes(), heap.largest_request());
                assert!(largest <= free.max(heap.free_bytes()), "{machine:?}");
                let too_much = heap.alloc_aligned(largest + machine.page + 8, 8);
                assert!(too_much.is_err(), "{largest} on {machine:?}");
                if largest > 0 {
                    let object = heap.alloc_aligned(largest, 8);
                    live.push(object.unwrap_or_else(|_| panic!("{largest} on {machine:?}")));
                    free_all(heap, live.pop_if(|_| largest > machine.bytes / 16));
                }
            }
            free_all(heap, live);
        });
    }
}

#[test]
fn the_free_bytes_are_those_that_can_be_allocated() {
    for machine in SMALL.each_source() {
        machine.run(|heap| {
            assert_eq!(heap.free_bytes(), 2 * MIB);
            let mut objects = alloc_until_full(heap, 64);
            assert_eq!((heap.free_bytes(), heap.largest_request()), (0, 0));
            free_all(heap, objects.drain(100..103));
            assert_eq!((heap.free_bytes(), heap.largest_request()), (3 * 64, 64));
            free_all(heap, objects);
            assert_eq!(heap.free_bytes(), 2 * MIB);
        });
    }
}

#[test]
fn what_the_watermarks_keep_back_is_not_free_to_the_heap() {
    let settings = HeapSettings::new();
    let heap = Heap::in_region(Threads, region(4 * MIB), PageSize::SIZE_4K, settings).unwrap();
    let all = heap.free_bytes();
    heap.source()
        .set_reserves(Reserves::NONE.min_free_kbytes(512));
    let free = heap.free_bytes();
    assert_eq!(free, all - 512 * KIB);
    free_all(&heap, [heap.alloc(heap.largest_request()).unwrap()]);
    assert_eq!(alloc_until_full(&heap, 4 * KIB).len() * 4 * KIB, free);
}

#[test]
fn a_large_object_that_shrinks_on_a_full_heap_gives_its_pages_back() {
    for machine in SMALL.each_source() {
        for size in [1, 96, 3000, 9 * KIB] {
            machine.run(|heap| {
                let buffer = heap.alloc(256 * KIB).unwrap();
                bytes(buffer, size).fill(7);
                let rest = alloc_until_full(heap, 96);
                let failures = heap.stats().failures;
                let buffer = unsafe { heap.realloc(buffer, size) }.unwrap();
                assert!(bytes(buffer, size).iter().all(|&byte| byte == 7));
                assert_eq!(heap.stats().failures, failures);
                let regained = alloc_until_full(heap, 48 * KIB);
                assert_eq!(regained.len(), 5, "{size} on {machine:?}");
                free_all(heap, rest.into_iter().chain(regained).chain([buffer]));
            });
        }
    }
}
