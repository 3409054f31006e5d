//! Statistics, and the consistency check.

use super::cache::StackId;
use super::{Cache, Memory, ZoneCell, cache};
use crate::error::Broken;
use crate::platform::Platform;
use crate::raw::AllLocked;
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange, NodeId, Order};
use crate::zone::{BLOCK_TYPES, FreeBlocks, Snapshot};

/// The figures of a whole allocator, in frames. They are exact while no CPU allocates or frees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Free or allocated.
    pub managed: usize,
    /// Free, in a zone or in a CPU's cache.
    pub free: usize,
    /// The free frames that are in a CPU's cache.
    pub cached: usize,
    /// The most that were ever allocated or cached, summed over the zones.
    pub peak: usize,
    /// The order of the largest free block in any zone.
    pub largest_free: Option<Order>,
    /// Requests that were sound, and failed.
    pub failures: u64,
    /// Frames that their owners have moved.
    pub moved: u64,
}

/// One zone. Sizes are in frames.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ZoneInfo {
    /// Its node.
    pub node: NodeId,
    /// Its kind.
    pub kind: ZoneKind,
    /// From its first frame to its last, holes included. It never shrinks.
    pub span: FrameRange,
    /// Its RAM, reserved or not.
    pub present: usize,
    /// Free or allocated.
    pub managed: usize,
    /// Free, leaving out what is in the CPUs' caches.
    pub free: usize,
    /// Where ordinary requests stop.
    pub min: usize,
    /// Where background work is woken.
    pub low: usize,
    /// Where background work stops.
    pub high: usize,
    /// Its free blocks, leaving out what is in the CPUs' caches.
    pub free_blocks: FreeBlocks,
}

/// The frames of requests that did not get the node they wanted.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Locality {
    /// Taken here, and wanted elsewhere.
    pub(crate) miss: u64,
    /// Wanted here, and taken elsewhere.
    pub(crate) foreign: u64,
}

impl<'a, P: Platform> Memory<'a, P> {
    /// The figures of the whole allocator, in time that does not grow with memory.
    pub fn stats(&self) -> Stats {
        let events = self.events();
        let slots = self.caches.slots().iter().filter(|_| self.shared.batch > 1);
        let cached = slots.map(|slot| slot.lock(&self.platform).frames()).sum();
        let mut stats = Stats {
            free: cached,
            cached,
            failures: events.failures,
            moved: events.frames_moved,
            ..Stats::default()
        };
        for zone in self.zones {
            let zone = self.lock(zone);
            stats.managed += zone.counts.managed;
            stats.free += zone.counts.free;
            stats.peak += zone.counts.peak;
            stats.largest_free = stats.largest_free.max(zone.largest_free());
        }
        stats
    }

    /// The number of free frames, those in the CPUs' caches included.
    pub fn free_frames(&self) -> usize {
        self.stats().free
    }

    /// The number of frames managed, free or not.
    pub fn managed_frames(&self) -> usize {
        self.zones
            .iter()
            .map(|zone| self.lock(zone).counts.managed)
            .sum()
    }

    /// Every zone that has memory, node by node and lowest first. Each takes time in proportion
    /// to its size. Other CPUs go on meanwhile, so its figures agree only if none allocates.
    pub fn zones(&self) -> impl Iterator<Item = ZoneInfo> {
        let zones = self.zones.iter().filter(|zone| zone.is_populated());
        zones.map(|cell| {
            let free_blocks = self.free_blocks_of(cell, |_| true);
            let zone = self.lock(cell);
            ZoneInfo {
                node: cell.node,
                kind: cell.kind,
                span: zone.counts.span,
                present: zone.counts.present,
                managed: zone.counts.managed,
                free: zone.counts.free,
                min: zone.marks().min,
                low: zone.marks().low,
                high: zone.marks().high,
                free_blocks,
            }
        })
    }

    /// The node and zone of a frame, if it lies in a pageblock that has metadata. It takes no lock.
    pub fn locate(&self, frame: Frame) -> Option<(NodeId, ZoneKind)> {
        self.zone_at(frame).map(|zone| (zone.node, zone.kind))
    }

    /// Verifies every invariant. It reads every frame's state while all CPUs wait.
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    pub fn check(&self) -> Result<(), Broken> {
        let stopped = AllLocked::new(self.caches.slots(), &self.platform);
        let cached = stopped.iter().flat_map(Cache::all);
        self.zones
            .iter()
            .try_for_each(|zone| self.lock(zone).check(cached.clone()))
    }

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
        (self.shared.batch, self.shared.batch * cache::BATCHES)
    }

    /// The frames of one zone that one CPU has cached.
    pub(crate) fn cached_frames(&self, cpu: usize, zone: &ZoneCell<'a, P>) -> usize {
        let Some(slot) = self.caches.slots().get(cpu) else {
            return 0;
        };
        // A stack at a time, and by the table, so that no pageblock is visited.
        let on_stack = |id: StackId| {
            let cache = slot.lock(&self.platform);
            let homes = cache
                .held(id)
                .iter()
                .filter_map(|it| self.zone_at(Frame::new(it.first)));
            homes.filter(|home| home.is(zone)).count() << id.state().order()
        };
        let near = self.shared.batch > 1 && self.shared.cpu_nodes.get(cpu) == Some(&zone.node);
        StackId::all().filter(|_| near).map(on_stack).sum()
    }
}
