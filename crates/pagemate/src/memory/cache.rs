//! One CPU's cache: a stack of free blocks for each size and migrate type.
//!
//! The stacks lie end to end in one array. Each starts with no room, and gets some as it is used.
//! Anyone may count what they hold; all else is for the cache's holder.

use core::ops::Range;

use super::allowance::{Allowance, BATCHES, StackId};
use crate::atomic::{AtomicU16, AtomicUsize, GuardedU8, GuardedU16, Ordering};
use crate::raw::{Budget, Carver, OverBudget};
use crate::units::{Frame, NodeId, NodeSet};
use crate::zone::{Pageblock, Parcel, State};

/// After this many refills in a row, or as many spills, several batches move at once.
const SURGE: u8 = 8;

/// A stack gets more room after so many changes between refilling and spilling.
const SWINGS: u8 = 32;

const GROWN: u8 = 0x80;

/// Keeps the parcels of two CPUs off neighbouring cache lines.
const GAP: usize = 4;

/// Places in the array. A stack's room ends where the next one's starts.
#[derive(Default)]
struct Stack {
    floor: AtomicU16,
    top: AtomicU16,
}

impl Stack {
    #[inline(always)]
    fn floor(&self) -> usize {
        self.floor.load(Ordering::Relaxed).into()
    }

    #[inline(always)]
    fn top(&self) -> usize {
        self.top.load(Ordering::Relaxed).into()
    }

    #[inline(always)]
    fn set_top(&self, top: usize) {
        self.top.store(top as u16, Ordering::Relaxed);
    }
}

#[repr(C)]
pub(super) struct Cache<'a> {
    parcels: &'a [Parcel<'a>],
    pub(super) node: NodeId,
    /// The node whose blocks the borrowed stacks take.
    lender: GuardedU8,
    /// How often in a row the same stack has run empty, or has run full; and which that was.
    streak: (GuardedU8, GuardedU16),
    swings: GuardedU8,
    /// Counts the times that a stack wanted more room.
    wishes: GuardedU8,
    /// Rises when a stack that grows by steps lacks room, and falls with the others' batches.
    heat: GuardedU8,
    /// The stack that last gave up room.
    donor: GuardedU8,
    /// The frames for which no stack has room yet.
    spare_frames: GuardedU16,
    /// The last one only marks the end.
    stacks: [Stack; StackId::COUNT + 1],
    /// For each stack, the blocks that move at once, and [`GROWN`].
    batches: [GuardedU8; StackId::COUNT],
    /// The other nodes whose frames it may hold, by [`guest_bit`].
    guests: AtomicUsize,
}

fn array_length(allowance: Allowance) -> usize {
    allowance.places + GAP * usize::from(allowance.is_some())
}

fn guest_bit(node: NodeId) -> usize {
    1 << (node.index() % usize::BITS as usize)
}

impl<'a> Cache<'a> {
    pub(super) fn budget(budget: Budget, cpus: usize, allowance: Allowance) -> Budget {
        budget.slices::<Parcel>(cpus, cpus * array_length(allowance))
    }

    /// The array for a new cache.
    pub(super) fn carve(
        carver: &mut Carver<'a>,
        allowance: Allowance,
    ) -> Result<&'a [Parcel<'a>], OverBudget> {
        let array = carver.slice(array_length(allowance), |_| Parcel::new())?;
        array.get(..allowance.places).ok_or(OverBudget)
    }

    #[inline(always)]
    pub(super) fn new(parcels: &'a [Parcel<'a>], node: NodeId, frames: usize) -> Self {
        Self {
            parcels,
            node,
            lender: GuardedU8::new(node.index() as u8),
            streak: (GuardedU8::new(0), GuardedU16::new(0)),
            swings: GuardedU8::new(0),
            wishes: GuardedU8::new(0),
            heat: GuardedU8::new(0),
            donor: GuardedU8::new(0),
            spare_frames: GuardedU16::new(frames as u16),
            stacks: core::array::from_fn(|_| Stack::default()),
            batches: core::array::from_fn(|_| GuardedU8::new(0)),
            guests: AtomicUsize::new(0),
        }
    }

    /// A stack, and the one after it.
    #[inline(always)]
    fn stack(&self, id: StackId) -> Option<&[Stack; 2]> {
        (id.0 < StackId::COUNT).then(|| self.stacks[id.0..].first_chunk())?
    }

    /// Takes the block that was pushed last: its pageblock, and the number of its first frame.
    #[inline(always)]
    pub(super) fn pop(&self, id: StackId) -> Option<(&'a Pageblock<'a>, usize)> {
        let [stack, _] = self.stack(id)?;
        let top = stack.top();
        (top > stack.floor()).then_some(())?;
        let parcel = self.parcels.get(top - 1)?;
        let popped = (parcel.block()?, parcel.first());
        stack.set_top(top - 1);
        Some(popped)
    }

    /// Pushes a block if there is room, and then only if `claim` agrees.
    #[inline(always)]
    pub(super) fn push(
        &self,
        id: StackId,
        (block, first): (&'a Pageblock<'a>, usize),
        claim: impl FnOnce() -> bool,
    ) -> bool {
        let Some([stack, next]) = self.stack(id) else {
            return false;
        };
        let top = stack.top();
        let Some(parcel) = self.parcels.get(top).filter(|_| top < next.floor()) else {
            return false;
        };
        parcel.set(block, first);
        let claimed = claim();
        if claimed {
            stack.set_top(top + 1);
        }
        claimed
    }

    /// The blocks that a stack has room for, those that it holds included.
    pub(super) fn room(&self, id: StackId) -> usize {
        (self.stack(id)).map_or(0, |[stack, next]| next.floor() - stack.floor())
    }

    /// What a stack holds, oldest first.
    pub(super) fn held(&self, id: StackId) -> &'a [Parcel<'a>] {
        let held = |[stack, _]: &[Stack; 2]| self.parcels.get(stack.floor()..stack.top());
        self.stack(id).and_then(held).unwrap_or_default()
    }

    /// Every block held, with the state that it has when a user takes it.
    pub(super) fn all(&self) -> impl Iterator<Item = (Frame, State)> + Clone {
        let on = |id: StackId| {
            (self.held(id).iter()).map(move |it| (Frame::new(it.first()), id.state()))
        };
        StackId::all().flat_map(on)
    }

    pub(super) fn frames(&self) -> usize {
        let frames = |id: StackId| self.held(id).len() * id.size().frames();
        StackId::all().map(frames).sum()
    }

    /// Notes that a stack has run `full` or empty, and returns how many blocks are to move.
    ///
    /// A CPU that has only taken for a while, or only freed, moves several batches at a time. Its
    /// frames then lie together, so it shares fewer cache lines of state with other CPUs.
    pub(super) fn next_batch(&self, id: StackId, full: bool) -> usize {
        let ((count, last), event) = (&self.streak, 2 * id.0 as u16 + u16::from(full));
        let change = last.get() ^ event;
        last.set(event);
        count.set(if change == 0 {
            (2 * SURGE).min(count.get() + 1)
        } else {
            0
        });
        let steady = count.get() >= SURGE;
        let swings = self.swings.get().saturating_add(change as u8);
        self.swings.set(if change > 1 || count.get() == 2 * SURGE {
            0
        } else {
            swings
        });
        let batch = self.batches.get(id.0).map_or(0, GuardedU8::get) & !GROWN;
        self.room(id)
            .min(usize::from(batch) * if steady { BATCHES } else { 1 })
    }

    /// Whether one stack has often run full and empty by turns, so that more room would do away with
    /// that. It then starts to count again.
    #[inline(always)]
    pub(super) fn works_in_bursts(&self) -> bool {
        let often = self.swings.get() >= SWINGS;
        if often {
            self.swings.set(0);
        }
        often
    }

    /// Whether a stack has all the room that it may.
    #[inline(always)]
    pub(super) fn is_grown(&self, id: StackId) -> bool {
        self.batches
            .get(id.0)
            .is_none_or(|it| it.get() & GROWN != 0)
    }

    /// Has `fetch` fill the end of a slice of up to `most` parcels, best last, and say how many.
    #[inline(always)]
    pub(super) fn refill(
        &self,
        id: StackId,
        most: usize,
        fetch: impl FnOnce(&[Parcel<'a>]) -> usize,
    ) -> usize {
        let Some([stack, next]) = self.stack(id) else {
            return 0;
        };
        let (start, end) = (stack.top(), next.floor().min(stack.top() + most));
        let count = self.parcels.get(start..end).map_or(0, fetch);
        if start + count < end {
            self.shift(end - count..end, start);
        }
        stack.set_top(start + count);
        count
    }

    /// Removes the `count` oldest blocks of a stack.
    #[inline(always)]
    pub(super) fn remove(&self, id: StackId, count: usize) {
        if let Some([stack, _]) = self.stack(id) {
            if stack.floor() + count < stack.top() {
                self.shift(stack.floor() + count..stack.top(), stack.floor());
            }
            stack.set_top(stack.top() - count);
        }
    }

    /// Moves parcels within the array, so that they start at `to`.
    #[inline(never)]
    fn shift(&self, from: Range<usize>, to: usize) {
        let source = self.parcels.get(from.clone()).unwrap_or_default();
        let target = self.parcels.get(to..to + source.len()).unwrap_or_default();
        let pairs = source.iter().zip(target);
        if to < from.start {
            pairs.for_each(|(source, target)| target.copy(source));
        } else {
            pairs.rev().for_each(|(source, target)| target.copy(source));
        }
    }

    /// Counts a wish for more room, and returns its number.
    pub(super) fn count_wish(&self) -> u8 {
        self.wishes.set(self.wishes.get().wrapping_add(1));
        self.wishes.get()
    }

    /// Adds to the heat, and returns whether that has reached `limit`. It then starts from nothing.
    pub(super) fn warm(&self, limit: u8) -> bool {
        self.heat.set((self.heat.get() + 1) % limit);
        self.heat.get() == 0
    }

    #[inline(always)]
    pub(super) fn cool(&self) {
        self.heat.set(self.heat.get().saturating_sub(8));
    }

    /// The blocks by which a stack could grow.
    pub(super) fn spare_room(&self, id: StackId) -> usize {
        let places = self.parcels.len() - self.stacks[StackId::COUNT].floor();
        places.min(usize::from(self.spare_frames.get()) / id.size().frames().max(1))
    }

    /// The next stack in turn that has room to give up.
    pub(super) fn next_donor(&self, to: StackId) -> Option<StackId> {
        let last = usize::from(self.donor.get());
        let mut turns = StackId::all().map(|step| StackId((last + 1 + step.0) % StackId::COUNT));
        let donor = turns.find(|&id| id != to && self.room(id) > 0)?;
        self.donor.set(donor.0 as u8);
        Some(donor)
    }

    /// Gives a stack room for so many blocks: no fewer than it holds, and no more than can be spared.
    pub(super) fn resize(&self, id: StackId, room: usize, allowance: Allowance) {
        if let Some(batch) = self.batches.get(id.0) {
            let grown = u8::from(room >= allowance.depth(id)) * GROWN;
            batch.set(allowance.batch_for(id, room) as u8 | grown);
        }
        let (old, frames) = (self.room(id), id.size().frames());
        let spare = usize::from(self.spare_frames.get()) + old * frames - room * frames;
        self.spare_frames.set(spare as u16);
        let later = self.stacks.get(id.0 + 1..).unwrap_or_default();
        for step in 0..later.len() {
            // The stack that is in the way moves first.
            let stack = &later[if room > old {
                later.len() - 1 - step
            } else {
                step
            }];
            let (held, floor) = (stack.floor()..stack.top(), stack.floor() + room - old);
            stack.floor.store(floor as u16, Ordering::Relaxed);
            stack.set_top(floor + held.len());
            if !held.is_empty() {
                self.shift(held, floor);
            }
        }
    }

    #[inline(always)]
    pub(super) fn borrows_from(&self, node: NodeId) -> bool {
        usize::from(self.lender.get()) == node.index()
    }

    pub(super) fn borrow_from(&self, node: NodeId) {
        self.lender.set(node.index() as u8);
    }

    /// Whether it may hold frames of this other node.
    #[inline(always)]
    pub(super) fn has_guest(&self, node: NodeId) -> bool {
        self.guests.load(Ordering::Relaxed) & guest_bit(node) != 0
    }

    /// Lets it hold frames of `node`. The caller has locked a zone of that node, so whoever changes
    /// that zone's advice afterwards, and then drains, comes here too.
    pub(super) fn admit_guest(&self, node: NodeId) {
        let guests = self.guests.load(Ordering::Relaxed) | guest_bit(node);
        self.guests.store(guests, Ordering::Relaxed);
    }

    /// Notes that it holds no frame of another node.
    pub(super) fn forget_guests(&self) {
        self.guests.store(0, Ordering::Relaxed);
    }

    /// Whether it may hold frames of any of `nodes`.
    pub(super) fn may_hold(&self, nodes: NodeSet) -> bool {
        let folded = nodes.bits() | nodes.bits().unbounded_shr(usize::BITS);
        !self.parcels.is_empty()
            && (nodes.contains(self.node)
                || folded as usize & self.guests.load(Ordering::Relaxed) != 0)
    }
}
