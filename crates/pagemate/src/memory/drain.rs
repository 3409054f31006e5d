//! Emptying the CPUs' caches, one CPU at a time and a few blocks at a time.

use super::allowance::{DEEPEST, Role, StackId};
use super::plan::Plan;
use super::restock::STEP;
use super::{Memory, ZoneCell};
use crate::platform::Platform;
use crate::raw::Visit;
use crate::units::{CpuId, NodeSet};

/// While this lives, no CPU keeps a frame of the zones of a plan. They all go on allocating.
pub(super) struct Starved<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    plan: &'g Plan,
}

impl<P: Platform> Drop for Starved<'_, '_, P> {
    #[inline(never)]
    fn drop(&mut self) {
        for cell in self.memory.zones_starved_by(self.plan) {
            self.memory.lock(cell).set_starving(false);
        }
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Empties every CPU's cache into the zones. It happens by itself before a request fails; call
    /// it for reports that show every free frame. Where [`fence_others`](Platform::fence_others)
    /// fails, it empties only the running CPU's.
    pub fn drain(&self) {
        self.drain_nodes(NodeSet::ALL);
    }

    /// Empties the cache of one CPU, as when that goes offline. Returns false if it is another
    /// CPU's and [`fence_others`](Platform::fence_others) has failed.
    ///
    /// ```
    /// use pagemate::platform::{SimulatedCpu, Spinning};
    /// use pagemate::{CpuId, Memory, MemoryMap, PageSize, Region, Request};
    ///
    /// let regions = [Region::usable(0..1 << 30)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(map, Spinning(SimulatedCpu::new())).cpus(2);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// memory.alloc(Request::FRAME)?;
    /// memory.platform().0.switch_to(CpuId::new(1));
    /// memory.alloc(Request::FRAME)?;
    /// assert!(memory.drain_cpu(CpuId::new(0)));
    /// assert_eq!(memory.stats().cached, 63);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn drain_cpu(&self, cpu: CpuId) -> bool {
        cpu.index() >= self.cpus()
            || self.drain_cache(&self.shared.gate.visit(&self.platform), cpu.index())
    }

    /// Empties the caches that may hold frames of `nodes`. Returns whether it has reached them all.
    pub(super) fn drain_nodes(&self, nodes: NodeSet) -> bool {
        let (mut visit, mut reached) = (None, true);
        for (cpu, cache) in self.caches.values().enumerate() {
            if cache.may_hold(nodes) {
                let visit = visit.get_or_insert_with(|| self.shared.gate.visit(&self.platform));
                reached &= self.drain_cache(visit, cpu);
            }
        }
        reached
    }

    /// Empties the running CPU's cache.
    pub(crate) fn drain_local(&self) {
        if self.shared.allowance.is_some() {
            let visit = self.shared.gate.visit_without_waiting(&self.platform);
            self.drain_cache(&visit, self.local_index());
        }
    }

    /// Takes out all that a cache holds now, if the visit reaches it. The oldest blocks go first, so
    /// this ends however fast its CPU adds others.
    #[inline(never)]
    fn drain_cache(&self, visit: &Visit<P>, cpu: usize) -> bool {
        let (mut id, mut steps) = (StackId(0), 0);
        while let Some(cache) = self.caches.visit(visit, cpu) {
            while steps * STEP >= DEEPEST || cache.held(id).is_empty() {
                (id, steps) = (StackId(id.0 + 1), 0);
                if id.0 == StackId::COUNT {
                    if StackId::all()
                        .all(|id| id.role() == Role::Serving || cache.held(id).is_empty())
                    {
                        cache.forget_guests();
                    }
                    return true;
                }
            }
            self.spill(&cache, id, cache.held(id).len().min(STEP));
            steps += 1;
        }
        false
    }

    /// Gets the cached frames of a plan's zones back, and keeps CPUs from caching them again.
    #[inline(never)]
    pub(super) fn starve<'g>(&'g self, plan: &'g Plan) -> Starved<'g, 'a, P> {
        let mut drained = true;
        for cell in self.zones_starved_by(plan) {
            let mut zone = self.lock(cell);
            zone.set_starving(true);
            drained &= zone.drained;
        }
        if !drained && self.drain_nodes(plan.nodes) {
            (self.zones_starved_by(plan)).for_each(|cell| self.lock(cell).drained = true);
        }
        Starved { memory: self, plan }
    }

    /// Empty zones are among them, since memory can come and go meanwhile.
    fn zones_starved_by(&self, plan: &Plan) -> impl Iterator<Item = &'a ZoneCell<'a, P>> {
        self.zones.iter().filter(|cell| plan.allows(cell))
    }
}
