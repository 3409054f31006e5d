//! Reusable memory, which is lent to movable requests until a driver claims it.

use std::ops::Range;

use fastrand::Rng;
use pagemate::{Error, Frame, FrameRange, MemoryMap, Mover, NodeSet, PageSize, Region};
use pagemate::{Request, Reserves, ZoneKind, ZoneLimits};

use crate::host::{Call, Holdings, Script};
use crate::rig::*;

const LENT: Range<usize> = 5000..7300;
const ALL_OF_IT: Request = Request::contiguous(2300);

fn reusable(frames: Range<usize>) -> Region {
    Region::reusable(frames.start as u64 * PAGE..frames.end as u64 * PAGE)
}

fn lending() -> Machine {
    machine(&[reusable(LENT), ram(0..16_384)], |it| it.cpus(2))
}

fn lent(pages: &[Frame]) -> usize {
    pages
        .iter()
        .filter(|it| LENT.contains(&it.number()))
        .count()
}

fn refuse(_: FrameRange, _: Frame) -> bool {
    false
}

#[test]
fn only_ram_that_is_not_reserved_is_reusable_and_it_holds_no_metadata() {
    let bad_page = Region::reserved(20 * PAGE..21 * PAGE);
    let regions = [reusable(90..200), ram(0..100), bad_page, reusable(0..50)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let runs = map
        .runs_with_reusable()
        .map(|run| (run.frames.numbers(), run.reusable));
    let expected = [
        (0..20, true),
        (21..50, true),
        (50..90, false),
        (90..100, true),
    ];
    assert_eq!(runs.collect::<Vec<_>>(), expected);
    assert_eq!(
        (map.usable_frames(), map.carve(1).unwrap().0),
        (40, frames(50..51))
    );
}

#[test]
fn only_movable_requests_get_it_even_after_a_claim_is_freed() {
    let memory = lending();
    for request in [
        ALL_OF_IT,
        Request::FRAME,
        Request::frames(4),
        Request::frames(64),
        HUGE,
    ] {
        let movable = take_all(memory, MOVABLE);
        assert_eq!((movable.len(), lent(&movable)), (16_384, LENT.len()));
        free_all(memory, movable);
        free_all(memory, [memory.claim_reusable(request, &refuse).unwrap()]);
        for request in [request, Request::FRAME.highest_zone(ZoneKind::Movable)] {
            let pinned = take_all(memory, request);
            assert_eq!(lent(&pinned), 0);
            free_all(memory, pinned);
        }
        assert!(memory.alloc(Request::FRAME.at(Frame::new(6000))).is_err());
        assert_holds(memory, 0);
    }
}

#[test]
fn a_claim_moves_the_occupants_out_of_a_nearly_full_machine() {
    let memory = lending();
    let mut pages = take_all(memory, MOVABLE);
    Rng::with_seed(3).shuffle(&mut pages);
    free_all(memory, pages.drain(..LENT.len() - 1));
    let held = Holdings::of(pages);
    assert_eq!(memory.claim_reusable(ALL_OF_IT, held), Err(EXHAUSTED));
    assert_holds(memory, held.all().len());
    held.give_up(memory, 1);
    assert_eq!(
        memory.claim_reusable(ALL_OF_IT, held),
        Ok(Frame::new(LENT.start))
    );
    assert_eq!(lent(&held.all()), 0);
    assert_eq!(memory.claim_reusable(Request::FRAME, held), Err(EXHAUSTED));
    assert_holds(memory, 16_384);
}

#[test]
fn a_claim_reclaims_for_its_targets() {
    let memory = lending();
    let held = Holdings::of(take_all(memory, MOVABLE));
    Script::install(memory, move |call| match call {
        Call::Reclaim(shortage) => held.give_up(memory, shortage.frames),
        _ => 0,
    });
    assert_eq!(
        memory.claim_reusable(ALL_OF_IT, held),
        Ok(Frame::new(LENT.start))
    );
    assert_holds(memory, held.all().len() + LENT.len());
}

#[test]
fn a_claim_goes_round_other_claims_and_owners_who_refuse() {
    let memory = lending();
    let held = Holdings::of(take(memory, MOVABLE, 4000));
    let stubborn = Frame::new(5500);
    let mover = |from: FrameRange, to| from.start() != stubborn && held.move_frames(from, to);
    let claim = |request| memory.claim_reusable(request, &mover).map(Frame::number);
    assert_eq!(claim(NO_WAIT), Err(EXHAUSTED));
    assert_eq!(claim(ALL_OF_IT), Err(Error::Immovable(stubborn)));
    assert_eq!(claim(HUGE), Ok(5632));
    assert_eq!(claim(Request::contiguous(1100)), Ok(6144));
    assert_eq!(
        claim(Request::contiguous(501)),
        Err(Error::Immovable(stubborn))
    );
    assert_eq!(claim(Request::contiguous(7).at(Frame::new(5100))), Ok(5100));
    assert!(matches!(
        claim(Request::FRAME.within(frames(0..5000))),
        Err(Error::BadSetting(_))
    ));
    assert_holds(memory, 4000 + 512 + 1100 + 7);
}

#[test]
fn it_may_lie_in_any_zone_of_any_node_and_go_offline() {
    let regions = [
        ram(0..40_000),
        ram_on(1, 1 << 20..1_100_000),
        reusable(100..300),
        reusable(20_000..30_000),
        reusable(1_090_000..1_100_000),
    ];
    let memory = machine(&regions, |it| {
        it.zones(ZoneLimits::LINUX).reserves(Reserves::LINUX)
    });
    let lenders = memory.zones().filter(|it| it.kind == ZoneKind::Movable);
    let sizes: Vec<_> = lenders.map(|it| (it.managed, it.present)).collect();
    assert_eq!(sizes, [(10_200, 10_200), (10_000, 10_000)]);
    let held = Holdings::of(take(memory, MOVABLE, 20_000));
    let claim = |request| memory.claim_reusable(request, held).map(Frame::number);
    let all = Request::contiguous(10_000);
    assert_eq!(claim(all.bind(NodeSet::only(node(1)))), Ok(1_090_000));
    assert!(claim(all.highest_zone(ZoneKind::Dma)).is_err());
    assert_eq!(
        claim(Request::contiguous(200).highest_zone(ZoneKind::Dma)),
        Ok(100)
    );
    memory.offline(frames(19_000..31_000), held).unwrap();
    assert!(claim(all).is_err());
    memory.online(frames(19_000..31_000)).unwrap();
    assert_eq!(claim(all), Ok(20_000));
    assert_holds(memory, 40_200);
}
