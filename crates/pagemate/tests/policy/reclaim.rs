//! Which pages are evicted, and when.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pagemate::page::Flags;
use pagemate::reclaim::{Content, Tunables};
use pagemate::{Error, Hooks, NodeSet, ReclaimCounts, Report, Request, ZoneKind, ZoneLimits};

use crate::host::{Call, Owner};
use crate::rig::*;

fn counts(owner: &Owner) -> ReclaimCounts {
    owner.reclaimer().counts(node(0), ZoneKind::Normal)
}

/// 1,024 frames, full of file pages that are tagged in the order of their age.
fn full(answer: impl Fn(Call) -> usize + Send + Sync + 'static) -> (Machine, &'static Owner) {
    let memory = plain(1024);
    let owner = Owner::install(memory, answer);
    owner.add_all(0..1024, MOVABLE, Content::File);
    (memory, owner)
}

#[test]
fn the_oldest_idle_pages_go_first_and_no_more_than_a_batch() {
    let (memory, owner) = full(Owner::willing);
    memory.alloc(Request::FRAME).unwrap();
    assert_eq!(owner.offered(), (0..32).collect::<Vec<_>>());
    let shown = [
        "pgscan_direct",
        "pgsteal_direct",
        "pgscan_kswapd",
        "nr_inactive_file",
    ];
    assert_eq!(shown.map(|name| vmstat(memory, name)), [32, 32, 0, 992]);
    assert_eq!(owner.reclaimer().check(), Ok(()));
    assert_holds(memory, 993);
}

#[test]
fn a_used_page_gets_another_lap_and_then_becomes_active() {
    let (memory, owner) = full(Owner::willing);
    let touch = |tag| owner.get(tag).unwrap().set_flags(Flags::ACCESSED);
    touch(0);
    touch(1);
    owner.add_all(2000..2100, MOVABLE, Content::File);
    assert_eq!(
        (&owner.tags()[..3], counts(owner).active_file),
        (&[0, 1, 130][..], 0)
    );
    touch(1);
    owner.add_all(3000..4500, MOVABLE, Content::File);
    assert_eq!((owner.tags()[0], counts(owner).active_file), (1, 1));
    assert_eq!(vmstat(memory, "pgactivate"), 1);
}

#[test]
fn a_working_set_survives_a_stream_of_ten_times_memory() {
    let (_, owner) = full(|call| match call {
        Call::Access(0..300) => 2,
        _ => Owner::willing(call),
    });
    owner.add_all(2000..12_000, MOVABLE, Content::File);
    assert_eq!(owner.tags()[..300], (0..300).collect::<Vec<_>>());
    assert_eq!(counts(owner).active_file, 300);
}

#[test]
fn active_pages_are_demoted_only_while_the_inactive_list_is_the_shorter() {
    let hot = leak(AtomicBool::new(true));
    let (_, owner) = full(|call| match call {
        Call::Access(0..800) if hot.load(Relaxed) => 2,
        _ => Owner::willing(call),
    });
    owner.add_all(2000..2100, MOVABLE, Content::File);
    assert_eq!(
        (counts(owner).active_file, counts(owner).deactivated),
        (800, 0)
    );
    hot.store(false, Relaxed);
    owner.add_all(3000..6000, MOVABLE, Content::File);
    let ReclaimCounts {
        active_file,
        deactivated,
        ..
    } = counts(owner);
    assert!((490..=512).contains(&active_file), "{active_file} active");
    assert_eq!(deactivated, 800 - active_file as u64);
}

#[test]
fn pages_that_are_all_hot_still_give_way_before_a_request_fails() {
    let (memory, _) = full(|call| match call {
        Call::Access(_) => 2,
        _ => Owner::willing(call),
    });
    assert_eq!(take_all(memory, Request::FRAME).len(), 1024);
}

#[test]
fn referenced_unevictable_and_refused_pages_stay() {
    let (memory, owner) = full(|call| Owner::willing(call) * usize::from(call != Call::Evict(2)));
    let referenced = owner.get(0).unwrap();
    owner
        .reclaimer()
        .add(&owner.get(1).unwrap(), Content::Unevictable)
        .unwrap();
    assert_eq!(take_all(memory, Request::FRAME).len(), 1021);
    assert_eq!(
        (owner.tags(), counts(owner).unevictable),
        (vec![0, 1, 2], 1)
    );
    assert!(!owner.offered().iter().any(|&tag| tag < 2));

    drop(referenced);
    owner
        .reclaimer()
        .add(&owner.get(1).unwrap(), Content::Anonymous)
        .unwrap();
    assert_eq!(take_all(memory, Request::FRAME).len(), 2);
    assert_eq!(owner.reclaimer().check(), Ok(()));
}

#[test]
fn anonymous_pages_share_the_pressure_unless_there_is_no_swap() {
    for swap in [true, false] {
        let memory = plain(1024);
        let owner = Owner::install(memory, Owner::willing);
        owner.reclaimer().set_tunables(Tunables::LINUX.swap(swap));
        owner.add_all(0..512, MOVABLE, Content::Anonymous);
        owner.add_all(512..1024, MOVABLE, Content::MappedFile);
        take(memory, Request::FRAME, 512);
        let left = counts(owner).inactive_anon;
        assert!(
            if swap {
                (240..=310).contains(&left)
            } else {
                left == 512
            },
            "{left} left"
        );
        assert_eq!(
            take_all(memory, Request::FRAME).len(),
            512 * usize::from(swap)
        );
    }
}

#[test]
fn only_the_zone_that_is_short_loses_pages() {
    let limits = ZoneLimits::NONE.dma_below(512 * PAGE);
    let memory = machine(&[ram(0..1024)], |it| it.zones(limits));
    let owner = Owner::install(memory, Owner::willing);
    owner.add_all(0..1024, MOVABLE, Content::File);
    take(memory, Request::FRAME.highest_zone(ZoneKind::Dma), 64);
    assert_eq!(
        values(memory, Report::Zoneinfo, "nr_zone_inactive_file"),
        [448, 512]
    );
}

#[test]
fn the_background_gives_up_on_a_zone_until_a_page_is_freed_there() {
    let memory = with_min(8192, 400);
    let owner = Owner::install(memory, |_| 0);
    owner.add_all(0..8192 - 400, MOVABLE, Content::File);
    let step = || {
        let before = counts(owner).scanned_background;
        assert!(!memory.background_step(node(0)));
        counts(owner).scanned_background - before
    };
    let given_up = || values(memory, Report::Zoneinfo, "node_unreclaimable:") == [1];
    for _ in (0..100).take_while(|_| !given_up()) {
        assert!(step() > 1000);
    }
    assert!(given_up() && counts(owner).scanned_background >= 6 * 7792);
    assert!(step() <= 2);
    owner.discard(5);
    assert!(!given_up() && step() > 1000);
}

#[test]
fn a_page_in_the_owners_hands_cannot_be_had() {
    let memory = plain(1);
    let own = leak(std::sync::OnceLock::<&Owner>::new());
    let owner = Owner::install(memory, move |call| {
        if let Call::Evict(_) = call {
            let (pages, frame) = (own.get().unwrap().reclaimer().pages(), frames(0..1).start());
            assert_eq!(pages.get(frame).unwrap_err(), Error::InTransit(frame));
        }
        Owner::willing(call)
    });
    own.get_or_init(|| owner);
    owner.add_all(0..2, MOVABLE, Content::File);
    assert_eq!(owner.offered(), [0]);
}

#[test]
fn a_page_that_moves_keeps_its_descriptor_and_its_age() {
    let (memory, owner) = full(Owner::willing);
    (0..1024).step_by(2).for_each(|tag| owner.discard(tag));
    owner
        .tags()
        .into_iter()
        .for_each(|tag| _ = owner.get(tag).unwrap().set_flags(Flags::DIRTY));
    assert_eq!(memory.compact(owner.reclaimer()), 256);
    let tags = owner.tags();
    assert!(
        tags.iter()
            .all(|&tag| owner.get(tag).unwrap().flags() == Flags::DIRTY)
    );
    assert_eq!(owner.reclaimer().check(), Ok(()));
    take_all(memory, Request::FRAME);
    assert_eq!(owner.offered(), tags);
}

#[test]
fn a_referenced_page_does_not_move() {
    let memory = machine(&[ram_on(0, 0..512), ram_on(1, 512..1024)], |it| it);
    let owner = Owner::install(memory, Owner::willing);
    owner.add_all(0..1, MOVABLE, Content::Unevictable);
    let page = owner.get(0).unwrap();
    let (frame, reclaimer) = (page.frame(), owner.reclaimer());
    assert_eq!(
        memory.move_to_node(frame, node(1), reclaimer),
        Err(Error::Immovable(frame))
    );
    drop(page);
    let moved = memory.move_to_node(frame, node(1), reclaimer);
    assert_eq!(moved, Ok(owner.get(0).unwrap().frame()));
    assert_eq!(
        values(memory, Report::Zoneinfo, "nr_zone_unevictable"),
        [0, 1]
    );
}

#[test]
fn node_local_reclaim_takes_unmapped_file_pages_past_the_threshold() {
    let local = Tunables::LINUX.node_local(true);
    for (tunables, unmapped, stays) in [
        (Tunables::LINUX, 500, false),
        (local, 500, true),
        (local, 10, false),
        (local, 11, true),
        (local.min_unmapped_percent(50), 500, false),
    ] {
        let memory = machine(&[ram_on(0, 0..1024), ram_on(1, 1024..2048)], |it| it);
        let owner = Owner::install(memory, Owner::willing);
        owner.reclaimer().set_tunables(tunables);
        let here = MOVABLE.bind(NodeSet::only(node(0)));
        owner.add_all(0..200, here, Content::Anonymous);
        owner.add_all(200..1024 - unmapped, here, Content::MappedFile);
        owner.add_all(1024 - unmapped..1024, here, Content::File);

        assert!(memory.alloc(NO_WAIT).unwrap().number() >= 1024);
        let frame = memory.alloc(Request::FRAME).unwrap();
        assert_eq!(frame.number() < 1024, stays, "{tunables:?} with {unmapped}");
        assert!(
            owner
                .offered()
                .iter()
                .all(|&tag| stays && tag >= 1024 - unmapped)
        );
    }
}
