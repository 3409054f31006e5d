//! Low memory, which a zone gives out last.
//!
//! Its pageblocks are on lists of their own, which are read only when the others cannot serve.
//! They are few, so their lists tell only the largest free order apart.

use super::bitmap::FRAMES;
use super::lists::Row;
use super::pageblock::{Kind, Pageblock};
use super::placement::Trend;
use super::{Reach, Zone};
use crate::request::MigrateType;
use crate::units::{FrameRange, Order};

/// The pageblocks that are compared: all that 16 MiB has, with pages of 4 KiB.
const LOOKS: usize = 8;

impl<'a> Zone<'a> {
    /// Makes the pageblocks that start below the frame with this number low ones.
    #[inline(never)]
    pub(crate) fn set_low_end(&mut self, frame: usize) {
        let (old, new) = (self.low_end, frame.next_multiple_of(FRAMES));
        self.low_end = new;
        self.renew_pairing();
        let changed = if old == new { 0 } else { old.max(new) };
        for piece in self.pieces((0..changed).into()) {
            self.relist(piece.block);
            if piece.block.kind() != Kind::Whole {
                self.refile(piece.block, Trend::Filling);
            }
        }
    }

    /// The zone's span, without its low memory.
    pub(crate) fn above_low_memory(&self) -> FrameRange {
        (self.counts.span).intersection((self.low_end..usize::MAX).into())
    }

    #[inline(always)]
    pub(super) fn is_low(&self, block: &Pageblock) -> bool {
        block.first() < self.low_end
    }

    /// Chooses a low pageblock for a block below order 9, by the rules that hold for the others.
    #[cold]
    pub(super) fn choose_low(
        &mut self,
        order: u32,
        migrate_type: MigrateType,
        reach: Reach,
    ) -> Option<&'a Pageblock<'a>> {
        let pins = migrate_type != MigrateType::Movable;
        let foreign = |block: &Pageblock| (block.kind() != Kind::Movable) != pins;
        let (mut best, mut looks): (Option<&Pageblock>, _) = (None, 0);
        for order in order..Order::PAGEBLOCK.get() {
            let mut next = self.lists.first(Row::LOW.list(order));
            while let Some(block) = next.filter(|_| looks < LOOKS) {
                let rank = |it: &Pageblock| usize::from(foreign(it)) * FRAMES + it.free();
                best = best.filter(|&best| rank(best) <= rank(block)).or(next);
                (next, looks) = (block.header.next.get(), looks + 1);
            }
        }
        if best.is_none_or(foreign)
            && reach >= Reach::Whole
            && let Some(block) = self.open_whole(migrate_type)
        {
            return Some(block);
        }
        best
    }
}
