//! Making large blocks by moving pages.

use pagemate::{Error, Frame, FrameRange, MigrateType, Mover, Request, Reserves, Urgency};

use crate::host::{Call, Holdings, Script};
use crate::rig::*;

/// 64 MiB of movable pages with every other one freed.
fn fragmented(reserves: Reserves) -> (Machine, &'static Holdings) {
    let memory = machine(&[ram(0..16_384)], |it| it.reserves(reserves));
    (memory, Holdings::of(checkerboard(memory)))
}

#[test]
fn a_huge_page_costs_at_most_256_moves() {
    for reserves in [Reserves::NONE, Reserves::LINUX] {
        let (memory, held) = fragmented(reserves);
        held.install(memory);
        let huge = FrameRange::new(memory.alloc(HUGE).unwrap(), 512);
        assert!((1..=256).contains(&memory.stats().moved));
        assert!(!held.all().into_iter().any(|page| huge.contains(page)));
        assert_eq!(
            ["compact_stall", "compact_success"].map(|it| vmstat(memory, it)),
            [1, 1]
        );
        assert_holds(memory, held.all().len() + 512);
    }
}

#[test]
fn a_full_compaction_leaves_room_for_every_huge_page_that_can_be() {
    for (reserves, most) in [(Reserves::NONE, 16), (Reserves::LINUX, 15)] {
        let (memory, held) = fragmented(reserves);
        let moved = memory.compact(held);
        assert!(moved <= 4096 + 256, "{moved} moves");
        assert_eq!(memory.compact(held), 0);
        let huge = take_all(memory, HUGE);
        assert_eq!(huge.len(), most);
        free_all(memory, [huge, held.all()].concat());
        assert_holds(memory, 0);
    }
}

#[test]
fn the_pageblock_with_the_fewest_pages_is_the_one_emptied() {
    let memory = plain(16_384);
    let mut pages = checkerboard(memory);
    let cheap = frames(20 * 512..21 * 512);
    free_all(
        memory,
        pages.extract_if(.., |it| cheap.contains(*it) && it.number() % 128 != 0),
    );
    Holdings::of(pages).install(memory);
    assert_eq!(
        (memory.alloc(HUGE), memory.stats().moved),
        (Ok(cheap.start()), 4)
    );
}

#[test]
fn compaction_goes_round_pinned_pages_and_owners_who_refuse() {
    let memory = plain(2048);
    let held = Holdings::of(checkerboard(memory));
    for pinned in [1, 513] {
        memory.alloc(Request::FRAME.at(Frame::new(pinned))).unwrap();
    }
    let stubborn = Frame::new(1536 + 100);
    Script::install(memory, move |call| match call {
        Call::Move(from, to) => (from.start() != stubborn && held.move_frames(from, to)).into(),
        _ => 0,
    });
    assert_eq!(memory.alloc(HUGE), Ok(Frame::new(1024)));
    assert_eq!(memory.alloc(HUGE), Err(EXHAUSTED));
    assert!(held.all().contains(&stubborn));
    assert_holds(memory, 1024 + 2 + 512);
}

#[test]
fn blocks_keep_their_size_and_alignment_when_they_move() {
    let memory = plain(4096);
    let sizes = [1, 8, 3, 32, 2, 5].into_iter().cycle();
    let request = |count| Request::frames(count).migrate_type(MigrateType::Movable);
    let mut blocks: Vec<_> = sizes
        .map_while(|it| memory.alloc(request(it)).ok())
        .collect();
    let mut rng = fastrand::Rng::with_seed(1);
    free_all(memory, blocks.extract_if(.., |_| rng.u8(..3) > 0));
    let (held, live) = (Holdings::of(blocks), 4096 - memory.free_frames());
    let moved = memory.compact(&|from: FrameRange, to: Frame| {
        assert!(!from.len().is_power_of_two() || to.number().is_multiple_of(from.len()));
        assert!(held.move_frames(from, to));
        true
    });
    assert!(moved > 0);
    assert_holds(memory, live);
    assert!(take_all(memory, HUGE).len() >= (4096 - live) / 512 - 1);
}

#[test]
fn failures_defer_compaction_for_longer_and_longer() {
    let (memory, _) = fragmented(Reserves::NONE);
    let script = Script::install(memory, |_| 0);
    let tried = (0..100).filter(|_| {
        assert_eq!(memory.alloc(HUGE.no_retry()), Err(FRAGMENTED));
        script
            .calls()
            .iter()
            .any(|call| matches!(call, Call::Move(..)))
    });
    assert_eq!(tried.collect::<Vec<_>>(), [0, 2, 6, 14, 30, 62]);
    assert_eq!(vmstat(memory, "compact_fail"), 6);
}

#[test]
fn the_background_makes_the_block_that_an_atomic_request_missed() {
    let (memory, held) = fragmented(Reserves::NONE);
    let (script, request) = (held.install(memory), HUGE.urgency(Urgency::Atomic));
    assert_eq!(memory.alloc(request), Err(FRAGMENTED));
    assert_eq!(script.calls(), [Call::Wake(node(0))]);
    while memory.background_step(node(0)) {}
    assert_eq!(
        ["pgmigrate_success", "compact_daemon_wake"].map(|it| vmstat(memory, it)),
        [256, 1]
    );
    assert!(memory.alloc(request).is_ok());
}

#[test]
fn the_background_reclaims_first_where_memory_is_lacking() {
    let memory = plain(4096);
    let mut pages = take_all(memory, MOVABLE);
    free_all(memory, pages.extract_if(.., |page| page.number() % 16 == 0));
    let script = Holdings::of(pages).install(memory);
    assert!(memory.alloc(HUGE.urgency(Urgency::NoWait)).is_err());
    memory.background_step(node(0));
    let [Call::Wake(_), Call::Reclaim(shortage)] = script.calls()[..] else {
        panic!("pages were moved in vain");
    };
    assert_eq!(shortage.frames, 1024 - 256);
}

#[test]
fn compaction_never_eats_what_is_kept_for_atomic_callers() {
    let memory = with_min(2048, 100);
    let held = Holdings::of(checkerboard(memory));
    Script::install(memory, move |call| {
        let Call::Move(from, to) = call else { return 0 };
        // Other CPUs take all that they may while the pages move.
        take_all(memory, MOVABLE.urgency(Urgency::NoWait));
        assert_eq!(memory.free_frames(), 100);
        held.move_frames(from, to).into()
    });
    assert!(memory.alloc(HUGE).is_err());
    assert!(memory.stats().moved > 0 && memory.free_frames() >= 100);
}

#[test]
fn a_range_longer_than_any_block_is_had_by_moving_its_occupants() {
    let (memory, held) = fragmented(Reserves::NONE);
    let request = Request::contiguous(3000);
    assert_eq!(memory.alloc(request), Err(FRAGMENTED));
    held.install(memory);
    let range = FrameRange::new(memory.alloc(request).unwrap(), 3000);
    assert_eq!(memory.stats().moved, 1500);
    assert!(!held.all().into_iter().any(|page| range.contains(page)));
    assert_eq!(memory.free(range.start()), Ok(3000));
    assert_holds(memory, 8192);
}

#[test]
fn a_fixed_range_is_emptied_or_the_page_in_the_way_is_named() {
    let (memory, held) = fragmented(Reserves::NONE);
    let at = |first| Request::contiguous(1000).at(Frame::new(first));
    assert_eq!(memory.alloc(at(101)), Err(Error::Occupied(Frame::new(102))));
    let pinned = memory.alloc(Request::FRAME.at(Frame::new(5555))).unwrap();
    held.install(memory);
    assert_eq!(memory.alloc(at(5000)), Err(Error::Immovable(pinned)));
    assert_eq!(memory.stats().moved, 0);
    assert_eq!(memory.alloc(at(101)), Ok(Frame::new(101)));
    assert_eq!(memory.stats().moved, 500);
    assert_holds(memory, 8192 + 1 + 1000);
}

#[test]
fn a_page_moves_to_another_node() {
    let memory = machine(&[ram_on(0, 0..512), ram_on(1, 512..520)], |it| it);
    let request = Request::frames(8).migrate_type(MigrateType::Movable);
    let [first, second] = [(); 2].map(|()| memory.alloc(request).unwrap());
    let pinned = memory.alloc(Request::FRAME).unwrap();
    let send = |page, to, agree| memory.move_to_node(page, node(to), &move |_, _| agree);

    assert_eq!(send(first, 1, false), Err(Error::Immovable(first)));
    assert_eq!(send(pinned, 1, true), Err(Error::Immovable(pinned)));
    assert_eq!(send(first, 2, true), Err(Error::NoSuchNode(node(2))));
    assert_eq!(send(first, 0, false), Ok(first));
    assert_eq!(send(first, 1, true), Ok(Frame::new(512)));
    assert_eq!(send(first, 1, true), Err(Error::DoubleFree(first)));
    assert_eq!(send(second, 1, true), Err(EXHAUSTED));
    assert_holds(memory, 17);
}
