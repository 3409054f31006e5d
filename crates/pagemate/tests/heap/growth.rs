//! Heaps that start small: the lengths that they ask for, and what they make of them.

use std::alloc::GlobalAlloc;
use std::cell::{Cell, RefCell};
use std::mem::MaybeUninit;

use fastrand::Rng;
use pagemate::heap::{GlobalHeap, HeapSettings};
use pagemate::platform::Threads;
use pagemate::{Error, PageSize};

use crate::rig::{KIB, MIB, Ram, layout};

type Bytes = &'static mut [MaybeUninit<u8>];

thread_local! {
    static LENT: RefCell<Vec<Ram>> = const { RefCell::new(Vec::new()) };
    static RANDOM: RefCell<Rng> = const { RefCell::new(Rng::with_seed(5)) };
    static TAKEN: Cell<usize> = const { Cell::new(0) };
    static CALLS: Cell<usize> = const { Cell::new(0) };
}

/// `len` bytes at any address. They last until [`take_back`].
fn anywhere(len: usize) -> Bytes {
    let offset = RANDOM.with_borrow_mut(|random| random.usize(..=3 * len));
    let ram = Ram::new(offset + len + 1);
    let first = unsafe { ram.all().cast::<MaybeUninit<u8>>().add(offset) };
    LENT.with_borrow_mut(|lent| lent.push(ram));
    TAKEN.set(TAKEN.get() + len);
    CALLS.set(CALLS.get() + 1);
    unsafe { std::slice::from_raw_parts_mut(first, len) }
}

fn take_back() {
    LENT.take();
    TAKEN.set(0);
}

/// Runs the body with `$heap` making a zoned heap, and then a small one.
macro_rules! on_both {
    (|$heap:ident| $body:block) => {{
        let $heap = || GlobalHeap::new(Threads);
        $body
        let $heap = || GlobalHeap::small(Threads);
        $body
    }};
}

fn settings() -> [HeapSettings<'static>; 4] {
    let plain = HeapSettings::new();
    let hopeful = plain.expect_bytes(64 * MIB);
    [plain, plain.debug(true), hopeful, hopeful.cpus(8)]
}

#[test]
fn the_length_that_a_refusal_names_is_enough_anywhere() {
    on_both!(|new| {
        for settings in settings() {
            for (page, tried) in [
                (0, 0),
                (0, 16),
                (0, 700),
                (256, 1),
                (4096, 5000),
                (65_536, 9),
            ] {
                for _ in 0..8 {
                    let heap = new().settings(settings);
                    let heap = match PageSize::new(page) {
                        Some(page_size) => heap.page_size(page_size),
                        None => heap,
                    };
                    for tried in [tried, tried.min(200)] {
                        let refusal = heap.add_region(anywhere(tried));
                        let Err(Error::MetadataTooSmall { needed }) = refusal else {
                            panic!("{tried} bytes got {refusal:?}");
                        };
                        assert_eq!(heap.add_region(anywhere(needed)), Ok(()));
                    }
                    take_back();
                }
            }
        }
    });
}

#[test]
fn the_length_that_the_hook_is_told_is_enough_anywhere() {
    let random = &mut Rng::with_seed(6);
    on_both!(|new| {
        for settings in settings().repeat(10) {
            let heap = new().settings(settings).on_out_of_memory(|heap, lack| {
                heap.add_region(anywhere(lack.region_bytes)).is_ok()
            });
            for _ in 0..12 {
                let (bits, align) = (random.u32(1..21), 1 << (random.u32(..18) * random.u32(..2)));
                let layout = layout(random.usize(1..1 << bits), align);
                CALLS.set(0);
                assert!(!unsafe { heap.alloc(layout) }.is_null(), "{layout:?}");
                assert!(CALLS.get() <= 1, "{layout:?} with {settings:?}");
            }
            take_back();
        }
        let heap = new().on_out_of_memory(|heap, lack| {
            assert!(heap.advised_bytes(lack) >= lack.region_bytes);
            assert!(lack.region_bytes > lack.layout.size());
            false
        });
        for size in [isize::MAX as usize, usize::MAX / 4, usize::MAX / 64] {
            assert!(unsafe { heap.alloc(layout(size, 1)) }.is_null());
        }
    });
}

#[test]
fn expecting_more_memory_does_not_spoil_a_small_first_region() {
    on_both!(|new| {
        for kib in [4, 8, 12, 16, 24, 32, 48, 64, 100, 128, 256] {
            for expected in [MIB, 64 * MIB, usize::MAX] {
                let [plain, hopeful] = [0, expected].map(|bytes| {
                    let heap = new().settings(HeapSettings::new().cpus(4).expect_bytes(bytes));
                    let ram = Ram::new(kib * KIB);
                    let heap = unsafe { heap.over(ram.all()) };
                    let objects = (1..=16).map(|it| unsafe { heap.alloc(layout(24 * it, 8)) });
                    objects.filter(|object| !object.is_null()).count()
                });
                assert!(hopeful >= plain, "{hopeful} of {plain} in {kib} KiB");
            }
        }
    });
}

#[test]
fn a_first_region_that_can_afford_the_expected_memory_is_planned_for_it() {
    let settings = HeapSettings::new().expect_bytes(64 * MIB);
    let given = GlobalHeap::new(Threads).settings(settings);
    given.init(anywhere(MIB)).unwrap();
    let asked_for = GlobalHeap::new(Threads)
        .settings(settings)
        .on_out_of_memory(|heap, lack| heap.add_region(anywhere(lack.region_bytes)).is_ok());
    for heap in [given, asked_for] {
        assert!(!unsafe { heap.alloc(layout(1, 1)) }.is_null());
        let heap = heap.get().unwrap();
        assert_eq!(heap.page_size(), PageSize::SIZE_4K);
        assert!(heap.caches().any(|cache| cache.name == "kmalloc-32k"));
    }
}

#[test]
fn the_advised_length_keeps_a_growing_buffer_within_four_times_its_size() {
    let steps: [fn(usize) -> usize; 4] = [
        |size| size + size / 8,
        |size| size + size / 2,
        |size| 2 * size,
        |size| size + 50_000,
    ];
    on_both!(|new| {
        for (index, step) in steps.into_iter().enumerate() {
            let heap = new().on_out_of_memory(|heap, lack| {
                heap.add_region(anywhere(heap.advised_bytes(lack))).is_ok()
            });
            let (mut size, mut buffer) = (64, unsafe { heap.alloc(layout(64, 8)) });
            while size < 8 * MIB {
                buffer = unsafe { heap.realloc(buffer, layout(size, 8), step(size)) };
                assert!(!buffer.is_null());
                size = step(size);
                let most = (4 * size + size / 8).max(MIB);
                assert!(TAKEN.get() <= most, "{} for {size} in {index}", TAKEN.get());
            }
            println!("{index}: {} for {size}", TAKEN.get());
            take_back();
        }
    });
}

#[test]
fn the_advised_length_keeps_the_regions_of_small_objects_few() {
    let heap = GlobalHeap::new(Threads)
        .on_out_of_memory(|heap, lack| heap.add_region(anywhere(heap.advised_bytes(lack))).is_ok());
    for _ in 0..16 * MIB / 200 {
        assert!(!unsafe { heap.alloc(layout(200, 8)) }.is_null());
    }
    let (regions, taken) = (CALLS.get(), TAKEN.get());
    assert!(regions <= 25 && taken <= 28 * MIB, "{regions}, {taken}");
}

#[test]
fn a_heap_takes_thousands_of_separate_regions() {
    on_both!(|new| {
        let (heap, ram) = (new(), Ram::new(3000 * 8 * KIB));
        heap.init(anywhere(16 * KIB)).unwrap();
        let mut places: Vec<_> = (0..3000).map(|index| index * 8 * KIB).collect();
        Rng::with_seed(7).shuffle(&mut places);
        for place in places {
            let first = unsafe { ram.all().cast::<MaybeUninit<u8>>().add(place) };
            let region = unsafe { std::slice::from_raw_parts_mut(first, 4 * KIB) };
            assert_eq!(heap.add_region(region), Ok(()));
        }
        let objects = (0..3000).map(|_| unsafe { heap.alloc(layout(1000, 8)) });
        for object in objects.collect::<Vec<_>>() {
            assert!(!object.is_null());
            unsafe { heap.dealloc(object, layout(1000, 8)) };
        }
        let heap = heap.get().unwrap();
        assert_eq!((heap.check(), heap.stats().misuses), (Ok(()), 0));
    });
}
