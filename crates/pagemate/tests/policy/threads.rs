//! Several CPUs at once, on each platform.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Barrier, Mutex};
use std::thread;

use pagemate::platform::{Platform, SingleCore, Spinning, Threads};
use pagemate::{Error, Frame, FrameRange, MigrateType, Request};

use crate::rig::*;

/// Runs `work` on as many threads, each told its number.
fn on_threads<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let (work, start) = (&work, &Barrier::new(count));
    thread::scope(|scope| {
        let spawn = |index| {
            scope.spawn(move || {
                switch_to(index);
                start.wait();
                work(index)
            })
        };
        let threads: Vec<_> = (0..count).map(spawn).collect();
        threads.into_iter().map(|it| it.join().unwrap()).collect()
    })
}

/// A flag for each frame that somebody holds.
struct Ledger(Vec<AtomicBool>);

impl Ledger {
    fn new(frames: usize) -> Self {
        Self((0..frames).map(|_| AtomicBool::new(false)).collect())
    }

    fn mark(&self, frames: FrameRange, held: bool) {
        for number in frames.numbers() {
            assert_ne!(
                self.0[number].swap(held, Relaxed),
                held,
                "frame {number} has two owners"
            );
        }
    }
}

/// Threads put blocks into shared slots and free what they find there, mostly another's.
fn churn<P: Platform + 'static>(platform: P, threads: usize, cpus: usize) {
    let memory = machine_on(platform, &[ram(0..8192)], |it| {
        it.cpus(cpus).cache_batch(16)
    });
    let ledger = Ledger::new(8192);
    let slots: Vec<_> = (0..512).map(|_| Mutex::new(None::<FrameRange>)).collect();
    let types = [
        MigrateType::Unmovable,
        MigrateType::Movable,
        MigrateType::Reclaimable,
    ];
    on_threads(threads, |index| {
        let mut rng = fastrand::Rng::with_seed(index as u64);
        for round in 0..30_000 {
            let count = [1, 1, 1, 1, 1, 2, 3, 4, 8, 32][rng.usize(..10)];
            let request = Request::frames(count).migrate_type(types[rng.usize(..3)]);
            let new = FrameRange::new(memory.alloc(request).unwrap(), count);
            ledger.mark(new, true);
            let old = slots[rng.usize(..512)].lock().unwrap().replace(new);
            if let Some(old) = old {
                ledger.mark(old, false);
                match round % 3 {
                    0 => assert_eq!(memory.free(old.start()), Ok(old.len())),
                    1 => memory.free_sized(old).unwrap(),
                    _ => memory.free_range(old).unwrap(),
                }
            }
            match round % 3001 {
                1000 => memory.drain(),
                2000 => assert_eq!(memory.check(), Ok(())),
                _ => {}
            }
        }
    });
    let left = slots
        .into_iter()
        .filter_map(|slot| slot.into_inner().unwrap());
    free_all(memory, left.map(FrameRange::start));
    assert_holds(memory, 0);
    assert_eq!(take_all(memory, Request::frames(1024)).len(), 8);
}

#[test]
fn no_frame_has_two_owners_among_threads() {
    churn(Threads, 4, 4);
}

#[test]
fn threads_may_outnumber_the_caches() {
    churn(Threads, 5, 2);
}

#[test]
fn no_frame_has_two_owners_under_spin_locks() {
    churn(Spinning(Probe), 2, 2);
}

#[test]
fn no_frame_has_two_owners_on_a_single_core() {
    churn(SingleCore, 2, 1);
}

#[test]
fn threads_that_race_to_the_end_get_every_frame_once() {
    let memory = machine_on(Threads, &[ram(0..20_000)], |it| it.cpus(4).cache_batch(64));
    let mut taken = on_threads(4, |_| take_all(memory, Request::FRAME)).concat();
    taken.sort();
    assert!(taken.into_iter().eq((0..20_000).map(Frame::new)));
}

#[test]
fn pages_in_other_cpus_caches_are_not_stranded() {
    let memory = machine(&[ram(0..64)], |it| it.cpus(2).cache_batch(16));
    for (cpu, request) in [
        (1, MOVABLE),
        (0, Request::FRAME),
        (1, Request::FRAME),
        (0, MOVABLE),
    ] {
        switch_to(cpu);
        free_all(memory, take(memory, request, 64));
        assert!(memory.stats().cached > 0 && memory.free_frames() == 64);
    }
    switch_to(1);
    let all = Request::frames(64).urgency(pagemate::Urgency::Atomic);
    assert_eq!(memory.alloc(all), Ok(Frame::new(0)));
}

#[test]
fn a_cpu_that_refills_right_after_a_drain_strands_nothing_either() {
    let memory = machine(&[ram(0..64)], |it| it.cpus(2).cache_batch(16));
    // Whenever CPU 0 lets it, CPU 1 fills its cache.
    set_handler(Some(leak(move || {
        switch_to(1);
        free_all(memory, memory.alloc(MOVABLE).ok());
        switch_to(0);
    })));
    let taken = take_all(memory, Request::FRAME);
    set_handler(None);
    assert_eq!(taken.len(), 64);
}

#[test]
fn threads_that_need_all_memory_between_them_never_run_out() {
    let memory = machine_on(Threads, &[ram(0..256)], |it| it.cpus(4).cache_batch(16));
    on_threads(4, |_| {
        for _ in 0..300 {
            free_all(memory, take(memory, Request::FRAME, 64));
        }
    });
    assert_eq!(memory.stats().failures, 0);
}

#[test]
fn a_cpu_that_only_takes_gets_longer_runs_until_it_gives_some_back() {
    let memory = machine(&[ram(0..4096)], |it| it.cache_batch(16));
    let refill = || {
        let held = take(memory, MOVABLE, memory.stats().cached + 1);
        (memory.stats().cached + 1, held)
    };
    let (sizes, held): (Vec<_>, Vec<_>) = (0..10).map(|_| refill()).unzip();
    assert_eq!(sizes, [16, 16, 16, 16, 16, 16, 16, 16, 64, 64]);
    free_all(memory, held.concat());
    assert_eq!(refill().0, 16);
}

#[test]
fn caches_take_few_frames_that_pin_once_no_pageblock_is_free() {
    let cached_after = |huge_pages, request| {
        let memory = machine(&[ram(0..1000)], |it| it.cache_batch(16));
        take(memory, HUGE, huge_pages);
        take(memory, request, 1);
        memory.stats().cached
    };
    assert_eq!(cached_after(0, Request::FRAME), 15);
    assert_eq!(cached_after(1, Request::FRAME), 1);
    assert_eq!(cached_after(1, MOVABLE), 15);
}

#[test]
fn a_page_in_one_cpus_cache_cannot_be_freed_on_another() {
    let memory = machine(&[ram(0..4096)], |it| it.cpus(2).cache_batch(16));
    let page = memory.alloc(MOVABLE).unwrap();
    memory.free(page).unwrap();
    let before = memory.stats();
    assert_eq!(before.cached, 16);
    for cpu in [0, 1] {
        switch_to(cpu);
        assert_eq!(memory.free(page), Err(Error::DoubleFree(page)));
        assert_eq!(
            memory.free_range(FrameRange::new(page, 1)),
            Err(Error::DoubleFree(page))
        );
    }
    assert_eq!(memory.stats(), before);
}

#[test]
fn of_two_cpus_that_free_one_block_at_once_exactly_one_succeeds() {
    let memory = machine_on(Threads, &[ram(0..65_536)], |it| it.cpus(2));
    for count in [1, 1, 1, 2, 3, 8, 16] {
        let blocks = take_all(memory, Request::frames(count));
        // Both work at the same place, as nearly as can be.
        let next = AtomicUsize::new(0);
        let freed = on_threads(2, |_| {
            let turns = std::iter::from_fn(|| blocks.get(next.fetch_add(1, Relaxed) / 2));
            let results = turns.map(|&first| match memory.free(first) {
                Ok(_) => true,
                Err(error) => {
                    assert_eq!(error, Error::DoubleFree(first));
                    false
                }
            });
            results.filter(|&freed| freed).count()
        });
        assert_eq!(freed.iter().sum::<usize>(), blocks.len());
        assert_holds(memory, 0);
    }
}

#[test]
fn ranges_are_onlined_while_other_threads_allocate() {
    const MODULES: usize = 200;
    let memory = machine_on(Threads, &[], |it| it.cpus(4).cache_batch(16));
    let (left, ledger) = (AtomicUsize::new(MODULES * 300), Ledger::new(MODULES * 700));
    let taken = on_threads(4, |index| {
        let mut own = Vec::new();
        // Two threads add ranges that share pageblocks, from both ends.
        for turn in (0..MODULES / 2).filter(|_| index < 2) {
            let first = 700 * [2 * turn, MODULES - 1 - 2 * turn][index];
            let module = frames(first..first + 300);
            // The other thread can only lessen the need, but may split it in two.
            let bytes = memory.metadata_bytes_to_add(module).map(|it| it + 256);
            memory.add_range(module, lend(bytes)).unwrap();
            thread::yield_now();
        }
        while index >= 2 && left.load(Relaxed) > 0 {
            let Ok(page) = memory.alloc(MOVABLE) else {
                thread::yield_now();
                continue;
            };
            assert!(page.number() % 700 < 300);
            ledger.mark(FrameRange::new(page, 1), true);
            left.fetch_sub(1, Relaxed);
            own.push(page);
        }
        own
    });
    assert_holds(memory, MODULES * 300);
    free_all(memory, taken.concat());
    assert_holds(memory, 0);
}
