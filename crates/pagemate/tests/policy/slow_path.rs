//! What happens when memory is short.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagemate::{Cause, MigrateType, Request, Urgency, ZoneKind};

use crate::host::{Call, Holdings, Script};
use crate::rig::*;

/// Hooks that free as much as they are asked for, out of `count` pages.
fn with_spare_pages(memory: Machine, count: usize) -> &'static Script {
    let spare = Holdings::of(take(memory, Request::FRAME, count));
    Script::install(memory, move |call| match call {
        Call::Reclaim(shortage) => spare.give_up(memory, shortage.frames),
        _ => 0,
    })
}

#[test]
fn the_background_is_woken_at_low_and_works_until_high() {
    let memory = with_min(4096, 400);
    let script = with_spare_pages(memory, 4096 - 501);
    memory.alloc(Request::FRAME).unwrap();
    assert_eq!(script.calls(), []);
    take(memory, Request::FRAME, 50);
    assert_eq!(script.calls(), [Call::Wake(node(0))]);

    while memory.background_step(node(0)) {}
    let [Call::Reclaim(shortage)] = script.calls()[..] else {
        panic!("one call would have done");
    };
    assert_eq!(
        (shortage.cause, shortage.zone),
        (Cause::Background, ZoneKind::Normal)
    );
    assert_eq!(memory.free_frames(), 600);
    assert!(!memory.background_step(node(0)) && !memory.background_step(node(9)));

    take(memory, Request::FRAME, 101);
    assert_eq!(script.calls(), [Call::Wake(node(0))]);
    assert_eq!(vmstat(memory, "pageoutrun"), 2);
}

#[test]
fn a_step_that_got_only_some_asks_for_another() {
    let memory = with_min(4096, 400);
    let spare = Holdings::of(take_all(memory, Request::FRAME));
    Script::install(memory, move |_| spare.give_up(memory, 50));
    let steps = (1..100).find(|_| !memory.background_step(node(0)));
    assert_eq!((steps, memory.free_frames()), (Some(4), 600));
}

#[test]
fn a_request_at_min_reclaims_directly() {
    let memory = with_min(4096, 400);
    let script = with_spare_pages(memory, 4096 - 400);
    memory.alloc(Request::FRAME).unwrap();
    let [Call::Wake(_), Call::Reclaim(shortage)] = script.calls()[..] else {
        panic!("one round would have done");
    };
    assert_eq!((shortage.cause, shortage.frames), (Cause::Direct, 32));
    assert_eq!(
        (memory.free_frames(), vmstat(memory, "allocstall_normal")),
        (431, 1)
    );
}

#[test]
fn a_caller_that_cannot_block_only_wakes() {
    for urgency in [
        Urgency::NoWait,
        Urgency::Atomic,
        Urgency::OomVictim,
        Urgency::Reclaimer,
    ] {
        let memory = with_min(2048, 100);
        checkerboard(memory);
        let script = Script::install(memory, |_| 1);
        let request = |count| Request::frames(count).urgency(urgency);
        assert!(memory.alloc(request(1024)).is_err());
        assert!(
            memory
                .alloc(request(2).at(pagemate::Frame::new(1024)))
                .is_err()
        );
        take_all(memory, request(1));
        assert_eq!(script.calls(), [Call::Wake(node(0))], "{urgency:?}");
    }
}

#[test]
fn the_last_word_sees_the_request_and_can_save_it() {
    let memory = plain(64);
    let task = Holdings::of(take_all(memory, Request::FRAME));
    let script = Script::install(memory, move |call| match call {
        Call::OutOfMemory(_) => task.give_up(memory, 64),
        _ => 0,
    });
    let request = Request::frames(64).migrate_type(MigrateType::Reclaimable);
    assert!(memory.alloc(request).is_ok());
    let calls = script.calls();
    assert!(matches!(calls[..], [Call::Wake(_), Call::Reclaim(_), _]));
    assert_eq!(
        (calls[2], vmstat(memory, "oom_kill")),
        (Call::OutOfMemory(request), 1)
    );
}

#[test]
fn the_last_word_can_add_memory() {
    let memory = plain(64);
    Script::install(memory, move |call| {
        let more = frames(4096..4160);
        let add = || memory.add_range(more, lend(memory.metadata_bytes_to_add(more)));
        (matches!(call, Call::OutOfMemory(_)) && add().is_ok()).into()
    });
    assert_eq!(take_all(memory, Request::FRAME).len(), 128);
}

#[test]
fn the_error_says_why() {
    let memory = with_min(1024, 100);
    checkerboard(memory);
    assert_eq!(memory.alloc(Request::frames(1000)), Err(EXHAUSTED));
    assert_eq!(memory.alloc(Request::frames(256)), Err(FRAGMENTED));
    assert_eq!(memory.alloc(Request::frames(500)), Err(WATERMARK));
}

#[test]
fn hooks_that_refuse_are_asked_once() {
    let memory = plain(64);
    take_all(memory, Request::FRAME);
    let script = Script::install(memory, |_| 0);
    assert_eq!(memory.alloc(Request::FRAME), Err(EXHAUSTED));
    assert!(matches!(
        script.calls()[..],
        [Call::Wake(_), Call::Reclaim(_), Call::OutOfMemory(_)]
    ));
}

#[test]
fn hooks_that_claim_progress_and_make_none_end_in_an_error() {
    let memory = with_min(1024, 100);
    take_all(memory, Request::FRAME);
    let script = Script::install(memory, |_| usize::MAX);
    assert_eq!(memory.alloc(Request::FRAME), Err(WATERMARK));
    // One wake, five rounds of reclaim, and four last words between them.
    assert_eq!(script.calls().len(), 1 + 5 + 4);
    assert!(!memory.background_step(node(0)));
    assert_holds(memory, 924);
}

#[test]
fn a_mover_that_refuses_beside_such_hooks_ends_in_an_error_too() {
    let memory = plain(16_384);
    let held = checkerboard(memory);
    let script = Script::install(memory, |call| match call {
        Call::Move(..) => 0,
        _ => usize::MAX,
    });
    assert_eq!(memory.alloc(HUGE), Err(FRAGMENTED));
    let calls = script.calls().len();
    // Five full compactions ask twice in each of 32 pageblocks.
    assert!((5 * 64..5 * 80).contains(&calls), "{calls} calls");
    assert_holds(memory, held.len());
}

#[test]
fn every_hook_may_allocate_and_free_and_none_nests() {
    let memory = with_min(2048, 100);
    let held = Holdings::of(checkerboard(memory));
    let depth = leak(AtomicUsize::new(0));
    let script = Script::install(memory, move |call| {
        let nested = depth.fetch_add(1, Relaxed) > 0;
        assert!(
            !nested || matches!(call, Call::Wake(_)),
            "{call:?} inside a hook"
        );
        free_all(memory, take(memory, Request::FRAME, 10));
        assert!(memory.alloc(Request::frames(1024)).is_err());
        assert_eq!(memory.check(), Ok(()));
        depth.fetch_sub(1, Relaxed);
        match call {
            Call::Move(from, to) => pagemate::Mover::move_frames(held, from, to).into(),
            _ => 0,
        }
    });
    let huge = memory.alloc(HUGE).unwrap();
    // At min, what the hooks allocate can only come from the reserves.
    let rest = take_all(memory, Request::FRAME);
    assert_eq!(memory.free_frames(), 100);
    memory.background_step(node(0));

    let kinds = script
        .calls()
        .iter()
        .map(std::mem::discriminant)
        .collect::<std::collections::HashSet<_>>();
    assert_eq!(kinds.len(), 4);
    free_all(memory, [rest, held.all(), vec![huge]].concat());
    assert_holds(memory, 0);
}

#[test]
fn a_task_that_finds_no_room_in_the_hooks_is_served_as_if_it_could_not_block() {
    for (room, reclaims) in [(1, 1), (2, 2)] {
        let memory = machine(&[ram(0..64)], |it| it.cpus(2).tasks_in_hooks(room));
        take_all(memory, Request::FRAME);
        let first = leak(AtomicUsize::new(1));
        let script = Script::install(memory, move |call| {
            if matches!(call, Call::Reclaim(_)) && first.swap(0, Relaxed) == 1 {
                switch_to(1);
                assert_eq!(memory.alloc(Request::FRAME), Err(EXHAUSTED));
                switch_to(0);
            }
            0
        });
        assert_eq!(memory.alloc(Request::FRAME), Err(EXHAUSTED));
        let calls = script.calls().into_iter();
        assert_eq!(
            calls
                .filter(|call| matches!(call, Call::Reclaim(_)))
                .count(),
            reclaims
        );
    }
}
