//! Frames that join or leave a zone, and ranges set aside to be emptied.
//!
//! While a range is isolated, each frame of it that is or falls free is held back, so the range
//! can only get emptier. The rest of its pageblocks stays in use. An isolation ends in one of three
//! ways: it is undone, it becomes an allocation, or it leaves the zone.

use super::bitmap::FRAMES;
use super::lists::End;
use super::pageblock::Kind;
use super::placement::Trend;
use super::sections::Piece;
use super::state::{Owner, State};
use super::{Zone, alloc};
use crate::error::Error;
use crate::units::{Frame, FrameRange};

impl<'a> Zone<'a> {
    /// The first frame of `piece` that is a hole, or the first that is none.
    pub(crate) fn first_with(&self, piece: Piece<'a>, hole: bool) -> Option<Frame> {
        debug_assert_eq!(piece.block.zone(), self.index);
        let block = piece.block;
        if block.holes() == if hole { 0 } else { FRAMES } {
            return None;
        }
        let mut indices = piece.indices();
        let index = indices.find(|&index| (block.state(index) == State::HOLE) == hole)?;
        Some(block.frame(index))
    }

    /// Counts RAM as present, managed or not.
    pub(crate) fn add_present(&mut self, frames: FrameRange) {
        let counts = &mut self.counts;
        counts.span = counts.span.hull(frames);
        // RAM that was reserved at first has been counted already.
        counts.present = (counts.present + frames.len()).min(counts.span.len());
    }

    /// Turns holes within the span into free frames.
    pub(crate) fn add(&mut self, frames: FrameRange) {
        for piece in self.pieces(frames) {
            let (block, count) = (piece.block, piece.len());
            if count < FRAMES {
                if block.holes() == FRAMES {
                    block.set_states(0..FRAMES, State::HOLE);
                }
                block.set_states(piece.indices(), State::CLEAR);
            }
            block.set_holes(block.holes() - count);
            block.set_pinned(block.pinned() - count);
            self.counts.managed += count;
            if block.is_isolated() {
                self.release_around_isolation(piece);
            } else {
                self.release_piece(piece, End::Back);
            }
        }
        self.advise();
    }

    /// Starts to isolate `piece`. CPUs may still hold frames of it until they are drained.
    pub(crate) fn isolate(&mut self, piece: Piece<'a>) -> Result<(), Error> {
        let block = piece.block;
        if block.is_isolated() {
            return Err(Error::Busy(piece.frames().start()));
        }
        block.set_isolated(piece.indices());
        let mut rest = piece.indices();
        while let Some(run) = block.first_free_run(rest.clone()) {
            rest.start = run.end;
            self.take_piece(Piece::new(block, run.clone()), Owner::MOVABLE);
            self.hold_back(Piece::new(block, run));
        }
        self.refile(block, Trend::Filling);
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

    /// The first frame from `frames` on that is neither held back nor a hole.
    pub(crate) fn first_occupied(&self, frames: FrameRange) -> Option<Frame> {
        self.pieces(frames).find_map(|piece| {
            let vacant =
                |&index: &usize| matches!(piece.block.state(index), State::ISOLATED | State::HOLE);
            let index = piece.indices().find(|index| !vacant(index))?;
            Some(piece.block.frame(index))
        })
    }

    /// Whether any isolated frame among `frames` is still allocated.
    pub(crate) fn still_occupied(&self, frames: FrameRange) -> bool {
        self.pieces(frames).any(|piece| {
            let (block, isolated) = (piece.block, piece.block.isolated());
            let mut inside = piece.indices().filter(|index| isolated.contains(index));
            inside.any(|index| block.raw_state(index) != State::ISOLATED)
        })
    }

    /// Ends an isolation by freeing what was held back. `refused` steers compaction elsewhere.
    pub(crate) fn undo_isolation(&mut self, piece: Piece<'a>, refused: bool) {
        let block = piece.block;
        block.set_isolated(0..0);
        block.set_refused(refused);
        self.refile(block, Trend::Filling);
        let mut rest = piece.indices();
        let held = |index: &usize| block.raw_state(*index) == State::ISOLATED;
        while let Some(start) = rest.find(held) {
            rest.start = rest.clone().find(|index| !held(index)).unwrap_or(rest.end);
            let run = Piece::new(block, start..rest.start);
            block.set_states(run.indices(), State::CLEAR);
            self.counts.isolated -= run.len();
            self.release_piece(run, End::Front);
        }
        self.advise();
    }

    /// Ends the isolation of a piece that is empty by giving its frames to `owner`.
    fn claim(&mut self, piece: Piece<'a>, owner: Owner, state: State) {
        piece.block.set_isolated(0..0);
        piece.block.set_states(piece.indices(), state);
        self.counts.isolated -= piece.len();
        alloc::pin(piece.block, piece.len(), owner);
        self.refile(piece.block, Trend::Filling);
    }

    /// Ends the isolation of a range that is empty by allocating it.
    pub(crate) fn alloc_isolated(&mut self, frames: FrameRange, owner: Owner) -> Frame {
        for piece in self.pieces(frames) {
            self.claim(piece, owner, State::CLEAR);
        }
        self.record(frames, owner)
    }

    /// Ends the isolation of a piece that is empty by making it a hole.
    pub(crate) fn remove_isolated(&mut self, piece: Piece<'a>) {
        let block = piece.block;
        self.claim(piece, Owner::UNMOVABLE, State::HOLE);
        block.set_holes(block.holes() + piece.len());
        if block.holes() == FRAMES {
            block.set_states(0..FRAMES, State::CLEAR);
        }
        if block.kind() == Kind::Reserve {
            self.unreserve(block);
        }
        self.counts.managed -= piece.len();
        self.counts.present = self.counts.present.saturating_sub(piece.len());
    }
}
