//! Which frames serve a request.

use super::*;

fn first_of(zone: &mut Zone, order: u32, owner: Owner, reach: Reach) -> Option<usize> {
    zone.alloc_block(order, owner, reach).map(Frame::number)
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
        let mut first = |reach| zone.alloc(&want, reach).map(Frame::number);
        assert_eq!(first(Reach::Partial), None);
        assert_eq!(first(Reach::Whole), Some(512));
        assert_eq!(first(Reach::Whole), None);
        assert_eq!(first(Reach::LastResort), Some(0));
    });
}

#[test]
fn a_refill_goes_on_into_pageblocks_of_its_type_and_no_others() {
    on_zone(&[(MOVABLE, 508), (MOVABLE, 0), (MOVABLE, 506)], |zone| {
        let mut parcels = [Parcel::default(); 8];
        assert_eq!(zone.refill(1, MOVABLE, &mut parcels), 5);
        assert_eq!(zone.counts.taken, 508 + 506 + 10);
        assert_eq!(zone.spill(1, MOVABLE, &parcels[3..]), 5);
    });
}

#[test]
fn the_reserve_shrinks_to_what_is_asked() {
    on_zone(&[(MOVABLE, 0); 4], |zone| {
        for blocks in [3, 1, 0] {
            set_reserve(zone, blocks);
            assert_eq!(zone.pageblocks_by_type(), [0, 4 - blocks, 0, blocks, 0]);
        }
    });
}
