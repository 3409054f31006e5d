//! Frees that meet another CPU's work, and the reasons for a refusal.

use super::*;

const HUGE: State = State::block(9, MOVABLE);

#[test]
fn a_huge_page_is_freed_quickly_once() {
    on_zone(&[(MOVABLE, 512)], |zone| {
        let block = zone.block_at(0).unwrap();
        assert!(block.raw_state(0).is_block(Order::PAGEBLOCK, Caller::User));
        assert!(!HUGE.is_block(Order::PAGEBLOCK, Caller::Heap));
        let freed = [(); 2].map(|()| zone.free_pageblock(block, HUGE));
        assert_eq!((freed, zone.counts.free), ([true, false], 512));
    });
}

#[test]
fn a_huge_page_that_is_being_moved_out_is_held_back() {
    on_zone(&[(MOVABLE, 512)], |zone| {
        let all = piece(zone, 0..512);
        zone.isolate(all).unwrap();
        assert!(!zone.free_pageblock(all.block, HUGE));
        give(zone, 0..512);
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
        let small = State::block(2, UNMOVABLE);
        assert!(small.cache_class(Caller::Heap) >= State::CACHE_CLASSES);
    });
}
