//! Which wholly free pageblocks the host has been told of.
//!
//! The first pageblock of a free block says up to which order all of it is reported. Blocks merge
//! whether they are reported or not, and those that are wholly so lie at the back of their lists.

use super::Zone;
use super::bitmap::{FRAMES, ones};
use super::lists::Row;
use super::pageblock::{Area, Kind, Pageblock};
use super::sections::Piece;
use crate::units::{FrameRange, Order};

const PAGEBLOCK: u32 = Order::PAGEBLOCK.get();

/// In place of an order: the pageblock is isolated, and is reported if it comes back untouched.
pub(super) const UNTOUCHED: u32 = 1;

impl<'a> Zone<'a> {
    /// The first block on these lists of whole pageblocks that is not all reported.
    #[inline(never)]
    pub(super) fn first_unreported(&self, row: Row, slots: u64) -> Option<&'a Pageblock<'a>> {
        let mut heads = ones(slots).filter_map(|slot| self.lists.first(row.list(slot as u32)));
        heads.find(|head| self.whole_order(head) > Some(head.reported()))
    }

    /// The lowest part of `order` in the free block at `head` that is not all reported, if it has one.
    #[inline(never)]
    pub(super) fn unreported_part(
        &mut self,
        mut head: &'a Pageblock<'a>,
        orders: core::ops::Range<u32>,
    ) -> Option<&'a Pageblock<'a>> {
        let mixed = head.reported() < orders.end;
        for half in orders.rev() {
            if mixed && head.reported() >= half {
                head = self.block_at(head.first() + (1 << half))?;
            }
        }
        Some(head)
    }

    /// Seals off a pageblock that the host has not been told of, if the zone can do without it.
    /// It keeps its high watermark, as many frames again as are isolated, and a whole pageblock.
    pub(crate) fn take_unreported(&mut self) -> Option<FrameRange> {
        self.reporting = true;
        self.renew_pairing();
        let kept = (self.marks.high).saturating_add(self.counts.isolated + 2 * FRAMES);
        (self.counts.free >= kept && !self.is_starved()).then_some(())?;
        let low = self.lists.mask(Row::LOW) >> Area::SLOTS << Area::SLOTS;
        let head = self.first_unreported(Row::WHOLE, self.lists.mask(Row::WHOLE));
        let head = head.or_else(|| self.first_unreported(Row::LOW, low))?;
        let block = self.unreported_part(head, PAGEBLOCK..self.whole_order(head)?)?;
        let piece = Piece::new(block, 0..FRAMES);
        self.isolate(piece).ok()?;
        if self.largest_whole().is_none() {
            self.call_off(block);
            return None;
        }
        block.set_sealed(true);
        Some(piece.frames())
    }

    /// Ends what [`take_unreported`](Self::take_unreported) began.
    pub(crate) fn put_back(&mut self, piece: Piece<'a>, reported: bool) {
        piece.block.set_reported(u32::from(reported) * UNTOUCHED);
        self.undo_isolation(piece, true, false);
    }

    /// Keeps the marks in the `tail` of a block that was just taken, and that goes back unused.
    pub(super) fn note_untouched(&mut self, tail: FrameRange) {
        let mut first = tail.end().number();
        while self.reporting && first - tail.start().number() >= FRAMES {
            first -= FRAMES;
            if let Some(block) = self.block_at(first).filter(|it| it.reported() >= PAGEBLOCK) {
                block.set_reported(UNTOUCHED);
            }
        }
    }

    /// Whether the host has been told of this pageblock since it was last used.
    pub(crate) fn is_reported(&self, block: &Pageblock) -> bool {
        debug_assert_eq!(block.zone(), self.index);
        block.kind() == Kind::Whole && block.reported() >= PAGEBLOCK
    }

    /// Whether what a wholly free pageblock says of itself and its buddies agrees with theirs.
    /// It heads a part of `order` of a free block.
    pub(super) fn reports_agree(&mut self, block: &Pageblock, order: u32) -> bool {
        let mut upper =
            (PAGEBLOCK..order).map(|half| (half, self.block_at(block.first() + (1 << half))));
        let gap = upper.find(|(half, it)| it.is_none_or(|it| it.reported() < *half));
        block.reported() == 0 || block.reported().min(order) == gap.map_or(order, |(half, _)| half)
    }
}
