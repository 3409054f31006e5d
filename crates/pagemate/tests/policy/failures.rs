//! A failure at every call to the host, one at a time.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagemate::reclaim::Content;
use pagemate::{Frame, MigrateType, Request, Reserves};

use crate::host::{Call, Owner};
use crate::rig::*;

const BLOCK: Request = Request::frames(32).migrate_type(MigrateType::Movable);

/// Goes through everything that calls the host, whose `n`th call fails if `fails(n)`. Returns the
/// calls, after making sure that nothing has leaked or stuck.
fn run(fails: impl Fn(usize) -> bool + Send + Sync + 'static) -> Vec<Call> {
    let regions = [ram_on(0, 0..1536), ram_on(1, 1536..2048)];
    let reserves = Reserves::NONE.min_free_kbytes(512);
    let memory = machine(&regions, |it| it.reserves(reserves).cache_batch(4));
    let count = AtomicUsize::new(0);
    let owner = Owner::install(memory, move |call| {
        free_all(memory, memory.alloc(Request::FRAME));
        match (fails(count.fetch_add(1, Relaxed)), call) {
            (true, Call::Access(_)) => 2,
            // Its failure is to promise memory and find none.
            (true, Call::OutOfMemory(_)) => 1,
            (true, _) => 0,
            (false, _) => Owner::willing(call),
        }
    });
    let reclaimer = owner.reclaimer();
    let settled = || {
        assert_eq!(reclaimer.check(), Ok(()));
        assert_holds(memory, owner.frames());
    };
    let mut tags = 0..;
    let mut fragment = || {
        for tag in tags.by_ref().take(64) {
            let content = [Content::File, Content::Anonymous][tag % 4 / 2];
            let _ = owner.add(tag, BLOCK, content);
        }
        while memory.background_step(node(0)) {}
        settled();
        let odd = |&tag: &usize| owner.get(tag).unwrap().frame().number() % 64 == 32;
        owner
            .tags()
            .into_iter()
            .filter(odd)
            .for_each(|tag| owner.discard(tag));
    };
    let attempt = |request| {
        free_all(memory, memory.alloc(request));
        settled();
    };

    fragment();
    attempt(HUGE);
    attempt(Request::contiguous(300).at(Frame::new(600)));
    if memory.offline(frames(0..512), reclaimer).is_ok() {
        settled();
        memory.online(frames(0..512)).unwrap();
    }
    fragment();
    if let Some(first) = owner
        .tags()
        .first()
        .map(|&tag| owner.get(tag).unwrap().frame())
    {
        let other = 1 - memory.locate(first).unwrap().0.index();
        let _ = memory.move_to_node(first, node(other), reclaimer);
    }
    memory.compact(reclaimer);
    attempt(Request::contiguous(2000));
    let calls = owner.script.calls();

    for tag in owner.tags() {
        assert!(owner.get(tag).unwrap().try_lock().is_some());
        owner.discard(tag);
    }
    assert_holds(memory, 0);
    // A task that still counted as inside a hook would get past min.
    assert_eq!(
        take_all(memory, Request::frames(32)).len(),
        (2048 - 128) / 32
    );
    calls
}

#[test]
fn nothing_leaks_or_sticks_whichever_call_fails() {
    let calls = run(|_| false);
    let kinds: std::collections::HashSet<_> = calls.iter().map(std::mem::discriminant).collect();
    assert_eq!(kinds.len(), 5, "the run leaves a kind of call out");
    for (failing, call) in calls.iter().enumerate() {
        // Shown only if the test fails.
        println!("call {failing}: {call:?}");
        run(move |call| call == failing);
        // An owner is asked twice before its refusal counts.
        run(move |call| (failing..failing + 2).contains(&call));
    }
}

#[test]
fn nothing_leaks_or_sticks_if_every_call_from_some_one_on_fails() {
    for first in (0..run(|_| false).len()).step_by(17) {
        println!("from call {first}");
        run(move |call| call >= first);
    }
}
