//! The caches that are asked to shrink, each in proportion to its size.

use super::Shrinker;
use crate::error::{Error, Limit};
use crate::memory::Shortage;
use crate::platform::Platform;
use crate::raw::{Budget, Carver, Locked, OverBudget};
use crate::request::Restriction;

const MOST: usize = 64;
/// The most calls to one shrinker in one pass. Beyond that the batches grow, so that a pass ends
/// whatever a shrinker claims to hold.
const CALLS: usize = 4096;

#[derive(Clone, Copy)]
struct Entry<'a> {
    shrinker: &'a dyn Shrinker,
    /// The objects that earlier passes left unscanned for being less than a batch.
    owed: usize,
}

impl Entry<'_> {
    /// Adds a pass's share of `count` objects to the debt, and takes out what is worth scanning.
    fn take_due(&mut self, count: usize, batch: usize, priority: u32) -> usize {
        let owed = (self.owed + ((2 * count) >> priority)).min(2 * count);
        self.owed = if owed >= count { 0 } else { owed % batch };
        owed - self.owed
    }
}

type Entries<'a, P> = Locked<P, &'a mut [Option<Entry<'a>>]>;

/// Each node has a list of them all, with debts and a lock of its own.
pub(super) struct Shrinkers<'a, P: Platform>(&'a [Entries<'a, P>]);

impl<'a, P: Platform> Shrinkers<'a, P> {
    pub(super) fn budget(budget: Budget, nodes: usize) -> Budget {
        (budget.slices::<Option<Entry>>(nodes, nodes * MOST)).slice::<Entries<P>>(nodes)
    }

    pub(super) fn new(
        platform: &P,
        carver: &mut Carver<'a>,
        nodes: usize,
    ) -> Result<Self, OverBudget> {
        let lists = carver.nested_slice(nodes, |carver, _| {
            Ok(Locked::new(platform, carver.slice(MOST, |_| None)?))
        });
        Ok(Self(lists?))
    }

    /// The first node's list decides the index, so that all lists have one order.
    pub(super) fn add(&self, platform: &P, shrinker: &'a dyn Shrinker) -> Result<(), Error> {
        let mut chosen = None;
        for list in self.0 {
            let mut entries = list.lock(platform);
            chosen = chosen.or_else(|| entries.iter().position(Option::is_none));
            entries[chosen.ok_or(Error::Limit(Limit::Shrinkers))?] =
                Some(Entry { shrinker, owed: 0 });
        }
        Ok(())
    }

    /// Each shrinker that may be called for `shortage`, with its list and its index there. No lock
    /// is held between two items.
    fn each(
        &self,
        platform: &P,
        shortage: &Shortage,
    ) -> impl Iterator<Item = (&'a Entries<'a, P>, usize, &'a dyn Shrinker)> {
        let (list, restriction) = (self.0.get(shortage.node.index()), shortage.restriction);
        let all =
            (0..MOST).map_while(move |at| Some((list?, at, list?.lock(platform)[at]?.shrinker)));
        all.filter(move |(.., it)| restriction == Restriction::None || it.safe_under(restriction))
    }

    pub(super) fn frames(&self, platform: &P, shortage: &Shortage) -> usize {
        let frames = self
            .each(platform, shortage)
            .map(|(.., it)| it.frames(shortage.node));
        frames.fold(0, usize::saturating_add)
    }

    /// Has each shrinker scan twice the share that `priority` stands for. Returns the objects
    /// scanned and the frames freed.
    pub(super) fn pass(&self, platform: &P, shortage: &Shortage, priority: u32) -> (u64, usize) {
        let (node, mut scanned, mut freed) = (shortage.node, 0u64, 0usize);
        for (list, index, shrinker) in self.each(platform, shortage) {
            let count = shrinker.count(node).min(u32::MAX as usize / 4);
            let batch = shrinker.batch().max(1);
            let mut entries = list.lock(platform);
            let entry = entries[index].as_mut();
            let mut due = entry.map_or(0, |entry| entry.take_due(count, batch, priority));
            drop(entries);
            scanned += due as u64;
            let batch = batch.max(due.div_ceil(CALLS));
            while due > 0 {
                freed = freed.saturating_add(shrinker.scan(node, due.min(batch)));
                due = due.saturating_sub(batch);
            }
        }
        (scanned, freed)
    }
}
