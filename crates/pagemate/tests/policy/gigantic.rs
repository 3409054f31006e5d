//! Gigantic blocks: where pinned frames go, and how such a block is made.

use std::collections::BTreeSet;

use fastrand::Rng;
use pagemate::{Frame, FrameRange, MigrateType, NodeSet, Order, Region, Request};
use pagemate::{Reserves, ZoneLimits};

use crate::host::{Call, Holdings};
use crate::rig::*;

const GIB: usize = Order::GIGANTIC.frames();
const G: u64 = GIB as u64;
const MOVABLE_HUGE: Request = HUGE.migrate_type(MigrateType::Movable);
const RECLAIMABLE: Request = Request::FRAME.migrate_type(MigrateType::Reclaimable);
const GIGANTIC: Request = Request::contiguous(GIB).aligned_to(Order::GIGANTIC);

fn blocks_of<'f>(frames: impl IntoIterator<Item = &'f Frame>) -> Vec<usize> {
    let blocks: BTreeSet<_> = frames.into_iter().map(|it| it.number() / GIB).collect();
    blocks.into_iter().collect()
}

/// The gigantic pages that are to be had without a move.
fn free_blocks(memory: Machine) -> usize {
    let pages = take_all(memory, GIGANTIC.migrate_type(MigrateType::Movable));
    free_all(memory, pages.iter().copied());
    pages.len()
}

/// Sixteen rounds of movable huge pages and pinned frames. Returns both.
fn rounds(memory: Machine, huge_pages: usize) -> [Vec<Frame>; 2] {
    let (mut movable, mut pinned) = (Vec::new(), Vec::new());
    for round in 0..16 {
        movable.extend(take(memory, MOVABLE_HUGE, huge_pages));
        for index in 0..1024 {
            switch_to((round * 1024 + index) % memory.cpus());
            pinned.extend(take(memory, [Request::FRAME, RECLAIMABLE][index / 768], 1));
        }
    }
    [movable, pinned]
}

#[test]
fn pinned_frames_stay_in_one_block_among_huge_pages() {
    for (cpus, top) in [(1, 10), (4, 9), (64, 18), (1024, 10)] {
        let memory = machine(&[ram(0..8 * G)], |it| it.cpus(cpus).top_order(order(top)));
        let [movable, pinned] = rounds(memory, 250);
        assert_eq!(blocks_of(&pinned), [0], "{cpus} CPUs, order {top}");
        assert!(pinned.iter().all(|frame| frame.number() >= 4096));
        free_all(memory, movable);
        assert_holds(memory, pinned.len());
        assert_eq!(free_blocks(memory), 7);
    }
}

#[test]
fn the_home_is_the_largest_block_that_can_never_be_whole() {
    let bad_page = Region::reserved((6 * G + 77) * PAGE..(6 * G + 78) * PAGE);
    let machines: [(&[Region], usize); 4] = [
        (&[ram(4 * G..8 * G)], 4),
        (&[ram(4 * G..8 * G + G / 2)], 8),
        (&[ram(4 * G - 700..8 * G + G / 2), bad_page], 6),
        (
            &[ram(G / 2..G), ram(2 * G..5 * G), ram(900 * G..901 * G - 1)],
            900,
        ),
    ];
    for (regions, home) in machines {
        let memory = machine(regions, |it| it.cpus(4).reserves(Reserves::LINUX));
        let [movable, pinned] = rounds(memory, 80);
        assert_eq!(blocks_of(&pinned), [home]);
        assert!(!blocks_of(&movable).contains(&home));
        let runs = [3, 700, 5000].map(|count| memory.alloc(Request::contiguous(count)).unwrap());
        assert_eq!(blocks_of(&runs), [home]);
        assert_eq!(memory.check(), Ok(()));
    }
}

#[test]
fn each_zone_of_each_node_has_a_home() {
    let regions = [
        ram(256..3 * G),
        ram(4 * G..7 * G),
        ram_on(1, 7 * G..10 * G + 9000),
    ];
    let memory = machine(&regions, |it| it.zones(ZoneLimits::LINUX));
    let requests = [
        Request::FRAME.highest_zone(pagemate::ZoneKind::Dma32),
        Request::FRAME,
        Request::FRAME.bind(NodeSet::only(node(1))),
    ];
    for (request, home) in requests.into_iter().zip([0, 4, 10]) {
        let movable = take(memory, request.migrate_type(MigrateType::Movable), 3000);
        assert_eq!(blocks_of(&take(memory, request, 3000)), [home]);
        assert!(!blocks_of(&movable).contains(&home));
    }
}

#[test]
fn a_full_home_overflows_into_blocks_that_are_pinned_already() {
    let memory = plain(8 * G);
    for block in [3, 6] {
        take(
            memory,
            Request::FRAME.at(Frame::new(block * GIB + 99_999)),
            1,
        );
    }
    let movable = take(memory, MOVABLE_HUGE, 4 * 512);
    assert_eq!(blocks_of(&movable).len(), 4);
    assert!(blocks_of(&movable).iter().all(|it| ![0, 3, 6].contains(it)));
    free_all(memory, movable);
    assert_eq!(blocks_of(&take(memory, HUGE, 504)), [0]);
    assert_eq!(blocks_of(&take(memory, HUGE, 2 * 511)), [3, 6]);
    assert_eq!(blocks_of(&take(memory, HUGE, 512)).len(), 1);
    assert_eq!(memory.check(), Ok(()));
}

#[test]
fn blocks_that_were_pinned_once_are_open_again() {
    for (seed, request) in [HUGE, Request::order(order(7))].into_iter().enumerate() {
        let (memory, per_block) = (plain(16 * G), GIB / request.count());
        let mut all = take_all(memory, request);
        Rng::with_seed(seed as u64).shuffle(&mut all);
        let last = all.iter().position(|it| it.number() / GIB == 9).unwrap();
        all.swap_remove(last);
        free_all(memory, all);
        assert_eq!(blocks_of(&take(memory, request, per_block * 3 / 2)), [0, 9]);
        assert_eq!(blocks_of(&take(memory, request, per_block)).len(), 2);
        assert_eq!(free_blocks(memory), 13);
        assert_eq!(memory.check(), Ok(()));
    }
}

#[test]
fn a_nearly_full_machine_steals_in_its_home() {
    let memory = plain(4 * G);
    let mut pages = take_all(
        memory,
        Request::order(order(3)).migrate_type(MigrateType::Movable),
    );
    Rng::with_seed(1).shuffle(&mut pages);
    free_all(memory, pages.drain(..pages.len() / 50));
    assert_eq!(blocks_of(&take(memory, Request::FRAME, 2000)), [0]);
    assert_eq!(memory.check(), Ok(()));
}

#[test]
fn the_home_follows_hotplug() {
    let memory = machine(&[], |it| it.cache_batch(1));
    for range in [8 * GIB..10 * GIB, 2 * GIB + 5..5 * GIB].map(FrameRange::from) {
        let metadata = lend(memory.metadata_bytes_to_add(range));
        memory.add_range(range, metadata).unwrap();
    }
    let pinned = take(memory, HUGE, 600);
    assert_eq!(blocks_of(&pinned), [2, 8]);
    free_all(memory, pinned);
    let home = frames(8 * GIB..9 * GIB);
    memory.offline(home, &|_, _| false).unwrap();
    assert_eq!(blocks_of(&take(memory, HUGE, 100)), [2]);
    memory.online(home).unwrap();
    assert_eq!(blocks_of(&take(memory, HUGE, 100)), [2]);
    assert_eq!(free_blocks(memory), 4);
    assert_eq!(memory.check(), Ok(()));
}

#[test]
fn a_terabyte_keeps_all_but_its_home() {
    let memory = machine(&[ram(0..1024 * G)], |it| it.cpus(256));
    let [_, pinned] = rounds(memory, 30_000);
    assert_eq!(blocks_of(&pinned), [0]);
}

/// Six blocks, in which one of every `every` movable blocks of 64 frames is left.
fn scattered(every: usize, top: u32) -> (Machine, &'static Holdings) {
    let memory = machine(&[ram(0..6 * G)], |it| it.top_order(order(top)));
    take(memory, Request::FRAME, 100);
    let request = Request::order(order(6)).migrate_type(MigrateType::Movable);
    let mut pages = take_all(memory, request);
    let goes = |it: &mut Frame| it.number() < 4096 || !(it.number() / 64).is_multiple_of(every);
    free_all(memory, pages.extract_if(.., goes));
    assert_eq!(free_blocks(memory), 0);
    (memory, Holdings::of(pages))
}

#[test]
fn compact_frees_as_many_blocks_as_there_is_room_for() {
    for (every, blocks) in [(4, 4), (64, 5), (8, 5)] {
        let (memory, held) = scattered(every, 10);
        let live = held.all().len() * 64;
        assert!(memory.compact(held) <= 2 * live);
        assert_eq!(free_blocks(memory), blocks, "one in {every}");
        assert!(held.all().iter().all(|frame| frame.number() >= 4096));
        assert_holds(memory, 100 + live);
        assert_eq!(memory.compact(held), 0);
        assert_eq!(blocks_of(&take(memory, Request::FRAME, 50_000)), [0]);
    }
}

#[test]
fn compact_goes_round_an_owner_who_refuses() {
    use pagemate::Mover;
    let (memory, held) = scattered(4, 10);
    let stubborn = Frame::new(GIB + 4096);
    memory.compact(&|from: FrameRange, to| from.start() != stubborn && held.move_frames(from, to));
    assert_eq!(free_blocks(memory), 4);
    assert_holds(memory, 100 + held.all().len() * 64);
}

#[test]
fn a_request_with_a_mover_empties_one_block() {
    for (top, request) in [(18, Request::order(Order::GIGANTIC)), (10, GIGANTIC)] {
        let (memory, held) = scattered(4, top);
        assert_eq!(memory.alloc(request), Err(FRAGMENTED));
        let script = held.install(memory);
        assert_eq!(memory.alloc(request).unwrap().number() % GIB, 0);
        let moves = script.calls().into_iter();
        assert_eq!(
            moves.filter(|it| matches!(it, Call::Move(..))).count(),
            1024
        );
        assert_eq!(take_all(memory, request).len(), 3);
        assert_holds(memory, 100 + held.all().len() * 64 + 4 * GIB);
    }
}

#[test]
fn random_work_across_blocks_keeps_the_invariants() {
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let regions = [
            ram(rng.u64(..2) * 300..3 * G + rng.u64(..G)),
            ram(5 * G..7 * G),
        ];
        let top = order([10, 18, 13][seed as usize % 3]);
        let memory = machine(&regions, |it| it.cpus(2).top_order(top));
        let (mut held, mut live) = (Vec::new(), 0);
        for step in 0..8000 {
            switch_to(rng.usize(..2));
            if rng.usize(..10) < [8, 2][step / 2000 % 2] {
                let count = [1, 512, 1024, rng.usize(1..6000)][rng.usize(..4)];
                let mut request = Request::contiguous(count);
                if rng.usize(..8) == 0 {
                    request = request.at(Frame::new(rng.usize(..7 * GIB)));
                } else if count.is_power_of_two() {
                    request = Request::frames(count);
                }
                let types = [MigrateType::Movable, MigrateType::Unmovable];
                if let Ok(first) = memory.alloc(request.migrate_type(types[rng.usize(..2)])) {
                    held.push(first);
                    live += count;
                }
            } else if !held.is_empty() {
                live -= memory
                    .free(held.swap_remove(rng.usize(..held.len())))
                    .unwrap();
            }
            if step % 1000 == 999 {
                assert_holds(memory, live);
            }
        }
    }
}
