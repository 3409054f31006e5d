//! Frames that join or leave a zone.

use super::Zone;
use super::bitmap::FRAMES;
use super::lists::End;
use super::pageblock::Kind;
use super::sections::Piece;
use super::state::{Owner, State};
use crate::units::{Frame, FrameRange};

impl Piece<'_> {
    /// How many of these holes have never been managed. It needs no lock.
    pub(crate) fn never_managed(self) -> usize {
        let states = self.indices().map(|index| self.block.raw_state(index));
        states.filter(|&state| state != State::OFFLINE).count()
    }
}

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
        self.counts.span = self.counts.span.hull(frames);
        self.counts.present += frames.len();
    }

    /// Turns holes within the span into free frames.
    #[inline(never)]
    pub(crate) fn add(&mut self, piece: Piece<'a>) {
        let (block, count) = (piece.block, piece.len());
        let unwritten = block.holes() == FRAMES && block.raw_state(0) == State::CLEAR;
        if block.holes() == FRAMES {
            self.welcome(block);
        }
        if unwritten && count < FRAMES {
            block.set_states(0..FRAMES, State::HOLE);
        }
        if !unwritten || count < FRAMES {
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
        self.advise();
    }

    /// Ends the isolation of a sealed piece by making it a hole.
    pub(crate) fn remove_sealed(&mut self, piece: Piece<'a>) {
        let block = piece.block;
        self.claim(piece, Owner::UNMOVABLE, State::OFFLINE);
        block.set_holes(block.holes() + piece.len());
        if block.kind() == Kind::Reserve {
            self.unreserve(block);
        }
        self.counts.managed -= piece.len();
        self.counts.present = self.counts.present.saturating_sub(piece.len());
    }
}
