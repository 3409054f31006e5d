//! A refused call changes nothing.
//!
//! Two machines get the same sound calls, and one of them gets refused ones too. Their reports must
//! stay alike, and so must each later answer, which shows what no report does: the order of lists.

use std::collections::HashSet;
use std::mem::{MaybeUninit, discriminant};

use fastrand::Rng;
use pagemate::page::Pages;
use pagemate::{Error, Frame, FrameRange, MigrateType, NodeSet, Region, Report, Request};
use pagemate::{Reserves, ZoneLimits};

use crate::rig::*;

const END: usize = 6000;
const HOLE: std::ops::Range<usize> = 2100..2900;

fn build(batch: usize) -> (Machine, &'static Pages<'static, Probed>) {
    let hole = Region::reserved(HOLE.start as u64 * PAGE..HOLE.end as u64 * PAGE);
    let regions = [ram(0..4200), ram_on(1, 4200..END as u64), hole];
    let memory = machine(&regions, |it| {
        let it = it.zones(ZoneLimits::NONE.dma_below(700 * PAGE));
        it.cpus(2).cache_batch(batch).reserves(Reserves::LINUX)
    });
    let pages = Pages::new(memory, lend(Pages::metadata_bytes(memory)));
    (memory, pages.unwrap())
}

fn state(memory: Machine) -> impl PartialEq + std::fmt::Debug {
    let mut stats = memory.stats();
    stats.failures = 0;
    let reports = [Report::Pagetypeinfo, Report::Zoneinfo].map(|it| text(memory, it));
    (stats, memory.zones().collect::<Vec<_>>(), reports)
}

/// Makes a call that is known to be wrong. `held` has the allocations, and whether each can move.
fn refuse(
    (memory, pages): (Machine, &'static Pages<'static, Probed>),
    held: &[(FrameRange, bool)],
    caches: bool,
    rng: &mut Rng,
) -> Option<Error> {
    let (one, movable) = rng.choice(held).copied()?;
    let (first, start, end) = (one.start(), one.start().number(), one.end().number());
    let never = |_, _| -> bool { panic!("a refused call has asked for a move") };
    let over_hole = frames(start.min(HOLE.start)..end.max(HOLE.start + 1));
    let around = frames(start.saturating_sub(rng.usize(..600))..end + rng.usize(..600));
    let beyond = frames(END + 4096..END + 8192);
    let lend = |bytes| -> &'static mut _ { vec![MaybeUninit::new(0); bytes].leak() };
    Some(match rng.u32(..20) {
        0 => memory.alloc(Request::frames(0)).unwrap_err(),
        1 => memory.alloc(Request::frames(4096)).unwrap_err(),
        2 => {
            (memory.alloc_bulk(MOVABLE.bind(NodeSet::only(node(5))), &mut [first; 9])).unwrap_err()
        }
        3 => memory
            .try_alloc(HUGE.at(Frame::new(start | 1)))
            .unwrap_err(),
        // A sound request that fails has drained the caches.
        4 if !caches => {
            (memory.alloc(Request::contiguous(around.len()).at(around.start()))).unwrap_err()
        }
        5 => memory.free(Frame::new(rng.usize(HOLE))).unwrap_err(),
        6 if one.len() > 1 => memory.free(Frame::new(end - 1)).unwrap_err(),
        7 if one.len() > 1 => memory.try_free(Frame::new(start + 1)).unwrap_err(),
        8 => memory.free_sized(frames(start..end + 1)).unwrap_err(),
        9 => memory.free_range(over_hole).unwrap_err(),
        10 => memory
            .add_range(frames(start..END + 900), lend(1 << 14))
            .unwrap_err(),
        11 => memory.add_range(beyond, lend(100)).unwrap_err(),
        12 => memory
            .add_range_on(node(2), beyond, lend(1 << 14))
            .unwrap_err(),
        13 => memory
            .add_range_on(node(1), HOLE.into(), lend(1 << 14))
            .unwrap_err(),
        14 => memory
            .online(frames(rng.usize(HOLE)..HOLE.end + 1))
            .unwrap_err(),
        15 => memory.online(frames(END..END + 2000)).unwrap_err(),
        16 => memory.offline(over_hole, &never).unwrap_err(),
        17 if !movable => memory.offline(around, &never).unwrap_err(),
        18 => memory.move_to_node(first, node(2), &never).unwrap_err(),
        19 => pages.add_range(beyond, lend(100)).unwrap_err(),
        _ => return None,
    })
}

#[test]
fn a_machine_that_has_refused_calls_is_like_one_that_got_none() {
    let mut errors = HashSet::new();
    for seed in 0..if cfg!(miri) { 1 } else { 12 } {
        let (rng, batch) = (&mut Rng::with_seed(seed), [1, 8][seed as usize % 2]);
        let (twins, mut held) = ([build(batch), build(batch)], Vec::new());
        let machines = twins.map(|(memory, _)| memory);
        for step in 0..if cfg!(miri) { 20 } else { 300 } {
            switch_to(rng.usize(..2));
            if held.is_empty() || rng.u32(..5) < 3 {
                let (count, movable) = (1 + (rng.usize(..700) >> rng.u32(..11)), rng.bool());
                let kind = [MigrateType::Unmovable, MigrateType::Movable][usize::from(movable)];
                let [ours, theirs] =
                    machines.map(|it| it.alloc(Request::frames(count).migrate_type(kind)));
                assert_eq!(ours, theirs, "seed {seed}, step {step}");
                held.extend(ours.map(|first| (FrameRange::new(first, count), movable)));
            } else {
                let (one, _) = held.swap_remove(rng.usize(..held.len()));
                assert_eq!(machines.map(|it| it.free(one.start())), [Ok(one.len()); 2]);
            }
            let error = refuse(twins[0], &held, batch > 1, rng);
            assert_eq!(
                state(machines[0]),
                state(machines[1]),
                "seed {seed}: {error:?}"
            );
            errors.extend(error.as_ref().map(discriminant));
        }
        assert_holds(machines[0], held.iter().map(|(one, _)| one.len()).sum());
    }
    assert!(
        cfg!(miri) || errors.len() >= 13,
        "{} kinds of error",
        errors.len()
    );
}
