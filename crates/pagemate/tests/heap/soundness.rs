//! Whatever safe code does to the page allocator, the heap's objects stay the heap's.

use std::alloc::GlobalAlloc;
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::sync::Mutex;

use pagemate::heap::{GlobalHeap, Heap, HeapSettings, RawCache};
use pagemate::platform::{Spinning, Threads};
use pagemate::{Error, Frame, FrameRange, Memory, MemoryMap, MigrateType, NodeId, Order};
use pagemate::{PageSize, Region, Request};

use crate::rig::{ChosenCpu, KIB, MIB, Ram, alloc_until_full, bytes, free_all, layout, region};
use crate::vandal::{Vandal, below, reseed};

const SEEDS: u64 = 12;
const STEPS: usize = 1500;

/// Uses a heap while a vandal works on its source: between two calls, and on `threads` others.
fn vandalise(seed: u64, threads: u64) {
    const PAGE: usize = 256;
    let (ram, page_size) = (region(3 * MIB), PageSize::new(PAGE).unwrap());
    // The frames of the metadata are in reach, and some on either side of the region.
    let first = Frame::new(ram.as_ptr().addr() / PAGE - 600);
    let near = FrameRange::new(first, ram.len() / PAGE + 1200);
    let settings = HeapSettings::new().cpus(2).debug(seed % 4 == 3);
    let heap = Heap::in_region(Spinning(ChosenCpu), ram, page_size, settings);
    let heap = &*Box::leak(Box::new(heap.unwrap()));
    let managed = heap.source().zones().next().unwrap().span;

    // The size of each live object, by its address.
    let live = &*Box::leak(Box::new(Mutex::new(BTreeMap::<usize, usize>::new())));
    let assert_vacant = move |start: usize, end: usize| {
        let before = live
            .lock()
            .unwrap()
            .range(..end)
            .next_back()
            .map(|it| it.0 + it.1);
        assert!(before.is_none_or(|it| it <= start), "seed {seed}");
    };
    let vandal = Vandal::install(heap.source(), near, seed, move |frames| {
        // Another thread may have freed them already.
        let frames = frames.intersection(managed).numbers();
        if threads == 0 && !frames.is_empty() {
            assert_vacant(frames.start * PAGE, frames.end * PAGE);
        }
    });
    let others = (1..=threads).map(|thread| {
        std::thread::spawn(move || {
            reseed(thread << 32 | seed);
            (0..STEPS).for_each(|_| vandal.strike());
        })
    });
    let others: Vec<_> = others.collect();

    let (mut objects, mut served) = (Vec::<(NonNull<u8>, usize)>::new(), 0);
    for step in 0..STEPS {
        vandal.strike();
        let size = 1 + (below(20 * KIB) >> below(10));
        if let Ok(object) = heap.alloc(size) {
            let (start, last) = (object.addr().get(), unsafe { object.add(size - 1) });
            assert!(
                [object, last]
                    .iter()
                    .all(|&it| managed.contains(heap.frame_of(it)))
            );
            assert_vacant(start, start + size);
            live.lock().unwrap().insert(start, size);
            bytes(object, size).fill(size as u8);
            objects.push((object, size));
            served += 1;
        }
        if objects.len() > 8 {
            let (object, size) = objects.swap_remove(below(objects.len()));
            assert_eq!(bytes(object, size), vec![size as u8; size]);
            live.lock().unwrap().remove(&object.addr().get());
            free_all(heap, [object]);
        }
        if step % 100 == 99 {
            heap.shrink();
            assert_eq!(
                (heap.check(), heap.source().check()),
                (Ok(()), Ok(())),
                "seed {seed}"
            );
        }
    }
    assert!(others.into_iter().all(|thread| thread.join().is_ok()));
    assert_eq!(
        (heap.check(), heap.source().check()),
        (Ok(()), Ok(())),
        "seed {seed}"
    );
    assert!(
        threads > 0 || served > 50,
        "seed {seed} leaves the heap no memory to show anything"
    );
}

#[test]
fn no_call_on_its_source_takes_a_page_from_a_heap_or_gives_it_one_twice() {
    (0..SEEDS).for_each(|seed| vandalise(seed, 0));
}

#[test]
fn nor_do_such_calls_on_other_threads() {
    (0..SEEDS / 3).for_each(|seed| vandalise(seed, 2));
}

#[test]
fn no_argument_overflows_at_either_end_of_the_frame_numbers() {
    for seed in 0..SEEDS {
        let nothing = MemoryMap::new(&[], PageSize::SIZE_4K).unwrap();
        let top = Order::new([3, 10, 18][seed as usize % 3]).unwrap();
        let builder = Memory::builder(nothing, Spinning(ChosenCpu)).top_order(top);
        let builder = builder.cpus(2).nodes(2).cache_batch(8);
        let metadata = region(builder.metadata_bytes().unwrap());
        let memory = &*Box::leak(Box::new(builder.build(metadata).unwrap()));
        let first = [0, usize::MAX - 4095][seed as usize % 2];
        for (node, part) in [(0, first..first + 1024), (1, first + 1024..first + 4095)] {
            let metadata = region(memory.metadata_bytes_to_add(part.clone().into()).unwrap());
            let node = NodeId::new(node).unwrap();
            memory.add_range_on(node, part.into(), metadata).unwrap();
        }
        let vandal = Vandal::install(memory, (first..first + 4095).into(), seed, |_| ());
        for _ in 0..STEPS / 100 {
            (0..100).for_each(|_| vandal.strike());
            assert_eq!(memory.check(), Ok(()), "seed {seed}");
        }
    }
}

#[test]
fn no_setting_of_a_heap_and_no_layout_overflows() {
    let ram = Ram::new(MIB);
    for page_shift in [4, 8, 12, 19, 30] {
        for expected in [0, usize::MAX / 2, usize::MAX] {
            let settings = HeapSettings::new().cpus(2).expect_bytes(expected);
            let heap = unsafe { GlobalHeap::new(Threads).over(ram.all()) }
                .page_size(PageSize::new(1 << page_shift).unwrap())
                .settings(settings.debug(expected == 0))
                .on_out_of_memory(|_, shortfall| shortfall.region_bytes < shortfall.layout.size());
            let powers = (0..usize::BITS - 1)
                .step_by(3)
                .map(|shift| 1_usize << shift);
            for align in powers.clone() {
                for size in powers.clone().chain([usize::MAX / 2 + 1 - align]) {
                    let layout = layout(size, align);
                    let object = unsafe { heap.alloc(layout) };
                    assert!(object.addr() % align == 0 && (object.is_null() || size < MIB));
                    let Some(heap) = heap.get() else { continue };
                    free_all(heap, NonNull::new(object));
                    if let Ok(cache) = RawCache::new(heap, "odd", layout) {
                        free_all(heap, cache.alloc());
                    }
                }
            }
            assert!(heap.get().is_none_or(|heap| heap.check().is_ok()));
        }
    }
}

#[test]
fn a_mover_that_agrees_but_keeps_part_of_the_old_place_empties_nothing() {
    let regions = [Region::usable(0..4 << 20)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let builder = Memory::builder(map, Threads);
    let metadata = region(builder.metadata_bytes().unwrap());
    let memory = builder.build(metadata).unwrap();
    let request = Request::frames(4).migrate_type(MigrateType::Movable);
    memory.alloc(request.at(Frame::new(0))).unwrap();
    let mover = |from: FrameRange, _| memory.free_range(FrameRange::new(from.start(), 1)).is_ok();
    let outcome = memory.offline((0..512).into(), &mover);
    assert_eq!(outcome, Err(Error::Immovable(Frame::new(0))));
    assert_eq!((memory.managed_frames(), memory.check()), (1024, Ok(())));
}

#[test]
fn a_heap_never_uses_the_frames_of_its_own_metadata() {
    let ram = region(MIB);
    let own = Frame::new(ram.as_ptr().addr().div_ceil(4 * KIB));
    let heap = Heap::in_region(Threads, ram, PageSize::SIZE_4K, HeapSettings::new()).unwrap();
    let own = FrameRange::new(own, 2);
    let metadata = region(heap.source().metadata_bytes_to_add(own).unwrap());
    heap.source().add_range(own, metadata).unwrap();
    for object in alloc_until_full(&heap, 4 * KIB) {
        assert!(!own.contains(heap.frame_of(object)));
    }
    assert_eq!(heap.check(), Ok(()));
}

/// A heap over the same map would hand them out.
#[test]
fn frames_that_were_set_aside_for_metadata_cannot_be_added() {
    let regions = [Region::usable(0..4 << 20)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let lend = |frames: FrameRange| region(frames.len() * 4 * KIB);
    let memory = Memory::builder(map, Threads).build_in_place(lend).unwrap();
    let (own, refusal) = ((0..1).into(), Err(Error::AlreadyManaged(Frame::new(0))));
    assert_eq!(memory.online(own), refusal);
    assert_eq!(memory.add_range(own, region(64 * KIB)), refusal);
}

/// Were it to unwind from a spill, the frames would be both in the cache and free.
#[test]
#[cfg(all(unix, target_arch = "x86_64", not(miri)))]
fn a_cpu_that_panics_aborts_the_program() {
    use std::os::unix::process::ExitStatusExt;
    use std::panic::{AssertUnwindSafe, catch_unwind};
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    const SIGABRT: i32 = 6;
    static ARMED: AtomicBool = AtomicBool::new(false);

    struct Panicky(String);

    impl Panicky {
        fn enter(&self, method: &str) -> usize {
            assert!(self.0 != method || !ARMED.swap(false, Relaxed));
            0
        }
    }

    impl pagemate::platform::Cpu for Panicky {
        fn current(&self) -> pagemate::CpuId {
            pagemate::CpuId::new(self.enter("current"))
        }

        fn disable_interrupts(&self) -> usize {
            self.enter("disable")
        }

        fn restore_interrupts(&self, _: usize) {
            self.enter("restore");
        }
    }

    if let Ok(method) = std::env::var("PANICKING_METHOD") {
        let regions = [Region::usable(0..4 << 20)];
        let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
        let builder = Memory::builder(map, Spinning(Panicky(method))).cache_batch(8);
        let metadata = region(builder.metadata_bytes().unwrap());
        let memory = builder.build(metadata).unwrap();
        let page = memory.alloc(Request::FRAME).unwrap();
        ARMED.store(true, Relaxed);
        _ = catch_unwind(AssertUnwindSafe(|| (memory.drain(), memory.free(page))));
        return assert_eq!(memory.check(), Ok(()));
    }
    for method in ["restore", "disable", "current"] {
        let child = std::process::Command::new(std::env::current_exe().unwrap())
            .arg("a_cpu_that_panics")
            .env("PANICKING_METHOD", method)
            .env("RUST_BACKTRACE", "0")
            .output()
            .unwrap();
        let said = String::from_utf8_lossy(&child.stdout);
        assert_eq!(child.status.signal(), Some(SIGABRT), "{method}: {said}");
    }
}
