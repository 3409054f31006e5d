//! Which frames compaction is told to empty.

use std::vec::Vec;

use super::*;

fn place(zone: &Zone, count: usize, align: u32) -> Option<Range<usize>> {
    let place = zone.cheapest_place(&want(count, align));
    place.map(FrameRange::numbers)
}

fn refuse(zone: &mut Zone, frame: usize) {
    let piece = piece(zone, frame..frame + 1);
    zone.isolate(piece).unwrap();
    zone.undo_isolation(piece, true);
}

#[test]
fn the_lowest_place_with_the_fewest_moves_is_chosen() {
    on_zone(&[(MOVABLE, 400), (MOVABLE, 512)], |zone| {
        for free in [512..600, 641..768, 897..1024] {
            give(zone, free);
        }
        assert_eq!(place(zone, 128, 7), Some(640..768));
    });
}

#[test]
fn a_place_among_pinned_frames_touches_none() {
    on_zone(&[(MOVABLE, 8)], |zone| {
        take(zone, 8..16, UNMOVABLE);
        take(zone, 16..100, MOVABLE);
        take(zone, 116..119, UNMOVABLE);
        take(zone, 119..512, MOVABLE);
        assert_eq!(place(zone, 100, 0), Some(16..116));
        assert_eq!(place(zone, 393, 0), Some(119..512));
        assert_eq!(place(zone, 394, 0), None);
    });
}

#[test]
fn owners_who_refused_are_passed_over_until_that_is_forgotten() {
    on_zone(&[(MOVABLE, 10), (MOVABLE, 20)], |zone| {
        assert!(!zone.forget_refusals());
        refuse(zone, 0);
        assert_eq!(place(zone, 512, 9), Some(512..1024));
        refuse(zone, 512);
        assert_eq!(place(zone, 512, 9), None);
        assert!(zone.forget_refusals());
        assert_eq!(place(zone, 512, 9), Some(0..512));
    });
}

#[test]
fn the_reserve_and_pageblocks_being_emptied_are_no_places() {
    on_zone(&[(MOVABLE, 0), (MOVABLE, 10)], |zone| {
        set_reserve(zone, 1);
        take(zone, 0..1, MOVABLE);
        zone.isolate(piece(zone, 512..513)).unwrap();
        assert_eq!(place(zone, 16, 4), None);
        for block in zone.pageblocks() {
            assert_eq!(zone.cost_to_empty(block), None);
        }
    });
}

#[test]
fn a_full_pageblock_is_emptied_only_for_a_request_that_cannot_go_elsewhere() {
    on_zone(&[(MOVABLE, 512); 2], |zone| {
        let mut want = want(16, 4);
        assert_eq!(zone.cheapest_place(&want), None);
        want.within = (512..1024).into();
        assert_eq!(zone.cheapest_place(&want), Some((512..528).into()));
    });
}

#[test]
fn a_stretch_of_pageblocks_is_the_cheapest_that_has_no_gap_and_nothing_pinned() {
    let mut rng = fastrand::Rng::with_seed(8);
    for _ in 0..if cfg!(miri) { 1 } else { 40 } {
        on_ranges(&[0..5 * FRAMES, 6 * FRAMES..12 * FRAMES], |zone| {
            // The frames in use in each pageblock, if it can be emptied.
            let mut costs = Vec::new();
            for first in (0..12 * FRAMES).step_by(FRAMES) {
                let (present, count) = (first != 5 * FRAMES, 1 + 100 * rng.usize(..4));
                let owner = if rng.u8(..8) == 0 { UNMOVABLE } else { MOVABLE };
                if present {
                    take(zone, first..first + count, owner);
                }
                costs.push((present && owner == MOVABLE).then_some(count));
            }
            let windows = costs.windows(3).zip((0..).step_by(FRAMES));
            let priced = windows.filter_map(|(costs, first)| {
                Some((costs.iter().copied().sum::<Option<usize>>()?, first))
            });
            let cheapest = priced.min().map(|(_, first)| first..first + 1500);
            assert_eq!(place(zone, 1500, 0), cheapest);
        });
    }
}

#[test]
fn the_cost_of_a_pageblock_is_its_frames_in_use_if_all_can_move() {
    let used = [(MOVABLE, 100), (UNMOVABLE, 1), (MOVABLE, 512), (MOVABLE, 0)];
    on_zone(&used, |zone| {
        let costs = zone.pageblocks().map(|block| zone.cost_to_empty(block));
        assert!(costs.eq([Some(100), None, None, None]));
        assert_eq!(zone.scattered_frames(), 412 + 511);
    });
}

#[test]
fn the_loosest_end_is_as_long_as_the_free_frames_and_stops_at_a_hole() {
    on_ranges(&[0..500, 512..1024], |zone| {
        take(zone, 400..500, MOVABLE);
        take(zone, 512..1000, MOVABLE);
        assert_eq!(zone.loosest_end(), Some((100..500).into()));
    });
}
