//! A failure at each request for pages, and in each of the host's hooks.

use std::alloc::GlobalAlloc;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagemate::heap::{GlobalHeap, Heap, HeapSettings, Pool, Shortfall};
use pagemate::platform::Threads;
use pagemate::{Error, Hooks, Memory, PageSize, Request, Shortage};

use crate::errand;
use crate::probe::{Probe, with_outage};
use crate::rig::{KIB, MIB, Machine, alloc_until_full, free_all, layout, region};

const SMALL: Machine = Machine {
    bytes: MIB,
    ..Machine::DEFAULT
};

#[test]
fn any_request_for_pages_may_fail_once_for_a_while_or_for_good() {
    for machine in SMALL.each_source() {
        let run = |outage| {
            let (mut calls, mut refusals) = (0, 0);
            machine.run_on(Probe, |heap| {
                calls = with_outage(outage, || refusals = errand::run(heap));
                assert!(heap.stats().failures >= refusals);
                assert_eq!(heap.stats().last_misuse, None);
            });
            (calls, refusals)
        };
        let (calls, refusals) = run(0..0);
        assert!(calls > 15 && refusals == 0, "{calls}");
        for first in 0..calls {
            assert_eq!(run(first..first + 1).1, 0, "one failure is retried");
            run(first..first + 2);
            run(first..first + 5);
            assert!(run(first..usize::MAX).1 > 0);
        }
    }
}

thread_local! {
    /// The calls of [`grow_or_fail`] that are still to succeed, and how it fails then.
    static GROWTHS: Cell<(usize, Failure)> = const { Cell::new((0, Failure::Refuses)) };
}

#[derive(Clone, Copy)]
enum Failure {
    Refuses,
    AddsNothing,
    AddsTooLittle,
}

fn grow_or_fail(heap: &GlobalHeap<Threads>, shortfall: Shortfall) -> bool {
    let (left, failure) = GROWTHS.get();
    GROWTHS.set((left.saturating_sub(1), failure));
    match (left, failure) {
        (1.., _) => heap.add_region(region(shortfall.region_bytes)).is_ok(),
        (0, Failure::Refuses) => false,
        (0, Failure::AddsNothing) => true,
        (0, Failure::AddsTooLittle) => heap.add_region(region(20 * KIB)).is_ok(),
    }
}

#[test]
fn the_out_of_memory_hook_may_fail_at_any_call_and_succeed_later() {
    let failures = [
        Failure::Refuses,
        Failure::AddsNothing,
        Failure::AddsTooLittle,
    ];
    for (growths, failure) in (1..5).flat_map(|growths| failures.map(|it| (growths, it))) {
        let heap = GlobalHeap::new(Threads).on_out_of_memory(grow_or_fail);
        GROWTHS.set((growths, failure));
        let mut size = 200 * KIB;
        unsafe {
            let mut object = heap.alloc(layout(size, 8));
            object.write(7);
            for _ in 1..growths {
                (object, size) = (heap.realloc(object, layout(size, 8), 2 * size), 2 * size);
            }
            assert!(heap.realloc(object, layout(size, 8), 2 * size).is_null());
            GROWTHS.set((1, failure));
            object = heap.realloc(object, layout(size, 8), 2 * size);
            assert_eq!(object.as_ref(), Some(&7));
        }
        assert_eq!(heap.get().unwrap().check(), Ok(()));
    }
}

/// Hooks that claim to have helped, and use the very heap that is waiting for them.
struct Meddling<'h, 'a>(&'h Heap<'a, Memory<'a, Threads>>, AtomicUsize);

impl Hooks<Threads> for Meddling<'_, '_> {
    fn reclaim(&self, _: &Memory<Threads>, _: &Shortage) -> usize {
        self.1.fetch_add(1, Relaxed);
        free_all(self.0, self.0.alloc(64));
        self.0.shrink() + 1
    }

    fn out_of_memory(&self, _: &Memory<Threads>, _: &Request) -> bool {
        true
    }
}

#[test]
fn hooks_of_the_page_allocator_may_use_the_heap_and_achieve_nothing() {
    let heap =
        Heap::in_region(Threads, region(MIB), PageSize::SIZE_4K, HeapSettings::new()).unwrap();
    let hooks = Meddling(&heap, AtomicUsize::new(0));
    heap.source().set_hooks(&hooks);
    let objects = alloc_until_full(&heap, 64);
    assert_eq!(objects.len() * 64, heap.source().managed_frames() * 4 * KIB);
    assert!((1..200).contains(&hooks.1.load(Relaxed)));
    assert!(matches!(heap.alloc(64 * KIB), Err(Error::OutOfMemory(_))));
    assert_eq!(heap.check(), Ok(()));
}

#[test]
fn a_constructor_that_panics_at_any_call_loses_no_page() {
    for fatal in 0..20 {
        SMALL.run_on(Probe, |heap| {
            let calls = AtomicUsize::new(0);
            let construct = || {
                if calls.fetch_add(1, Relaxed) == fatal {
                    resume_unwind(Box::new(()));
                }
                [7_u8; 900]
            };
            let pool = Pool::new(heap, "fragile", construct).unwrap();
            let take = |_| catch_unwind(AssertUnwindSafe(|| pool.take().unwrap())).ok();
            let values: Vec<_> = (0..30).filter_map(take).collect();
            assert_eq!(values.len(), 29);
            assert!(values.iter().all(|value| **value == [7; 900]));
        });
    }
}

#[test]
fn a_misuse_hook_that_panics_leaves_the_heap_usable() {
    let machine = Machine {
        settings: HeapSettings::new().on_misuse(&|_| resume_unwind(Box::new(()))),
        ..SMALL
    };
    machine.run_on(Probe, |heap| {
        let object = heap.alloc(64).unwrap();
        free_all(heap, [object]);
        assert!(catch_unwind(AssertUnwindSafe(|| unsafe { heap.free(object) })).is_err());
        assert_eq!((errand::run(heap), heap.stats().misuses), (0, 1));
    });
}
