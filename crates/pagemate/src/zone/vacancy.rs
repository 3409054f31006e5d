//! Where room is cheapest to make: the choices of compaction.

use super::bitmap::{FRAMES, ones};
use super::lists::List;
use super::pageblock::{Kind, Pageblock};
use super::sections::Piece;
use super::state::{Owner, Shape, State};
use super::{Want, Zone};
use crate::units::FrameRange;

/// How many of the emptiest pageblocks are compared.
const CANDIDATES: usize = 16;
/// How many listed pageblocks are looked at to find those.
const LOOKS: usize = 256;

/// Whether compaction may empty all of this pageblock.
fn can_empty(block: &Pageblock) -> bool {
    block.pinned() == 0 && !block.is_isolated() && block.kind() != Kind::Reserve
}

/// The place in one pageblock that takes the fewest moves to empty, with their number.
fn cheapest_in<'a>(block: &'a Pageblock<'a>, want: &Want) -> Option<(usize, FrameRange)> {
    let mut best: Option<(usize, FrameRange)> = None;
    let mut start = 0;
    while start < FRAMES {
        // A stretch of frames that are free or movable, and the pinned ones that end it.
        let pinned = (start..FRAMES).find_map(|index| {
            let state = block.state(index);
            match state.shape() {
                Shape::Clear => None,
                _ if state.owner() == Owner::MOVABLE => None,
                Shape::Block(order) => Some(index..index + order.frames()),
                _ => Some(index..index + 1),
            }
        });
        let pinned = pinned.unwrap_or(FRAMES..FRAMES);
        let mut room = Piece::new(block, start..pinned.start).frames();
        while let Some(place) = want.fit(room) {
            let first = place.start().number() % FRAMES;
            let moves = want.count - block.bitmap.count(first..first + want.count);
            if best.is_none_or(|(fewest, _)| moves < fewest) {
                best = Some((moves, place));
            }
            room = FrameRange::from(place.end().number()..room.end().number());
        }
        start = pinned.end;
    }
    best
}

impl<'a> Zone<'a> {
    /// The frames for `want` that are cheapest to empty, away from owners who refused before.
    pub(crate) fn cheapest_place(&self, want: &Want) -> Option<FrameRange> {
        if want.order().frames() > FRAMES {
            self.cheapest_stretch(want)
        } else {
            self.cheapest_listed(want).or_else(|| self.any_place(want))
        }
    }

    /// Gives the owners who refused another chance. Returns whether there were any.
    pub(crate) fn forget_refusals(&self) -> bool {
        let refused = self.pageblocks().filter(|block| block.refused());
        refused.inspect(|block| block.set_refused(false)).count() > 0
    }

    /// The best place in the emptiest Movable pageblocks, which the lists name at once.
    fn cheapest_listed(&self, want: &Want) -> Option<FrameRange> {
        let slots = ones(self.lists.mask(Kind::Movable).reverse_bits());
        let lists = slots.map(|slot| List::new(Kind::Movable, 63 - slot as u32));
        let blocks = lists.flat_map(|list| self.lists.iter(list)).take(LOOKS);
        let suits = |block: &&'a Pageblock<'a>| {
            let fits = want.fit(Piece::new(block, 0..FRAMES).frames()).is_some();
            fits && can_empty(block) && !block.refused()
        };
        let emptiest = blocks
            .filter(suits)
            .take(CANDIDATES)
            .max_by_key(|b| b.free())?;
        cheapest_in(emptiest, want).map(|(_, place)| place)
    }

    /// The best place in the first pageblock that has one, among pinned frames if need be.
    fn any_place(&self, want: &Want) -> Option<FrameRange> {
        let blocks = self.pieces(want.within).map(|piece| piece.block);
        let mut blocks = blocks.filter(|block| {
            let open = !block.is_isolated() && !block.refused();
            let usable = !matches!(block.kind(), Kind::Whole | Kind::Reserve);
            // A full pageblock is worth emptying only where the request cannot go elsewhere.
            let worth = block.free() > 0 || !want.within.covers(self.counts.span);
            open && usable && worth && FRAMES - block.pinned() >= want.count
        });
        blocks.find_map(|block| cheapest_in(block, want).map(|(_, place)| place))
    }

    /// The best place over several pageblocks, by their counts alone.
    fn cheapest_stretch(&self, want: &Want) -> Option<FrameRange> {
        let needed = want.count.div_ceil(FRAMES);
        let blocks = self.pieces(want.within).map(|piece| piece.block);
        let mut best: Option<(usize, FrameRange)> = None;
        // The window is the `length` pageblocks from the one that `oldest` yields next.
        let (mut oldest, mut length, mut used, mut end) = (blocks.clone(), 0, 0, 0);
        for block in blocks {
            let suits = can_empty(block) && !block.refused();
            if !suits || block.first() != end {
                oldest.by_ref().take(length + usize::from(!suits)).count();
                (length, used) = (0, 0);
            }
            if !suits {
                continue;
            }
            (length, used, end) = (
                length + 1,
                used + FRAMES - block.free(),
                block.first() + FRAMES,
            );
            if length == needed {
                let first = oldest.next()?;
                let place = want.fit(FrameRange::from(first.first()..end));
                if let Some(place) = place.filter(|_| best.is_none_or(|(least, _)| used < least)) {
                    best = Some((used, place));
                }
                (length, used) = (length - 1, used - (FRAMES - first.free()));
            }
        }
        best.map(|(_, place)| place)
    }

    /// The frames in use in `block`, if emptying it would make a whole pageblock more.
    pub(crate) fn cost_to_empty(&self, block: &Pageblock) -> Option<usize> {
        debug_assert_eq!(block.zone(), self.index);
        let partial = (1..FRAMES).contains(&block.free());
        (partial && can_empty(block)).then(|| FRAMES - block.free())
    }

    /// The free frames in pageblocks that are partly in use.
    pub(crate) fn scattered_frames(&self) -> usize {
        self.partial_blocks().map(Pageblock::free).sum()
    }

    /// The top of the emptiest pageblock, as much of it as is free there: emptying that packs it.
    pub(crate) fn loosest_end(&self) -> Option<FrameRange> {
        let block = self.partial_blocks().max_by_key(|block| block.free())?;
        let managed = || {
            (0..FRAMES)
                .rev()
                .filter(|&at| block.state(at) != State::HOLE)
        };
        let (last, first) = (managed().next()?, managed().nth(block.free() - 1)?);
        Some(Piece::new(block, first..last + 1).frames())
    }

    fn partial_blocks(&self) -> impl Iterator<Item = &'a Pageblock<'a>> {
        let kinds = [Kind::Unmovable, Kind::Movable, Kind::Reclaimable];
        kinds.into_iter().flat_map(|kind| self.lists.all(kind))
    }
}
