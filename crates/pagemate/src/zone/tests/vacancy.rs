//! Which frames compaction is told to empty.

use super::*;

fn cheapest(zone: &Zone, want: &Want) -> Option<FrameRange> {
    let mut blocks = zone.pieces(want.within).map(|piece| piece.block);
    (zone.cheapest_listed(want)).or_else(|| blocks.find_map(|it| zone.cheapest_in(it, want)))
}

fn place(zone: &Zone, count: usize, align: u32) -> Option<Range<usize>> {
    cheapest(zone, &want(count, align)).map(FrameRange::numbers)
}

fn refuse(zone: &mut Zone, frame: usize) {
    let piece = piece(zone, frame..frame + 1);
    zone.isolate(piece).unwrap();
    zone.undo_isolation(piece, false, true);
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
        assert_eq!(cheapest(zone, &want), None);
        want.within = (512..1024).into();
        assert_eq!(cheapest(zone, &want), Some((512..528).into()));
    });
}

#[test]
fn the_cost_of_a_pageblock_is_its_frames_in_use_if_all_can_move() {
    let used = [(MOVABLE, 100), (UNMOVABLE, 1), (MOVABLE, 512), (MOVABLE, 0)];
    on_zone(&used, |zone| {
        let costs = zone.pageblocks().map(|block| zone.cost_to_empty(block));
        assert!(costs.eq([Some(100), None, None, None]));
        let gaps = zone.pageblocks().map(|block| zone.gaps_in(block));
        assert!(gaps.eq([412, 511, 0, 0]));
    });
}

#[test]
fn the_loosest_end_is_as_long_as_the_free_frames_and_stops_at_a_hole() {
    on_ranges(&[0..500, 512..1024], |zone| {
        take(zone, 400..500, MOVABLE);
        take(zone, 512..1000, MOVABLE);
        let block = zone.block_at(0).unwrap();
        assert_eq!(zone.loose_end(block), Some((100..500).into()));
    });
}
