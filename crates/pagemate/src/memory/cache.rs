//! One CPU's cache of small blocks.
//!
//! For each order and migrate type there are two stacks. Blocks on the first are handed out again,
//! the last freed first. Blocks on the second are leaving: their pageblock is better left to empty,
//! and they only wait for enough company to be worth the zone's lock.

use crate::error::Error;
use crate::raw::{Budget, Carver};
use crate::units::{NodeId, Order};
use crate::zone::{Pageblock, Parcel, State};

const CLASSES: usize = State::CACHE_CLASSES;

/// The largest batch, in frames: one bitmap word, and one cache line of states.
pub(super) const MAX_BATCH: usize = 64;

/// The frames that move between a cache and a zone at once, or 1 if there are to be no caches.
///
/// It is Linux's batch plus one, so that a batch is an aligned block, and smaller where the caches
/// of all CPUs could hold a large share of memory.
pub(super) fn batch_for(managed: usize, cpus: usize) -> usize {
    let quarter = (managed / 1024).min(256) / 4;
    let batch = (quarter + quarter / 2).min(managed / (256 * cpus));
    1 << batch.max(1).ilog2()
}

/// The batches that a stack for reuse holds.
pub(super) const BATCHES: usize = 4;

/// After this many refills in a row, a stack is filled to the top.
const SURGE: usize = 8;

#[derive(Default)]
struct Stack<'a> {
    room: &'a mut [Parcel<'a>],
    held: usize,
}

/// One of a cache's stacks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct StackId(usize);

impl StackId {
    #[inline(always)]
    pub(super) fn new(class: usize, leaving: bool) -> Self {
        Self(class | (usize::from(leaving) * CLASSES))
    }

    /// The stack from which a block of this state is handed out.
    #[inline(always)]
    pub(super) fn serving(state: State) -> Self {
        Self(state.class_of_any_caller())
    }

    pub(super) fn all() -> impl Iterator<Item = Self> + Clone {
        (0..2 * CLASSES).map(Self)
    }

    /// The state that a user's block from this stack has.
    #[inline(always)]
    pub(super) fn state(self) -> State {
        State::of_class(self.0)
    }

    #[inline(always)]
    fn index(self) -> usize {
        self.0 % (2 * CLASSES)
    }

    /// The blocks that this stack can hold, if a batch is this many frames.
    fn capacity(self, batch: usize, top: Order) -> usize {
        let state = self.state();
        if batch < 2 || state.type_number() == 0 || u32::from(state.order()) > top.get() {
            return 0;
        }
        (batch >> state.order()).max(1) * self.batches()
    }

    /// The batches that this stack can hold.
    #[inline(always)]
    const fn batches(self) -> usize {
        if self.0 < CLASSES { BATCHES } else { 1 }
    }
}

pub(super) struct Cache<'a> {
    pub(super) node: NodeId,
    /// The stack that was refilled last, and how often in a row with no spill between.
    streak: (StackId, usize),
    stacks: [Stack<'a>; 2 * CLASSES],
}

/// Keeps the parcels of two CPUs off neighbouring cache lines.
const GAP: usize = 8;

fn parcels_needed(batch: usize, top: Order) -> usize {
    let parcels: usize = StackId::all().map(|id| id.capacity(batch, top)).sum();
    parcels + GAP * usize::from(parcels > 0)
}

impl<'a> Cache<'a> {
    pub(super) fn budget(budget: Budget, cpus: usize, batch: usize, top: Order) -> Budget {
        budget.slices::<Parcel>(cpus, cpus * parcels_needed(batch, top))
    }

    pub(super) fn new(
        carver: &mut Carver<'a>,
        node: NodeId,
        batch: usize,
        top: Order,
    ) -> Result<Self, Error> {
        let mut parcels = carver.slice(parcels_needed(batch, top), |_| Parcel::default())?;
        Ok(Self {
            node,
            streak: (StackId(0), 0),
            stacks: core::array::from_fn(|index| Stack {
                room: parcels
                    .split_off_mut(..StackId(index).capacity(batch, top))
                    .unwrap_or_default(),
                held: 0,
            }),
        })
    }

    /// Takes the block that was pushed last: its pageblock, and the number of its first frame.
    #[inline(always)]
    pub(super) fn pop(&mut self, id: StackId) -> Option<(&'a Pageblock<'a>, usize)> {
        let stack = &mut self.stacks[id.index()];
        let top = stack.held.wrapping_sub(1);
        let parcel = stack.room.get(top)?;
        let popped = (parcel.block?, parcel.first);
        stack.held = top;
        Some(popped)
    }

    /// Pushes a block if there is room, and then only if `claim` agrees.
    #[inline(always)]
    pub(super) fn push(
        &mut self,
        id: StackId,
        parcel: Parcel<'a>,
        claim: impl FnOnce() -> bool,
    ) -> bool {
        let stack = &mut self.stacks[id.index()];
        let top = stack.held;
        match stack.room.get_mut(top) {
            Some(slot) if claim() => {
                *slot = parcel;
                stack.held = top + 1;
                true
            }
            _ => false,
        }
    }

    /// The blocks that this stack moves at once; 0 if it holds none.
    #[inline(always)]
    pub(super) fn batch(&self, id: StackId) -> usize {
        self.stacks[id.index()].room.len() / id.batches()
    }

    /// Notes that a stack has run empty, and returns how many blocks to fetch for it.
    ///
    /// A CPU that only takes gets more at a time. Its frames then lie together, so it shares
    /// fewer cache lines of state with other CPUs.
    #[inline(always)]
    pub(super) fn next_batch(&mut self, id: StackId) -> usize {
        let (last, count) = self.streak;
        let count = if last == id { SURGE.min(count + 1) } else { 0 };
        self.streak = (id, count);
        self.batch(id) * if count == SURGE { BATCHES } else { 1 }
    }

    #[inline]
    pub(super) fn is_full(&self, id: StackId) -> bool {
        let stack = &self.stacks[id.index()];
        stack.held == stack.room.len()
    }

    /// What a stack holds, oldest first.
    #[inline]
    pub(super) fn held(&self, id: StackId) -> &[Parcel<'a>] {
        let stack = &self.stacks[id.index()];
        stack.room.get(..stack.held).unwrap_or_default()
    }

    /// Every block held, with the state that it has when a user takes it.
    pub(super) fn all(&self) -> impl Iterator<Item = (Parcel<'a>, State)> + Clone {
        StackId::all().flat_map(|id| self.held(id).iter().map(move |&it| (it, id.state())))
    }

    pub(super) fn frames(&self) -> usize {
        StackId::all()
            .map(|id| self.held(id).len() << id.state().order())
            .sum()
    }

    /// Has `fetch` fill the end of a slice of up to `most` parcels, best last, and say how many.
    #[inline(always)]
    pub(super) fn refill(
        &mut self,
        id: StackId,
        most: usize,
        fetch: impl FnOnce(&mut [Parcel<'a>]) -> usize,
    ) {
        let stack = &mut self.stacks[id.index()];
        let end = stack.room.len().min(stack.held + most);
        if let Some(room) = stack.room.get_mut(stack.held..end) {
            let unused = room.len().saturating_sub(fetch(room));
            if unused > 0 {
                room.copy_within(unused.., 0);
            }
            stack.held = end - unused;
        }
    }

    /// Removes the `count` oldest blocks of a stack, after `take` has seen them.
    #[inline(always)]
    pub(super) fn spill(&mut self, id: StackId, count: usize, take: impl FnOnce(&[Parcel<'a>])) {
        let stack = &mut self.stacks[id.index()];
        if let Some(held) = stack.room.get_mut(..stack.held).filter(|it| !it.is_empty()) {
            let count = count.min(held.len());
            take(&held[..count]);
            held.copy_within(count.., 0);
            stack.held -= count;
            self.streak.1 = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_batch_is_one_more_than_linuxs() {
        let managed = [12_288, 32_768, 65_536, 131_072, 262_144, 1 << 24];
        let linux = managed.map(|managed| batch_for(managed, 1) - 1);
        assert_eq!(linux, [3, 7, 15, 31, 63, 63]);
    }

    #[test]
    fn small_or_crowded_machines_have_no_caches() {
        assert_eq!([batch_for(3840, 1), batch_for(1 << 18, 1024)], [1, 1]);
        assert_eq!(parcels_needed(1, Order::MAX), 0);
    }
}
