//! Which tasks are inside a hook or a mover.
//!
//! It is a hash table without a lock. Only a task itself enters, leaves or looks for its number, so
//! the slots order nothing else.

use crate::atomic::{AtomicUsize, Ordering::Relaxed};
use crate::raw::{Budget, Carver, OverBudget};

const VACANT: usize = usize::MAX;

pub(super) struct Tasks<'a> {
    slots: &'a [AtomicUsize],
    /// The most slots that any task has had to try.
    probes: AtomicUsize,
}

/// A task's stay inside the hooks, which ends when this is dropped.
pub(super) struct Stay<'a>(&'a AtomicUsize);

impl Drop for Stay<'_> {
    fn drop(&mut self) {
        self.0.store(VACANT, Relaxed);
    }
}

impl<'a> Tasks<'a> {
    pub(super) const fn budget(budget: Budget, tasks: usize) -> Budget {
        budget.slice::<AtomicUsize>(tasks)
    }

    pub(super) fn new(carver: &mut Carver<'a>, tasks: usize) -> Result<Self, OverBudget> {
        Ok(Self {
            slots: carver.slice(tasks, |_| AtomicUsize::new(VACANT))?,
            probes: AtomicUsize::new(0),
        })
    }

    /// The number that stands for `task`, and the slots in the order in which it tries them.
    fn probe(&self, task: usize) -> (usize, impl Iterator<Item = &'a AtomicUsize> + use<'a>) {
        let mixed = (task as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
        let first = (mixed * self.slots.len() as u64) >> 32;
        let (before, after) = self.slots.split_at(first as usize);
        (task.min(VACANT - 1), after.iter().chain(before))
    }

    /// Notes that `task` is about to call hooks, unless too many tasks are doing so.
    pub(super) fn enter(&self, task: usize) -> Option<Stay<'a>> {
        let (number, slots) = self.probe(task);
        let claim = |slot: &AtomicUsize| slot.compare_exchange(VACANT, number, Relaxed, Relaxed);
        let (slot, probes) = slots.zip(1..).find(|(slot, _)| claim(slot).is_ok())?;
        if self.probes.load(Relaxed) < probes {
            self.probes.fetch_max(probes, Relaxed);
        }
        Some(Stay(slot))
    }

    pub(super) fn contains(&self, task: usize) -> bool {
        let (number, slots) = self.probe(task);
        let mut tried = slots.take(self.probes.load(Relaxed));
        tried.any(|slot| slot.load(Relaxed) == number)
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::boxed::Box;
    use std::vec::Vec;

    use super::*;

    #[test]
    fn every_slot_can_be_used_and_a_task_is_found_until_it_leaves() {
        let mut bytes = Box::new_uninit_slice(256);
        let tasks = Tasks::new(&mut Carver::new(&mut bytes, 256).unwrap(), 5).unwrap();
        let numbers = [0, 4096, 8192, usize::MAX, 7];
        let mut stays: Vec<_> = numbers.map(|task| tasks.enter(task).unwrap()).into();
        assert!(tasks.enter(1).is_none() && !tasks.contains(1));
        stays.remove(0);
        let found = numbers.map(|task| tasks.contains(task));
        assert_eq!(found, [false, true, true, true, true]);
        assert!(tasks.enter(1).is_some());
    }
}
