//! Migrate types: which pageblock serves a request.

use pagemate::{Frame, MigrateType, Request};

use crate::rig::*;

const RECLAIMABLE: Request = Request::FRAME.migrate_type(MigrateType::Reclaimable);

fn pageblock(frame: Frame) -> usize {
    frame.number() / 512
}

/// Memory whose pageblock n holds `used[n]` pages of that request.
fn holding(used: &[(Request, usize)]) -> Machine {
    let memory = plain(512 * used.len() as u64);
    for (index, &(request, count)) in used.iter().enumerate() {
        for number in 512 * index..512 * index + count {
            memory.alloc(request.at(Frame::new(number))).unwrap();
        }
    }
    memory
}

#[test]
fn interleaved_types_end_up_in_pageblocks_of_their_own() {
    for batch in [1, 64] {
        let memory = machine(&[ram(0..16_384)], |it| it.cache_batch(batch));
        let mut movable = Vec::new();
        for _ in 0..1000 {
            movable.extend(take(memory, MOVABLE, 10));
            take(memory, Request::FRAME, 1);
            take(memory, RECLAIMABLE, 1);
        }
        free_all(memory, movable);
        assert_eq!(take_all(memory, HUGE).len(), 32 - 4);
    }
}

#[test]
fn the_fullest_pageblock_of_the_type_is_filled_first() {
    let memory = holding(&[
        (MOVABLE, 50),
        (MOVABLE, 450),
        (Request::FRAME, 500),
        (MOVABLE, 250),
    ]);
    let mut filled: Vec<_> = take_all(memory, MOVABLE)
        .into_iter()
        .map(pageblock)
        .collect();
    filled.dedup();
    assert_eq!(filled, [1, 3, 0, 2]);
}

#[test]
fn the_two_pinning_types_share_before_either_pins_a_new_pageblock() {
    for (first, second) in [(Request::FRAME, RECLAIMABLE), (RECLAIMABLE, Request::FRAME)] {
        let memory = holding(&[(MOVABLE, 0), (first, 257), (MOVABLE, 10)]);
        let before = pageblocks(memory);
        assert_eq!(pageblock(memory.alloc(second).unwrap()), 1);
        assert_eq!(pageblocks(memory), before);
    }
}

#[test]
fn a_free_pageblock_is_taken_before_any_is_stolen() {
    let memory = holding(&[(MOVABLE, 10), (MOVABLE, 0)]);
    assert_eq!(pageblock(memory.alloc(Request::FRAME).unwrap()), 1);
    let memory = holding(&[(Request::FRAME, 10), (MOVABLE, 0)]);
    assert_eq!(pageblock(memory.alloc(MOVABLE).unwrap()), 1);
}

/// Linux would leave both pageblocks Movable here, and go on stealing from either.
#[test]
fn a_pinning_request_steals_the_emptiest_movable_pageblock_and_keeps_to_it() {
    let memory = holding(&[(MOVABLE, 480), (MOVABLE, 312), (MOVABLE, 450)]);
    let stolen = take(memory, Request::FRAME, 200);
    assert!(stolen.iter().all(|&frame| pageblock(frame) == 1));
    assert_eq!(pageblocks(memory), [1, 2, 0, 0, 0]);
    free_all(memory, stolen);
    assert_eq!(pageblocks(memory), [0, 3, 0, 0, 0]);
}

/// Linux would call a pageblock Movable once half of it is free or movable.
#[test]
fn a_movable_request_borrows_from_the_least_pinned_pageblock_which_keeps_its_type() {
    let memory = holding(&[
        (Request::FRAME, 400),
        (RECLAIMABLE, 1),
        (Request::FRAME, 256),
    ]);
    let borrowed = take(memory, MOVABLE, 400);
    assert!(borrowed.iter().all(|&frame| pageblock(frame) == 1));
    assert_eq!(pageblocks(memory), [2, 0, 1, 0, 0]);
    memory.free(Frame::new(512)).unwrap();
    assert_eq!(pageblocks(memory), [2, 1, 0, 0, 0]);
}

#[test]
fn every_type_can_have_every_frame() {
    for request in [Request::FRAME, MOVABLE, RECLAIMABLE] {
        let memory = holding(&[(Request::FRAME, 1), (MOVABLE, 1), (RECLAIMABLE, 1)]);
        assert_eq!(take_all(memory, request).len(), 3 * 511);
        assert_holds(memory, 3 * 512);
    }
}
