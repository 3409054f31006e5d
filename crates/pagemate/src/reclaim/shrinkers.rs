//! The caches that are asked to shrink, each in proportion to its size.

use super::Shrinker;
use crate::error::{Error, Limit};
use crate::platform::Platform;
use crate::raw::{Budget, Carver, Locked};
use crate::units::NodeId;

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

pub(super) struct Shrinkers<'a, P: Platform>(Locked<P, &'a mut [Option<Entry<'a>>]>);

impl<'a, P: Platform> Shrinkers<'a, P> {
    pub(super) fn budget(budget: Budget) -> Budget {
        budget.slice::<Option<Entry>>(MOST)
    }

    pub(super) fn new(platform: &P, carver: &mut Carver<'a>) -> Result<Self, Error> {
        Ok(Self(Locked::new(platform, carver.slice(MOST, |_| None)?)))
    }

    pub(super) fn add(&self, platform: &P, shrinker: &'a dyn Shrinker) -> Result<(), Error> {
        let mut entries = self.0.lock(platform);
        let vacant = entries.iter_mut().find(|entry| entry.is_none());
        *vacant.ok_or(Error::Limit(Limit::Shrinkers))? = Some(Entry { shrinker, owed: 0 });
        Ok(())
    }

    /// Each shrinker with its index. No lock is held between two items.
    fn each(&self, platform: &P) -> impl Iterator<Item = (usize, &'a dyn Shrinker)> {
        (0..MOST).map_while(move |index| Some((index, self.0.lock(platform)[index]?.shrinker)))
    }

    pub(super) fn frames(&self, platform: &P, node: NodeId) -> usize {
        let frames = self.each(platform).map(|(_, cache)| cache.frames(node));
        frames.fold(0, usize::saturating_add)
    }

    /// Has each shrinker scan twice the share that `priority` stands for. Returns the objects
    /// scanned and the frames freed.
    pub(super) fn pass(&self, platform: &P, node: NodeId, priority: u32) -> (u64, usize) {
        let (mut scanned, mut freed) = (0u64, 0usize);
        for (index, shrinker) in self.each(platform) {
            let count = shrinker.count(node).min(u32::MAX as usize / 4);
            let batch = shrinker.batch().max(1);
            let mut entries = self.0.lock(platform);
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
