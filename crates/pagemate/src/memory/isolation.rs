//! Emptying a range by moving every allocation that is in it.

use super::plan::Plan;
use super::{Memory, Mover, ZoneCell};
use crate::atomic::Ordering;
use crate::error::{Error, Scarcity};
use crate::platform::Platform;
use crate::units::{Frame, FrameRange, NodeSet};
use crate::zone::{Caller, Mark, Occupant, Owner, Piece};

/// How often an owner is asked before its refusal is final. It may be about to learn of the page.
const ASKS: usize = 2;

/// A range whose frames are held back as they fall free. Dropping it undoes that.
pub(super) struct Isolation<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    /// The zone that counts it, and with which length.
    home: (&'a ZoneCell<'a, P>, usize),
    frames: FrameRange,
    /// Where the sealed pieces end.
    sealed: Frame,
    /// The frames moved out so far.
    pub(super) moved: usize,
    /// Whether to steer compaction away from here.
    refused: bool,
}

/// Why a range was not emptied.
#[derive(Clone, Copy)]
pub(super) enum Obstacle {
    /// This allocation cannot move, or its owner refuses.
    Stays(FrameRange),
    /// This allocation has nowhere to go.
    Homeless(FrameRange),
    /// Another task has undone the isolation here.
    Rival(Frame),
}

impl From<Obstacle> for Error {
    fn from(obstacle: Obstacle) -> Self {
        match obstacle {
            Obstacle::Stays(frames) => Self::Immovable(frames.start()),
            Obstacle::Homeless(_) => Self::OutOfMemory(Scarcity::Exhausted),
            Obstacle::Rival(frame) => Self::Busy(frame),
        }
    }
}

impl<P: Platform> Drop for Isolation<'_, '_, P> {
    #[inline(never)]
    fn drop(&mut self) {
        let task = self.memory.platform.task();
        for (cell, piece) in self.memory.pieces(self.frames) {
            let mut zone = self.memory.lock(cell);
            zone.undo_isolation(piece, piece.frames().start() < self.sealed, self.refused);
            zone.isolators.note(task);
        }
        let (home, length) = self.home;
        home.emptying.fetch_sub(length, Ordering::Release);
    }
}

impl<'a, P: Platform> Isolation<'_, 'a, P> {
    /// Takes in `frames`, unless that takes a zone under `mark`. Returns the nodes of which CPUs may
    /// still have some of them cached.
    #[inline(never)]
    fn extend(&mut self, frames: FrameRange, mark: Mark) -> Result<NodeSet, Error> {
        let (task, mut cached) = (self.memory.platform.task(), 0);
        for (cell, piece) in self.memory.pieces(frames) {
            let mut zone = self.memory.lock(cell);
            if zone.room(mark, cell.kind) < zone.free_in(piece) {
                return Err(Error::OutOfMemory(Scarcity::Watermark));
            }
            zone.isolate(piece)?;
            zone.isolators.note(task);
            cached |= u64::from(!zone.drained) << cell.node.index();
            self.frames = self.frames.hull(piece.frames());
        }
        Ok(NodeSet::from_bits(cached))
    }

    /// Moves the occupants out, from the lowest up, until one is in the way. `refuge` allocates a
    /// new place for the plan of an occupant.
    pub(super) fn empty(
        &mut self,
        mover: &dyn Mover,
        refuge: impl Fn(&ZoneCell<'a, P>, &Plan) -> Option<Frame>,
    ) -> Result<(), Obstacle> {
        self.empty_from(self.frames.start(), mover, refuge)
    }

    /// The same, for those from `next` on.
    pub(super) fn empty_from(
        &mut self,
        mut next: Frame,
        mover: &dyn Mover,
        refuge: impl Fn(&ZoneCell<'a, P>, &Plan) -> Option<Frame>,
    ) -> Result<(), Obstacle> {
        self.refused = true;
        while let Some((cell, from)) = self.next_occupant(next)? {
            let (plan, mut asks) = (Plan::to_move(from, cell.node), 0);
            while !self.offer(from, refuge(cell, &plan), mover)? {
                asks += 1;
                if asks == ASKS {
                    return Err(Obstacle::Stays(from));
                }
            }
            next = from.end();
        }
        self.refused = false;
        Ok(())
    }

    /// The first allocation that has isolated frames from `from` on, if it is movable.
    #[inline(never)]
    fn next_occupant(
        &self,
        from: Frame,
    ) -> Result<Option<(&'a ZoneCell<'a, P>, FrameRange)>, Obstacle> {
        let memory = self.memory;
        let rest = from.number() - from.number() % crate::zone::PAGEBLOCK_FRAMES..usize::MAX;
        for (cell, piece) in memory.pieces(self.frames.intersection(rest.into())) {
            let rival = Obstacle::Rival(piece.frames().start());
            let mut zone = memory.lock(cell);
            let Some(frame) = zone.first_occupied(piece, from).map_err(|_| rival)? else {
                continue;
            };
            let Occupant::Allocation(part, owner) = zone.occupant(frame) else {
                return Err(rival);
            };
            drop(zone);
            let frames = memory.shared.sections.whole_allocation(part, owner);
            return match owner {
                Owner::MOVABLE => Ok(Some((cell, frames))),
                _ => Err(Obstacle::Stays(frames)),
            };
        }
        Ok(None)
    }

    /// Offers an occupant a new place, if one was found. Returns whether it has left.
    #[inline(never)]
    fn offer(
        &mut self,
        from: FrameRange,
        to: Option<Frame>,
        mover: &dyn Mover,
    ) -> Result<bool, Obstacle> {
        let memory = self.memory;
        // A task that misses the target's frames meanwhile learns from this to try again.
        let task = memory.platform.task();
        memory.lock(self.home.0).isolators.note(task);
        let agreed = to.is_some_and(|to| memory.hand_over(from, to, mover));
        // The owner's word is not enough: it may have freed or cut the allocation meanwhile.
        let mut pieces = memory.pieces(from.intersection(self.frames));
        if !pieces.any(|(cell, piece)| memory.lock(cell).still_occupied(piece)) {
            self.moved += if agreed { from.len() } else { 0 };
            return Ok(true);
        }
        match to {
            None => Err(Obstacle::Homeless(from)),
            Some(_) if agreed => Err(Obstacle::Stays(from)),
            Some(_) => Ok(false),
        }
    }

    /// Makes sure of a range that is empty. The caller then ends its isolation.
    fn seal(mut self) -> Result<FrameRange, Error> {
        for (cell, piece) in self.memory.pieces(self.frames) {
            self.memory.lock(cell).seal(piece)?;
            self.sealed = piece.frames().end();
        }
        Ok(core::mem::replace(&mut self.frames, FrameRange::from(0..0)))
    }

    /// Allocates a range that is empty, so that nobody else can. [`Error::Busy`] means that another
    /// task has undone the isolation.
    #[inline(never)]
    pub(super) fn allocate(self, owner: Owner) -> Result<Frame, Error> {
        let memory = self.memory;
        let place = self.seal()?;
        let mut taken = 0;
        while let Some((cell, part)) = memory.step(place, taken) {
            memory.lock(cell).take_sealed(part, place, owner);
            taken += part.len();
        }
        Ok(place.start())
    }

    /// Turns a range that is empty into a hole. It fails as [`allocate`](Self::allocate) does.
    #[inline(never)]
    pub(super) fn remove(self) -> Result<(), Error> {
        let memory = self.memory;
        for (cell, piece) in memory.pieces(self.seal()?) {
            memory.lock(cell).remove_sealed(piece);
        }
        Ok(())
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Verifies that every one of `frames` is managed, and free or movable. It changes nothing.
    #[inline(never)]
    pub(super) fn check_can_empty(&self, frames: FrameRange) -> Result<(), Error> {
        if let Some(gap) = self.shared.sections.first_gap(frames) {
            return Err(Error::NotManaged(gap.start()));
        }
        for (cell, piece) in self.pieces(frames) {
            let zone = self.lock(cell);
            if let Some(hole) = zone.first_with(piece, true) {
                return Err(Error::NotManaged(hole));
            }
            zone.check_not_isolated(piece)?;
        }
        let pinned = |(cell, piece): (_, Piece<'a>)| self.lock(cell).first_pinned(piece);
        match self.pieces(frames).find_map(pinned) {
            Some(frame) => Err(Error::Immovable(match self.occupant(frame) {
                Occupant::Allocation(frames, _) => frames.start(),
                _ => frame,
            })),
            None => Ok(()),
        }
    }

    /// Isolates `frames`, unless that takes a zone under `mark`.
    #[inline(never)]
    pub(super) fn isolate(
        &self,
        frames: FrameRange,
        mark: Mark,
    ) -> Result<Isolation<'_, 'a, P>, Error> {
        let home = (self.zone_at(frames.start())).ok_or(Error::NotManaged(frames.start()))?;
        self.become_a_rival();
        home.emptying.fetch_add(frames.len(), Ordering::Relaxed);
        let mut isolation = Isolation {
            memory: self,
            home: (home, frames.len()),
            frames: FrameRange::new(frames.start(), 0),
            sealed: frames.start(),
            moved: 0,
            refused: false,
        };
        let cached = isolation.extend(frames, mark)?;
        self.drain_nodes(cached);
        Ok(isolation)
    }

    /// Offers `to` to the owner of `from`, and frees whichever of the two is left over.
    #[inline(never)]
    pub(super) fn hand_over(&self, from: FrameRange, to: Frame, mover: &dyn Mover) -> bool {
        let agreed = mover.move_frames(from, to);
        let left = if agreed { from.start() } else { to };
        if let Some((cell, piece)) = self.pieces(FrameRange::new(left, 1)).next() {
            // It fails only if the owner has freed the frames against the contract.
            let _ = self.free_to_zone((cell, piece.block), left, Some(from.len()), Caller::User);
        }
        let events = &mut self.notes().events;
        if agreed {
            events.frames_moved += from.len() as u64;
        } else {
            events.frames_refused += from.len() as u64;
        }
        agreed
    }
}
