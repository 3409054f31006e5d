//! Moves that a caller asks for: out of a range, or to a node. Their targets are had as any
//! allocation is, by reclaim and compaction if need be.

use super::isolation::{Isolation, Obstacle};
use super::plan::Plan;
use super::slow::Help;
use super::tasks::Stay;
use super::{Memory, Mover};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Restriction, Urgency};
use crate::units::{Frame, FrameRange, NodeId};
use crate::zone::{Mark, Occupant, Owner, Reach};

/// How often a range that must be emptied is gone over, while some pages move and others refuse.
const PASSES: usize = 4;

impl<'a, P: Platform> Memory<'a, P> {
    /// Notes that the running task is about to call `mover`. The hooks help too, unless it is
    /// inside one already.
    pub(super) fn enter_to_move<'h>(&self, mover: &'h dyn Mover) -> (Help<'h, P>, Option<Stay<'a>>)
    where
        'a: 'h,
    {
        let inside = (!self.is_in_hooks()).then(|| self.enter_hooks()).flatten();
        let help = Help {
            hooks: self.hooks().filter(|_| inside.is_some()),
            mover: Some(mover),
            request: None,
        };
        (help, inside)
    }

    /// Isolates `frames` and moves every occupant out: within its zone, or else to the nearest.
    /// No watermark applies to the range, and the min watermark to the targets.
    pub(super) fn evacuate(
        &self,
        frames: FrameRange,
        mover: &dyn Mover,
        help: &Help<P>,
        restriction: Restriction,
    ) -> Result<Isolation<'_, 'a, P>, Error> {
        self.check_can_empty(frames)?;
        let mut isolation = self.isolate(frames, Mark::Min(Urgency::Reclaimer))?;
        let refuge = |cell: &_, plan: &Plan| {
            let plan = Plan {
                restriction,
                ..*plan
            };
            self.alloc_target(&plan, Some(cell), help)
        };
        // In a large range some page is always in use, but seldom for long.
        for pass in 1.. {
            let (before, mut next, mut refusal) = (isolation.moved, frames.start(), None);
            while let Err(obstacle) = isolation.empty_from(next, mover, refuge) {
                let Obstacle::Stays(stays) = obstacle else {
                    return Err(obstacle.into());
                };
                (next, refusal) = (stays.end(), refusal.or(Some(obstacle)));
            }
            match refusal {
                None => break,
                Some(it) if pass == PASSES || isolation.moved == before => return Err(it.into()),
                Some(_) => {}
            }
        }
        Ok(isolation)
    }

    /// Allocates the target of a move, in the zone `near` if that has room.
    fn alloc_target(
        &self,
        plan: &Plan,
        near: Option<&super::ZoneCell<'a, P>>,
        help: &Help<P>,
    ) -> Option<Frame> {
        let nearby = near
            .and_then(|cell| self.attempt_in_own_zone(cell, plan, plan.min(), Reach::LastResort));
        (nearby.or_else(|| self.attempt_with_reserve(plan)))
            .or_else(|| self.wait_for_memory(plan, help))
    }

    /// Counts the failure of a move that found no target, as that of any request is counted.
    pub(super) fn count_failure(&self, error: &Error) {
        self.notes().events.failures += u64::from(matches!(error, Error::OutOfMemory(_)));
    }

    /// Moves the movable allocation at `first` to `node`, and returns its new first frame. It
    /// reclaims and compacts there if it must, so `mover` may be asked about other allocations too.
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
        let from = match self.occupant(first) {
            Occupant::Hole => return Err(Error::WildFree(first)),
            Occupant::Nobody => return Err(Error::DoubleFree(first)),
            Occupant::Allocation(frames, _) if frames.start() != first => {
                return Err(Error::InteriorFree(first));
            }
            Occupant::Allocation(frames, _)
                if self.zone_parts(frames).all(|(cell, _)| cell.node == node) =>
            {
                return Ok(first);
            }
            Occupant::Allocation(frames, Owner::MOVABLE) => frames,
            Occupant::Allocation(..) => return Err(Error::Immovable(first)),
        };
        let plan = Plan::to_move(from, node).local();
        let (help, _inside) = self.enter_to_move(mover);
        let to = self.alloc_target(&plan, None, &help);
        let to = to.ok_or_else(|| self.why_not(&plan));
        let to = to.inspect_err(|error| self.count_failure(error))?;
        let agreed = self.hand_over(from, to, mover);
        agreed.then_some(to).ok_or(Error::Immovable(first))
    }
}
