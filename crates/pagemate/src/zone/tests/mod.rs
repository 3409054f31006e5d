//! Tests of a zone by itself, where its choices can be seen without caches or watermarks between.

mod advice;
mod check;
mod free;
mod placement;
mod vacancy;

use std::boxed::Box;

use super::bitmap::FRAMES;
use super::*;
use crate::request::MigrateType;
use crate::size::Size;

const UNMOVABLE: Owner = Owner::UNMOVABLE;
const MOVABLE: Owner = Owner::MOVABLE;
const RECLAIMABLE: Owner = Owner::new(MigrateType::Reclaimable, Caller::User);

/// Runs `test` on a zone of these ranges, which share no pageblock and are still all holes.
fn on_holes<R>(ranges: &[Range<usize>], test: impl FnOnce(&mut Zone) -> R) -> R {
    let mut bytes = Box::new_uninit_slice(1 << 16);
    let carver = &mut Carver::new(&mut bytes, 1 << 16).unwrap();
    let (sections, advice) = (
        Sections::new(carver, core::iter::empty).unwrap(),
        CacheAdvice::new(),
    );
    let mut zone = Zone::new(carver, 0, Order::saturating(10), &sections, &advice).unwrap();
    for range in ranges {
        let frames = FrameRange::from(range.clone());
        let section = Section::carve(carver, Section::widen(frames, FrameRange::ALL), 0);
        sections.insert(section.unwrap());
        zone.add_present(frames);
    }
    test(&mut zone)
}

/// Runs `test` on a zone in which these ranges are free, and then checks the zone.
fn on_ranges(ranges: &[Range<usize>], test: impl FnOnce(&mut Zone)) {
    on_holes(ranges, |zone| {
        for range in ranges {
            add(zone, range.clone());
        }
        test(zone);
        assert_eq!(zone.check(core::iter::empty()), Ok(()));
    });
}

/// The same, on a zone whose pageblock n starts with `used[n]` frames of that owner.
fn on_zone(used: &[(Owner, usize)], test: impl FnOnce(&mut Zone)) {
    on_ranges(core::slice::from_ref(&(0..used.len() * FRAMES)), |zone| {
        for (first, &(owner, count)) in (0..).step_by(FRAMES).zip(used) {
            take(zone, first..first + count, owner);
        }
        test(zone);
    });
}

fn want(count: usize, align: u32) -> Want {
    Want {
        count,
        align: Order::saturating(align),
        boundary: None,
        within: FrameRange::ALL,
        owner: MOVABLE,
    }
}

fn add(zone: &mut Zone, frames: Range<usize>) {
    zone.pieces(frames.into()).for_each(|piece| zone.add(piece));
}

fn take(zone: &mut Zone, frames: Range<usize>, owner: Owner) {
    let frames = FrameRange::from(frames);
    assert!(frames.is_empty() || zone.take(frames, frames, owner, Reach::LastResort));
}

fn give(zone: &mut Zone, frames: Range<usize>) {
    for piece in zone.pieces(frames.into()) {
        zone.free_piece(piece, Caller::User).unwrap();
    }
}

fn piece<'a>(zone: &Zone<'a>, frames: Range<usize>) -> Piece<'a> {
    zone.pieces(frames.into()).next().unwrap()
}

fn set_reserve(zone: &mut Zone, reserve_blocks: usize) {
    zone.set_marks(&Marks {
        reserve_blocks,
        ..Marks::NONE
    });
}
