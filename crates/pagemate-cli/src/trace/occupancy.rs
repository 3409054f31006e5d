//! How many pages are live, and how many blocks they keep from ever becoming huge pages.

use std::collections::hash_map::Entry;
use std::ops::Range;

use foldhash::HashMap;
use pagemate::{MigrateType, Order};
use serde::{Deserialize, Serialize};

/// The frames in a block that could be a huge page: 2 MiB of 4 KiB pages.
pub const BLOCK_FRAMES: u64 = Order::PAGEBLOCK.frames() as u64;

/// The frames in a block that could be a gigantic page: 1 GiB of 4 KiB pages.
pub const GIGANTIC_FRAMES: u64 = Order::GIGANTIC.frames() as u64;

/// The state of memory at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Occupancy {
    /// The pages that are allocated.
    pub live_pages: u64,
    /// Those of them that are not movable.
    pub pinned_pages: u64,
    /// The blocks that hold such a page.
    pub pinned_blocks: u64,
    /// The gigantic blocks that hold such a page.
    pub pinned_gigantic_blocks: u64,
}

impl Occupancy {
    /// The blocks that would be pinned if those pages were packed perfectly.
    pub fn pinned_blocks_minimum(&self) -> u64 {
        self.pinned_pages.div_ceil(BLOCK_FRAMES)
    }
}

/// Keeps an [`Occupancy`] up to date.
#[derive(Debug, Default)]
pub struct Tally {
    live_pages: u64,
    peak_live_pages: u64,
    pinned_pages: u64,
    /// The pinned pages of each block that has any.
    pinned: HashMap<u64, u64>,
    /// The pinned blocks of each gigantic block that has any.
    gigantic: HashMap<u64, u64>,
}

impl Tally {
    /// Notes that `frames` were allocated.
    pub fn add(&mut self, frames: Range<u64>, migrate_type: MigrateType) {
        self.live_pages += frames.end - frames.start;
        self.peak_live_pages = self.peak_live_pages.max(self.live_pages);
        if migrate_type != MigrateType::Movable {
            for (block, count) in by_block(frames) {
                self.pinned_pages += count;
                if raise(&mut self.pinned, block, count) {
                    raise(
                        &mut self.gigantic,
                        block * BLOCK_FRAMES / GIGANTIC_FRAMES,
                        1,
                    );
                }
            }
        }
    }

    /// Notes that `frames`, which were added with this type, were freed.
    pub fn remove(&mut self, frames: Range<u64>, migrate_type: MigrateType) {
        self.live_pages -= frames.end - frames.start;
        if migrate_type != MigrateType::Movable {
            for (block, count) in by_block(frames) {
                self.pinned_pages -= count;
                if lower(&mut self.pinned, block, count) {
                    lower(
                        &mut self.gigantic,
                        block * BLOCK_FRAMES / GIGANTIC_FRAMES,
                        1,
                    );
                }
            }
        }
    }

    /// The state now.
    pub fn occupancy(&self) -> Occupancy {
        Occupancy {
            live_pages: self.live_pages,
            pinned_pages: self.pinned_pages,
            pinned_blocks: self.pinned.len() as u64,
            pinned_gigantic_blocks: self.gigantic.len() as u64,
        }
    }

    /// The most pages that were ever live together.
    pub fn peak_live_pages(&self) -> u64 {
        self.peak_live_pages
    }
}

/// Adds to the count of `key`, and tells whether it had none.
fn raise(counts: &mut HashMap<u64, u64>, key: u64, by: u64) -> bool {
    let count = counts.entry(key).or_default();
    *count += by;
    *count == by
}

/// Takes from the count of `key`, and tells whether that was the last of it.
fn lower(counts: &mut HashMap<u64, u64>, key: u64, by: u64) -> bool {
    let Entry::Occupied(mut count) = counts.entry(key) else {
        return false;
    };
    *count.get_mut() -= by;
    *count.get() == 0 && count.remove() == 0
}

/// Each block that `frames` touches, and how many of the frames lie in it.
pub(super) fn by_block(frames: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    (frames.start / BLOCK_FRAMES..frames.end.div_ceil(BLOCK_FRAMES)).map(move |block| {
        let start = block * BLOCK_FRAMES;
        (
            block,
            frames.end.min(start + BLOCK_FRAMES) - frames.start.max(start),
        )
    })
}
