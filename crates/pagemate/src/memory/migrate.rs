//! Moving allocations, and emptying a range by moving all that are in it.

use super::plan::Plan;
use super::{Hooks, Memory, Mover, ZoneCell};
use crate::error::{Error, Scarcity};
use crate::platform::Platform;
use crate::request::{Urgency, ZoneKind};
use crate::units::{Frame, FrameRange, NodeId, NodeSet, Order};
use crate::zone::{Caller, Mark, Occupant, Owner, Reach, State, Want};

/// How often an owner is asked before its refusal is final. It may be about to learn of the page.
const ASKS: usize = 2;
/// How often a range that must be emptied is gone over, while some pages move and others refuse.
const PASSES: usize = 4;

/// Where the occupants of a range may go. The min watermark applies to each.
pub(super) enum Refuge<'h, P: Platform> {
    /// Gaps in partly used pageblocks of the same zone.
    Gaps,
    /// Anywhere in the same zone, for a request of this urgency.
    Zone(Urgency),
    /// The same zone, or else the nearest that has room. These hooks are asked to make some.
    Anywhere(Option<&'h dyn Hooks<P>>),
}

impl<P: Platform> Refuge<'_, P> {
    fn mark(&self) -> Mark {
        match *self {
            Self::Zone(urgency) => Mark::Min(urgency),
            _ => Mark::Min(Urgency::NoWait),
        }
    }
}

/// A range whose frames are held back as they fall free. Dropping it undoes that.
pub(super) struct Isolation<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    frames: FrameRange,
    refuge: Refuge<'a, P>,
    /// The frames moved out so far.
    pub(super) moved: usize,
    /// Whether to steer compaction away from here.
    refused: bool,
}

impl<P: Platform> Drop for Isolation<'_, '_, P> {
    fn drop(&mut self) {
        for (zone, piece) in self.memory.pieces(self.frames) {
            self.memory.lock(zone).undo_isolation(piece, self.refused);
        }
    }
}

impl<'a, P: Platform> Isolation<'_, 'a, P> {
    /// Moves every occupant out, unless one of them cannot move at all.
    pub(super) fn empty(&mut self, mover: &dyn Mover) -> Result<(), Error> {
        let checked = self.for_each_occupant(|_, _, frames, owner| match owner {
            Owner::MOVABLE => Ok(0),
            _ => Err(Error::Immovable(frames.start())),
        });
        let result = checked.and_then(|()| match self.refuge {
            Refuge::Anywhere(_) => self.insist(mover),
            // Compaction has other places to try, so it stops at the first refusal.
            _ => self.for_each_occupant(|this, zone, frames, _| this.move_out(zone, frames, mover)),
        });
        self.refused = result.is_err();
        result
    }

    /// Comes back to the occupants that refuse. In a large range some page is always in use, but
    /// seldom for long.
    fn insist(&mut self, mover: &dyn Mover) -> Result<(), Error> {
        let mut refusal = None;
        for _ in 0..PASSES {
            let before = self.moved;
            refusal = None;
            self.for_each_occupant(|this, zone, frames, _| {
                let result = this.move_out(zone, frames, mover);
                if let Err(error @ Error::Immovable(_)) = result {
                    refusal.get_or_insert(error);
                    return Ok(0);
                }
                result
            })?;
            if refusal.is_none() || self.moved == before {
                break;
            }
        }
        refusal.map_or(Ok(()), Err)
    }

    /// Moves out the occupants that can move, and leaves the others.
    pub(super) fn thin_out(&mut self, mover: &dyn Mover) {
        let _ = self.for_each_occupant(|this, zone, frames, owner| match owner {
            Owner::MOVABLE => this.move_out(zone, frames, mover).or(Ok(0)),
            _ => Ok(0),
        });
    }

    /// Moves one occupant out. Returns the frames moved: none if its owner has freed it meanwhile.
    fn move_out(
        &self,
        cell: &ZoneCell<'a, P>,
        from: FrameRange,
        mover: &dyn Mover,
    ) -> Result<usize, Error> {
        let memory = self.memory;
        for _ in 0..ASKS {
            let to = memory.find_refuge(cell, &plan_like(from, cell.node), &self.refuge);
            let agreed = to.is_some_and(|to| memory.hand_over(from, to, mover));
            // The owner's word is not enough: it may have cut the allocation up meanwhile.
            if !memory.lock(cell).still_occupied(from) {
                return Ok(if agreed { from.len() } else { 0 });
            }
            if agreed {
                break;
            }
            to.ok_or(Error::OutOfMemory(Scarcity::Exhausted))?;
        }
        Err(Error::Immovable(from.start()))
    }

    /// Hands the frames over to the caller, who ends their isolation.
    pub(super) fn into_frames(mut self) -> FrameRange {
        core::mem::replace(&mut self.frames, FrameRange::from(0..0))
    }

    /// Calls `visit`, which says how many frames it moved, with no lock held.
    fn for_each_occupant(
        &mut self,
        mut visit: impl FnMut(&Self, &ZoneCell<'a, P>, FrameRange, Owner) -> Result<usize, Error>,
    ) -> Result<(), Error> {
        let mut next = self.frames.start().number();
        for (cell, piece) in self.memory.pieces(self.frames) {
            loop {
                let rest = piece.frames().intersection((next..usize::MAX).into());
                let mut zone = self.memory.lock(cell);
                let Some(frame) = zone.first_occupied(rest) else {
                    break;
                };
                let Occupant::Allocation(frames, owner) = zone.occupant(frame) else {
                    return Err(Error::Busy(frame));
                };
                drop(zone);
                self.moved += visit(self, cell, frames, owner)?;
                next = frames.end().number();
            }
        }
        Ok(())
    }
}

/// What an allocation needs at its new place.
fn plan_like(frames: FrameRange, node: NodeId) -> Plan {
    let block = frames.blocks(State::TOP).next();
    let whole = block.filter(|(_, order)| order.frames() == frames.len());
    Plan {
        want: Want {
            count: frames.len(),
            align: whole.map_or(Order::ZERO, |(_, order)| order),
            boundary: None,
            within: FrameRange::ALL,
            owner: Owner::MOVABLE,
        },
        class: ZoneKind::Movable,
        node,
        nodes: NodeSet::ALL,
        urgency: Urgency::NoWait,
        fixed: false,
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Isolates `frames`, to be emptied into `refuge`. Unless that is [`Refuge::Gaps`], every one
    /// of them must be managed.
    pub(super) fn isolate(
        &self,
        frames: FrameRange,
        refuge: Refuge<'a, P>,
    ) -> Result<Isolation<'_, 'a, P>, Error> {
        if let Some(gap) = self.shared.sections.first_gap(frames) {
            return Err(Error::NotManaged(gap.start()));
        }
        let whole = !matches!(refuge, Refuge::Gaps);
        // Compaction must leave what is kept for urgent callers. A named range is taken regardless.
        let mark = (!matches!(refuge, Refuge::Anywhere(_))).then(|| refuge.mark());
        let mut isolation = Isolation {
            memory: self,
            frames: FrameRange::new(frames.start(), 0),
            refuge,
            moved: 0,
            refused: false,
        };
        for (cell, piece) in self.pieces(frames) {
            let mut zone = self.lock(cell);
            if let Some(hole) = zone.first_with(piece, true).filter(|_| whole) {
                return Err(Error::NotManaged(hole));
            }
            let free = || zone.free_within(piece.frames());
            if mark.is_some_and(|mark| zone.room(mark, cell.kind) < free()) {
                return Err(Error::OutOfMemory(Scarcity::Watermark));
            }
            zone.isolate(piece)?;
            isolation.frames = isolation.frames.hull(piece.frames());
        }
        self.drain();
        Ok(isolation)
    }

    /// Allocates a new place for an occupant of `cell`.
    fn find_refuge(
        &self,
        cell: &ZoneCell<'a, P>,
        plan: &Plan,
        refuge: &Refuge<P>,
    ) -> Option<Frame> {
        let reach = match refuge {
            Refuge::Gaps => Reach::Partial,
            _ => Reach::LastResort,
        };
        let mut zone = self.lock(cell);
        let room = zone.room(refuge.mark(), cell.kind) >= plan.want.count;
        let nearby = room.then(|| zone.alloc(&plan.want, reach)).flatten();
        drop(zone);
        match *refuge {
            Refuge::Anywhere(hooks) => nearby.or_else(|| self.alloc_target(plan, hooks)),
            _ => nearby,
        }
    }

    /// Allocates the target of a move wherever the plan allows, reclaiming if need be.
    fn alloc_target(&self, plan: &Plan, hooks: Option<&dyn Hooks<P>>) -> Option<Frame> {
        let attempt = || self.attempt_at_min(plan, Reach::LastResort);
        attempt().or_else(|| self.reclaim_until(plan, hooks?, attempt))
    }

    /// Offers `to` to the owner of `from`, and frees whichever of the two is left over.
    fn hand_over(&self, from: FrameRange, to: Frame, mover: &dyn Mover) -> bool {
        let agreed = mover.move_frames(from, to);
        let left = if agreed { from.start() } else { to };
        if let Some((zone, piece)) = self.pieces(FrameRange::new(left, 1)).next() {
            // It fails only if the owner has freed the frames against the contract.
            let _ = self
                .lock(zone)
                .free(piece.block, left, Some(from.len()), Caller::User);
        }
        let events = &mut self.control().events;
        if agreed {
            events.frames_moved += from.len() as u64;
        } else {
            events.frames_refused += from.len() as u64;
        }
        agreed
    }

    /// Moves the movable allocation at `first` to `node`, and returns its new first frame.
    ///
    /// # Errors
    ///
    /// [`Error::Immovable`] if it is not movable or its owner refuses; [`Error::OutOfMemory`];
    /// [`Error::NoSuchNode`]; or what a free of `first` would say if no allocation starts there.
    pub fn move_to_node(
        &self,
        first: Frame,
        node: NodeId,
        mover: &dyn Mover,
    ) -> Result<Frame, Error> {
        if node.index() >= self.nodes() {
            return Err(Error::NoSuchNode(node));
        }
        let cell = self.zone_at(first).ok_or(Error::WildFree(first))?;
        let occupant = self.lock(cell).occupant(first);
        let from = match occupant {
            Occupant::Hole => return Err(Error::WildFree(first)),
            Occupant::Nobody => return Err(Error::DoubleFree(first)),
            Occupant::Allocation(frames, _) if frames.start() != first => {
                return Err(Error::InteriorFree(first));
            }
            Occupant::Allocation(..) if cell.node == node => return Ok(first),
            Occupant::Allocation(frames, Owner::MOVABLE) => frames,
            Occupant::Allocation(..) => return Err(Error::Immovable(first)),
        };
        let plan = plan_like(from, node).local();
        let (hooks, _inside) = self.enter_to_move();
        let to = self.alloc_target(&plan, hooks);
        let to = to.ok_or_else(|| self.why_not(&plan))?;
        let agreed = self.hand_over(from, to, mover);
        agreed.then_some(to).ok_or(Error::Immovable(first))
    }
}
