//! Emptying the CPUs' caches, one CPU at a time and a few blocks at a time.

use super::cache::{BATCHES, Cache, MAX_BATCH, StackId};
use super::plan::Plan;
use super::{Memory, ZoneCell};
use crate::platform::Platform;
use crate::raw::Locked;
use crate::units::NodeSet;

/// The blocks that leave a cache in one hold of its lock.
const STEP: usize = 16;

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
    /// it when a CPU goes down, or for reports that show every free frame.
    pub fn drain(&self) {
        self.drain_nodes(NodeSet::ALL);
    }

    /// Empties the caches of the CPUs of `nodes`. No other holds a frame of theirs.
    pub(super) fn drain_nodes(&self, nodes: NodeSet) {
        for (slot, &node) in self.caches.slots().iter().zip(self.shared.cpu_nodes) {
            if nodes.contains(node) {
                self.drain_cache(slot);
            }
        }
    }

    /// Empties the running CPU's cache.
    pub(crate) fn drain_local(&self) {
        if let Some(slot) = self.caches.slots().get(self.caches.index(&self.platform)) {
            self.drain_cache(slot);
        }
    }

    /// Takes out all that a cache holds now. The oldest blocks go first, so this ends however fast
    /// its CPU adds others.
    fn drain_cache(&self, slot: &Locked<P, Cache<'a>>) {
        if self.shared.batch == 1 {
            return;
        }
        let (mut stacks, mut steps) = (StackId::all().peekable(), 0);
        loop {
            let mut cache = slot.lock(&self.platform);
            let done = |id: &StackId, steps| {
                steps * STEP >= BATCHES * MAX_BATCH || cache.held(*id).is_empty()
            };
            while stacks.next_if(|id| done(id, steps)).is_some() {
                steps = 0;
            }
            let Some(&id) = stacks.peek() else { return };
            self.spill(&mut cache, id, STEP);
            steps += 1;
        }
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
        if !drained {
            self.drain_nodes(plan.nodes);
            (self.zones_starved_by(plan)).for_each(|cell| self.lock(cell).drained = true);
        }
        Starved { memory: self, plan }
    }

    /// Empty zones are among them, since memory can come and go meanwhile.
    fn zones_starved_by(&self, plan: &Plan) -> impl Iterator<Item = &'a ZoneCell<'a, P>> {
        self.zones.iter().filter(|cell| plan.allows(cell))
    }
}
