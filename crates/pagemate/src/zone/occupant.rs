//! What a frame is, and what is wrong with a bad free.

use super::Zone;
use super::bitmap::FRAMES;
use super::pageblock::Pageblock;
use super::sections::{Piece, Sections};
use super::state::{Caller, Owner, Shape, State};
use crate::error::Error;
use crate::units::{Frame, FrameRange};

/// What a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occupant {
    Hole,
    /// Free, cached or isolated.
    Nobody,
    /// Part of this allocation.
    Allocation(FrameRange, Owner),
}

impl Sections<'_> {
    /// The whole allocation of `owner` that `part` belongs to. It takes no lock, and time in
    /// proportion to the length of a run.
    pub(crate) fn whole_allocation(&self, part: FrameRange, owner: Owner) -> FrameRange {
        let (mut start, mut end) = (part.start().number(), part.end().number());
        while self.raw_state(start) == State::tail(owner)
            && let Some(piece) = self.last_piece((0..start).into())
        {
            let mut back = piece.indices().rev();
            let head = back.find(|&at| piece.block.raw_state(at) != State::tail(owner));
            start = piece.block.first() + head.unwrap_or(piece.indices().start);
        }
        while let Some(block) = self.pageblock(Frame::new(end))
            && block.raw_state(end) == State::tail(owner)
        {
            end = block.first() + block.tails_end(end % FRAMES + 1, owner);
        }
        FrameRange::from(start..end)
    }
}

impl<'a> Zone<'a> {
    pub(super) fn state_at(&mut self, frame: usize) -> State {
        let block = self.block_at(frame);
        block.map_or(State::HOLE, |block| block.state(frame))
    }

    /// The length of the run that starts at `first`, if it ends in `block`.
    #[inline(never)]
    pub(super) fn run_within(&self, block: &Pageblock, first: Frame) -> Option<usize> {
        let (index, owner) = (
            first.number() % FRAMES,
            block.raw_state(first.number()).owner(),
        );
        let end = block.tails_end(index + 1, owner);
        let inside = end < FRAMES && block.raw_state(end) != State::HOLE;
        let ends = inside || self.sections.raw_state(block.first() + end) != State::tail(owner);
        ends.then_some(end - index)
    }

    /// The first frame and the state of the block that `frame` lies in.
    pub(super) fn block_around(&mut self, frame: usize) -> Option<(usize, State)> {
        (0..=State::TOP.get()).find_map(|order| {
            let head = frame >> order << order;
            let state = self.state_at(head);
            let covers =
                matches!(state.shape(), Shape::Block(size) if frame - head < size.frames());
            covers.then_some((head, state))
        })
    }

    /// What `frame` is. Of a run it gives only the part from `frame` to the end of its pageblock;
    /// see [`Sections::whole_allocation`].
    pub(crate) fn occupant(&mut self, frame: Frame) -> Occupant {
        let Some(block) = self.block_at(frame.number()) else {
            return Occupant::Hole;
        };
        let (index, state) = (frame.number() % FRAMES, block.state(frame.number()));
        match state.shape() {
            Shape::Hole | Shape::Malformed => Occupant::Hole,
            Shape::Isolated => Occupant::Nobody,
            Shape::Clear if block.is_free(index) => Occupant::Nobody,
            Shape::Run | Shape::Tail => {
                let rest = Piece::new(block, index..block.tails_end(index + 1, state.owner()));
                Occupant::Allocation(rest.frames(), state.owner())
            }
            Shape::Block(size) => {
                Occupant::Allocation(FrameRange::new(frame, size.frames()), state.owner())
            }
            Shape::Clear => match self.block_around(frame.number()) {
                Some((head, state)) => {
                    let frames = FrameRange::new(Frame::new(head), state.size().frames());
                    Occupant::Allocation(frames, state.owner())
                }
                None => Occupant::Nobody,
            },
        }
    }

    /// The first answer of `judge`, which is shown what each frame of `piece` is, but only one
    /// frame of each allocation.
    fn find_in<T>(
        &mut self,
        piece: Piece<'a>,
        judge: impl Fn(Frame, Occupant) -> Option<T>,
    ) -> Option<T> {
        let mut rest = piece.frames().numbers();
        while let Some(frame) = rest.next().map(Frame::new) {
            let occupant = self.occupant(frame);
            if let Some(answer) = judge(frame, occupant) {
                return Some(answer);
            }
            if let Occupant::Allocation(frames, _) = occupant {
                rest.start = frames.end().number();
            }
        }
        None
    }

    /// Verifies that `caller` holds every frame of `piece`.
    pub(crate) fn check_held(&mut self, piece: Piece<'a>, caller: Caller) -> Result<(), Error> {
        let wrong = self.find_in(piece, |frame, occupant| match occupant {
            Occupant::Hole => Some(Error::WildFree(frame)),
            Occupant::Nobody => Some(Error::DoubleFree(frame)),
            Occupant::Allocation(_, owner) if owner.is(caller) => None,
            Occupant::Allocation(..) => Some(Error::HeldByHeap(frame)),
        });
        wrong.map_or(Ok(()), Err)
    }

    /// The first frame of `piece` that is allocated and can never move.
    pub(crate) fn first_pinned(&mut self, piece: Piece<'a>) -> Option<Frame> {
        (piece.block.pinned() > 0).then_some(())?;
        self.find_in(piece, |frame, occupant| {
            matches!(occupant, Occupant::Allocation(_, owner) if owner != Owner::MOVABLE)
                .then_some(frame)
        })
    }

    /// The first frame of `piece` that is not free.
    pub(crate) fn first_not_free(&self, piece: Piece<'a>) -> Option<Frame> {
        (self.free_in(piece) < piece.len()).then_some(())?;
        let index = piece.indices().find(|&at| !piece.block.is_free(at))?;
        Some(piece.block.frame(index))
    }

    /// Why `frame` cannot be freed.
    #[cold]
    pub(super) fn diagnose(&mut self, frame: Frame) -> Error {
        let tail = self.state_at(frame.number()).shape() == Shape::Tail;
        match self.occupant(frame) {
            Occupant::Hole => Error::WildFree(frame),
            Occupant::Allocation(frames, _) if tail || frames.start() != frame => {
                Error::InteriorFree(frame)
            }
            Occupant::Allocation(_, owner) if owner.is(Caller::Heap) => Error::HeldByHeap(frame),
            _ => Error::DoubleFree(frame),
        }
    }
}
