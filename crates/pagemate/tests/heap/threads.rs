//! Threads that free each other's objects, and interrupts that allocate.

use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use pagemate::heap::{Cache, RawCache};
use pagemate::platform::{Cpu, Spinning, Threads};
use pagemate::{CpuId, Request};

use crate::rig::{MIB, Machine, TestHeap, alloc_many, alloc_until_full, free_all, layout};

#[test]
fn two_threads_free_each_others_objects() {
    Machine::DEFAULT.run_on(Threads, |heap| {
        let cache = Cache::<[u64; 4], _>::new(heap, "letter").unwrap();
        let [(to_a, for_a), (to_b, for_b)] = [mpsc::channel(), mpsc::channel()];
        thread::scope(|scope| {
            for (me, outbox, inbox) in [(0, to_b, for_a), (1, to_a, for_b)] {
                let cache = &cache;
                scope.spawn(move || {
                    for round in 0..100 {
                        let letter = |index| cache.alloc([me, round, index, !index]).unwrap();
                        outbox
                            .send((0..1000).map(letter).collect::<Vec<_>>())
                            .unwrap();
                        for (index, letter) in (0..).zip(inbox.recv().unwrap()) {
                            assert_eq!(*letter, [1 - me, round, index, !index]);
                        }
                    }
                });
            }
        });
        assert_eq!(cache.info().live_objects, 0);
    });
}

#[test]
fn shrinking_checking_and_new_caches_do_not_disturb_busy_threads() {
    let machine = Machine {
        bytes: 4 * MIB,
        ..Machine::DEFAULT
    };
    machine.run_on(Threads, |heap| {
        let done = AtomicBool::new(false);
        let work = |seed| {
            let mut random = fastrand::Rng::with_seed(seed);
            for _ in 0..300 {
                let size = 8 + (random.usize(..60_000) >> random.u32(..12));
                let cache = RawCache::new(heap, "brief", layout(size, 8)).ok();
                let alloc = |index: u64| {
                    let object = match &cache {
                        Some(cache) if index.is_multiple_of(2) => cache.alloc(),
                        _ => heap.alloc(size),
                    };
                    let object = object.ok()?.cast::<u64>();
                    unsafe { object.write(seed << 32 | index) };
                    Some((object, index))
                };
                for (object, index) in (0..80).filter_map(alloc).collect::<Vec<_>>() {
                    assert_eq!(unsafe { object.read() }, seed << 32 | index);
                    free_all(heap, [object.cast()]);
                }
            }
        };
        thread::scope(|scope| {
            let workers = [1, 2, 3].map(|seed| scope.spawn(move || work(seed)));
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    heap.shrink();
                    assert_eq!(heap.check(), Ok(()));
                }
            });
            let outcomes = workers.map(thread::ScopedJoinHandle::join);
            done.store(true, Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        assert_eq!(heap.stats().last_misuse, None);
    });
}

thread_local! {
    static MASKED: Cell<bool> = const { Cell::new(false) };
    static HANDLER: Cell<Option<NonNull<dyn Fn()>>> = const { Cell::new(None) };
}

/// A CPU on which an interrupt comes just before each critical section and is pending after it.
struct Pestered;

impl Pestered {
    fn interrupt() {
        if !MASKED.get()
            && let Some(handler) = HANDLER.get()
        {
            MASKED.set(true);
            unsafe { handler.as_ref()() };
            assert!(MASKED.replace(false), "the handler turned interrupts on");
        }
    }
}

impl Cpu for Pestered {
    fn current(&self) -> CpuId {
        CpuId::new(0)
    }

    fn disable_interrupts(&self) -> usize {
        Self::interrupt();
        MASKED.replace(true).into()
    }

    fn restore_interrupts(&self, saved: usize) {
        MASKED.set(saved != 0);
        Self::interrupt();
    }
}

#[test]
fn an_interrupt_that_allocates_never_waits_for_its_own_cpu() {
    let machine = Machine {
        bytes: MIB,
        ..Machine::DEFAULT
    };
    machine.run_on(Spinning(Pestered), |heap: &TestHeap<_>| {
        let served = Cell::new(0);
        let handler: &dyn Fn() = &|| {
            let page = heap.source().alloc_pages(Request::FRAME);
            free_all(heap, heap.alloc(64));
            served.set(
                served.get()
                    + usize::from(page.is_ok_and(|page| heap.source().free_pages(page).is_ok())),
            );
        };
        HANDLER.set(Some(unsafe {
            std::mem::transmute::<&dyn Fn(), NonNull<dyn Fn()>>(handler)
        }));
        let cache = RawCache::new(heap, "named", layout(64, 8)).unwrap();
        free_all(heap, [cache.alloc().unwrap()]);
        free_all(heap, alloc_many(heap, 500, 64));
        free_all(heap, alloc_until_full(heap, 100_000));
        assert_eq!(heap.check(), Ok(()));
        drop(cache);
        HANDLER.set(None);
        assert!(served.get() > 2000 && !MASKED.get());
    });
}
