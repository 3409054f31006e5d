//! One CPU's cache of small blocks.
//!
//! For each order and migrate type there are two stacks. Blocks on the first are handed out again,
//! the last freed first. Blocks on the second are leaving: their pageblock is better left to empty,
//! and they only wait for enough company to be worth the zone's lock.

use crate::error::Error;
use crate::raw::{Budget, Carver};
use crate::units::{NodeId, Order};
use crate::zone::{Advice, Blocks, Pageblock, Parcel, State};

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

/// The blocks that a stack for reuse holds, if it moves `batch` at once.
pub(super) const fn capacity(batch: usize) -> usize {
    4 * batch
}

/// Indices into a cache's parcels.
#[derive(Clone, Copy, Default)]
#[repr(align(8))]
struct Stack {
    bottom: u16,
    top: u16,
    limit: u16,
    /// The blocks that are fetched or given back at once.
    batch: u16,
}

/// One of a cache's stacks.
#[derive(Clone, Copy)]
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

    /// The batch and the capacity of this stack, in blocks.
    fn size(self, batch: usize, top: Order) -> (usize, usize) {
        let state = self.state();
        if batch < 2 || state.type_number() == 0 || u32::from(state.order()) > top.get() {
            return (0, 0);
        }
        let blocks = (batch >> state.order()).max(1);
        (
            blocks,
            if self.0 < CLASSES {
                capacity(blocks)
            } else {
                blocks
            },
        )
    }
}

pub(super) struct Cache<'a> {
    /// The section of this CPU's node that it last freed into, with its zone's advice.
    pub(super) near: (Blocks<'a>, &'a Advice),
    parcels: &'a mut [Parcel<'a>],
    stacks: [Stack; 2 * CLASSES],
    pub(super) node: NodeId,
}

/// Keeps the parcels of two CPUs off one cache line.
const GAP: usize = 4;

fn parcels_needed(batch: usize, top: Order) -> usize {
    let parcels: usize = StackId::all().map(|id| id.size(batch, top).1).sum();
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
        advice: &'a Advice,
    ) -> Result<Self, Error> {
        let mut limit = 0;
        Ok(Self {
            near: (Blocks::default(), advice),
            parcels: carver.slice(parcels_needed(batch, top), |_| Parcel::default())?,
            stacks: core::array::from_fn(|index| {
                let ((batch, capacity), bottom) = (StackId(index).size(batch, top), limit);
                limit += capacity as u16;
                Stack {
                    bottom,
                    top: bottom,
                    limit,
                    batch: batch as u16,
                }
            }),
            node,
        })
    }

    /// Takes the block that was pushed last: its pageblock, and the number of its first frame.
    #[inline(always)]
    pub(super) fn pop(&mut self, id: StackId) -> Option<(&'a Pageblock<'a>, usize)> {
        let stack = &mut self.stacks[id.index()];
        if stack.top == stack.bottom {
            return None;
        }
        stack.top = stack.top.wrapping_sub(1);
        let parcel = self.parcels.get(usize::from(stack.top))?;
        Some((parcel.block?, parcel.first))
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
        let (top, limit) = (stack.top, stack.limit);
        match self.parcels.get_mut(usize::from(top)) {
            Some(slot) if top != limit && claim() => {
                *slot = parcel;
                stack.top = top.wrapping_add(1);
                true
            }
            _ => false,
        }
    }

    /// The blocks that this stack moves at once; 0 if it holds none.
    #[inline(always)]
    pub(super) fn batch(&self, id: StackId) -> usize {
        self.stacks[id.index()].batch.into()
    }

    #[inline]
    pub(super) fn is_full(&self, id: StackId) -> bool {
        let stack = &self.stacks[id.index()];
        stack.top == stack.limit
    }

    /// What a stack holds, oldest first.
    #[inline]
    pub(super) fn held(&self, id: StackId) -> &[Parcel<'a>] {
        let stack = &self.stacks[id.index()];
        let held = usize::from(stack.bottom)..usize::from(stack.top);
        self.parcels.get(held).unwrap_or_default()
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

    /// Has `fetch` put up to `most` blocks on a stack, best first, and say how many.
    #[inline(always)]
    pub(super) fn refill(
        &mut self,
        id: StackId,
        most: usize,
        fetch: impl FnOnce(&mut [Parcel<'a>]) -> usize,
    ) {
        let stack = &mut self.stacks[id.index()];
        let top = usize::from(stack.top);
        let end = usize::from(stack.limit).min(top + most);
        if let Some(room) = self.parcels.get_mut(top..end) {
            let count = fetch(room).min(room.len());
            room[..count].reverse();
            stack.top += count as u16;
        }
    }

    /// Removes the `count` oldest blocks of a stack, after `take` has seen them.
    #[inline(always)]
    pub(super) fn spill(&mut self, id: StackId, count: usize, take: impl FnOnce(&[Parcel<'a>])) {
        let stack = &mut self.stacks[id.index()];
        let held = usize::from(stack.bottom)..usize::from(stack.top);
        if let Some(held) = self.parcels.get_mut(held).filter(|held| !held.is_empty()) {
            let count = count.min(held.len());
            take(&held[..count]);
            held.copy_within(count.., 0);
            stack.top -= count as u16;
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
