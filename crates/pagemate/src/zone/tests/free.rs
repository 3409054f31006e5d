//! Frees that meet another CPU's work, and the reasons for a refusal.

use super::*;
use crate::error::Error;

const HUGE: State = State::block(Size::of(512), MOVABLE);

#[test]
fn a_cached_huge_page_that_is_being_moved_out_is_held_back() {
    on_zone(&[(MOVABLE, 0)], |zone| {
        let parcels = [Parcel::new()];
        assert_eq!(zone.refill(HUGE, &parcels), 1);
        let all = piece(zone, 0..512);
        zone.isolate(all).unwrap();
        assert_eq!(zone.spill(HUGE, &parcels, &mut 1), 1);
        assert_eq!((zone.counts.free, zone.counts.isolated), (0, 512));
        assert_eq!(zone.counts.out(), 0);
    });
}

#[test]
fn a_heaps_block_is_refused_to_users_and_theirs_to_a_heap() {
    let heaps = Owner::new(MigrateType::Unmovable, Caller::Heap);
    on_zone(&[(heaps, 4), (UNMOVABLE, 4)], |zone| {
        let mut refusal = |first, caller| {
            let block = zone.block_at(first).unwrap();
            zone.free(block, Frame::new(first), None, caller).err()
        };
        let [ours, theirs] = [0, 512].map(Frame::new);
        assert_eq!(refusal(0, Caller::User), Some(Error::HeldByHeap(ours)));
        assert_eq!(refusal(512, Caller::Heap), Some(Error::DoubleFree(theirs)));
        let small = State::block(Size::of(4), UNMOVABLE);
        assert!(small.class(Caller::Heap) >= State::CLASSES);
    });
}
