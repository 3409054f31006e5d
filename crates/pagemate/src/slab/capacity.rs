//! How long a cache's arrays are, and the lent memory that they are cut from.

use core::iter::repeat_n;

use super::shape::{Shape, SlabPolicy};
use super::sheaf::Sheaf;
use super::slots::Slot;
use crate::error::{Error, Limit};
use crate::platform::Platform;
use crate::raw::{Budget, Carver, Locked, PerCpu};

/// How much free memory a cache may sit on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Capacity {
    cpus: usize,
    sheaf: usize,
    barn: usize,
}

impl Capacity {
    /// The slots of an array that fill a cache line.
    const LINE: usize = 8;

    /// For a cache of `shape` on a heap of `memory` bytes.
    pub(crate) fn new(shape: &Shape, policy: SlabPolicy, memory: usize, cpus: usize) -> Self {
        let bytes = (memory / cpus / 256).min(256 << 10);
        let most = if policy.is_tight() { Self::LINE } else { 64 };
        let sheaf = usize::from(!shape.debug) * (bytes / shape.slot()).clamp(2, most);
        let has_barn = cpus > 1 && !policy.is_tight();
        Self {
            cpus,
            sheaf,
            barn: usize::from(has_barn) * (bytes / shape.slot()).min(4 * sheaf),
        }
    }

    /// The unused slots that keep one CPU's array off the next one's cache lines.
    fn gap(self) -> usize {
        usize::from(self.cpus > 1 && self.sheaf > 0) * (Self::LINE - 1)
    }
}

/// The sheaves and barns of several caches, carved together so that no padding lies between them.
pub(crate) struct Stock<'a, P: Platform> {
    sheaves: &'a [Locked<P, Sheaf<'a>>],
    barns: &'a mut [Sheaf<'a>],
}

impl<'a, P: Platform> Stock<'a, P> {
    /// `budget` with room for what [`new`](Self::new) carves.
    pub(crate) fn budget(budget: Budget, caches: impl Iterator<Item = Capacity> + Clone) -> Budget {
        let [slots, sheaves, barns] = Self::counts(caches);
        budget
            .slice::<Slot>(slots)
            .slice::<Locked<P, Sheaf>>(sheaves)
            .slice::<Sheaf>(barns)
    }

    pub(crate) fn new(
        platform: &P,
        caches: impl Iterator<Item = Capacity> + Clone,
        carver: &mut Carver<'a>,
    ) -> Result<Self, Error> {
        let [slots, sheaves, barns] = Self::counts(caches.clone());
        let mut slots = carver.slice(slots, |_| Slot::NONE)?;
        let mut cut = |(len, gap): (usize, usize)| {
            let array = slots.split_off_mut(..len + gap).unwrap_or_default();
            Sheaf::closed(array.get_mut(..len).unwrap_or_default())
        };
        let mut of_barns = caches
            .clone()
            .filter(|cache| cache.barn > 0)
            .map(|cache| (cache.barn, 0));
        let barns = carver.slice(barns, |_| cut(of_barns.next().unwrap_or_default()))?;
        let mut of_sheaves =
            caches.flat_map(|cache| repeat_n((cache.sheaf, cache.gap()), cache.cpus));
        let sheaf = |_| Locked::new(platform, cut(of_sheaves.next().unwrap_or_default()));
        let sheaves = carver.slice(sheaves, sheaf)?;
        Ok(Self { sheaves, barns })
    }

    /// The sheaves of the next cache, which has `capacity`.
    pub(super) fn next_sheaves(
        &mut self,
        capacity: Capacity,
    ) -> Result<PerCpu<'a, P, Sheaf<'a>>, Error> {
        let sheaves = self.sheaves.split_off(..capacity.cpus);
        sheaves
            .and_then(PerCpu::new)
            .ok_or(Error::Limit(Limit::Cpus))
    }

    /// The barn of the next cache, if it has one.
    pub(super) fn next_barn(&mut self, capacity: Capacity) -> Option<&'a mut Sheaf<'a>> {
        (capacity.barn > 0).then(|| self.barns.split_off_first_mut())?
    }

    /// The slots, sheaves and barns of `caches`.
    fn counts(caches: impl Iterator<Item = Capacity>) -> [usize; 3] {
        caches.fold([0; 3], |[slots, sheaves, barns], cache| {
            let own = cache.cpus * (cache.sheaf + cache.gap()) + cache.barn;
            [
                slots + own,
                sheaves + cache.cpus,
                barns + usize::from(cache.barn > 0),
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
            let twice = repeat_n(Capacity { cpus, sheaf, barn }, 2);
            Stock::<SingleCore>::counts(twice).map(|count| count / 2)
        };
        assert_eq!(counts(1, 64, 0), [64, 1, 0]);
        assert_eq!(counts(3, 0, 0), [0, 3, 0]);
        assert_eq!(counts(3, 64, 256), [3 * (64 + 7) + 256, 3, 1]);
    }
}
