//! The entries of a memory map, and their sort.

use core::ops::Range;

use crate::units::NodeId;

const REUSABLE: u32 = 0x100;

/// One entry of a memory map, in bytes.
///
/// So that C can lend an array of them, it is laid out as two `u64`, the start and the end, and two
/// `u32`, the node and a 1 for a reservation or 0x100 for reusable memory. Any bits make a valid value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Region {
    start: u64,
    end: u64,
    node: u32,
    reserved: u32,
}

impl Region {
    /// RAM on node 0. The end is excluded.
    pub const fn usable(bytes: Range<u64>) -> Self {
        Self::usable_on(NodeId::ZERO, bytes)
    }

    /// RAM on `node`. The end is excluded.
    pub const fn usable_on(node: NodeId, bytes: Range<u64>) -> Self {
        Self {
            start: bytes.start,
            end: bytes.end,
            node: node.index() as u32,
            reserved: 0,
        }
    }

    /// Addresses that must not be handed out, whatever other entries say of them.
    pub const fn reserved(bytes: Range<u64>) -> Self {
        Self {
            start: bytes.start,
            end: bytes.end,
            node: 0,
            reserved: 1,
        }
    }

    /// Addresses whose RAM is lent to movable requests only, until a driver
    /// [claims](crate::Memory::claim_reusable) it. Other entries say that it is RAM, and of which
    /// node. To all but [`Memory`](crate::Memory) it is a reservation.
    pub const fn reusable(bytes: Range<u64>) -> Self {
        Self {
            reserved: REUSABLE,
            ..Self::reserved(bytes)
        }
    }

    /// Whether it was made by [`reusable`](Self::reusable).
    pub const fn is_reusable(&self) -> bool {
        self.reserved == REUSABLE
    }

    /// The addresses that the entry covers.
    pub const fn bytes(&self) -> Range<u64> {
        self.start..self.end
    }

    /// The node of usable RAM; `None` for a reservation or a reusable range.
    pub const fn node(&self) -> Option<NodeId> {
        if self.reserved == 0 {
            NodeId::new(self.node as usize)
        } else {
            None
        }
    }

    /// Whether `next` says the same of the addresses that follow.
    pub(super) const fn goes_on_with(&self, next: &Self) -> bool {
        self.end == next.start && self.node == next.node && self.reserved == next.reserved
    }

    /// The same, with another end.
    pub(super) const fn up_to(self, end: u64) -> Self {
        Self { end, ..self }
    }

    /// Sorts `regions` by their start, so that a [`MemoryMap`](super::MemoryMap) reads them in
    /// linear time. It is a heapsort: O(n log n), in place, and without recursion.
    ///
    /// Where the RAM of two nodes overlaps, the entry that starts lower is then listed first.
    ///
    /// ```
    /// use pagemate::Region;
    ///
    /// let (ram, bad_page) = (Region::usable(0..0x8000), Region::reserved(0x3000..0x4000));
    /// let mut regions = [bad_page, ram];
    /// Region::sort(&mut regions);
    /// assert_eq!(regions, [ram, bad_page]);
    /// ```
    pub fn sort(regions: &mut [Self]) {
        for parent in (0..regions.len() / 2).rev() {
            sift_down(regions, parent);
        }
        for last in (1..regions.len()).rev() {
            regions.swap(0, last);
            sift_down(&mut regions[..last], 0);
        }
    }
}

impl From<&Region> for Region {
    fn from(region: &Region) -> Self {
        *region
    }
}

/// Moves the entry at `parent` down a binary heap until no child of it sorts later.
fn sift_down(heap: &mut [Region], mut parent: usize) {
    // Every field counts, so that the result does not depend on the order that was given.
    let key = |region: &Region| (region.start, region.end, region.reserved, region.node);
    loop {
        let left = 2 * parent + 1;
        let child = left + usize::from(heap.get(left + 1).map(key) > heap.get(left).map(key));
        if heap.get(child).map(key) <= heap.get(parent).map(key) {
            return;
        }
        heap.swap(parent, child);
        parent = child;
    }
}
