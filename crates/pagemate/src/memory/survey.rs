//! What reports and other layers learn of zones and caches, a pageblock at a time.

use super::allowance::BATCHES;
use super::{Memory, ZoneCell};
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange, NodeId, NodeSet};
use crate::zone::{BLOCK_TYPES, FreeBlocks, Snapshot};

/// The frames of requests that did not get the node they wanted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Locality {
    /// Taken here, and wanted elsewhere.
    pub(crate) miss: u64,
    /// Wanted here, and taken elsewhere.
    pub(crate) foreign: u64,
}

impl<'a, P: Platform> Memory<'a, P> {
    /// The ranges in which frames are managed or can be onlined.
    pub(crate) fn extents(&self) -> impl Iterator<Item = FrameRange> {
        let parts = self.zone_parts(FrameRange::ALL);
        parts.map(|(zone, part)| part.intersection(self.lock(zone).counts.span))
    }

    /// The place of a frame's zone among the [`zone_cells`](Self::zone_cells).
    pub(crate) fn zone_number(&self, frame: Frame) -> Option<usize> {
        Some(self.shared.sections.find(frame)?.value.zone)
    }

    /// A copy of each pageblock of a zone. The lock is held for one at a time.
    fn snapshots(&self, cell: &ZoneCell<'a, P>) -> impl Iterator<Item = Snapshot> {
        let span = self.lock(cell).counts.span;
        (self.pieces_of(cell, span)).map(|piece| self.lock(cell).snapshot(piece.block))
    }

    /// The free blocks that start in the `wanted` pageblocks of a zone.
    pub(crate) fn free_blocks_of(
        &self,
        cell: &ZoneCell<'a, P>,
        wanted: impl Fn(&Snapshot) -> bool,
    ) -> FreeBlocks {
        let mut free = FreeBlocks::default();
        (self.snapshots(cell).filter(wanted)).for_each(|it| it.count(self.top_order(), &mut free));
        free
    }

    /// A zone's free frames among `frames`.
    pub(crate) fn free_within(&self, cell: &ZoneCell<'a, P>, frames: FrameRange) -> usize {
        let pieces = self.pieces_of(cell, frames);
        pieces.map(|piece| self.lock(cell).free_in(piece)).sum()
    }

    /// A zone's pageblocks of each of the [`BLOCK_TYPES`].
    pub(crate) fn pageblocks_by_type(&self, cell: &ZoneCell<'a, P>) -> [usize; BLOCK_TYPES.len()] {
        let mut counts = [0; BLOCK_TYPES.len()];
        let types = self.snapshots(cell).filter_map(|it| it.block_type);
        types.for_each(|index| counts[index] += 1);
        counts
    }

    /// The frames that move between a cache and a zone at once, and the most of one order and type
    /// that a CPU keeps for reuse.
    pub(crate) fn cache_sizes(&self) -> (usize, usize) {
        let batch = self.shared.allowance.batch;
        (batch, batch * BATCHES)
    }

    /// The frames of one zone that one CPU has cached.
    pub(crate) fn cached_frames(&self, cpu: usize, zone: &ZoneCell<'a, P>) -> usize {
        let cache = self.caches.values().nth(cpu);
        let Some(cache) = cache.filter(|it| it.may_hold(NodeSet::only(zone.node))) else {
            return 0;
        };
        let all = cache.all();
        let here = all.filter(|&(first, _)| self.zone_at(first).is_some_and(|it| it.is(zone)));
        here.map(|(_, state)| state.size().frames()).sum()
    }

    /// Notes that `frames` were wanted of `node`, and taken elsewhere.
    #[inline(never)]
    pub(super) fn count_foreign(&self, node: NodeId, class: ZoneKind, frames: u64) {
        if let Some(wanted) = self.local_zones(node, class).next() {
            self.lock(wanted).locality.foreign += frames;
        }
    }
}
