//! When the slow path goes on and when it ends, and what a request can forbid it.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use pagemate::platform::Threads;
use pagemate::reclaim::{Content, Shrinker};
use pagemate::{Error, Frame, FrameRange, MigrateType, Mover, NodeId, NodeSet, Request};
use pagemate::{Hooks, Memory, Restriction, Urgency, ZoneKind, ZoneLimits};

use crate::host::{Call, Holdings, Owner, Script};
use crate::rig::*;

fn last_words(script: &Script) -> usize {
    let calls = script.calls();
    calls
        .iter()
        .filter(|it| matches!(it, Call::OutOfMemory(_)))
        .count()
}

#[test]
fn reclaim_goes_on_while_frames_come_back_on_any_node_whatever_the_hook_says() {
    let memory = machine(&[ram(0..6000), ram_on(1, 6000..6100)], |it| {
        it.cache_batch(4)
    });
    let held = Holdings::of(take_all(memory, Request::FRAME));
    let calls = AtomicUsize::new(0);
    let script = Script::install(memory, move |call| match call {
        // Only its first answer is true.
        Call::Reclaim(_) => held.give_up(memory, 1) * usize::from(calls.fetch_add(1, Relaxed) == 0),
        _ => 0,
    });
    let request = Request::FRAME.bind(NodeSet::only(node(1)));
    assert_eq!(
        (memory.alloc(request), last_words(script)),
        (Ok(Frame::new(6000)), 0)
    );
}

#[test]
fn frames_that_others_take_first_keep_a_request_waiting_but_not_for_ever() {
    for (thefts, served) in [(1000, true), (usize::MAX, false)] {
        let memory = plain(1024);
        let (held, calls) = (take_all(memory, Request::FRAME), AtomicUsize::new(0));
        Script::install(memory, move |call| {
            if matches!(call, Call::Reclaim(_)) {
                memory.free(held[0]).unwrap();
                if calls.fetch_add(1, Relaxed) < thefts {
                    memory.alloc(NO_WAIT).unwrap();
                }
            }
            matches!(call, Call::Reclaim(_)).into()
        });
        assert_eq!(memory.alloc(Request::FRAME).is_ok(), served);
    }
}

#[test]
fn the_out_of_memory_hook_is_asked_for_as_long_as_it_frees_frames() {
    let memory = plain(1024);
    let held = Holdings::of(take_all(memory, Request::FRAME));
    let script = Script::install(memory, move |call| match call {
        Call::OutOfMemory(_) => held.give_up(memory, 8),
        _ => 0,
    });
    assert_eq!(
        (memory.alloc(HUGE), last_words(script)),
        (Ok(Frame::new(0)), 64)
    );
}

#[test]
fn the_one_place_whose_owners_agree_is_found_though_compaction_is_put_off() {
    let memory = plain(16_384);
    let (held, agrees) = (
        Holdings::of(checkerboard(memory)),
        leak(AtomicBool::new(false)),
    );
    let script = Script::install(memory, move |call| match call {
        Call::Move(from, to) if from.start().number() / 512 == 3 && agrees.load(Relaxed) => {
            held.move_frames(from, to).into()
        }
        _ => 0,
    });
    (0..70).for_each(|_| assert_eq!(memory.alloc(HUGE.no_retry()), Err(FRAGMENTED)));
    assert_eq!(last_words(script), 0);
    agrees.store(true, Relaxed);
    assert_eq!(
        (memory.alloc(HUGE), last_words(script)),
        (Ok(Frame::new(1536)), 0)
    );
}

#[test]
fn the_cheapest_stretch_of_pageblocks_is_emptied_for_a_long_run() {
    let memory = plain(4096);
    let used = [400, 100, 300, 20, 30, 40, 1, 200]
        .into_iter()
        .zip((0..).step_by(512));
    let held = used.flat_map(|(count, first)| first..first + count);
    let held = held.map(|it| memory.alloc(MOVABLE.at(Frame::new(it))).unwrap());
    Holdings::of(held).install(memory);
    memory.alloc(Request::FRAME.at(Frame::new(3500))).unwrap();
    assert_eq!(
        memory.alloc(Request::contiguous(1500)),
        Ok(Frame::new(1536))
    );
    assert_eq!(memory.stats().moved, 90);
}

#[test]
fn a_task_that_would_fail_takes_what_another_has_isolated() {
    for with_hooks in [false, true] {
        let memory = machine(&[ram(0..1024)], |it| it.cpus(2).cache_batch(1));
        let (held, taken) = (Holdings::of(checkerboard(memory)), AtomicUsize::new(0));
        let script = with_hooks.then(|| Script::install(memory, |_| 0));
        let mover = |from, to| {
            if taken.load(Relaxed) == 0 {
                switch_to(1);
                taken.store(take(memory, MOVABLE, 500).len(), Relaxed);
                switch_to(0);
            }
            held.move_frames(from, to)
        };
        let result = memory.offline(frames(0..512), &mover);
        assert_eq!(result, Err(Error::Busy(Frame::new(0))));
        assert_eq!(script.map_or(0, last_words), 0);
        assert_holds(memory, 1012);
    }
}

#[test]
fn each_kind_of_move_compacts_to_get_its_target() {
    type Move<'m> = &'m dyn Fn(Machine, &dyn Mover) -> Option<Error>;
    let block = Request::frames(16).migrate_type(MigrateType::Movable);
    let first = Frame::new(2048);
    let moves: [Move; 3] = [
        &|memory, mover| memory.offline(FrameRange::new(first, 16), mover).err(),
        &|memory, mover| memory.move_to_node(first, node(0), mover).err(),
        &|memory, _| memory.alloc(Request::frames(16).at(first)).err(),
    ];
    for (index, call) in moves.into_iter().enumerate() {
        let memory = machine(&[ram(0..2048), ram_on(1, 2048..2064)], |it| it);
        memory.alloc(block.at(first)).unwrap();
        let held = Holdings::of(checkerboard(memory).into_iter().chain([first]));
        held.install(memory);
        assert_eq!(
            (call(memory, held), memory.stats().moved),
            (None, 24),
            "call {index}"
        );
    }
}

#[test]
fn background_work_remembers_each_missed_order_until_its_zone_has_a_block() {
    let limits = ZoneLimits::NONE.dma_below(4096 * PAGE);
    let memory = machine(&[ram(0..8192)], |it| it.zones(limits).cache_batch(1));
    let (held, agrees) = (
        Holdings::of(checkerboard(memory)),
        leak(AtomicBool::new(false)),
    );
    let high: Vec<_> = held
        .all()
        .into_iter()
        .filter(|it| it.number() >= 4096)
        .collect();
    free_all(memory, high);
    Script::install(memory, move |call| match call {
        Call::Move(from, to) if agrees.load(Relaxed) => held.move_frames(from, to).into(),
        _ => 0,
    });
    let request = HUGE.highest_zone(ZoneKind::Dma).urgency(Urgency::Atomic);
    assert_eq!(memory.alloc(request), Err(FRAGMENTED));
    assert!(!memory.background_step(node(0)));
    agrees.store(true, Relaxed);
    (0..3).for_each(|_| _ = memory.background_step(node(0)));
    assert!(memory.alloc(request).is_ok());
}

#[test]
fn one_try_reclaims_once_and_never_asks_for_a_last_word() {
    let memory = plain(1024);
    let held = Holdings::of(take_all(memory, Request::FRAME));
    let script = Script::install(memory, move |call| match call {
        Call::Reclaim(_) => held.give_up(memory, 1),
        _ => 1,
    });
    assert_eq!(
        memory.alloc(Request::frames(2).no_retry().no_io()),
        Err(EXHAUSTED)
    );
    let calls = script.calls();
    let [Call::Wake(_), Call::Reclaim(shortage)] = calls[..] else {
        panic!("{calls:?}");
    };
    assert_eq!(shortage.restriction, Restriction::NoIo);
}

/// A cache of frames that knows nothing of zones, and is safe under this restriction at most.
struct Hoard(Machine, Mutex<Vec<Frame>>, Restriction);

impl Shrinker for Hoard {
    fn count(&self, _: NodeId) -> usize {
        self.1.lock().unwrap().len()
    }

    fn scan(&self, _: NodeId, objects: usize) -> usize {
        let given = (0..objects).map_while(|_| self.1.lock().unwrap().pop());
        given.map(|frame| self.0.free(frame).unwrap()).sum()
    }

    fn safe_under(&self, restriction: Restriction) -> bool {
        restriction <= self.2
    }
}

#[test]
fn a_pager_or_shrinker_is_skipped_where_it_has_not_said_that_it_is_safe() {
    let memory = plain(1024);
    let owner = Owner::install(memory, Owner::willing);
    owner.add_all(0..1000, MOVABLE, Content::File);
    let hoard = leak(Hoard(
        memory,
        take(memory, NO_WAIT, 24).into(),
        Restriction::NoFs,
    ));
    owner.reclaimer().add_shrinker(hoard).unwrap();

    assert_eq!(memory.alloc(Request::FRAME.no_io()), Err(EXHAUSTED));
    assert_eq!(take_all(memory, Request::FRAME.no_fs()).len(), 24);
    assert!(
        owner
            .script
            .calls()
            .iter()
            .all(|it| matches!(it, Call::Wake(_)))
    );
    assert!(memory.alloc(Request::FRAME).is_ok());
}

#[test]
fn what_a_shrinker_frees_on_another_node_does_not_end_a_shortage() {
    let memory = machine(&[ram(0..256), ram_on(1, 256..20_000)], |it| it);
    let owner = Owner::install(memory, Owner::willing);
    let local = MOVABLE.bind(NodeSet::only(node(0)));
    owner.add_all(0..256, local, Content::File);
    let hoard = Hoard(memory, take_all(memory, NO_WAIT).into(), Restriction::None);
    owner.reclaimer().add_shrinker(leak(hoard)).unwrap();
    assert!(memory.alloc(local.no_retry()).is_ok());
}

/// Hooks that only move, for threads.
struct Moving(&'static Holdings, AtomicUsize);

impl Hooks<Threads> for Moving {
    fn mover(&self) -> Option<&dyn Mover> {
        Some(self.0)
    }

    fn out_of_memory(&self, _: &Memory<Threads>, _: &Request) -> bool {
        self.1.fetch_add(1, Relaxed);
        false
    }
}

#[test]
fn tasks_that_compact_at_once_are_all_served_while_their_blocks_fit() {
    for round in 0..if cfg!(miri) { 0 } else { 60 } {
        let memory = machine_on(Threads, &[ram(0..4096)], |it| it.cpus(4).cache_batch(8));
        let mut pages = take_all(memory, MOVABLE);
        free_all(memory, pages.extract_if(.., |page| page.number() % 2 == 1));
        let hooks = leak(Moving(Holdings::of(pages), AtomicUsize::new(0)));
        memory.set_hooks(hooks);
        let (size, done) = (512 >> (round % 4), AtomicBool::new(false));
        let served: usize = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Relaxed) {
                    memory.compact(hooks.0);
                }
            });
            let ask = || (0..512 / size).filter(|_| memory.alloc(Request::frames(size)).is_ok());
            let tasks = [(); 4].map(|()| scope.spawn(move || ask().count()));
            let served = tasks.map(|task| task.join().unwrap()).iter().sum();
            done.store(true, Relaxed);
            served
        });
        assert_eq!(
            (served * size, hooks.1.load(Relaxed)),
            (2048, 0),
            "round {round}"
        );
        assert_holds(memory, 4096);
    }
}
