//! Threads that free each other's objects.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread;

use pagemate::heap::{Cache, RawCache};
use pagemate::platform::Threads;

use crate::rig::{MIB, Machine, free_all, layout};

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
