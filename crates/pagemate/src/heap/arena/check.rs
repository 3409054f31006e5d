//! The consistency check. It follows no size or link before it has found it plausible.

use super::block::{Block, GRAIN, MIN_BLOCK, Tag};
use super::lists::{LISTS, Lists, list_of};
use super::regions::Region;
use super::space::Space;
use crate::error::Invariant;

/// Sums that tell two sets of free blocks apart.
#[derive(Default, PartialEq, Eq)]
struct Census {
    bytes: usize,
    addresses: usize,
}

impl Census {
    fn add(&mut self, block: Block, size: usize) {
        self.bytes = self.bytes.saturating_add(size);
        self.addresses = self.addresses.wrapping_add(block.0);
    }
}

fn require(holds: bool, invariant: Invariant) -> Result<(), Invariant> {
    holds.then_some(()).ok_or(invariant)
}

impl Space {
    #[inline(never)]
    pub(super) fn check(&self) -> Result<(), Invariant> {
        let (mut free, mut left) = (Census::default(), self.regions.total);
        for fence in self.regions.fences() {
            let region = self.region_of(fence).ok_or(Invariant::FrameState)?;
            let bytes = fence.0 - region.first_block().0;
            left = left.checked_sub(bytes).ok_or(Invariant::ManagedCount)?;
            self.check_blocks(region.first_block(), fence, &mut free)?;
        }
        require(left == 0, Invariant::ManagedCount)?;
        require(free.bytes == self.listed_bytes, Invariant::FreeCount)?;
        require(self.census_of_lists() == Some(free), Invariant::Lists)
    }

    /// Whether the words around `block` can be read, as far as that can be told.
    fn is_plausible(&self, block: Block) -> bool {
        block.0.is_multiple_of(GRAIN) && self.regions.span(block)
    }

    fn region_of(&self, fence: Block) -> Option<Region> {
        if !self.is_plausible(Block(fence.0.wrapping_sub(MIN_BLOCK))) || fence.tag().size() != 0 {
            return None;
        }
        let region = Region::of(fence);
        let first = region.first_block();
        (region.fence() == fence && first < fence && self.is_plausible(first)).then_some(region)
    }

    fn check_blocks(&self, first: Block, fence: Block, free: &mut Census) -> Result<(), Invariant> {
        let end = if fence == self.fence { self.top } else { fence };
        let (mut block, mut after_free) = (first, false);
        while block < end {
            let (tag, room) = (block.tag(), end.0 - block.0);
            let sound = tag.is_of_block(room) && tag.size() <= room;
            require(
                sound && tag.is_after_free() == after_free,
                Invariant::FrameState,
            )?;
            let next = block.plus(tag.size());
            if tag.is_free() {
                require(!after_free && next != self.top, Invariant::Merged)?;
                require(next.size_before() == tag.size(), Invariant::FrameState)?;
                free.add(block, tag.size());
            }
            (block, after_free) = (next, tag.is_free());
        }
        let tag = fence.tag();
        let sound = block == end && !tag.is_free() && tag.is_after_free() == after_free;
        require(sound, Invariant::FrameState)
    }

    /// `None` if a list is damaged. It relies on the fences. A loop shows as a wrong back link.
    fn census_of_lists(&self) -> Option<Census> {
        let mut listed = Census::default();
        for list in 0..LISTS {
            let mut back = list;
            for block in self.lists.blocks(list) {
                let readable = block.0.is_multiple_of(GRAIN) && self.regions.hold(block);
                let size = readable.then(|| block.tag().size())?;
                let belongs = block.tag() == Tag::free(size) && list_of(size) == list;
                if !belongs || Lists::back_link(block) != back {
                    return None;
                }
                listed.add(block, size);
                back = block.0;
            }
            if (self.lists.first_from(list) == Some(list)) != (back != list) {
                return None;
            }
        }
        Some(listed)
    }
}
