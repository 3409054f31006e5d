//! Running out of memory.

use pagemate::heap::{Heap, HeapSettings, RawCache};
use pagemate::page::Descriptor;
use pagemate::platform::Spinning;
use pagemate::reclaim::{Pager, Reclaimer};
use pagemate::{Error, PageSize, Request};

use crate::probe::with_outage;
use crate::rig::{
    ChosenCpu, KIB, MIB, Machine, alloc_many, alloc_until_full, free_all, info, layout, switch_to,
};

const SMALL: Machine = Machine {
    bytes: 4 * MIB,
    ..Machine::DEFAULT
};

#[test]
fn what_other_cpus_and_caches_sit_on_is_taken_back_before_a_request_fails() {
    for machine in SMALL.each_source() {
        machine.run(|heap| {
            for cpu in 0..4 {
                switch_to(cpu);
                for size in [8, 200, 3000] {
                    free_all(heap, alloc_many(heap, 100, size));
                }
            }
            assert!(heap.held_pages() > 0);
            free_all(heap, [heap.alloc(4 * MIB).unwrap()]);

            let objects = alloc_until_full(heap, 64);
            assert_eq!(objects.len(), 4 * MIB / 64);
            assert!(matches!(heap.alloc(8), Err(Error::OutOfMemory(_))));
            free_all(heap, [objects[77]]);
            switch_to(0);
            assert_eq!(heap.alloc(64), Ok(objects[77]));
            free_all(heap, objects);
        });
    }
}

#[test]
fn a_named_cache_gives_way_too() {
    SMALL.run(|heap| {
        let cache = RawCache::new(heap, "idle", layout(4 * KIB, 8)).unwrap();
        let rest = alloc_until_full(heap, 2 * KIB);
        free_all(heap, rest.iter().copied());
        free_all(heap, [cache.alloc().unwrap()]);
        let again = alloc_until_full(heap, 2 * KIB);
        assert_eq!((again.len(), cache.info().pages), (rest.len(), 0));
        free_all(heap, again);
    });
}

#[test]
fn slabs_are_short_when_only_single_pages_are_free() {
    for machine in SMALL.each_source() {
        machine.run(|heap| {
            let source = heap.source();
            let mut pages: Vec<_> =
                std::iter::from_fn(|| source.alloc_pages(Request::FRAME).ok()).collect();
            for page in pages.extract_if(.., |page| page.start().number() % 2 == 0) {
                source.free_pages(page).unwrap();
            }
            let objects = alloc_until_full(heap, KIB);
            assert_eq!((objects.len(), heap.check()), (512 * 4, Ok(())));
            free_all(heap, objects);
            for page in pages {
                source.free_pages(page).unwrap();
            }
        });
    }
}

#[test]
fn a_short_slab_of_several_pages_is_counted_as_such() {
    Machine::DEFAULT.run(|heap| {
        let cache = RawCache::new(heap, "long", layout(5000, 8)).unwrap();
        let mut objects = Vec::new();
        // Each try for a slab of the usual length is two requests: a block, and any run.
        for _ in 0..2 {
            with_outage(0..2, || objects.push(cache.alloc().unwrap()));
        }
        let long = cache.info();
        assert_eq!((long.slabs, long.slots, long.pages), (2, 2, 4));
        let small = [(); 5].map(|()| {
            with_outage(0..2, || objects.push(heap.alloc(KIB).unwrap()));
            info(heap, "kmalloc-1k").slots
        });
        assert_eq!(small, [4, 4, 4, 4, 8]);
        free_all(heap, objects);
    });
}

struct NoPages;

impl Pager for NoPages {
    fn evict(&self, _: &Descriptor) -> bool {
        false
    }
}

#[test]
fn the_reclaimer_takes_every_idle_slab_before_a_request_for_pages_fails() {
    for busy in [0, 10, 3000] {
        let (mut region, mut lists) = (Box::new_uninit_slice(4 * MIB), Vec::new());
        let (platform, settings) = (Spinning(ChosenCpu), HeapSettings::new().cpus(4));
        let heap = Heap::in_region(platform, &mut region, PageSize::SIZE_4K, settings).unwrap();
        let memory = heap.source();
        lists.reserve(Reclaimer::metadata_bytes(memory).unwrap());
        let reclaimer = Reclaimer::install(memory, &NoPages, lists.spare_capacity_mut()).unwrap();
        reclaimer.add_shrinker(&heap).unwrap();

        alloc_many(&heap, busy, KIB);
        heap.shrink();
        let needed = heap.held_pages();
        for cpu in 0..4 {
            switch_to(cpu);
            free_all(&heap, alloc_many(&heap, 100, 200 << cpu));
        }
        assert!(heap.held_pages() > needed);
        let taken = std::iter::from_fn(|| memory.alloc(Request::FRAME).ok()).count();
        assert_eq!(taken, memory.managed_frames() - needed);
        assert_eq!((heap.held_pages(), heap.check()), (needed, Ok(())));
    }
}
