//! The figures of the whole allocator, and of each zone.

use super::{Cache, Memory};
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange, NodeId, NodeSet, Order};
use crate::zone::FreeBlocks;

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

impl<P: Platform> Memory<'_, P> {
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
}
