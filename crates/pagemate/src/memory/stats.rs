//! Statistics, and the consistency check.

use super::allowance::{BATCHES, StackId};
use super::{Cache, Memory, ZoneCell};
use crate::error::Broken;
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange, NodeId, NodeSet, Order};
use crate::zone::{BLOCK_TYPES, FreeBlocks, Snapshot, State};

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
        let in_use = self.caches.values().filter(|it| it.may_hold(NodeSet::ALL));
        let cached = in_use.map(Cache::frames).sum();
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

    /// Verifies every invariant. It reads every frame's state while all CPUs wait. Where
    /// [`fence_others`](Platform::fence_others) fails they go on, and must not allocate or free.
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    pub fn check(&self) -> Result<(), Broken> {
        let visit = self.shared.gate.visit(&self.platform);
        let in_use = self.caches.values().filter(|it| it.may_hold(NodeSet::ALL));
        let cached =
            in_use.flat_map(|cache| StackId::all().flat_map(move |id| cached_on(cache, id)));
        self.caches.at_rest(&visit, || {
            (self.zones.iter()).try_for_each(|zone| self.lock(zone).check(cached.clone()))
        })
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
        let batch = self.shared.allowance.batch;
        (batch, batch * BATCHES)
    }

    /// The frames of one zone that one CPU has cached.
    pub(crate) fn cached_frames(&self, cpu: usize, zone: &ZoneCell<'a, P>) -> usize {
        let cache = self.caches.values().nth(cpu);
        let Some(cache) = cache.filter(|it| it.may_hold(NodeSet::only(zone.node))) else {
            return 0;
        };
        let all = StackId::all().flat_map(|id| cached_on(cache, id));
        let here = all.filter(|&(first, _)| self.zone_at(first).is_some_and(|it| it.is(zone)));
        here.map(|(_, state)| state.size().frames()).sum()
    }
}

/// The blocks on a stack, each with the state that it has when a user takes it.
fn cached_on(cache: &Cache, id: StackId) -> impl Iterator<Item = (Frame, State)> + Clone {
    (cache.held(id).iter()).map(move |parcel| (Frame::new(parcel.first()), id.state()))
}
