//! Adding memory to an arena, and saying how much a request lacks.

use core::alloc::Layout;

use super::block::{Block, Tag, size_for};
use super::lists::LISTS;
use super::regions::{MIN_REGION, OVERHEAD, Region};
use super::space::{Space, room_for};
use crate::error::Error;

impl Space {
    /// Adds the `len` bytes at `start`, which are exposed and the arena's from now on.
    #[inline(never)]
    pub(super) fn add(&mut self, start: usize, len: usize) -> Result<(), Error> {
        // The lowest addresses would pass for the numbers of lists, and the highest has no end.
        let new = Region {
            start: start.max(LISTS),
            end: start.saturating_add(len),
        };
        if new.end.saturating_sub(new.start) < MIN_REGION {
            let needed = MIN_REGION + (new.start - start);
            return Err(Error::MetadataTooSmall { needed });
        }
        if self.regions.overlap(new) {
            return Err(Error::BadSetting(
                "the arena has part of the region already",
            ));
        }

        // While regions are joined there is no top, and every free block is on a list.
        let (top, size) = (self.top, self.top_size());
        (self.top, self.fence) = (Block::NONE, Block::NONE);
        if size > 0 {
            top.set_tag(Tag::used(size));
            self.release(top);
        }
        let (gained, fence) = self.regions.join(new);
        self.release(gained);
        let mut top = fence;
        if fence.tag().is_after_free() {
            top = Block(fence.0 - fence.size_before());
            self.claim(top);
        }
        (self.top, self.fence) = (top, fence);
        Ok(())
    }

    /// The length of a region that would serve `layout`, for a new object or for the one at `old`.
    /// An arena that was last extended at its end expects that again, and counts what it has there.
    pub(super) fn lack(&self, layout: Layout, old: Option<Block>) -> Option<usize> {
        let room = room_for(layout);
        let at_top = |old: &Block| {
            old.plus(old.tag().size()) == self.top && old.0 & (layout.align() - 1) == 0
        };
        let bytes = match old.filter(at_top) {
            _ if !self.regions.grow_in_place => room.saturating_add(OVERHEAD),
            Some(old) => size_for(layout.size()).saturating_sub(self.fence.0 - old.0),
            None => room.saturating_sub(self.top_size()),
        };
        isize::try_from(room.saturating_add(OVERHEAD)).ok()?;
        Some(bytes.max(MIN_REGION))
    }
}
