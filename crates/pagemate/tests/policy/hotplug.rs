//! Memory that comes and goes.

use std::cell::Cell;

use pagemate::{Error, Frame, FrameRange, MigrateType, Mover, Request, Reserves};
use pagemate::{ZoneKind, ZoneLimits};

use crate::host::{Call, Holdings, Script};
use crate::rig::*;

fn add(memory: Machine, to: usize, range: FrameRange) -> Result<(), Error> {
    memory.add_range_on(node(to), range, lend(memory.metadata_bytes_to_add(range)))
}

fn at(memory: Machine, request: Request, number: usize) -> Frame {
    memory.alloc(request.at(Frame::new(number))).unwrap()
}

#[test]
fn new_memory_joins_its_zone_and_node_and_the_watermarks_follow() {
    let limits = ZoneLimits::NONE.movable_from(1 << 32);
    let memory = machine(&[ram(0..4096)], |it| {
        it.nodes(2).zones(limits).reserves(Reserves::LINUX)
    });
    let marks = || {
        memory
            .zones()
            .map(|it| (it.node.index(), it.kind, it.min))
            .collect::<Vec<_>>()
    };
    assert_eq!(marks(), [(0, ZoneKind::Normal, 128)]);

    let module = frames((1 << 20) - 12_288..(1 << 20) + 4096);
    assert_eq!(add(memory, 1, module), Ok(()));
    let added = [(1, ZoneKind::Normal, 192), (1, ZoneKind::Movable, 32)];
    assert_eq!((marks()[0].2, &marks()[1..]), (64, &added[..]));
    let page = memory.alloc(MOVABLE.prefer(node(1))).unwrap();
    assert_eq!(memory.locate(page), Some((node(1), ZoneKind::Movable)));

    let held = Holdings::of([page]);
    assert_eq!(memory.offline(module, held), Ok(1));
    assert_eq!(marks(), [(0, ZoneKind::Normal, 128)]);
    assert!(held.all()[0].number() < 4096);
    assert_holds(memory, 1);
}

#[test]
fn a_bad_range_is_refused_and_changes_nothing() {
    let memory = machine(&[ram(0..600)], |it| it.nodes(2));
    let (agree, frame) = (&|_, _| true, Frame::new);
    assert_eq!(
        add(memory, 0, frames(599..700)),
        Err(Error::AlreadyManaged(frame(599)))
    );
    assert_eq!(
        add(memory, 1, frames(600..700)),
        Err(Error::ForeignPageblock(frame(600)))
    );
    assert_eq!(
        add(memory, 2, frames(1024..2048)),
        Err(Error::NoSuchNode(node(2)))
    );
    assert_eq!(add(memory, 0, frames(700..700)), Err(Error::ZeroSize));
    let short = memory.add_range(frames(1024..2048), lend(Ok(100)));
    assert!(matches!(short, Err(Error::MetadataTooSmall { .. })));
    assert_eq!(
        memory.online(frames(1000..2048)),
        Err(Error::NotManaged(frame(1024)))
    );
    assert_eq!(
        memory.online(frames(0..1)),
        Err(Error::AlreadyManaged(frame(0)))
    );
    assert_eq!(
        memory.offline(frames(0..601), agree),
        Err(Error::NotManaged(frame(600)))
    );
    assert_eq!(memory.offline(frames(5..5), agree), Err(Error::ZeroSize));
    assert_eq!(memory.managed_frames(), 600);
    assert_holds(memory, 0);
}

#[test]
fn offlined_frames_are_never_handed_out_until_they_are_back() {
    let memory = machine(&[ram(0..4096)], |it| it.cpus(2).cache_batch(16));
    let mut pages = checkerboard(memory);
    // Some frames of the range wait in another CPU's cache.
    switch_to(1);
    free_all(
        memory,
        pages.extract_if(.., |page| (1000..1020).contains(&page.number())),
    );
    switch_to(0);
    let (held, range) = (Holdings::of(pages), frames(700..1900));
    assert_eq!(memory.offline(range, held), Ok(590));
    let rest = take_all(memory, Request::FRAME);
    assert!(
        !rest
            .iter()
            .chain(&held.all())
            .any(|&page| range.contains(page))
    );
    assert_eq!(
        memory.free(range.start()),
        Err(Error::WildFree(range.start()))
    );
    assert_holds(memory, 4096 - 1200);

    assert_eq!(memory.online(range), Ok(()));
    free_all(memory, [rest, held.all()].concat());
    assert_eq!(take_all(memory, Request::frames(1024)).len(), 4);
}

#[test]
fn a_pinned_page_is_named_before_anything_moves() {
    for pins in [MigrateType::Unmovable, MigrateType::Reclaimable] {
        let memory = plain(4096);
        let held = Holdings::of([at(memory, MOVABLE, 1024)]);
        let pinned = at(memory, Request::frames(4).migrate_type(pins), 2040);
        assert_eq!(
            memory.offline(frames(1024..2048), held),
            Err(Error::Immovable(pinned))
        );
        assert_eq!(held.all(), [Frame::new(1024)]);
        assert_holds(memory, 5);
        assert_eq!(take_all(memory, Request::FRAME).len(), 4096 - 5);
    }
}

#[test]
fn a_refusal_undoes_the_isolation_and_names_the_page() {
    let memory = plain(4096);
    let pages = [1100, 1500, 2000].map(|number| at(memory, MOVABLE, number));
    let (held, range) = (Holdings::of(pages), frames(1024..2048));
    let result = memory.offline(range, &|from: FrameRange, to| {
        assert_eq!(pageblocks(memory)[4], 2);
        assert_eq!(memory.offline(range, held), Err(Error::Busy(range.start())));
        from.start() != pages[1] && held.move_frames(from, to)
    });
    assert_eq!(result, Err(Error::Immovable(pages[1])));
    let left: Vec<_> = held
        .all()
        .into_iter()
        .filter(|&it| range.contains(it))
        .collect();
    assert_eq!((left, memory.managed_frames()), (vec![pages[1]], 4096));
    assert_holds(memory, 3);
    assert_eq!(memory.offline(range, held), Ok(1));
}

#[test]
fn a_page_that_is_busy_for_a_while_is_come_back_to() {
    let memory = plain(4096);
    let pages = [1100, 1500].map(|number| at(memory, MOVABLE, number));
    let busy = Cell::new(true);
    let result = memory.offline(frames(1024..2048), &|from: FrameRange, _| {
        busy.set(busy.get() && from.start() == pages[0]);
        !busy.get()
    });
    assert_eq!(result, Ok(2));
}

#[test]
fn a_page_that_its_owner_frees_instead_is_out_of_the_way() {
    let memory = plain(4096);
    at(memory, MOVABLE, 1100);
    let drop_it = |from: FrameRange, _| memory.free(from.start()).is_err();
    assert_eq!(memory.offline(frames(1024..2048), &drop_it), Ok(0));
    assert_holds(memory, 0);
}

#[test]
fn pages_with_nowhere_to_go_fail_it_unless_reclaim_makes_room() {
    let memory = plain(2048);
    let (held, range) = (Holdings::of(take_all(memory, MOVABLE)), frames(1536..2048));
    assert_eq!(memory.offline(range, held), Err(EXHAUSTED));
    assert_holds(memory, 2048);
    Script::install(memory, move |call| match call {
        Call::Reclaim(shortage) => held.give_up(memory, shortage.frames),
        _ => 0,
    });
    assert_eq!(memory.offline(range, held), Ok(512));
    assert_holds(memory, 1536);
}

#[test]
fn the_reserve_moves_out_of_a_range_that_goes() {
    let memory = with_min(8192, 1024);
    for start in [0, 4096] {
        let half = frames(start..start + 4096);
        assert_eq!(memory.offline(half, &|_, _| false), Ok(0));
        assert_eq!(pageblocks(memory), [0, 6, 0, 2, 0]);
        assert_holds(memory, 0);
        memory.online(half).unwrap();
    }
}

#[test]
fn any_order_of_changes_keeps_every_frame_accounted_for() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let limits = ZoneLimits::NONE
            .dma_below(700 * PAGE)
            .movable_from(3000 * PAGE);
        let reserves = [Reserves::NONE, Reserves::LINUX][seed as usize % 2];
        let memory = machine(&[ram(0..4096)], |it| {
            it.zones(limits).reserves(reserves).cache_batch(8)
        });
        let live = leak(std::sync::Mutex::new(Vec::<FrameRange>::new()));
        let script = Script::install(memory, move |call| {
            let Call::Move(from, to) = call else { return 0 };
            let mut live = live.lock().unwrap();
            let known = live.iter_mut().find(|it| **it == from).unwrap();
            let agreed = (from.start().number() + to.number()) % 50 != 0;
            if agreed {
                *known = FrameRange::new(to, from.len());
            }
            agreed.into()
        });
        let mut gone = Vec::new();
        for _ in 0..400 {
            let range = FrameRange::new(Frame::new(rng.usize(..4096)), rng.usize(1..600));
            let count = [1, 1, 2, 3, 8, 16, 50, range.len()][rng.usize(..8)];
            let request = match rng.u8(..20) {
                0 => Request::frames(count),
                1 => Request::contiguous(count)
                    .at(range.start())
                    .migrate_type(MigrateType::Movable),
                _ => Request::frames(count).migrate_type(MigrateType::Movable),
            };
            match rng.u8(..20) {
                0 => _ = memory.compact(script),
                1 | 2 => gone.extend(memory.offline(range, script).map(|_| range)),
                3 => gone
                    .pop()
                    .into_iter()
                    .for_each(|it| memory.online(it).unwrap()),
                4 => _ = memory.background_step(node(0)),
                5..12 => {
                    let mut live = live.lock().unwrap();
                    if let Some(index) = rng.choice(0..live.len()) {
                        memory.free_sized(live.swap_remove(index)).unwrap();
                    }
                }
                _ => {
                    let taken = memory.alloc(request).map(|it| FrameRange::new(it, count));
                    live.lock().unwrap().extend(taken);
                }
            }
            let mut all = [&live.lock().unwrap()[..], &gone].concat();
            all.sort_by_key(|it| it.start());
            assert!(all.is_sorted_by(|a, b| a.end() <= b.start()), "seed {seed}");
            let absent: usize = all.iter().map(|it| it.len()).sum();
            assert_eq!(
                (memory.free_frames(), memory.check()),
                (4096 - absent, Ok(())),
                "seed {seed}"
            );
        }
    }
}
