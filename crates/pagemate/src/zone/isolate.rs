//! Ranges that are set aside to be emptied.
//!
//! While a range is isolated, each frame of it that is or falls free is held back, so the range
//! can only get emptier. The rest of its pageblocks stays in use. An isolation ends in one of three
//! ways: it is undone, it becomes an allocation, or it leaves the zone.
//!
//! Any task may undo an isolation, to get at its frames. So whoever made it seals each piece, which
//! verifies that it is still set aside and empty, before it ends in one of the other two ways.

use super::bitmap::FRAMES;
use super::lists::End;
use super::pageblock::Pageblock;
use super::placement::Trend;
use super::reporting::UNTOUCHED;
use super::sections::Piece;
use super::state::{Owner, State};
use super::{Zone, alloc};
use crate::error::Error;
use crate::units::{Frame, FrameRange};

impl<'a> Zone<'a> {
    /// Refuses a piece whose pageblock is being emptied already.
    pub(crate) fn check_not_isolated(&self, piece: Piece<'a>) -> Result<(), Error> {
        debug_assert_eq!(piece.block.zone(), self.index);
        if piece.block.is_isolated() {
            return Err(Error::Busy(piece.frames().start()));
        }
        Ok(())
    }

    /// Starts to isolate `piece`. CPUs may still hold frames of it until they are drained.
    pub(crate) fn isolate(&mut self, piece: Piece<'a>) -> Result<(), Error> {
        self.check_not_isolated(piece)?;
        let block = piece.block;
        let untouched = self.is_reported(block) && piece.len() == FRAMES;
        block.set_reported(u32::from(untouched) * UNTOUCHED);
        block.set_isolated(piece.indices());
        let free = block.free_mask().among(piece.indices());
        self.counts.isolated += piece.free();
        self.take_piece(piece, Owner::MOVABLE);
        free.iter()
            .for_each(|at| block.set_state(at, State::ISOLATED));
        self.advise();
        Ok(())
    }

    fn hold_back(&mut self, piece: Piece<'a>) {
        piece.block.set_states(piece.indices(), State::ISOLATED);
        self.counts.isolated += piece.len();
    }

    /// Frees what lies outside the pageblock's isolated range, and holds back the rest.
    #[cold]
    pub(super) fn release_around_isolation(&mut self, piece: Piece<'a>) {
        let (block, freed) = (piece.block, piece.indices());
        let isolated = block.isolated();
        let [start, end] =
            [isolated.start, isolated.end].map(|at| at.clamp(freed.start, freed.end));
        self.hold_back(Piece::new(block, start..end));
        for outside in [freed.start..start, end..freed.end] {
            self.release_piece(Piece::new(block, outside), End::Front);
        }
    }

    /// Whether `piece` is isolated, and nobody has sealed it.
    fn is_open(piece: Piece<'a>) -> bool {
        piece.block.isolated() == piece.indices() && !piece.block.is_sealed()
    }

    /// The first frame of an isolated piece, from `from` on, that is neither held back nor a hole.
    /// [`Error::Busy`] means that the isolation was undone.
    pub(crate) fn first_occupied(
        &self,
        piece: Piece<'a>,
        from: Frame,
    ) -> Result<Option<Frame>, Error> {
        debug_assert_eq!(piece.block.zone(), self.index);
        if !Self::is_open(piece) {
            return Err(Error::Busy(piece.frames().start()));
        }
        let (block, mut rest) = (piece.block, piece.indices());
        rest.start = rest.start.max(from.number().saturating_sub(block.first()));
        let index = rest.find(|&at| !matches!(block.state(at), State::ISOLATED | State::HOLE));
        Ok(index.map(|index| block.frame(index)))
    }

    /// Whether any isolated frame of `piece` is still allocated.
    pub(crate) fn still_occupied(&self, piece: Piece<'a>) -> bool {
        debug_assert_eq!(piece.block.zone(), self.index);
        let (block, isolated) = (piece.block, piece.block.isolated());
        let mut inside = piece.indices().filter(|index| isolated.contains(index));
        inside.any(|index| block.raw_state(index) != State::ISOLATED)
    }

    /// Keeps the isolation of `piece` from being undone, if all of it is held back.
    pub(crate) fn seal(&mut self, piece: Piece<'a>) -> Result<(), Error> {
        if !Self::is_open(piece) || self.still_occupied(piece) {
            return Err(Error::Busy(piece.frames().start()));
        }
        piece.block.set_sealed(true);
        Ok(())
    }

    /// Undoes the isolation of `piece`, unless another task has. `sealed` says that the caller has
    /// sealed it, and `refused` steers compaction elsewhere.
    pub(crate) fn undo_isolation(&mut self, piece: Piece<'a>, sealed: bool, refused: bool) {
        if sealed || Self::is_open(piece) {
            piece.block.set_sealed(false);
            piece.block.set_refused(self.refusals.note(refused));
            self.call_off(piece.block);
        }
    }

    /// Frees what is held back in a pageblock, whoever is emptying it. Returns whether it did.
    pub(crate) fn call_off(&mut self, block: &'a Pageblock<'a>) -> bool {
        if !block.is_isolated() || block.is_sealed() {
            return false;
        }
        let mut count = 0;
        for index in block.isolated() {
            if block.raw_state(index) == State::ISOLATED {
                block.set_state(index, State::CLEAR);
                block.bitmap.set_one(index);
                count += 1;
            }
        }
        block.set_isolated(0..0);
        self.counts.isolated -= count;
        self.credit(block, count, block.bitmap.largest());
        self.advise();
        true
    }

    /// Ends the isolation of a sealed piece by giving its frames to `owner`.
    pub(super) fn claim(&mut self, piece: Piece<'a>, owner: Owner, state: State) {
        piece.block.set_isolated(0..0);
        piece.block.set_sealed(false);
        piece.block.set_reported(0);
        piece.block.set_states(piece.indices(), state);
        self.counts.isolated -= piece.len();
        alloc::pin(piece.block, piece.len(), owner);
        self.refile(piece.block, Trend::Filling);
    }

    /// As [`take`](Self::take), for a part that is sealed.
    pub(crate) fn take_sealed(&mut self, part: FrameRange, place: FrameRange, owner: Owner) {
        for piece in self.pieces(part) {
            self.claim(piece, owner, State::CLEAR);
        }
        self.record(part, place, owner);
    }
}
