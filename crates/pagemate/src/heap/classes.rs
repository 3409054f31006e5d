//! The size classes of `kmalloc`, and the table that leads from a size to its class.

use super::Plan;
use crate::platform::Platform;
use crate::raw::{Budget, Carver, OverBudget};
use crate::slab::{CacheArrays, Capacity, Contents, PageSource, Shape, SlabCache, SlabPolicy};

/// Every class from here up is aligned to this, as C's `malloc` must be.
pub(super) const BASIC_ALIGN: usize = 16;
/// The table has a row for each of these steps in size, so that no branch depends on the size.
const ROW_BYTES: usize = 8;

/// The sizes of the classes, smallest first: eight to a doubling, or four where memory is tight.
/// Each is then stretched over what would be left of its slab.
fn sizes(policy: SlabPolicy) -> impl Iterator<Item = usize> + Clone {
    core::iter::successors(Some(8), move |&size| next_size(policy, size))
}

#[inline(never)]
fn next_size(policy: SlabPolicy, size: usize) -> Option<usize> {
    let per_doubling = if policy.is_tight() { 4 } else { 8 };
    let step = ((1 << size.ilog2()) / per_doubling).max(BASIC_ALIGN);
    let least = (size + 1).next_multiple_of(step);
    let slab = policy.slab_bytes(least);
    let most = slab / (slab / least).max(1);
    // Stretching stops at a cache line, where there is a choice.
    let grain = step.min(64);
    Some((most - most % grain).max(least)).filter(|&size| size <= policy.largest_object())
}

/// The shapes of the classes. Each is aligned to the largest power of two in its size.
fn shapes(plan: Plan<'_>, largest_align: usize) -> impl Iterator<Item = Shape> + Clone {
    let (policy, debug) = (plan.policy, plan.debug);
    // Only a size beyond a slab has no shape, and the largest class is well below that.
    sizes(policy).map_while(move |size| shape_of(size, largest_align, debug, policy))
}

#[inline(never)]
fn count_classes(plan: Plan<'_>, largest_align: usize) -> usize {
    shapes(plan, largest_align).count()
}

fn capacities(plan: Plan<'_>, largest_align: usize) -> impl Iterator<Item = Capacity<'_>> {
    shapes(plan, largest_align).map(move |shape| plan.capacity(&shape))
}

#[inline(never)]
fn shape_of(size: usize, largest_align: usize, debug: bool, policy: SlabPolicy) -> Option<Shape> {
    let contents = Contents {
        size,
        align: (1 << size.trailing_zeros()).min(largest_align),
        constructed: false,
        debug,
    };
    Shape::new(contents, policy).ok()
}

pub(super) struct Classes<'a, P: Platform> {
    table: &'a [&'a SlabCache<'a, P>],
    all: &'a [SlabCache<'a, P>],
}

impl<'a, P: Platform> Classes<'a, P> {
    /// What [`new`](Self::new) carves.
    pub(super) fn budget(plan: Plan, largest_align: usize) -> Budget {
        let count = count_classes(plan, largest_align);
        let budget = CacheArrays::<P>::budget(Budget::default(), capacities(plan, largest_align));
        SlabCache::<P>::budget_for_nodes(budget, count, plan.cpus.nodes)
            .slice::<SlabCache<P>>(count)
            .slice::<&SlabCache<P>>(plan.policy.largest_object() / ROW_BYTES)
    }

    pub(super) fn new(
        source: &impl PageSource<Platform = P>,
        plan: Plan,
        largest_align: usize,
        carver: &mut Carver<'a>,
    ) -> Result<Self, OverBudget> {
        let (platform, mut shapes) = (source.platform(), shapes(plan, largest_align));
        let arrays = &mut CacheArrays::new(platform, capacities(plan, largest_align), carver)?;
        let all = &*carver.nested_slice(count_classes(plan, largest_align), |_, _| {
            let shape = shapes.next().ok_or(OverBudget)?;
            SlabCache::new(platform, shape, plan.capacity(&shape), None, arrays)
        })?;
        for class in all {
            class.settle_on_nodes(source, plan.capacity(&class.shape), arrays, carver)?;
        }
        let rows = plan.policy.largest_object() / ROW_BYTES;
        let table = carver.nested_slice(rows, |_, row| {
            let too_small = all.partition_point(|class| class.shape.size() <= row * ROW_BYTES);
            all.get(too_small).ok_or(OverBudget)
        })?;
        Ok(Self { table, all })
    }

    pub(super) fn all(&self) -> &'a [SlabCache<'a, P>] {
        self.all
    }

    /// The smallest class that holds `size` rounded up to `align`. It has that alignment as a
    /// rule, and always up to [`BASIC_ALIGN`]. `None` if `size` is 0 or too large.
    #[inline(always)]
    pub(super) fn nearest(&self, size: usize, align: usize) -> Option<&'a SlabCache<'a, P>> {
        let last = size.wrapping_sub(1) | (align - 1);
        self.table.get(last / ROW_BYTES).copied()
    }

    /// The smallest class that holds `size` and has the alignment `align`.
    pub(super) fn aligned(&self, size: usize, align: usize) -> Option<&'a SlabCache<'a, P>> {
        let mut class = self.nearest(size, align)?;
        while class.shape.align() < align {
            class = self.nearest(class.shape.size() + 1, align)?;
        }
        Some(class)
    }
}

impl<'a> Plan<'a> {
    #[inline(never)]
    pub(super) fn capacity(self, shape: &Shape) -> Capacity<'a> {
        Capacity::new(shape, self.policy, self.memory, self.cpus)
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;
    use crate::units::PageSize;

    #[test]
    fn every_heap_has_each_power_of_two_among_its_classes() {
        for (page, memory) in (4..=30).flat_map(|page| (0..32).map(move |memory| (page, memory))) {
            let policy = SlabPolicy::new(PageSize::new(1 << page).unwrap(), 1 << memory);
            let sizes: Vec<_> = sizes(policy).collect();
            assert_eq!(sizes.last(), Some(&policy.largest_object()));
            let mut powers = (3..=policy.largest_object().ilog2()).map(|shift| 1 << shift);
            assert!(powers.all(|size| sizes.contains(&size)), "{sizes:?}");
            assert!(sizes[1..].iter().all(|size| size % BASIC_ALIGN == 0));
        }
    }
}
