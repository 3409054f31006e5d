//! Where room is cheapest to make: the choices of compaction.

use super::bitmap::{FRAMES, ones};
use super::lists::Row;
use super::mask::Mask;
use super::pageblock::{Kind, Pageblock};
use super::sections::Piece;
use super::state::{Owner, Shape, State};
use super::{Want, Zone};
use crate::units::FrameRange;

/// How many of the emptiest pageblocks are compared.
const CANDIDATES: usize = 16;
/// How many listed pageblocks are looked at to find those.
const LOOKS: usize = 63;

/// Which pageblocks have owners who would not move. They are marked with the number of a round, so
/// that all can be forgotten at once.
#[derive(Clone, Copy)]
pub(super) struct Refusals {
    /// Never 0.
    round: u8,
    any: bool,
}

impl Refusals {
    pub(super) const NONE: Self = Self {
        round: 1,
        any: false,
    };

    /// The mark for a pageblock.
    pub(super) fn note(&mut self, refused: bool) -> u8 {
        self.any |= refused;
        if refused { self.round } else { 0 }
    }

    fn include(self, block: &Pageblock) -> bool {
        block.refused() == self.round
    }
}

/// Whether compaction may empty all of this pageblock.
fn can_empty(block: &Pageblock) -> bool {
    block.pinned() == 0 && !block.is_isolated() && block.kind() != Kind::Reserve
}

/// The frames of a pageblock that no allocation pins.
fn unpinned(block: &Pageblock) -> Mask {
    if block.pinned() + block.free() == FRAMES {
        return block.free_mask();
    }
    let mut mask = Mask::ALL;
    for index in (0..FRAMES).filter(|_| block.pinned() > 0) {
        let state = block.raw_state(index);
        if state != State::CLEAR && state.owner() != Owner::MOVABLE {
            let count = match state.shape() {
                Shape::Block(size) => size.frames(),
                _ => 1,
            };
            mask.remove(index..FRAMES.min(index + count));
        }
    }
    mask
}

/// The place in one pageblock that takes the fewest moves to empty. No two that are compared overlap.
fn cheapest_in<'a>(block: &'a Pageblock<'a>, want: &Want) -> Option<FrameRange> {
    let end = Piece::new(block, 0..FRAMES).frames().end().number();
    let (usable, mut from) = (unpinned(block), 0);
    let mut best: Option<(usize, FrameRange)> = None;
    while let Some(stretch) = usable.first_run(from) {
        let mut room = Piece::new(block, stretch.clone()).frames();
        while let Some(place) = want.fit(room) {
            let free = Piece::over(block, place).free();
            if best.is_none_or(|(most, _)| free > most) {
                best = Some((free, place));
            }
            room = room.intersection((place.end().number()..end).into());
        }
        from = stretch.end;
    }
    best.map(|(_, place)| place)
}

impl<'a> Zone<'a> {
    /// Gives the owners who refused another chance. Returns whether there were any.
    pub(crate) fn forget_refusals(&mut self) -> bool {
        let any = core::mem::take(&mut self.refusals.any);
        if any {
            self.refusals.round = self.refusals.round.checked_add(1).unwrap_or(1);
        }
        any
    }

    /// The frames of a pageblock that compaction could get, if every owner agreed.
    pub(crate) fn movable(&self, block: &Pageblock) -> Mask {
        debug_assert_eq!(block.zone(), self.index);
        if block.is_isolated() {
            return Mask::NONE;
        }
        unpinned(block)
    }

    /// The best place in the emptiest Movable pageblocks, which the lists name at once.
    pub(crate) fn cheapest_listed(&self, want: &Want) -> Option<FrameRange> {
        let rows = [Row::first(Kind::Movable), Row::second(Kind::Movable)];
        let slots = ones((self.lists.mask(rows[0]) | self.lists.mask(rows[1])).reverse_bits());
        let lists = slots.flat_map(|slot| rows.map(|row| row.list(63 - slot as u32)));
        let blocks = lists.flat_map(|list| self.lists.iter(list)).take(LOOKS);
        let suits = |block: &&'a Pageblock<'a>| {
            let fits = want.fit(Piece::new(block, 0..FRAMES).frames()).is_some();
            fits && can_empty(block) && !self.refusals.include(block)
        };
        let emptiest = blocks
            .filter(suits)
            .take(CANDIDATES)
            .max_by_key(|b| b.free())?;
        cheapest_in(emptiest, want)
    }

    /// The best place in one pageblock, among pinned frames if need be.
    pub(crate) fn cheapest_in(&self, block: &'a Pageblock<'a>, want: &Want) -> Option<FrameRange> {
        let open = !block.is_isolated() && !self.refusals.include(block);
        let usable = !matches!(block.kind(), Kind::Whole | Kind::Reserve);
        // A full pageblock is worth emptying only where the request cannot go elsewhere.
        let worth = block.free() > 0 || !want.within.covers(self.counts.span);
        let roomy = FRAMES - block.pinned() >= want.count;
        (open && usable && worth && roomy).then(|| cheapest_in(block, want))?
    }

    /// The frames in use in `block`, if all of it could be emptied and no owner there has refused.
    pub(crate) fn cost_to_clear(&self, block: &Pageblock) -> Option<usize> {
        (can_empty(block) && !self.refusals.include(block)).then(|| FRAMES - block.free())
    }

    /// The frames in use in `block`, if emptying it would make a whole pageblock more.
    pub(crate) fn cost_to_empty(&self, block: &Pageblock) -> Option<usize> {
        debug_assert_eq!(block.zone(), self.index);
        let partial = (1..FRAMES).contains(&block.free());
        (partial && can_empty(block)).then(|| FRAMES - block.free())
    }

    /// The free frames of `block`, if it is partly in use.
    pub(crate) fn gaps_in(&self, block: &Pageblock) -> usize {
        debug_assert_eq!(block.zone(), self.index);
        match block.kind() {
            Kind::Whole | Kind::Reserve => 0,
            _ => block.free(),
        }
    }

    /// The top of `block`, as much of it as is free there: emptying that packs it.
    pub(crate) fn loose_end(&self, block: &'a Pageblock<'a>) -> Option<FrameRange> {
        let managed = || {
            (0..FRAMES)
                .rev()
                .filter(|&at| block.state(at) != State::HOLE)
        };
        let first = managed().nth(self.gaps_in(block).checked_sub(1)?)?;
        Some(Piece::new(block, first..managed().next()? + 1).frames())
    }
}
