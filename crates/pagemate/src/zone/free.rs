//! Giving frames back to a zone, and telling what is wrong with a bad free.

use super::bitmap::{FRAMES, bits};
use super::lists::End;
use super::pageblock::{Kind, Pageblock};
use super::placement::Trend;
use super::sections::Piece;
use super::state::{Caller, Owner, Shape, State};
use super::{Parcel, Reach, Want, Zone};
use crate::error::Error;
use crate::units::{Frame, FrameRange, Order};

/// What a frame is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occupant {
    Hole,
    /// Free, cached or isolated.
    Nobody,
    /// Part of this allocation.
    Allocation(FrameRange, Owner),
}

impl<'a> Zone<'a> {
    /// Frees the allocation that starts at `first`, in `block`. It must have `size` frames.
    #[inline(always)]
    pub(crate) fn free(
        &mut self,
        block: &'a Pageblock<'a>,
        first: Frame,
        size: Option<usize>,
        caller: Caller,
    ) -> Result<usize, Error> {
        let state = block.raw_state(first.number());
        let count = match state.shape() {
            Shape::Block(order) if state.owner().is(caller) => order.frames(),
            Shape::Run if state.owner().is(caller) => self.run_length(first),
            _ => return Err(self.diagnose(first)),
        };
        if size.is_some_and(|size| size != count) {
            return Err(Error::WrongSize { allocated: count });
        }
        let frames = FrameRange::new(first, count);
        if state.shape() == Shape::Run {
            self.write_states(frames, State::CLEAR);
        } else if state.order() >= State::CACHED_ORDERS {
            block.set_state(first.number(), State::CLEAR);
        } else if !block.replace_state(first.number(), state, State::CLEAR) {
            return Err(Error::DoubleFree(first));
        }
        self.release(frames, state.owner());
        self.advise();
        Ok(count)
    }

    /// Frees a block that is one whole pageblock, if it still has this state and nothing else has
    /// a claim on the pageblock.
    #[inline(always)]
    pub(crate) fn free_pageblock(&mut self, block: &'a Pageblock<'a>, state: State) -> bool {
        if block.raw_state(0) != state || block.is_isolated() || block.kind() == Kind::Reserve {
            return false;
        }
        block.set_state(0, State::CLEAR);
        block.set_pinned(0);
        self.counts.free += FRAMES;
        self.give_whole(block, End::Front);
        self.advise();
        true
    }

    /// Why `frame` cannot be freed.
    #[cold]
    fn diagnose(&mut self, frame: Frame) -> Error {
        match self.occupant(frame) {
            Occupant::Hole => Error::WildFree(frame),
            Occupant::Allocation(frames, _) if frames.start() != frame => {
                Error::InteriorFree(frame)
            }
            Occupant::Allocation(_, owner) if owner.is(Caller::Heap) => Error::HeldByHeap(frame),
            _ => Error::DoubleFree(frame),
        }
    }

    fn state_at(&mut self, frame: usize) -> State {
        self.block_at(frame)
            .map_or(State::HOLE, |block| block.state(frame))
    }

    /// The frames from `first` to the end of its run.
    #[inline(never)]
    fn run_length(&mut self, first: Frame) -> usize {
        let further = (first.number()..usize::MAX).skip(1);
        let tails = further.take_while(|&frame| self.state_at(frame).shape() == Shape::Tail);
        1 + tails.count()
    }

    /// The first frame and the state of the block that `frame` lies in.
    fn block_around(&mut self, frame: usize) -> Option<(usize, State)> {
        (0..=State::TOP.get()).find_map(|order| {
            let head = frame >> order << order;
            let state = self.state_at(head);
            let covers = matches!(state.shape(), Shape::Block(found) if found.get() >= order);
            covers.then_some((head, state))
        })
    }

    /// What `frame` is. For a run this takes time in proportion to its length.
    pub(crate) fn occupant(&mut self, frame: Frame) -> Occupant {
        let state = self.state_at(frame.number());
        match state.shape() {
            Shape::Hole | Shape::Malformed => Occupant::Hole,
            Shape::Isolated => Occupant::Nobody,
            Shape::Run | Shape::Tail => {
                let mut back = (0..=frame.number()).rev();
                let head = back.find(|&frame| self.state_at(frame).shape() != Shape::Tail);
                let head = head.map_or(frame, Frame::new);
                Occupant::Allocation(FrameRange::new(head, self.run_length(head)), state.owner())
            }
            Shape::Clear | Shape::Block(_) => match self.block_around(frame.number()) {
                Some((head, state)) => {
                    let frames = FrameRange::new(Frame::new(head), 1 << state.order());
                    Occupant::Allocation(frames, state.owner())
                }
                None => Occupant::Nobody,
            },
        }
    }

    /// Verifies that `caller` holds every frame of `range`, and rewrites the blocks there as runs.
    /// No caller can tell the difference, but runs are freed only under the zone's lock.
    pub(crate) fn prepare_range(&mut self, range: FrameRange, caller: Caller) -> Result<(), Error> {
        for number in range.numbers() {
            let frame = Frame::new(number);
            let mut state = self.state_at(number);
            match state.shape() {
                Shape::Run | Shape::Tail => {}
                Shape::Hole | Shape::Malformed => return Err(Error::WildFree(frame)),
                _ => {
                    state = self
                        .unravel(number, caller)
                        .ok_or(Error::DoubleFree(frame))?;
                }
            }
            if !state.owner().is(caller) {
                return Err(Error::HeldByHeap(frame));
            }
        }
        Ok(())
    }

    /// Rewrites the block around `frame` as a run if `caller` holds it, and returns its old state.
    fn unravel(&mut self, frame: usize, caller: Caller) -> Option<State> {
        let (head, state) = self.block_around(frame)?;
        if state.owner().is(caller) {
            let block = self.block_at(head)?;
            let claimed = block.replace_state(head, state, State::run(state.owner()));
            let tail = claimed.then(|| head + 1..head + (1 << state.order()))?;
            self.write_states(tail.into(), State::tail(state.owner()));
        }
        Some(state)
    }

    /// Frees any run of allocated frames.
    pub(crate) fn free_range(&mut self, range: FrameRange, caller: Caller) -> Result<(), Error> {
        self.prepare_range(range, caller)?;
        let after = self.state_at(range.end().number());
        if after.shape() == Shape::Tail {
            self.write_states(FrameRange::new(range.end(), 1), State::run(after.owner()));
        }
        let mut rest = range.numbers();
        while !rest.is_empty() {
            let owner = self.state_at(rest.start).owner();
            let alike = rest.clone();
            let alike = alike.take_while(|&frame| self.state_at(frame).owner() == owner);
            let frames = FrameRange::new(Frame::new(rest.start), alike.count());
            self.write_states(frames, State::CLEAR);
            self.release(frames, owner);
            rest.start += frames.len();
        }
        self.advise();
        Ok(())
    }

    /// Appends the free frames `extra` to the allocation that ends where they start.
    pub(crate) fn extend(&mut self, extra: FrameRange, owner: Owner, caller: Caller) -> bool {
        let last = FrameRange::new(Frame::new(extra.start().number().wrapping_sub(1)), 1);
        let want = Want {
            count: extra.len(),
            align: Order::ZERO,
            boundary: None,
            within: extra,
            owner,
        };
        let done =
            self.prepare_range(last, caller).is_ok() && self.alloc(&want, Reach::Whole).is_some();
        if done {
            self.write_states(extra, State::tail(owner));
        }
        done
    }

    /// Takes back blocks of `order` from a CPU's cache, as far as they are this zone's. Returns
    /// how many. Neighbours in one bitmap word come back together.
    pub(crate) fn spill(&mut self, order: u32, owner: Owner, parcels: &[Parcel<'a>]) -> usize {
        let size = 1 << order;
        let mut rest = parcels;
        while let [parcel, ..] = rest
            && let Some(block) = parcel.block.filter(|block| block.zone() == self.index)
        {
            if block.is_isolated() {
                self.release(FrameRange::new(Frame::new(parcel.first), size), owner);
                rest = &rest[1..];
                continue;
            }
            let here = |parcel: &Parcel<'a>| parcel.block.is_some_and(|b| core::ptr::eq(b, block));
            let (before, mut largest) = (rest.len(), block.largest());
            while let [parcel, ..] = rest
                && here(parcel)
            {
                let (word, mut mask) = (parcel.first / 64, 0);
                while let [parcel, others @ ..] = rest
                    && parcel.first / 64 == word
                    && here(parcel)
                {
                    mask |= bits(parcel.first, size);
                    rest = others;
                }
                largest = block.bitmap.set_in_word(word, mask, largest);
            }
            let count = (before - rest.len()) << order;
            unpin(block, count, owner);
            self.credit(block, count, largest);
        }
        self.advise();
        parcels.len() - rest.len()
    }

    /// Makes frames free whose states are clear.
    #[inline(always)]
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
    #[inline(always)]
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
    #[inline(always)]
    fn credit(&mut self, block: &'a Pageblock<'a>, count: usize, largest: u32) {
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
