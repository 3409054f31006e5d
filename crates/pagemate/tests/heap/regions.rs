//! Heaps over plain regions, the global allocator, and memory that comes later.

use std::alloc::GlobalAlloc;
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Range;

use fastrand::Rng;
use pagemate::classic::{Fit, FitRule};
use pagemate::heap::{EngineSource, GlobalHeap, Heap, HeapSettings, Shortfall};
use pagemate::platform::{SingleCore, Threads};
use pagemate::{Engine, Error, Frame, FrameRange, Limit, PageSize, Request};

use crate::rig::{KIB, MIB, Ram, alloc_until_full, bytes, free_all, layout, region};

#[allow(clippy::cast_sign_loss)]
fn log_uniform(random: &mut Rng, largest: usize) -> usize {
    (8.0 * (largest as f64 / 8.0).powf(random.f64())) as usize
}

/// The bytes that are asked for and live when a request first fails.
fn fill(heap: &impl GlobalAlloc, size: impl FnMut() -> usize) -> f64 {
    let is_served = |&size: &usize| !unsafe { heap.alloc(layout(size, 4)) }.is_null();
    std::iter::repeat_with(size)
        .take_while(is_served)
        .sum::<usize>() as f64
}

#[test]
fn a_64_kib_arena_gives_70_percent_of_itself_to_small_objects() {
    let mixes: [fn(&mut Rng) -> usize; 2] = [
        |random| random.usize(8..=256),
        |random| log_uniform(random, 256),
    ];
    let (ram, random) = (Ram::new(64 * KIB), &mut Rng::with_seed(0));
    for mix in mixes {
        let heaps = (0..20).map(|_| unsafe { GlobalHeap::small(SingleCore).over(ram.all()) });
        let total: f64 = heaps.map(|heap| fill(&heap, || mix(random))).sum();
        assert!(total / 20.0 >= 0.7 * 65_536.0, "{total}");
    }
}

#[test]
fn a_large_arena_gives_88_percent_of_itself_to_objects_of_all_sizes() {
    let (ram, random) = (Ram::new(64 * MIB), &mut Rng::with_seed(1));
    let heap = unsafe { GlobalHeap::new(Threads).over(ram.all()) };
    let share = fill(&heap, || log_uniform(random, 32 * KIB)) / (64 * MIB) as f64;
    assert!(share >= 0.88, "{share}");
}

#[test]
fn a_small_heap_grows_too() {
    let heap = GlobalHeap::small(SingleCore).on_out_of_memory(|heap, shortfall| {
        CALLS.set(CALLS.get() + 1);
        heap.add_region(region(shortfall.region_bytes)).is_ok()
    });
    for (calls, size) in (1..).zip([100, 3000, 20_000, 65_520]) {
        unsafe { heap.alloc(layout(size, 8)).as_mut() }.unwrap();
        assert!(CALLS.get() <= calls);
    }
    assert_eq!(heap.get().unwrap().check(), Ok(()));
}

#[test]
fn metadata_takes_at_most_a_quarter_of_256_kib_whatever_the_cpus() {
    for cpus in [1, 4, 1024] {
        let settings = HeapSettings::new().cpus(cpus);
        let heap =
            Heap::in_region(Threads, region(256 * KIB), PageSize::SIZE_4K, settings).unwrap();
        let pages = heap.source().free_frames();
        assert!(pages >= 48, "{pages}");
        free_all(&heap, alloc_until_full(&heap, 100));
        free_all(&heap, [heap.alloc(pages * 4 * KIB).unwrap()]);
    }
}

#[test]
fn a_request_for_pages_gets_the_empty_slabs_through_the_hooks() {
    let heap =
        Heap::in_region(Threads, region(MIB), PageSize::SIZE_4K, HeapSettings::new()).unwrap();
    let memory = heap.source();
    let everything = Request::contiguous(memory.free_frames());
    free_all(&heap, alloc_until_full(&heap, 64));
    assert!(matches!(
        memory.alloc(everything),
        Err(Error::OutOfMemory(_))
    ));
    memory.set_hooks(&heap);
    assert!(memory.alloc(everything).is_ok());
}

#[test]
fn a_region_too_small_is_refused_and_nothing_is_written() {
    let heap = GlobalHeap::new(Threads);
    for is_set_up in [false, true] {
        for len in [0, 1, 8, 15, 23, 255] {
            let memory = region(512);
            memory.fill(MaybeUninit::new(0xa7));
            let all = std::ptr::NonNull::from(memory).cast::<MaybeUninit<u8>>();
            let part = unsafe { std::slice::from_raw_parts_mut(all.add(100).as_ptr(), len) };
            assert!(matches!(
                heap.add_region(part),
                Err(Error::MetadataTooSmall { .. })
            ));
            assert_eq!(bytes(all.cast(), 512), [0xa7; 512]);
        }
        assert_eq!(heap.get().is_some(), is_set_up);
        assert_eq!(unsafe { heap.alloc(layout(8, 8)) }.is_null(), !is_set_up);
        heap.add_region(region(64 * KIB)).unwrap();
    }
}

/// The length that is asked for in place of one that is too small.
fn needed(refusal: Option<Error>) -> usize {
    match refusal {
        Some(Error::MetadataTooSmall { needed }) => needed,
        other => panic!("{other:?}"),
    }
}

#[test]
fn the_length_that_a_refusal_names_will_do_for_every_page_size() {
    let largest = if usize::BITS < 64 { 24 } else { 30 };
    let plain = HeapSettings::new().cpus(1);
    for page in (4..=largest).map(|shift| PageSize::new(1 << shift).unwrap()) {
        for settings in [
            plain,
            plain.cpus(4).debug(true),
            plain.expect_bytes(64 * MIB),
        ] {
            let length = needed(Heap::in_region(Threads, region(8), page, settings).err());
            assert!(length < 5 * page.bytes() + 64 * KIB, "{length}");
            for (skew, more) in [(0, 0), (1, 0), (15, 0), (7, length / 3)] {
                let mut first = Box::new_uninit_slice(skew + length + more);
                let mut second;
                let heap = Heap::in_region(Threads, &mut first[skew..], page, settings).unwrap();
                let pages = heap.source().managed_frames();
                let length = needed(heap.add_region(region(8)).err());
                second = Box::new_uninit_slice(skew + length);
                assert_eq!(heap.add_region(&mut second[skew..]), Ok(()));
                assert!(0 < pages && pages < heap.source().managed_frames());
                assert_eq!((heap.check(), heap.source().check()), (Ok(()), Ok(())));
            }
        }
    }
}

#[test]
fn pages_that_cost_more_than_they_hold_still_fill_a_region() {
    for page in [16, 32, 64] {
        let (size, settings) = (PageSize::new(page).unwrap(), HeapSettings::new().cpus(1));
        let heap = Heap::in_region(Threads, region(MIB), size, settings).unwrap();
        let pages = heap.source().managed_frames();
        assert!(pages * (page + 40) >= MIB / 10 * 9, "{pages} of {page}");
        free_all(&heap, alloc_until_full(&heap, 100));
    }
}

#[test]
fn a_second_set_up_is_refused_and_a_moved_heap_still_works() {
    let mut first_place = Box::new(GlobalHeap::new(Threads));
    first_place.init(region(64 * KIB)).unwrap();
    let first = unsafe { first_place.alloc(layout(100, 1)) };
    unsafe { first.write_bytes(1, 100) };
    assert!(matches!(
        first_place.init(region(64 * KIB)),
        Err(Error::BadSetting(_))
    ));

    let heap = std::mem::replace(&mut *first_place, GlobalHeap::new(Threads));
    drop(first_place);
    unsafe {
        heap.alloc(layout(100, 1)).write_bytes(2, 100);
        assert_eq!(std::slice::from_raw_parts(first, 100), [1; 100]);
        heap.dealloc(first, layout(100, 1));
        assert_eq!(heap.alloc(layout(100, 1)), first);
    }
    assert_eq!(heap.get().unwrap().check(), Ok(()));
}

thread_local! {
    static CALLS: Cell<usize> = const { Cell::new(0) };
}

fn grow_in<const UNIT: usize>(heap: &GlobalHeap<Threads>, shortfall: Shortfall) -> bool {
    CALLS.set(CALLS.get() + 1);
    heap.add_region(region(shortfall.region_bytes.next_multiple_of(UNIT)))
        .is_ok()
}

#[test]
fn one_growth_serves_a_request() {
    let sizes = [
        (65_520, 8),
        (1, 1),
        (65_536, 8),
        (3000, 16),
        (MIB, 8),
        (5 * MIB, 8),
        (100, 64 * KIB),
    ];
    for hook in [grow_in::<1>, grow_in::<{ 64 * KIB }>] {
        for first in 0..sizes.len() {
            let heap = GlobalHeap::new(Threads).on_out_of_memory(hook);
            for &(size, align) in sizes[first..].iter().chain(&sizes[..first]) {
                CALLS.set(0);
                assert!(
                    !unsafe { heap.alloc(layout(size, align)) }.is_null(),
                    "{size}"
                );
                assert!(CALLS.get() <= 1, "{size} after {:?}", sizes[first]);
            }
        }
    }
}

#[test]
fn a_hook_that_adds_nothing_is_given_up_on() {
    let heap = GlobalHeap::new(Threads).on_out_of_memory(|_, shortfall| {
        CALLS.set(CALLS.get() + 1);
        shortfall.layout.size() == 65_520
    });
    for (size, calls) in [(65_520, 8), (16, 1)] {
        CALLS.set(0);
        assert!(unsafe { heap.alloc(layout(size, 8)) }.is_null());
        assert_eq!(CALLS.get(), calls);
    }
}

#[test]
fn threads_grow_an_empty_heap_together_and_realloc_across_its_regions() {
    let settings = HeapSettings::new().cpus(2).expect_bytes(8 * MIB);
    let heap = GlobalHeap::new(Threads)
        .settings(settings)
        .on_out_of_memory(grow_in::<{ 256 * KIB }>);
    let work = |pattern: u8| unsafe {
        let mut objects = Vec::new();
        for size in (1..400).map(|step| step * 37) {
            let object = heap.alloc(layout(size, 1));
            object.write_bytes(pattern, size);
            objects.push((heap.realloc(object, layout(size, 1), 2 * size), size));
        }
        for (object, size) in objects {
            assert!(
                std::slice::from_raw_parts(object, size)
                    .iter()
                    .all(|&byte| byte == pattern)
            );
            heap.dealloc(object, layout(2 * size, 1));
        }
    };
    std::thread::scope(|scope| {
        [1, 2]
            .map(|pattern| scope.spawn(move || work(pattern)))
            .map(drop)
    });
    let heap = heap.get().unwrap();
    heap.shrink();
    assert_eq!((heap.check(), heap.stats().misuses), (Ok(()), 0));
    assert_eq!(heap.source().free_frames(), heap.source().managed_frames());
}

#[test]
fn the_pages_at_both_ends_of_the_address_space_are_refused() {
    let regions = [pagemate::Region::usable(0..2 * 4096)];
    let map = pagemate::MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    for (pages_from_the_end, refused) in [(0_usize, true), (2, true), (3, false)] {
        let pages = pagemate::Memory::builder(map, Threads);
        let mut for_pages = Box::new_uninit_slice(pages.metadata_bytes().unwrap());
        let memory = pages.build(&mut for_pages).unwrap();
        let builder = Heap::builder(map).direct_map((pages_from_the_end * 4096).wrapping_neg());
        let mut for_heap = Box::new_uninit_slice(builder.metadata_bytes().unwrap());
        // Nothing is allocated, so nothing there is touched.
        let heap = unsafe { builder.build(&memory, &mut for_heap) };
        assert_eq!(matches!(heap, Err(Error::BadSetting(_))), refused);
    }
}

#[test]
fn a_range_that_the_heap_has_or_that_wraps_around_is_refused() {
    let regions = [pagemate::Region::usable(8 * 4096..16 * 4096)];
    let map = pagemate::MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let pages = pagemate::Memory::builder(map, Threads);
    let memory = pages.build(region(64 * KIB)).unwrap();
    let builder = Heap::builder(map).direct_map((32 * 4096_usize).wrapping_neg());
    // Nothing is allocated, so nothing there is touched.
    let heap = unsafe { builder.build(&memory, region(64 * KIB)) }.unwrap();
    let add = |range: Range<usize>| unsafe { heap.add_range(range.into(), region(4 * KIB)) };
    assert_eq!(add(4..9), Err(Error::AlreadyManaged(Frame::new(8))));
    assert_eq!(add(30..34), Err(Error::Limit(Limit::AddressWidth)));
    assert_eq!(add(16..20), Ok(()));
    assert_eq!(add(19..21), Err(Error::AlreadyManaged(Frame::new(19))));
}

#[test]
fn an_engine_under_a_heap_answers_as_it_did_alone_and_grows() {
    let regions = [pagemate::Region::usable(0..8 * 4096)];
    let map = pagemate::MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let fit = Fit::new(map, FitRule::First, region(4 * KIB)).unwrap();
    let source = unsafe { EngineSource::new(fit, Threads, map, region(4 * KIB)) }.unwrap();
    let (mut engine, more) = (&source, FrameRange::from(16..20));
    let needed = engine.metadata_bytes_to_add(more).unwrap();
    let short = engine.add_range(more, region(needed - 1));
    assert_eq!(short, Err(Error::MetadataTooSmall { needed }));
    assert_eq!(engine.add_range(more, region(needed + 1)), Ok(()));
    let mut free = Vec::new();
    engine.for_each_free(&mut |run| free.push(run.numbers()));
    assert_eq!((engine.managed_frames(), free), (12, vec![0..8, 16..20]));
}
