//! What a zone's free memory looks like.

use super::bitmap::{Bitmap, FRAMES};
use super::lists::Row;
use super::pageblock::{Kind, Pageblock};
use super::sections::Piece;
use super::{Zone, placement};
use crate::units::{Frame, FrameRange, Order};

/// The names of the pageblock types in Linux's reports, in their order there.
pub(crate) const BLOCK_TYPES: [&str; 5] = [
    "Unmovable",
    "Movable",
    "Reclaimable",
    "HighAtomic",
    "Isolate",
];

/// Free blocks, counted by order.
///
/// ```
/// use pagemate::{FrameRange, FreeBlocks, Order};
///
/// let mut blocks = FreeBlocks::default();
/// blocks.add(FrameRange::from(1..2), Order::MAX);
/// blocks.add(FrameRange::from(3..4), Order::MAX);
/// assert_eq!(blocks.count(Order::ZERO), 2);
/// assert_eq!(blocks.fragmentation_index(Order::new(4).unwrap()), 438);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FreeBlocks([usize; Order::MAX.get() as usize + 1]);

impl FreeBlocks {
    /// Counts a run of free frames, as the fewest aligned blocks of at most order `top`.
    pub fn add(&mut self, frames: FrameRange, top: Order) {
        for (_, order) in frames.blocks(top) {
            let count = &mut self.0[order.get() as usize];
            *count = count.saturating_add(1);
        }
    }

    /// The free blocks of exactly this order.
    pub fn count(&self, order: Order) -> usize {
        self.0[order.get() as usize]
    }

    /// The frames in blocks of at least this order.
    pub fn frames_from(&self, order: Order) -> u64 {
        let sizes = self.0.iter().enumerate().skip(order.get() as usize);
        sizes.fold(0, |sum: u64, (order, &count)| {
            sum.saturating_add((count as u64).saturating_mul(1 << order))
        })
    }

    /// Why a request of `order` would fail, in thousandths: near 0 for too little memory, near
    /// 1000 for fragmentation, and -1000 if it would succeed.
    pub fn fragmentation_index(&self, order: Order) -> i32 {
        let blocks: u64 = self.0.iter().map(|&count| count as u64).sum();
        if self.frames_from(order) > 0 {
            return -1000;
        }
        let requests = self.frames_from(Order::ZERO).saturating_mul(1000) >> order.get();
        let share = requests.saturating_add(1000).checked_div(blocks);
        share.map_or(0, |share| 1000 - i32::try_from(share).unwrap_or(i32::MAX))
    }

    /// The thousandths of the free memory that are of no use to a request of `order`.
    pub fn unusable_index(&self, order: Order) -> i32 {
        let free = self.frames_from(Order::ZERO);
        let unusable = (free - self.frames_from(order)).saturating_mul(1000);
        unusable
            .checked_div(free)
            .map_or(1000, |share| share as i32)
    }
}

/// A copy of the free blocks that start in one pageblock, which can be read without the lock.
pub(crate) struct Snapshot {
    first: usize,
    /// The order of the block of wholly free pageblocks that starts here.
    whole: Option<u32>,
    bitmap: Bitmap,
    /// The index in [`BLOCK_TYPES`], unless the pageblock is all holes.
    pub(crate) block_type: Option<usize>,
    pub(crate) reserved: bool,
}

impl Snapshot {
    pub(crate) fn count(&self, top: Order, free: &mut FreeBlocks) {
        self.for_each_free(top, |frames| free.add(frames, top));
    }

    pub(crate) fn for_each_free(&self, top: Order, mut visit: impl FnMut(FrameRange)) {
        let mut show = |index, order: u32| {
            let frames = FrameRange::new(Frame::new(self.first + index), 1 << order);
            for (first, order) in frames.blocks(top) {
                visit(FrameRange::new(first, order.frames()));
            }
            true
        };
        match self.whole {
            Some(order) => _ = show(0, order),
            None => self.bitmap.blocks(0, show),
        }
    }
}

/// The index in [`BLOCK_TYPES`]. As in Linux, a pageblock that is not in use counts as Movable.
fn block_type(block: &Pageblock) -> usize {
    match block.kind() {
        _ if block.is_isolated() => 4,
        Kind::Unmovable => 0,
        Kind::Whole | Kind::Movable => 1,
        Kind::Reclaimable => 2,
        Kind::Reserve => 3,
    }
}

impl Zone<'_> {
    pub(crate) fn snapshot(&self, block: &Pageblock) -> Snapshot {
        debug_assert_eq!(block.zone(), self.index);
        Snapshot {
            first: block.first(),
            whole: self.whole_order(block),
            bitmap: block.bitmap.copy(),
            block_type: (block.holes() < FRAMES).then(|| block_type(block)),
            reserved: block.kind() == Kind::Reserve,
        }
    }

    /// The free frames of `piece`.
    pub(crate) fn free_in(&self, piece: Piece) -> usize {
        debug_assert_eq!(piece.block.zone(), self.index);
        piece.free()
    }

    /// The order of the largest free block.
    pub(crate) fn largest_free(&self) -> Option<Order> {
        self.largest_among(true)
    }

    /// Whether a block of `order` is free outside the Reserve.
    pub(crate) fn has_spare_block(&self, order: Order) -> bool {
        self.largest_among(false) >= Some(order)
    }

    fn largest_among(&self, reserve: bool) -> Option<Order> {
        Some(Order::saturating(self.largest_listed(reserve)?).min(self.top))
    }

    /// The order of the largest free block, with or without the Reserve. It can be above the top
    /// order.
    #[inline(never)]
    pub(super) fn largest_listed(&self, reserve: bool) -> Option<u32> {
        self.largest_whole().or_else(|| {
            let reserve = self.lists.mask(Row::first(Kind::Reserve)) * u64::from(reserve);
            let masks = Row::TYPED.iter().map(|&row| self.lists.mask(row));
            placement::largest_order(masks.fold(self.lists.mask(Row::LOW) | reserve, |a, b| a | b))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn indices(counts: &[usize], order: u32) -> (i32, i32) {
        let mut blocks = FreeBlocks::default();
        blocks.0[..counts.len()].copy_from_slice(counts);
        let order = Order::saturating(order);
        (
            blocks.fragmentation_index(order),
            blocks.unusable_index(order),
        )
    }

    #[test]
    fn the_indices_are_linuxs() {
        assert_eq!(indices(&[100, 50, 10], 2), (-1000, 833));
        assert_eq!(indices(&[100, 50, 10], 3), (807, 1000));
        assert_eq!(indices(&[100, 50, 10], 4), (900, 1000));
        assert_eq!(indices(&[1000], 9), (998, 1000));
        assert_eq!(indices(&[2], 4), (438, 1000));
        assert_eq!(indices(&[1], 1), (-500, 1000));
        assert_eq!(indices(&[], 3), (0, 1000));
    }

    #[test]
    fn blocks_of_the_largest_order_are_counted() {
        let mut blocks = FreeBlocks::default();
        blocks.add(FrameRange::from(0..Order::MAX.frames()), Order::MAX);
        assert_eq!(blocks.count(Order::MAX), 1);
    }
}
