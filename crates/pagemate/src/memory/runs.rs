//! Allocations of any length, which are taken and given back a pageblock at a time.
//!
//! A run is taken from its first frame up and given back from its last frame down. So between two
//! holds of a lock it is a sound allocation that is only shorter.

use super::{Memory, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange};
use crate::zone::{Caller, Mark, Occupant, Owner, Pageblock, Reach, State};

impl<'a, P: Platform> Memory<'a, P> {
    /// What `frame` is, with the whole of its allocation.
    pub(super) fn occupant(&self, frame: Frame) -> Occupant {
        let found = self.zone_at(frame).map(|it| self.lock(it).occupant(frame));
        match found.unwrap_or(Occupant::Hole) {
            Occupant::Allocation(part, owner) => {
                Occupant::Allocation(self.shared.sections.whole_allocation(part, owner), owner)
            }
            other => other,
        }
    }

    /// The part of `place` that is allocated in one hold of a lock once `taken` has been: all of it
    /// if it is a block of one zone, up to the top order, and otherwise the next pageblock.
    #[inline(never)]
    pub(super) fn step(
        &self,
        place: FrameRange,
        taken: usize,
    ) -> Option<(&'a ZoneCell<'a, P>, FrameRange)> {
        let rest = FrameRange::from(place.start().number() + taken..place.end().number());
        let piece = self.shared.sections.first_piece(rest)?;
        let cell = self.zones.get(piece.block.zone())?;
        let block = State::order_of(place).is_some_and(|order| order <= self.top_order());
        let whole = block && taken == 0 && self.lies_in(place, cell);
        Some((cell, if whole { place } else { piece.frames() }))
    }

    /// Whether none of `frames` is in another zone than `cell`.
    pub(super) fn lies_in(&self, frames: FrameRange, cell: &ZoneCell<'a, P>) -> bool {
        self.zone_parts(frames).all(|(other, _)| other.is(cell))
    }

    /// Allocates `place`, which was seen to be free. If it no longer is, or the watermark forbids
    /// it, none of it is kept.
    pub(super) fn claim(
        &self,
        place: FrameRange,
        owner: Owner,
        (mark, class): (Mark, ZoneKind),
        reach: Reach,
    ) -> bool {
        let mut taken = 0;
        while let Some((cell, part)) = self.step(place, taken) {
            let mut zone = self.lock(cell);
            if zone.room(mark, class) < part.len() || !zone.take(part, place, owner, reach) {
                break;
            }
            taken += part.len();
        }
        if taken < place.len() {
            // It fails only if another CPU has freed frames that are not its own.
            let _ = self.give_back(FrameRange::new(place.start(), taken), owner.caller());
        }
        taken == place.len()
    }

    /// Frees the allocation that starts at `first` into its zone, past the caches.
    #[inline]
    pub(super) fn free_to_zone(
        &self,
        (cell, block): (&ZoneCell<'a, P>, &'a Pageblock<'a>),
        first: Frame,
        size: Option<usize>,
        caller: Caller,
    ) -> Result<usize, Error> {
        let freed = cell
            .state
            .lock(&self.platform)
            .free(block, first, size, caller)?;
        freed.map_or_else(|| self.free_long_run(block, first, size, caller), Ok)
    }

    #[inline(never)]
    fn free_long_run(
        &self,
        block: &Pageblock,
        first: Frame,
        size: Option<usize>,
        caller: Caller,
    ) -> Result<usize, Error> {
        let run = self.measure_run(block, first, size)?;
        self.give_back(run, caller).map(|()| run.len())
    }

    /// The run that starts at `first`, in `block`. It must have `size` frames.
    pub(super) fn measure_run(
        &self,
        block: &Pageblock,
        first: Frame,
        size: Option<usize>,
    ) -> Result<FrameRange, Error> {
        let (head, state) = (FrameRange::new(first, 1), block.raw_state(first.number()));
        if state != State::run(state.owner()) {
            return Err(Error::DoubleFree(first));
        }
        let run = self.shared.sections.whole_allocation(head, state.owner());
        match size {
            Some(size) if size != run.len() => Err(Error::WrongSize {
                allocated: run.len(),
            }),
            _ => Ok(run),
        }
    }

    /// Frees any frames, if `caller` holds them all.
    pub(super) fn free_frames_of(&self, range: FrameRange, caller: Caller) -> Result<(), Error> {
        let mut next = range.start();
        for (cell, piece) in self.pieces(range) {
            if piece.frames().start() != next {
                break;
            }
            self.lock(cell).check_held(piece, caller)?;
            next = piece.frames().end();
        }
        if next != range.end() {
            return Err(Error::WildFree(next));
        }
        if let Some(cell) = self.zone_at(next) {
            self.lock(cell).cut(next);
        }
        self.give_back(range, caller)
    }

    /// Frees frames that `caller` holds, and after which another allocation starts or none.
    fn give_back(&self, mut frames: FrameRange, caller: Caller) -> Result<(), Error> {
        while let Some(piece) = self.shared.sections.last_piece(frames)
            && let Some(cell) = self.zones.get(piece.block.zone())
        {
            self.lock(cell).free_piece(piece, caller)?;
            frames = FrameRange::new(frames.start(), frames.len() - piece.frames().len());
        }
        Ok(())
    }

    /// The first of `frames` that is not free, or lies in a zone above `class`.
    #[inline(never)]
    pub(super) fn first_unavailable(&self, frames: FrameRange, class: ZoneKind) -> Option<Frame> {
        let mut next = frames.start();
        for (cell, piece) in self.pieces(frames) {
            if piece.frames().start() != next || cell.kind > class {
                break;
            }
            if let Some(taken) = self.lock(cell).first_not_free(piece) {
                return Some(taken);
            }
            next = piece.frames().end();
        }
        (next != frames.end()).then_some(next)
    }

    /// Changes the length of an allocation of [`alloc_held`](Self::alloc_held) in place. Growing
    /// needs the frames after it to be free and in its zone. It stops where a new allocation of the
    /// heap would go elsewhere: at the low watermark, plus what the zone keeps from such requests.
    pub(crate) fn resize_held(&self, allocation: FrameRange, count: usize) -> Result<(), Error> {
        let first = allocation.start();
        let cell = self.zone_at(first).ok_or(Error::WildFree(first))?;
        let owner = match self.occupant(first) {
            Occupant::Allocation(frames, owner) if frames == allocation => owner,
            _ => return Err(Error::DoubleFree(first)),
        };
        let [old, new] = [allocation, FrameRange::new(first, count)].map(|it| it.end().number());
        if new <= old {
            return self.free_frames_of((new..old).into(), Caller::Heap);
        }
        let (extra, class) = (FrameRange::from(old..new), cell.kind.max(ZoneKind::Normal));
        let grown = self.first_unavailable(extra, class).is_none()
            && self.lies_in(extra, cell)
            && self.claim(extra, owner, (Mark::Low, class), Reach::Whole);
        if !grown {
            return Err(Error::Occupied(extra.start()));
        }
        self.lock(cell).join(extra.start(), Caller::Heap)
    }
}
