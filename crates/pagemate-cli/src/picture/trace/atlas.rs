//! How a map is divided, so that its size is bounded whatever the size and span of memory.

use std::ops::Range;

use pagemate::Order;
use serde::Serialize;

const TILE_LIMIT: u64 = 2048;

/// A map is a sequence of tiles, each of equally many cells. Where the limits allow, a tile is a
/// pageblock and a cell is a page.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Atlas {
    /// A tile has 2 to this power frames.
    tile_order: u32,
    /// A cell has 2 to this power frames.
    cell_order: u32,
    /// Each tile's first frame over its size, ascending. The tiles that lie wholly in a hole are
    /// left out, but for the first of them.
    tiles: Vec<u64>,
}

impl Atlas {
    /// Divides the sorted `runs` of frames into at most `cell_limit` cells.
    pub(super) fn new(runs: &[Range<u64>], cell_limit: u64) -> Self {
        let pageblock = Order::PAGEBLOCK.get();
        let mut tile_order = pageblock;
        while tiles(runs, tile_order).nth(TILE_LIMIT as usize).is_some() {
            tile_order += 1;
        }
        let tiles: Vec<_> = tiles(runs, tile_order).collect();
        let cells_in_a_tile = cell_limit / tiles.len().max(1) as u64;
        Self {
            tile_order,
            cell_order: tile_order - cells_in_a_tile.ilog2().min(pageblock),
            tiles,
        }
    }

    pub(super) fn cells(&self) -> usize {
        self.tiles.len() << (self.tile_order - self.cell_order)
    }

    /// Each cell that `frames` touches, and how many of them lie in it. They are all in one run.
    pub(super) fn cells_of(&self, frames: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
        let (order, tile) = (self.cell_order, frames.start >> self.tile_order);
        let index = self.tiles.partition_point(|&other| other < tile) as u64;
        let left_out = (tile - index) << (self.tile_order - order);
        (frames.start >> order..frames.end.div_ceil(1 << order)).map(move |cell| {
            let count = frames.end.min((cell + 1) << order) - frames.start.max(cell << order);
            ((cell - left_out) as usize, count)
        })
    }
}

fn tiles(runs: &[Range<u64>], order: u32) -> impl Iterator<Item = u64> {
    let mut next = None;
    runs.iter().flat_map(move |run| {
        let (first, end) = (run.start >> order, run.end.div_ceil(1 << order));
        let unseen = next.replace(end).unwrap_or(first);
        let hole = (unseen < first).then_some(unseen);
        hole.into_iter().chain(first.max(unseen)..end)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hole_of_any_size_takes_one_tile() {
        let far = 1 << 40;
        let atlas = Atlas::new(&[1..100, 200..600, far..far + 512], 1 << 17);
        assert_eq!(atlas.tiles, [0, 1, 2, far / 512]);
        assert_eq!((atlas.tile_order, atlas.cell_order), (9, 0));
        assert!(atlas.cells_of(far + 1..far + 3).eq([(1537, 1), (1538, 1)]));
    }

    #[test]
    fn cells_grow_first_and_then_tiles() {
        for (frames, orders) in [(1 << 17, (9, 0)), (1 << 20, (9, 3)), (1 << 32, (21, 15))] {
            let atlas = Atlas::new(&[0..1, 1..frames], 1 << 17);
            assert_eq!((atlas.tile_order, atlas.cell_order), orders);
            assert_eq!(atlas.cells(), 1 << 17);
        }
        let atlas = Atlas::new(&[0..1, 1..1 << 20], 1 << 17);
        assert!(atlas.cells_of(6..17).eq([(0, 2), (1, 8), (2, 1)]));
    }
}
