//! Which frames serve a request.

use super::*;

fn first_of(zone: &mut Zone, order: u32, owner: Owner, reach: Reach) -> Option<usize> {
    zone.alloc_block(Size::of(1 << order), owner, reach)
        .map(Frame::number)
}

fn reserved(zone: &Zone) -> usize {
    zone.pageblocks()
        .filter(|it| zone.snapshot(it).reserved)
        .count()
}

#[test]
fn movable_guests_do_not_make_a_pinned_pageblock_count_as_full() {
    for owner in [UNMOVABLE, RECLAIMABLE] {
        on_zone(&[(owner, 200), (owner, 10)], |zone| {
            take(zone, 522..1000, MOVABLE);
            assert_eq!(first_of(zone, 0, owner, Reach::Whole), Some(200));
        });
    }
}

#[test]
fn only_an_urgent_request_takes_the_reserve_sooner_than_steal() {
    on_zone(&[(MOVABLE, 10), (MOVABLE, 0)], |zone| {
        set_reserve(zone, 1);
        assert_eq!(first_of(zone, 0, UNMOVABLE, Reach::Urgent), Some(512));
        assert_eq!(first_of(zone, 0, UNMOVABLE, Reach::LastResort), Some(10));
    });
}

#[test]
fn a_search_goes_no_further_than_its_reach() {
    on_zone(&[(MOVABLE, 0), (MOVABLE, 0), (MOVABLE, 212)], |zone| {
        set_reserve(zone, 1);
        let mut want = want(300, 0);
        want.within = (0..1500).into();
        let mut first = |reach| zone.alloc_nearby(&want, reach).map(Frame::number);
        assert_eq!(first(Reach::Partial), None);
        assert_eq!(first(Reach::Whole), Some(512));
        assert_eq!(first(Reach::Whole), None);
        assert_eq!(first(Reach::LastResort), Some(0));
    });
}

#[test]
fn a_refill_goes_on_into_pageblocks_of_its_type_and_no_others() {
    on_zone(&[(MOVABLE, 508), (MOVABLE, 0), (MOVABLE, 506)], |zone| {
        let (parcels, pair) = (
            [(); 8].map(|()| Parcel::new()),
            State::block(Size::of(2), MOVABLE),
        );
        assert_eq!(zone.refill(pair, &parcels), 5);
        assert_eq!(zone.counts.taken, 508 + 506 + 10);
        assert_eq!(zone.spill(pair, &parcels[3..], &mut 2), 5);
    });
}

#[test]
fn the_reserve_shrinks_to_what_is_asked() {
    on_zone(&[(MOVABLE, 0); 4], |zone| {
        for blocks in [2, 1, 0] {
            set_reserve(zone, blocks);
            assert_eq!(reserved(zone), blocks);
        }
    });
}

#[test]
fn each_type_goes_to_the_fullest_pageblock_of_that_type() {
    let types = [UNMOVABLE, MOVABLE, RECLAIMABLE];
    let used = [100, 400, 200].map(|count| types.map(|owner| (owner, count)));
    on_zone(used.as_flattened(), |zone| {
        let taken = types.map(|owner| first_of(zone, 0, owner, Reach::Whole));
        assert_eq!(taken, [3, 4, 5].map(|block| Some(block * FRAMES + 400)));
    });
}

#[test]
fn a_whole_pageblock_of_the_reserve_is_a_last_resort_and_goes_back_there() {
    on_zone(&[(MOVABLE, 0)], |zone| {
        set_reserve(zone, 1);
        assert_eq!(first_of(zone, 9, MOVABLE, Reach::Whole), None);
        assert_eq!(first_of(zone, 9, MOVABLE, Reach::LastResort), Some(0));
        let block = zone.block_at(0).unwrap();
        assert_eq!(
            zone.free(block, Frame::new(0), None, Caller::User),
            Ok(Some(512))
        );
        assert_eq!(reserved(zone), 1);
    });
}

#[test]
fn a_block_may_span_pageblocks_of_the_reserve() {
    on_zone(&[(MOVABLE, 0); 2], |zone| {
        set_reserve(zone, 2);
        assert_eq!(zone.alloc_nearby(&want(1024, 10), Reach::Whole), None);
        let first = zone.alloc_nearby(&want(1024, 10), Reach::LastResort);
        assert_eq!(first, Some(Frame::new(0)));
    });
}

#[test]
fn the_largest_free_block_may_lie_in_any_type_but_is_not_spare_in_the_reserve() {
    for owner in [UNMOVABLE, MOVABLE, RECLAIMABLE] {
        on_zone(&[(owner, 480), (MOVABLE, 480), (MOVABLE, 0)], |zone| {
            set_reserve(zone, 1);
            assert_eq!(zone.largest_free(), Some(Order::PAGEBLOCK));
            let spare = [5, 6].map(|order| zone.has_spare_block(Order::saturating(order)));
            assert_eq!(spare, [true, false]);
        });
    }
}

#[test]
fn fullness_counts_before_the_size_of_the_free_blocks() {
    on_zone(&[(MOVABLE, 512), (MOVABLE, 256)], |zone| {
        for first in (0..FRAMES).step_by(8) {
            give(zone, first + 1..first + 8);
        }
        assert_eq!(first_of(zone, 0, MOVABLE, Reach::Whole), Some(768));
    });
}
