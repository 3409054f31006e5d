//! How long a cache's arrays are, and the lent memory that they are cut from.

use super::shape::{Shape, SlabPolicy};
use super::sheaf::Sheaf;
use super::slots::Place;
use crate::platform::Platform;
use crate::raw::{Budget, Carver, CpuCell, OverBudget, PerCpu};
use crate::units::CpuId;

/// The CPUs that get arrays of their own.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cpus<'a> {
    pub(crate) count: usize,
    /// One more than the highest number.
    pub(crate) slots: usize,
    /// The numbers, if they have gaps. A gap has a lock, but no array.
    pub(crate) ids: &'a [CpuId],
    /// The nodes that get slabs of their own.
    pub(crate) nodes: usize,
}

impl Cpus<'_> {
    /// Those numbered from 0 up.
    pub(crate) const fn first(count: usize) -> Self {
        Self {
            count,
            slots: count,
            ids: &[],
            nodes: 1,
        }
    }

    pub(crate) fn has(self, number: usize) -> bool {
        self.ids.is_empty() || self.ids.contains(&CpuId::new(number))
    }
}

/// How much free memory a cache may sit on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity<'a> {
    cpus: Cpus<'a>,
    sheaf: usize,
    barn: usize,
}

impl<'a> Capacity<'a> {
    /// The slots of an array that fill a cache line.
    const LINE: usize = 8;

    /// For a cache of `shape` on a heap of `memory` bytes.
    pub(crate) fn new(shape: &Shape, policy: SlabPolicy, memory: usize, cpus: Cpus<'a>) -> Self {
        let bytes = (memory / cpus.count / 256).min(256 << 10);
        let most = if policy.is_tight() { Self::LINE } else { 64 };
        let sheaf = usize::from(!shape.debug) * (bytes / shape.slot()).clamp(2, most);
        let has_barn = cpus.count > 1 && !policy.is_tight();
        Self {
            cpus,
            sheaf,
            barn: usize::from(has_barn) * (bytes / shape.slot()).min(4 * sheaf),
        }
    }

    pub(crate) fn nodes(self) -> usize {
        self.cpus.nodes
    }

    fn barns(self) -> usize {
        usize::from(self.barn > 0) * self.nodes()
    }

    /// The unused slots that keep one CPU's array off the next one's cache lines.
    fn gap(self) -> usize {
        usize::from(self.cpus.count > 1 && self.sheaf > 0) * (Self::LINE - 1)
    }
}

/// Room for the sheaves and barns of several caches, carved together so that no padding lies
/// between them.
pub(crate) struct CacheArrays<'a, 'p, P: Platform> {
    platform: &'p P,
    /// Sheaves get theirs from the front, and barns from the back.
    slots: &'a [Place],
    sheaves: Carver<'a>,
    barns: Carver<'a>,
}

impl<'a, 'p, P: Platform> CacheArrays<'a, 'p, P> {
    /// `budget` with room for what [`new`](Self::new) carves.
    pub(crate) fn budget<'c>(budget: Budget, caches: impl Iterator<Item = Capacity<'c>>) -> Budget {
        let [slots, sheaves, barns] = Self::counts(caches);
        budget
            .slice::<Place>(slots)
            .slice::<CpuCell<P, Sheaf>>(sheaves)
            .slice::<Sheaf>(barns)
    }

    pub(crate) fn new<'c>(
        platform: &'p P,
        caches: impl Iterator<Item = Capacity<'c>>,
        carver: &mut Carver<'a>,
    ) -> Result<Self, OverBudget> {
        let [slots, sheaves, barns] = Self::counts(caches);
        Ok(Self {
            platform,
            slots: carver.slice(slots, |_| Place::new())?,
            sheaves: carver.part::<CpuCell<P, Sheaf>>(sheaves)?,
            barns: carver.part::<Sheaf>(barns)?,
        })
    }

    /// The sheaves of the next cache, which has `capacity`.
    pub(super) fn next_sheaves(
        &mut self,
        capacity: Capacity,
    ) -> Result<PerCpu<'a, P, Sheaf<'a>>, OverBudget> {
        let sheaves = self.sheaves.slice(capacity.cpus.slots, |cpu| {
            let array = capacity.cpus.has(cpu).then(|| {
                let with_gap = self.slots.split_off(..capacity.sheaf + capacity.gap())?;
                with_gap.get(..capacity.sheaf)
            });
            CpuCell::new(
                self.platform,
                Sheaf::closed(array.flatten().unwrap_or_default()),
            )
        })?;
        Ok(PerCpu::new(sheaves))
    }

    /// The barn of the next cache or node, if it has one.
    pub(super) fn next_barn(&mut self, capacity: Capacity) -> Option<&'a Sheaf<'a>> {
        (capacity.barn > 0).then_some(())?;
        let array = self
            .slots
            .split_off(self.slots.len().checked_sub(capacity.barn)?..)?;
        Some(self.barns.one(Sheaf::closed(array)).ok()?)
    }

    /// The slots, sheaves and barns of `caches`.
    #[inline(never)]
    fn counts<'c>(caches: impl Iterator<Item = Capacity<'c>>) -> [usize; 3] {
        caches.fold([0; 3], |[slots, sheaves, barns], cache| {
            let own = cache.cpus.count * (cache.sheaf + cache.gap()) + cache.barns() * cache.barn;
            [
                slots + own,
                sheaves + cache.cpus.slots,
                barns + cache.barns(),
            ]
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::platform::SingleCore;

    #[test]
    fn only_the_arrays_of_several_cpus_are_kept_apart_and_only_a_barn_costs_one() {
        let counts = |cpus, sheaf, barn| {
            let cpus = Cpus::first(cpus);
            let twice = core::iter::repeat_n(Capacity { cpus, sheaf, barn }, 2);
            CacheArrays::<SingleCore>::counts(twice).map(|count| count / 2)
        };
        assert_eq!(counts(1, 64, 0), [64, 1, 0]);
        assert_eq!(counts(3, 0, 0), [0, 3, 0]);
        assert_eq!(counts(3, 64, 256), [3 * (64 + 7) + 256, 3, 1]);
    }
}
