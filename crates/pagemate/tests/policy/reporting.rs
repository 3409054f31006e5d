//! Free-page reporting.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fastrand::Rng;
use pagemate::platform::{Platform, Threads};
use pagemate::{Error, Frame, FrameRange, MigrateType, Request, Reserves, Urgency, ZoneLimits};

use crate::host::{Call, Script};
use crate::rig::*;

fn room() -> [FrameRange; 16] {
    [frames(0..0); 16]
}

fn pageblocks_of(range: FrameRange) -> std::ops::Range<usize> {
    range.start().number() / 512..range.end().number().div_ceil(512)
}

/// Reports all that there is, and returns the numbers of those pageblocks.
fn report_all<P: Platform>(memory: Machine<P>) -> BTreeSet<usize> {
    let mut told = BTreeSet::new();
    memory.drain();
    let mut tell = |ranges: &[FrameRange]| {
        assert!(interrupts_are_on());
        let mut all = ranges.iter().flat_map(|&it| pageblocks_of(it));
        assert!(all.all(|it| told.insert(it)), "told twice");
        true
    };
    while memory.report_free(&mut room(), &mut tell) > 0 {}
    told
}

#[test]
fn every_free_pageblock_is_reported_once() {
    let regions = [
        ram(1..159),
        ram(256..9000),
        ram(20_000..300_000),
        ram_on(1, 1 << 20..1_100_000),
    ];
    for (top, limits) in [
        (10, ZoneLimits::NONE),
        (18, ZoneLimits::LINUX),
        (5, ZoneLimits::NONE),
    ] {
        let memory = machine(&regions, |it| it.zones(limits).top_order(order(top)));
        let (page, free) = (memory.alloc(MOVABLE).unwrap(), memory.free_frames());
        let told = report_all(memory);
        assert_eq!(
            told.len(),
            16 + 545 + 100 - usize::from(page.number() / 512 != 585)
        );
        assert_eq!(
            (memory.free_frames(), memory.reported_frames()),
            (free, told.len() * 512)
        );
        assert_eq!(report_all(memory).len(), 0);
        assert_holds(memory, 1);
    }
}

#[test]
fn what_the_host_declines_stays_unreported() {
    let memory = plain(4096);
    assert_eq!(memory.report_free(&mut [], |_| unreachable!()), 0);
    assert_eq!(memory.report_free(&mut room(), |_| false), 0);
    let failing = || memory.report_free(&mut room(), |_| std::panic::resume_unwind(Box::new(())));
    assert!(std::panic::catch_unwind(std::panic::AssertUnwindSafe(failing)).is_err());
    assert_holds(memory, 0);
    assert_eq!(report_all(memory).len(), 8);
}

#[test]
fn requests_prefer_pageblocks_that_are_not_reported() {
    for (top, request) in [(10, HUGE), (18, HUGE), (10, MOVABLE), (14, Request::FRAME)] {
        let memory = machine(&[ram(1 << 18..3 << 17)], |it| {
            it.top_order(order(top)).cache_batch(1)
        });
        assert_eq!(report_all(memory).len(), 256);
        let used = [3, 64, 65, 131, 200].map(|it| 512 + it);
        free_all(
            memory,
            used.map(|it| memory.alloc(HUGE.at(Frame::new(512 * it))).unwrap()),
        );
        let again = take(memory, request, 5 * 512 / request.count());
        assert!(again.iter().all(|it| used.contains(&(it.number() / 512))));
        free_all(memory, again);
        assert_eq!(memory.check(), Ok(()));
        assert_eq!(report_all(memory), used.into());
    }
}

#[test]
fn a_cache_takes_no_reported_pageblock_ahead_of_need() {
    let memory = machine(&[ram(0..1 << 20)], |it| it.cpus(2));
    assert_eq!(report_all(memory).len(), 2048);
    free_all(memory, take(memory, HUGE, 3));
    assert_eq!(report_all(memory).len(), 3);
}

#[test]
fn an_isolation_that_is_undone_leaves_a_pageblock_reported() {
    let memory = plain(8192);
    take(memory, MOVABLE.at(Frame::new(5000)), 1);
    assert_eq!(report_all(memory).len(), 15);
    let refusal = memory
        .offline(frames(5120..6144), &|_, _| false)
        .and(memory.online(frames(5120..6144)));
    assert_eq!((refusal, report_all(memory)), (Ok(()), [10, 11].into()));
    assert!(memory.offline(frames(4608..8192), &|_, _| false).is_err());
    // One pageblock was opened for the target of the move.
    assert_eq!(report_all(memory).len(), 1);
}

#[test]
fn the_reporter_itself_finds_half_of_memory_and_is_then_told_to_try_again() {
    let memory = plain(8192);
    memory.set_reserves(Reserves::NONE.min_free_kbytes(400));
    let script = Script::install(memory, |_| 0);
    let mut pages = Vec::new();
    let tell = |ranges: &[FrameRange]| {
        assert_eq!(memory.check(), Ok(()));
        assert_eq!(memory.report_free(&mut room(), |_| unreachable!()), 0);
        pages = take_all(memory, Request::FRAME);
        assert!(
            !pages
                .iter()
                .any(|&page| ranges.iter().any(|it| it.contains(page)))
        );
        for request in [Request::FRAME, NO_WAIT] {
            assert!(matches!(memory.alloc(request), Err(Error::Busy(_))));
            assert!(matches!(memory.try_alloc(request), Err(Error::Busy(_))));
        }
        true
    };
    assert_eq!(memory.report_free(&mut room(), tell), 7 * 512);
    assert!(
        !script
            .calls()
            .iter()
            .any(|it| matches!(it, Call::OutOfMemory(_)))
    );
    assert_eq!(
        pages.len() + take_all(memory, Request::FRAME).len(),
        8192 - 100
    );
}

#[test]
fn no_request_fails_or_gets_a_frame_that_is_out() {
    let memory = machine_on(Threads, &[ram(0..16_384)], |it| it.cpus(2));
    let (out, done) = (Mutex::new(Vec::<FrameRange>::new()), AtomicBool::new(false));
    let tell = |ranges: &[FrameRange]| {
        *out.lock().unwrap() = ranges.to_vec();
        std::thread::yield_now();
        out.lock().unwrap().clear();
        true
    };
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(SeqCst) {
                if memory.report_free(&mut room(), tell) == 0 {
                    std::thread::yield_now();
                }
            }
        });
        let requests = [
            HUGE,
            Request::frames(64),
            Request::contiguous(16_384),
            HUGE.urgency(Urgency::High),
        ];
        let sound = requests.into_iter().cycle().take(200).all(|request| {
            let is_out = |first| out.lock().unwrap().iter().any(|it| it.contains(first));
            let take = |_| memory.alloc(request).ok().filter(|&first| !is_out(first));
            let all: Option<Vec<_>> = (0..16_384 / request.count()).map(take).collect();
            let sound = all.map(|all| free_all(memory, all)).is_some();
            std::thread::yield_now();
            sound
        });
        done.store(true, SeqCst);
        assert!(sound);
    });
    assert_holds(memory, 0);
}

#[test]
fn a_pageblock_counts_as_reported_only_while_nobody_has_had_it() {
    for seed in 0..12 {
        let rng = &mut Rng::with_seed(seed);
        let top = order([9, 10, 13, 18][seed as usize % 4]);
        let regions = [ram(0..20_000), ram(250_000..290_000)];
        let memory = machine(&regions, |it| it.top_order(top).cache_batch(1));
        let (mut held, mut discarded) = (Vec::new(), BTreeSet::new());
        for _ in 0..1500 {
            match rng.usize(..9) {
                0 => {
                    _ = memory.report_free(&mut room()[..rng.usize(..16)], |ranges| {
                        discarded.extend(ranges.iter().flat_map(|&it| pageblocks_of(it)));
                        true
                    });
                }
                1..5 => {
                    let count = [1, 512, 1024, rng.usize(1..3000)][rng.usize(..4)];
                    let kind = [MigrateType::Movable, MigrateType::Unmovable][rng.usize(..2)];
                    if let Ok(first) = memory.alloc(Request::contiguous(count).migrate_type(kind)) {
                        pageblocks_of(FrameRange::new(first, count))
                            .for_each(|it| _ = discarded.remove(&it));
                        held.push(first);
                    }
                }
                _ if held.is_empty() => {}
                _ => free_all(memory, [held.swap_remove(rng.usize(..held.len()))]),
            }
            assert_eq!(
                memory.reported_frames(),
                discarded.len() * 512,
                "seed {seed}"
            );
        }
        assert_eq!(memory.check(), Ok(()));
        free_all(memory, held);
        assert!(report_all(memory).is_disjoint(&discarded));
        assert_eq!(memory.reported_frames(), (39 + 77) * 512);
    }
}
