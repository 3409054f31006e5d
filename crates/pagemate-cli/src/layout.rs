//! A machine to be simulated, as a plain value.

use pagemate::{MemoryMap, NodeId, Order, PageSize, Region};
use rangemap::{RangeMap, RangeSet};

use crate::error::{Error, Result};
use crate::size;

/// The most usable memory that a machine can have, in bytes.
pub const MEMORY_LIMIT: u64 = 16 << 40;

/// The most entries that a map or a script's set-up can have.
pub const RANGE_LIMIT: usize = 1 << 20;

/// The memory and the CPUs of a machine, and how its allocator is set up.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    /// The size of a page.
    pub page_size: PageSize,
    /// RAM and reservations.
    pub regions: Vec<Region>,
    /// The ranges that the zones engine lends to movable requests only. To the others they are RAM.
    pub reusable: Vec<Region>,
    /// The number of CPUs.
    pub cpus: usize,
    /// The largest order; `None` for the engine's own default.
    pub top_order: Option<Order>,
    /// Whether memory is divided into Linux's zones (DMA, DMA32, Normal), and not one a node.
    pub linux_zones: bool,
    /// Whether Linux's watermarks and lowmem reserves are on.
    pub linux_reserves: bool,
    /// The distances between nodes, row by row; empty if they are not known.
    pub distances: Vec<u8>,
    /// The node of each CPU; empty if that is not known.
    pub cpu_nodes: Vec<NodeId>,
}

/// One CPU, 4 KiB pages, no zones, no reserves, and no memory yet.
impl Default for Layout {
    fn default() -> Self {
        Self {
            page_size: PageSize::SIZE_4K,
            regions: Vec::new(),
            reusable: Vec::new(),
            cpus: 1,
            top_order: None,
            linux_zones: false,
            linux_reserves: false,
            distances: Vec::new(),
            cpu_nodes: Vec::new(),
        }
    }
}

impl Layout {
    /// RAM, reservations and reusable ranges, in an order that is read in linear time.
    pub fn regions_with_reusable(&self) -> Vec<Region> {
        let ranges = self.reusable.iter().map(Region::bytes);
        let lent: RangeSet<_> = ranges.filter(|bytes| !bytes.is_empty()).collect();
        let lent = lent.into_iter().map(Region::reusable);
        self.regions.iter().copied().chain(lent).collect()
    }

    /// The memory map, once it is seen to have usable pages and to keep within the limits.
    pub fn map(&self) -> Result<MemoryMap<'_>> {
        let map = MemoryMap::new(&self.regions, self.page_size)
            .map_err(|error| Error::bad_input(format_args!("the memory map is {error}")))?;
        let page = self.page_size.bytes() as u64;
        match (map.usable_frames() as u64).saturating_mul(page) {
            0 => Err(Error::bad_input(format_args!(
                "the machine has no whole usable page of {}",
                size::human(page)
            ))),
            bytes if bytes > MEMORY_LIMIT => Err(Error::bad_input(format_args!(
                "the machine has {} of memory, and the limit is {}",
                size::human(bytes),
                size::human(MEMORY_LIMIT)
            ))),
            _ => Ok(map),
        }
    }
}

/// `regions` in an order that is read in linear time. Their meaning stays: where the RAM of two
/// nodes overlaps, the entry that was listed first counts.
pub fn sorted(regions: Vec<Region>) -> Vec<Region> {
    let (mut ram, mut reserved) = (RangeMap::new(), RangeSet::new());
    let regions = regions.into_iter().rev();
    for region in regions.filter(|region| !region.bytes().is_empty()) {
        match region.node() {
            Some(node) => ram.insert(region.bytes(), node),
            None => reserved.insert(region.bytes()),
        }
    }
    let ram = ram.into_iter();
    let ram = ram.map(|(bytes, node)| Region::usable_on(node, bytes));
    ram.chain(reserved.into_iter().map(Region::reserved))
        .collect()
}
