//! Giving frames back to a zone.

use super::bitmap::{FRAMES, bits};
use super::lists::End;
use super::pageblock::{Kind, Pageblock};
use super::placement::Trend;
use super::sections::Piece;
use super::state::{Caller, Owner, Shape, State};
use super::{Parcel, Zone};
use crate::error::Error;
use crate::units::{Frame, FrameRange};

impl<'a> Zone<'a> {
    /// Frees the allocation that starts at `first`, in `block`. It must have `size` frames.
    /// `None` means that it is a run which leaves the pageblock, and that nothing was done.
    #[inline(always)]
    pub(crate) fn free(
        &mut self,
        block: &'a Pageblock<'a>,
        first: Frame,
        size: Option<usize>,
        caller: Caller,
    ) -> Result<Option<usize>, Error> {
        let state = block.raw_state(first.number());
        let count = match state.shape() {
            Shape::Block(size) if state.owner().is(caller) => size.frames(),
            Shape::Run if state.owner().is(caller) => match self.run_within(block, first) {
                Some(count) => count,
                None => return Ok(None),
            },
            _ => return Err(self.diagnose(first)),
        };
        if size.is_some_and(|size| size != count) {
            return Err(Error::WrongSize { allocated: count });
        }
        let frames = FrameRange::new(first, count);
        if state.shape() == Shape::Run {
            self.write_states(frames, State::CLEAR);
        } else if !block.replace_state(first.number(), state, State::CLEAR) {
            return Err(Error::DoubleFree(first));
        }
        self.release(frames, state.owner());
        self.advise();
        Ok(Some(count))
    }

    /// Rewrites the blocks that overlap `piece` as runs, if `caller` holds all of it. No caller can
    /// tell the difference, but runs are freed only under the zone's lock.
    fn rewrite_as_runs(&mut self, piece: Piece<'a>, caller: Caller) -> Result<(), Error> {
        let (block, mut rest) = (piece.block, piece.indices());
        while !rest.is_empty() {
            let (frame, state) = (block.frame(rest.start), block.state(rest.start));
            let (head, state) = match state.shape() {
                Shape::Run | Shape::Tail if state.owner().is(caller) => {
                    rest.start = block.tails_end(rest.start + 1, state.owner());
                    continue;
                }
                _ => self
                    .block_around(frame.number())
                    .ok_or(Error::DoubleFree(frame))?,
            };
            let owner = state.owner();
            let block = self.block_at(head).filter(|_| owner.is(caller));
            if !block.is_some_and(|block| block.replace_state(head, state, State::run(owner))) {
                return Err(Error::DoubleFree(frame));
            }
            self.write_states(
                (head + 1..head + state.size().frames()).into(),
                State::tail(owner),
            );
        }
        Ok(())
    }

    /// Makes what a run has from `frame` on an allocation of its own.
    pub(crate) fn cut(&mut self, frame: Frame) {
        let state = self.state_at(frame.number());
        if state.shape() == Shape::Tail {
            self.write_states(FrameRange::new(frame, 1), State::run(state.owner()));
        }
    }

    /// Frees `piece`, which `caller` was seen to hold. It fails only if another CPU frees it too.
    #[inline(never)]
    pub(crate) fn free_piece(&mut self, piece: Piece<'a>, caller: Caller) -> Result<(), Error> {
        self.rewrite_as_runs(piece, caller)?;
        self.cut(piece.frames().end());
        let (block, mut rest) = (piece.block, piece.indices());
        while !rest.is_empty() {
            let owner = block.raw_state(rest.start).owner();
            let other = rest
                .clone()
                .find(|&at| block.raw_state(at).owner() != owner);
            let alike = Piece::new(block, rest.start..other.unwrap_or(rest.end));
            block.set_states(alike.indices(), State::CLEAR);
            self.release(alike.frames(), owner);
            rest.start += alike.len();
        }
        self.advise();
        Ok(())
    }

    /// Makes the allocation that starts at `frame` part of the one that ends there.
    pub(crate) fn join(&mut self, frame: Frame, caller: Caller) -> Result<(), Error> {
        let seam = frame.number().saturating_sub(1)..frame.number() + 1;
        (self.pieces(seam.into())).try_for_each(|piece| self.rewrite_as_runs(piece, caller))?;
        let owner = self.state_at(frame.number()).owner();
        self.write_states(FrameRange::new(frame, 1), State::tail(owner));
        Ok(())
    }

    /// Takes back blocks from a CPU's cache, as far as they are this zone's and lie in no more
    /// pageblocks than `visits` allows. Returns how many. `state` is what they have when in use.
    pub(crate) fn spill(
        &mut self,
        state: State,
        parcels: &[Parcel<'a>],
        visits: &mut usize,
    ) -> usize {
        let (size, owner) = (state.size().frames(), state.owner());
        let mut rest = parcels;
        while let [parcel, others @ ..] = rest
            && let Some(block) = parcel.block().filter(|block| block.zone() == self.index)
            && *visits > 0
        {
            *visits -= 1;
            if size <= 64 && !block.is_isolated() {
                rest = self.spill_into(block, size, owner, rest);
                continue;
            }
            let plain = |it: &&Pageblock| {
                it.zone() == self.index && !it.is_isolated() && it.kind() != Kind::Reserve
            };
            if size == FRAMES
                && plain(&block)
                && let [next, others @ ..] = others
                && let Some(buddy) = next.block().filter(plain)
                && self.give_pair(block, buddy).is_some()
            {
                *visits = visits.saturating_sub(1);
                rest = others;
                continue;
            }
            self.release(FrameRange::new(Frame::new(parcel.first()), size), owner);
            rest = others;
        }
        self.advise();
        parcels.len() - rest.len()
    }

    /// Takes back the leading `parcels` that lie in `block`, and returns the others. Neighbours in
    /// one bitmap word come back together.
    #[inline(always)]
    fn spill_into<'p>(
        &mut self,
        block: &'a Pageblock<'a>,
        size: usize,
        owner: Owner,
        parcels: &'p [Parcel<'a>],
    ) -> &'p [Parcel<'a>] {
        let (mut rest, mut largest, ones) = (parcels, block.largest(), bits(0, size));
        let here = |parcel: &Parcel<'a>| parcel.block().is_some_and(|it| core::ptr::eq(it, block));
        // Where there are holes, another zone may have frames of the same word.
        let shared = block.holes() > 0;
        while let [parcel, others @ ..] = rest
            && here(parcel)
        {
            let start = parcel.first() & !63;
            let mut mask = ones << (parcel.first() % 64);
            rest = others;
            while let [parcel, others @ ..] = rest
                && let bit @ ..64 = parcel.first().wrapping_sub(start)
                && !shared
            {
                mask |= ones << bit;
                rest = others;
            }
            largest = block.bitmap.set_in_word(start / 64, mask, largest);
        }
        let count = (parcels.len() - rest.len()) * size;
        unpin(block, count, owner);
        self.credit(block, count, largest);
        rest
    }

    /// Makes frames free whose states are clear.
    pub(super) fn release(&mut self, mut frames: FrameRange, owner: Owner) {
        while let Some(piece) = self.next_piece(&mut frames) {
            unpin(piece.block, piece.len(), owner);
            if piece.block.is_isolated() {
                self.release_around_isolation(piece);
            } else {
                self.release_piece(piece, End::Front);
            }
        }
    }

    /// Makes frames free that are clear, not pinned and not isolated.
    pub(super) fn release_piece(&mut self, piece: Piece<'a>, end: End) {
        if piece.len() == FRAMES && piece.block.kind() != Kind::Reserve {
            self.counts.free += FRAMES;
            self.give_whole(piece.block, end);
        } else {
            self.release_part(piece);
        }
    }

    #[inline(never)]
    fn release_part(&mut self, piece: Piece<'a>) {
        let block = piece.block;
        let largest = block.bitmap.set(piece.indices(), block.largest());
        self.credit(block, piece.len(), largest);
    }

    /// Records that `count` bits were set in a pageblock.
    pub(super) fn credit(&mut self, block: &'a Pageblock<'a>, count: usize, largest: u32) {
        block.set_free(block.free() + count);
        block.set_largest(largest);
        self.counts.free += count;
        self.refile(block, Trend::Emptying);
    }
}

#[inline(always)]
fn unpin(block: &Pageblock, count: usize, owner: Owner) {
    if owner.pins() {
        block.set_pinned(block.pinned() - count);
    }
}
