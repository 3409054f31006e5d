//! What a CPU is told to do with a block that is freed.

use super::*;

const REUSE: Option<bool> = Some(false);
const BATCH: Option<bool> = Some(true);
const RETURN: Option<bool> = None;

/// The advice for Unmovable, Movable and Reclaimable blocks at `frame`. No size differs.
fn advice(zone: &mut Zone, frame: usize) -> [Option<bool>; 3] {
    let block = zone.block_at(frame).unwrap();
    [UNMOVABLE, MOVABLE, RECLAIMABLE].map(|owner| {
        let class = |count| State::block(Size::of(count), owner).class(Caller::User);
        let at = |count| block.advise(class(count), zone.advice);
        assert!((2..=16).chain([64, 512]).all(|count| at(count) == at(1)));
        at(1)
    })
}

#[test]
fn only_blocks_of_the_pageblocks_own_type_are_reused() {
    on_zone(&[(UNMOVABLE, 9), (MOVABLE, 9), (RECLAIMABLE, 9)], |zone| {
        assert_eq!(advice(zone, 0), [REUSE, BATCH, BATCH]);
        assert_eq!(advice(zone, 512), [BATCH, REUSE, BATCH]);
        assert_eq!(advice(zone, 1024), [BATCH, BATCH, REUSE]);
    });
}

#[test]
fn a_pinned_pageblock_that_is_emptying_is_left_to_drain() {
    on_zone(&[(UNMOVABLE, 385), (MOVABLE, 9)], |zone| {
        give(zone, 384..385);
        assert_eq!(advice(zone, 0), [REUSE, BATCH, BATCH]);
        give(zone, 383..384);
        assert_eq!(advice(zone, 0), [BATCH; 3]);
        give(zone, 512..513);
        assert_eq!(advice(zone, 512), [BATCH, REUSE, BATCH]);
    });
}

#[test]
fn blocks_go_straight_back_while_the_zone_is_short_for_their_type() {
    on_zone(&[(UNMOVABLE, 12)], |zone| {
        zone.set_marks(&Marks {
            plenty_from: [499, 500],
            ..Marks::NONE
        });
        assert_eq!(advice(zone, 0), [REUSE, BATCH, BATCH]);
        take(zone, 12..13, UNMOVABLE);
        assert_eq!(advice(zone, 0), [REUSE, RETURN, BATCH]);
        take(zone, 13..14, UNMOVABLE);
        assert_eq!(advice(zone, 0), [RETURN; 3]);
        give(zone, 12..14);
        assert_eq!(advice(zone, 0), [BATCH; 3]);
    });
}

#[test]
fn a_zone_shows_without_its_lock_which_types_it_can_serve() {
    on_zone(&[(MOVABLE, 0); 2], |zone| {
        zone.set_marks(&Marks {
            plenty_from: [512, 2000],
            ..Marks::NONE
        });
        assert!(!zone.advice.can_serve(MigrateType::Movable));
        take(zone, 0..511, UNMOVABLE);
        assert!(zone.advice.can_serve(MigrateType::Reclaimable));
        take(zone, 511..512, UNMOVABLE);
        assert!(!zone.advice.can_serve(MigrateType::Unmovable));
    });
}

#[test]
fn nothing_is_cached_from_the_reserve() {
    on_zone(&[(MOVABLE, 0)], |zone| {
        set_reserve(zone, 1);
        take(zone, 0..9, UNMOVABLE);
        assert_eq!(advice(zone, 0), [RETURN; 3]);
    });
}

#[test]
fn counts_are_too_coarse_only_under_the_drift_mark() {
    on_zone(&[(MOVABLE, 12)], |zone| {
        zone.set_marks(&Marks {
            drift_mark: Some(500),
            ..Marks::NONE
        });
        assert!(!zone.under_drift_mark());
        take(zone, 12..13, MOVABLE);
        assert!(zone.under_drift_mark());
    });
}
