//! Faults that other allocators shipped, where a heap and its page allocator meet.

use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagemate::heap::{Heap, HeapSettings};
use pagemate::platform::Threads;
use pagemate::{
    Error, Hooks, Memory, MemoryMap, NodeId, PageSize, Region, Request, Shortage, Urgency,
};

use crate::rig::{KIB, MIB, Ram, alloc_until_full, bytes, free_all, region};

fn heap_of(bytes: usize) -> Heap<'static, Memory<'static, Threads>> {
    Heap::in_region(
        Threads,
        region(bytes),
        PageSize::SIZE_4K,
        HeapSettings::new(),
    )
    .unwrap()
}

/// Counts the calls of `wake` and of `reclaim`.
#[derive(Default)]
struct Counter([AtomicUsize; 2]);

impl Hooks<Threads> for Counter {
    fn wake(&self, _: NodeId) {
        self.0[0].fetch_add(1, Relaxed);
    }

    fn reclaim(&self, _: &Memory<Threads>, _: &Shortage) -> usize {
        self.0[1].fetch_add(1, Relaxed);
        0
    }
}

/// Runs `test` on a heap of 1,024 pages, with a way to ask for the counts of its source's hooks.
fn with_hooks(test: impl FnOnce(&Heap<&Memory<Threads>>, &dyn Fn() -> [usize; 2])) {
    let (calls, ram) = (Counter::default(), Ram::new(4 * MIB));
    let regions = [Region::usable(0..4 << 20)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let pages = Memory::builder(map, Threads);
    let for_pages = region(pages.metadata_bytes().unwrap());
    let memory = pages.build(for_pages).unwrap();
    memory.set_hooks(&calls);
    let builder = Heap::builder(map).direct_map(ram.start());
    let for_heap = region(builder.metadata_bytes().unwrap());
    let heap = unsafe { builder.build(&memory, for_heap) }.unwrap();
    test(&heap, &|| calls.0.each_ref().map(|it| it.load(Relaxed)));
}

#[test]
fn the_first_object_takes_one_page_and_the_page_layer_calls_nothing_above_it() {
    with_hooks(|heap, calls| {
        let memory = heap.source();
        assert_eq!((heap.held_pages(), memory.free_frames()), (0, 1024));
        heap.alloc(64).unwrap();
        assert_eq!((memory.free_frames(), calls()), (1023, [0, 0]));
        assert!(memory.alloc(Request::frames(1024)).is_err() && calls()[1] > 0);
    });
}

#[test]
fn a_caller_that_cannot_block_never_waits_for_reclaim() {
    with_hooks(|heap, calls| {
        heap.source().alloc(Request::frames(1024)).unwrap();
        for size in [64, 3000, 100_000] {
            for urgency in [Urgency::NoWait, Urgency::Atomic] {
                assert!(heap.alloc_with(size, 8, urgency).is_err());
            }
        }
        assert_eq!(calls()[1], 0);
        assert!(heap.alloc(64).is_err() && calls()[1] > 0);
    });
}

#[test]
fn a_heap_and_its_page_allocator_work_on_after_their_old_place_is_wiped() {
    let mut old_place = Box::new(MaybeUninit::new(heap_of(MIB)));
    let heap = unsafe { old_place.assume_init_ref() };
    let free = heap.source().free_frames();
    let page = heap.source().alloc(Request::FRAME).unwrap();
    let objects = [64, 100_000].map(|size| heap.alloc(size).unwrap());

    let heap = unsafe { old_place.assume_init_read() };
    unsafe { old_place.as_mut_ptr().write_bytes(0xff, 1) };
    std::hint::black_box(&old_place);

    assert_eq!(heap.source().free(page), Ok(1));
    free_all(&heap, objects);
    free_all(&heap, alloc_until_full(&heap, 64));
    heap.shrink();
    assert_eq!((heap.check(), heap.source().check()), (Ok(()), Ok(())));
    assert_eq!(heap.source().free_frames(), free);
}

#[test]
fn a_heap_gives_back_a_range_that_holds_no_object() {
    let heap = heap_of(MIB);
    let all = heap.source().zones().next().unwrap().span;
    let object = heap.alloc(4 * KIB).unwrap();
    bytes(object, 4 * KIB).fill(1);
    let in_the_way = Error::Immovable(heap.frame_of(object));
    assert_eq!(heap.source().offline(all, &|_, _| true), Err(in_the_way));
    free_all(&heap, [object]);
    heap.shrink();
    assert_eq!(heap.source().offline(all, &|_, _| true), Ok(0));
    assert!(matches!(heap.alloc(8), Err(Error::OutOfMemory(_))));
}
