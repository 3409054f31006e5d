//! The caches of one shape on all nodes.
//!
//! Each node has a [`SlabCache`] of its own, with the slabs that its CPUs have asked for. They share
//! one sheaf for each CPU, which takes only the slots of that CPU's node. So an object that is freed
//! on another node goes straight back to its slab. The first node's cache stands for them all.

use super::cache::{Identity, SlabCache};
use super::capacity::{CacheArrays, Capacity};
use super::depot::Depot;
use super::shape::Shape;
use super::sheaf::Sheaf;
use super::source::PageSource;
use crate::platform::Platform;
use crate::raw::{Budget, Carver, Link, Locked, OverBudget, PerCpu};
use crate::units::CpuId;

impl<'a, P: Platform> SlabCache<'a, P> {
    /// `budget`, with room for what [`settle_on_nodes`](Self::settle_on_nodes) carves for so many
    /// caches.
    pub(crate) fn budget_for_nodes(budget: Budget, caches: usize, nodes: usize) -> Budget {
        budget.slices::<Self>(caches * usize::from(nodes > 1), caches * (nodes - 1))
    }

    /// The first node's cache. It is of use once it is in its place and has been settled.
    pub(crate) fn new(
        platform: &P,
        shape: Shape,
        capacity: Capacity,
        identity: Option<&'a Identity<'a>>,
        arrays: &mut CacheArrays<'a, '_, P>,
    ) -> Result<Self, OverBudget> {
        let sheaves = arrays.next_sheaves(capacity)?;
        Ok(Self::with(
            platform,
            shape,
            identity,
            sheaves,
            arrays.next_barn(capacity),
        ))
    }

    #[inline(always)]
    fn with(
        platform: &P,
        shape: Shape,
        identity: Option<&'a Identity<'a>>,
        sheaves: PerCpu<'a, P, Sheaf<'a>>,
        barn: Option<&'a Sheaf<'a>>,
    ) -> Self {
        Self {
            sheaves,
            shape,
            identity,
            next_node: Link::none(),
            depot: Locked::new(platform, Depot::new(barn)),
        }
    }

    /// Makes the caches of the other nodes, and tells each sheaf whose it is.
    #[inline(never)]
    pub(crate) fn settle_on_nodes(
        &self,
        source: &impl PageSource<Platform = P>,
        capacity: Capacity,
        arrays: &mut CacheArrays<'a, '_, P>,
        carver: &mut Carver<'a>,
    ) -> Result<(), OverBudget> {
        let mut others: &[Self] = &[];
        if capacity.nodes() > 1 {
            others = carver.slice(capacity.nodes() - 1, |_| {
                let barn = arrays.next_barn(capacity);
                Self::with(
                    source.platform(),
                    self.shape,
                    self.identity,
                    self.sheaves,
                    barn,
                )
            })?;
        }
        for (before, cache) in core::iter::once(self).chain(others).zip(others) {
            before.next_node.set(Some(cache));
        }
        for (cpu, sheaf) in self.sheaves.values().enumerate() {
            let node = source.node_of_cpu(CpuId::new(cpu)).index();
            sheaf.set_owner(others.get(node.wrapping_sub(1)).unwrap_or(self).address());
        }
        Ok(())
    }

    /// This cache, and those of the later nodes.
    pub(super) fn nodes(&self) -> impl Iterator<Item = &Self> {
        core::iter::successors(Some(self), |cache| cache.next_node.get())
    }

    /// The cache of the running CPU's node.
    #[inline]
    pub(super) fn of_local_node(&self, platform: &P) -> &Self {
        let owner = self.sheaves.local_value(platform).map(Sheaf::owner);
        (self.nodes().find(|cache| Some(cache.address()) == owner)).unwrap_or(self)
    }

    /// Whether `other` is this cache on any node.
    pub(crate) fn includes(&self, other: &Self) -> bool {
        self.sheaves.is(&other.sheaves)
    }

    /// Whether `sheaf` can hold this node's slots.
    #[inline]
    pub(super) fn feeds(&self, sheaf: &Sheaf) -> bool {
        sheaf.owner() == self.address() && sheaf.capacity() > 0
    }
}
