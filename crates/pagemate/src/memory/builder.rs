//! Describing a machine.

use super::reserves::Tuning;
use super::{Memory, Reserves, ZoneLimits};
use crate::map::MemoryMap;
use crate::platform::Platform;
use crate::units::{CpuId, NodeId, Order};

/// The description of a machine, from which a [`Memory`] is built.
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder<'m, P> {
    pub(super) machine: Machine<'m>,
    pub(super) platform: P,
}

/// All of a description but the platform.
#[derive(Clone, Debug)]
pub(super) struct Machine<'m> {
    pub(super) map: MemoryMap<'m>,
    pub(super) cpus: usize,
    pub(super) nodes: usize,
    pub(super) top: Order,
    pub(super) batch: Option<usize>,
    pub(super) waiters: Option<u16>,
    pub(super) limits: ZoneLimits,
    pub(super) reserves: Tuning,
    pub(super) distances: &'m [u8],
    pub(super) cpu_nodes: &'m [NodeId],
    pub(super) cpu_ids: &'m [CpuId],
}

impl<P: Platform> Memory<'_, P> {
    /// Starts to describe a machine with this map.
    pub const fn builder(map: MemoryMap<'_>, platform: P) -> Builder<'_, P> {
        let machine = Machine {
            map,
            cpus: 1,
            nodes: 1,
            top: Order::saturating(10),
            batch: None,
            waiters: None,
            limits: ZoneLimits::NONE,
            reserves: Tuning::NONE,
            distances: &[],
            cpu_nodes: &[],
            cpu_ids: &[],
        };
        Builder { machine, platform }
    }
}

impl<'m, P: Platform> Builder<'m, P> {
    /// With a cache for each of `cpus` CPUs. The default is 1.
    pub const fn cpus(mut self, cpus: usize) -> Self {
        self.machine.cpus = cpus;
        self
    }

    /// With blocks of up to `order`, which is at most 18. The default is 10.
    pub const fn top_order(mut self, order: Order) -> Self {
        self.machine.top = order;
        self
    }

    /// With at least this many nodes, for memory that is added later. The default is as many as
    /// the rest of the description names.
    pub const fn nodes(mut self, nodes: usize) -> Self {
        self.machine.nodes = nodes;
        self
    }

    /// With these zones on each node. The default is one Normal zone.
    pub const fn zones(mut self, limits: ZoneLimits) -> Self {
        self.machine.limits = limits;
        self
    }

    /// With these watermarks and reserves. The default is none.
    pub const fn reserves(mut self, reserves: Reserves) -> Self {
        self.machine.reserves = Tuning::new(reserves);
        self
    }

    /// With these distances between nodes: a square table, row by row, as ACPI's SLIT has it. By
    /// default all other nodes are equally far.
    pub const fn distances(mut self, distances: &'m [u8]) -> Self {
        self.machine.distances = distances;
        self
    }

    /// With a cache for each of these CPUs, whose numbers have gaps, as APIC ids and hart ids do.
    /// [`Memory::cpus`] is then one more than the highest. A gap costs a kilobyte, and no cache.
    ///
    /// ```
    /// use pagemate::{CpuId, Memory, MemoryMap, PageSize, Region, platform::Threads};
    ///
    /// let regions = [Region::usable(0..1 << 30)];
    /// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    /// let apic_ids = [0, 2, 16, 18].map(CpuId::new);
    /// let builder = builder.cpu_ids(&apic_ids);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// assert_eq!(builder.build(metadata.spare_capacity_mut())?.cpus(), 19);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub const fn cpu_ids(mut self, ids: &'m [CpuId]) -> Self {
        self.machine.cpu_ids = ids;
        self
    }

    /// With CPU n on node `nodes[n]`. CPUs that are not listed are on node 0. Each that is listed
    /// gets a cache, unless [`cpu_ids`](Self::cpu_ids) leaves it out.
    pub const fn cpu_nodes(mut self, nodes: &'m [NodeId]) -> Self {
        self.machine.cpu_nodes = nodes;
        self
    }

    /// With caches that move this many frames at once, a power of two up to 64; 1 means no caches.
    /// The default follows the size of the map, so set it if most memory is added later.
    pub const fn cache_batch(mut self, frames: usize) -> Self {
        self.machine.batch = Some(frames);
        self
    }

    /// With room for this many tasks inside the hooks at once. A further one is served as if it
    /// could not block. The default is 16, and 4 for each CPU; raise it if the hooks sleep.
    pub const fn tasks_in_hooks(mut self, tasks: u16) -> Self {
        self.machine.waiters = Some(tasks);
        self
    }
}
