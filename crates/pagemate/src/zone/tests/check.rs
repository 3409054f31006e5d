//! The check is itself checked: each invariant is broken in turn, and must be named.

use super::*;
use crate::error::{Broken, Invariant};
use crate::zone::lists::End;
use crate::zone::pageblock::Kind;

/// Pageblock 0 has a hole at frame 0, a pinned block at 8..16 and a movable run at 32..35.
/// Pageblock 1 is wholly free, and so are 2 and 3, as one block.
const ALL: core::ops::Range<usize> = 0..2048;

type Damage = for<'a> fn(&mut Zone<'a>, [&'a Pageblock<'a>; 4]);

/// What the check says after `damage`, while CPUs have cached the frames `cached` of pageblock 0.
fn verdict(damage: Damage, cached: &[usize]) -> Result<(), Broken> {
    on_holes(&[ALL], |zone| {
        add(zone, 1..ALL.end);
        take(zone, 8..16, UNMOVABLE);
        take(zone, 32..35, MOVABLE);
        assert_eq!(zone.check(core::iter::empty()), Ok(()));

        let blocks = [0, 512, 1024, 1536].map(|first| zone.block_at(first).unwrap());
        damage(zone, blocks);
        let state = State::block(Size::of(1), Owner::MOVABLE);
        zone.check(cached.iter().map(|&first| (Frame::new(first), state)))
    })
}

#[track_caller]
fn assert_names(invariant: Invariant, frame: Option<usize>, damage: Damage) {
    let frame = frame.map(Frame::new);
    assert_eq!(verdict(damage, &[]), Err(Broken { invariant, frame }));
}

#[test]
fn a_wrong_free_count() {
    let names = |at, damage| assert_names(Invariant::FreeCount, at, damage);
    names(None, |zone, _| zone.counts.free -= 1);
    names(None, |zone, _| zone.counts.isolated += 1);
    names(Some(0), |_, [block, ..]| block.set_free(block.free() + 1));
}

#[test]
fn a_wrong_managed_count() {
    let names = |at, damage| assert_names(Invariant::ManagedCount, at, damage);
    names(None, |zone, _| zone.counts.managed += 1);
    names(Some(0), |_, [block, ..]| block.set_holes(2));
}

#[test]
fn a_wrong_pinned_count_or_type() {
    let names = |damage| assert_names(Invariant::PinnedCount, Some(0), damage);
    names(|_, [block, ..]| block.set_pinned(8));
    names(|_, [block, ..]| block.set_kind(Kind::Movable));
}

#[test]
fn a_wrong_largest_order() {
    assert_names(Invariant::LargestOrder, Some(0), |_, [block, ..]| {
        block.set_largest(7);
    });
}

#[test]
fn a_damaged_list() {
    let names = |at, damage| assert_names(Invariant::Lists, at, damage);
    names(Some(0), |zone, [block, ..]| zone.lists.remove(block));
    names(Some(512), |zone, [_, block, ..]| zone.lists.remove(block));
    names(None, |_, [block, ..]| block.header.next.set(Some(block)));
    names(None, |_, [block, other, ..]| {
        block.header.prev.set(Some(other));
    });
    names(None, |zone, _| zone.reserve_blocks += 1);
}

#[test]
fn buddies_left_unmerged() {
    assert_names(Invariant::Merged, Some(1024), |zone, [.., low, high]| {
        zone.lists.remove(low);
        zone.lists
            .push(whole::list(pageblock::Area::HOME, 9), End::Back, low);
        zone.lists
            .push(whole::list(pageblock::Area::HOME, 9), End::Back, high);
    });
}

#[test]
fn a_misaligned_block() {
    let names = |at, damage| assert_names(Invariant::Aligned, Some(at), damage);
    names(8, |_, [block, ..]| {
        block.set_state(8, State::block(Size::of(16), Owner::UNMOVABLE));
    });
    names(512, |zone, [_, block, ..]| {
        zone.lists.remove(block);
        zone.lists
            .push(whole::list(pageblock::Area::HOME, 10), End::Back, block);
    });
}

#[test]
fn a_frame_with_no_owner_or_two() {
    let names = |at, damage| assert_names(Invariant::OneOwner, Some(at), damage);
    names(100, |_, [block, ..]| block.bitmap.clear(100..101));
    names(9, |_, [block, ..]| _ = block.bitmap.set(9..10, 0));
    names(600, |_, [_, block, ..]| {
        block.set_state(600, State::block(Size::of(1), Owner::MOVABLE));
    });
}

#[test]
fn a_cached_frame_that_is_also_free_in_use_or_cached_twice() {
    let broken = |at| Err(Invariant::OneOwner.at(Frame::new(at)));
    assert_eq!(verdict(|_, _| {}, &[100]), broken(100));
    assert_eq!(verdict(|_, _| {}, &[9]), broken(9));
    let cache: Damage = |_, [block, ..]| block.set_state(34, State::CLEAR);
    assert_eq!(verdict(cache, &[34]), Ok(()));
    assert_eq!(verdict(cache, &[34, 34]), broken(34));
}

#[test]
fn a_malformed_state() {
    let names = |damage| assert_names(Invariant::FrameState, Some(32), damage);
    names(|_, [block, ..]| block.set_state(32, State(25 << 2)));
    names(|_, [block, ..]| block.set_state(32, State::tail(Owner::MOVABLE)));
    names(|_, [block, ..]| block.set_state(32, State::ISOLATED));
}

#[test]
fn a_free_pageblock_inside_a_block() {
    assert_names(Invariant::OneOwner, Some(1536), |zone, [.., low, _]| {
        zone.lists.remove(low);
        low.set_kind(Kind::Movable);
        low.set_free(0);
        low.set_state(0, State::block(Size::of(1024), Owner::MOVABLE));
    });
}

#[test]
fn a_free_pageblock_with_a_wrong_header() {
    let names = |damage| assert_names(Invariant::FreeCount, Some(512), damage);
    names(|_, [_, block, ..]| block.set_free(511));
    names(|_, [_, block, ..]| _ = block.bitmap.set(0..1, 0));
    assert_names(Invariant::Lists, Some(1024), |zone, [.., low, _]| {
        zone.lists.remove(low);
        zone.lists
            .push(whole::list(pageblock::Area::HOME, 11), End::Back, low);
    });
}

#[test]
fn a_pageblock_that_keeps_its_type_with_nothing_in_it() {
    fn reopen<'a>(zone: &mut Zone<'a>, block: &'a Pageblock<'a>, kind: Kind) {
        zone.lists.remove(block);
        whole::open(block, kind);
    }
    assert_names(Invariant::Merged, Some(512), |zone, [_, block, ..]| {
        reopen(zone, block, Kind::Movable);
    });
    assert_names(Invariant::PinnedCount, Some(512), |zone, [_, block, ..]| {
        reopen(zone, block, Kind::Unmovable);
    });
}
