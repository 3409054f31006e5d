//! Taking frames out of a zone.

use super::bitmap::FRAMES;
use super::pageblock::{Area, CacheAdvice, Kind, Pageblock};
use super::placement::{Reach, Trend};
use super::sections::Piece;
use super::state::{Owner, State};
use super::{Parcel, Zone, whole};
use crate::request::first_fit;
use crate::size::Size;
use crate::units::{Frame, FrameRange, Order};

/// The most pageblocks that one refill takes from.
const REFILL_PAGEBLOCKS: usize = 32;

/// What a request means to a zone.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Want {
    /// Never 0.
    pub(crate) count: usize,
    pub(crate) align: Order,
    pub(crate) boundary: Option<Order>,
    pub(crate) within: FrameRange,
    pub(crate) owner: Owner,
}

impl Want {
    /// The order of the smallest block that would do.
    #[inline(never)]
    pub(crate) fn order(&self) -> Order {
        let holding = Order::holding(self.count).unwrap_or(Order::MAX);
        holding.max(self.align)
    }

    /// The order of an aligned block that every place holds, up to that of a pageblock.
    pub(super) fn sure_order(&self) -> u32 {
        let aligned = self.align.get().min(self.count.max(1).ilog2());
        let anywhere = self.count.div_ceil(2).max(1).ilog2();
        aligned.max(anywhere).min(Order::PAGEBLOCK.get())
    }

    /// The first place in `room` that suits.
    pub(crate) fn fit(&self, room: FrameRange) -> Option<FrameRange> {
        let room = room.intersection(self.within);
        first_fit(room, self.count, self.align, self.boundary)
    }
}

/// Records that `count` free frames of a pageblock have gone to `owner`.
#[inline(always)]
pub(super) fn debit(block: &Pageblock, count: usize, owner: Owner) {
    block.set_free(block.free() - count);
    pin(block, count, owner);
}

/// Records that `count` frames of a pageblock now belong to `owner`.
#[inline(always)]
pub(super) fn pin(block: &Pageblock, count: usize, owner: Owner) {
    if owner.pins() {
        block.set_pinned(block.pinned() + count);
    }
    if matches!(block.kind(), Kind::Whole | Kind::Movable) {
        block.set_kind_of(owner);
    }
}

impl<'a> Zone<'a> {
    /// Allocates one block or short run, of at most the top order.
    #[inline(always)]
    pub(crate) fn alloc_block(&mut self, size: Size, owner: Owner, reach: Reach) -> Option<Frame> {
        let (block, first) = self.take_block(size, owner, reach)?;
        block.set_state(first, State::block(size, owner));
        self.count_taken(size.frames());
        Some(Frame::new(first))
    }

    /// Whether any block that is large enough would do for `want`.
    pub(super) fn lists_serve(&self, want: &Want) -> bool {
        want.order() <= self.top && want.within.covers(self.counts.span)
    }

    /// Whether `want` is a small block, and the pageblock that would serve it lies where it may.
    fn first_choice_serves(&self, want: &Want) -> bool {
        let order = want.order();
        let small = want.count == order.frames() && want.align == order && order < Order::PAGEBLOCK;
        let kind = want.owner.migrate_type().into();
        let block = (small && order <= self.top).then(|| self.fullest(kind, order.get()));
        block
            .flatten()
            .is_some_and(|it| want.within.covers(Piece::new(it, 0..FRAMES).frames()))
    }

    /// Allocates from a listed block, and gives back what is left of it.
    pub(crate) fn alloc(&mut self, want: &Want, reach: Reach) -> Option<Frame> {
        let order =
            (self.lists_serve(want) || self.first_choice_serves(want)).then(|| want.order())?;
        let (_, first) = self.take_block(Size::of_order(order), want.owner, reach)?;
        let tail = FrameRange::from(first + want.count..first + order.frames());
        self.note_untouched(tail);
        self.release(tail, want.owner);
        let frames = FrameRange::new(Frame::new(first), want.count);
        self.record(frames, frames, want.owner);
        Some(frames.start())
    }

    /// Allocates `part` of `place`, if all of it is free and within reach. The parts before it have
    /// been taken already.
    #[inline(never)]
    pub(crate) fn take(
        &mut self,
        part: FrameRange,
        place: FrameRange,
        owner: Owner,
        reach: Reach,
    ) -> bool {
        let pieces = self.pieces(part);
        let open = |it: &Piece| reach >= Reach::LastResort || it.block.kind() != Kind::Reserve;
        let free = pieces.clone().filter(open);
        if free.map(Piece::free).sum::<usize>() < part.len() {
            return false;
        }
        pieces.for_each(|piece| self.take_piece(piece, owner));
        self.record(part, place, owner);
        true
    }

    /// Fills `parcels` from the end with blocks for a CPU's cache, the best last, and returns how
    /// many. `state` is what they have when they are in use. Of blocks smaller than a pageblock, only
    /// the first may cost a further pageblock its type.
    pub(crate) fn refill(&mut self, state: State, parcels: &[Parcel<'a>]) -> usize {
        let (size, owner) = (state.size(), state.owner());
        if size.frames() == FRAMES {
            return self.refill_pageblocks(owner, parcels);
        }
        let (order, mut rest) = (size.order(), parcels);
        let mut next = self.choose(order, owner.migrate_type(), Reach::Whole);
        let mut visits = 0;
        while let Some(block) = next {
            let before = rest.len();
            // Low memory must not wait in a cache for a request that could do without it.
            let most = if self.is_low(block) { 1 } else { before };
            if block.largest() == 0 {
                // Churn leaves single frames all over memory, and they need no sorting.
                let count = block.bitmap.take_lowest(most, |index| {
                    if let Some(parcel) = rest.split_off_last() {
                        parcel.set(block, block.first() + index);
                    }
                });
                self.debit_part(block, count, owner);
            } else {
                rest = self.take_from(block, state, most, rest);
            }
            visits += 1;
            let more = (1..before).contains(&rest.len()) && visits < REFILL_PAGEBLOCKS;
            let kind = owner.migrate_type().into();
            next = self.fullest(kind, order).filter(|_| more);
        }
        let filled = parcels.len() - rest.len();
        self.count_taken(filled * size.frames());
        filled
    }

    /// As [`refill`](Self::refill), with whole pageblocks, none of them in low memory. Only the first may pin a further
    /// gigantic block.
    #[inline(never)]
    fn refill_pageblocks(&mut self, owner: Owner, parcels: &[Parcel<'a>]) -> usize {
        let (mut rest, advice) = (parcels, CacheAdvice::reuse(owner.migrate_type().into()));
        let fill = |block: &'a Pageblock<'a>, rest: &mut &[Parcel<'a>]| {
            block.set_free(0);
            block.set_pinned(if owner.pins() { FRAMES } else { 0 });
            block.set_kind_of(owner);
            block.header.advice.set(advice);
            if let Some(parcel) = rest.split_off_last() {
                parcel.set(block, block.first());
            }
        };
        // While pageblocks are reported, one that only waited in a cache would have to be again.
        while rest.len() == parcels.len() || rest.len() > 1 && !self.reporting {
            let quick = rest.len() > 1 && !self.reporting;
            if let Some((block, upper)) = quick.then(|| self.take_one_or_two(owner)).flatten() {
                fill(block, &mut rest);
                if let Some(upper) = upper {
                    fill(upper, &mut rest);
                }
                continue;
            }
            let best = self.best_whole_slots(Order::PAGEBLOCK.get(), owner.pins());
            let harmless =
                !owner.pins() || best & Area::OPEN.slots() == 0 || rest.len() == parcels.len();
            let usable = best != 0 && harmless && !rest.is_empty();
            match usable
                .then(|| self.take_whole(Order::PAGEBLOCK.get(), owner))
                .flatten()
            {
                Some(block) => fill(block, &mut rest),
                None => break,
            }
        }
        let filled = parcels.len() - rest.len();
        self.counts.free -= filled * FRAMES;
        self.count_taken(filled * FRAMES);
        filled
    }

    /// Takes a block, and returns its pageblock and the number of its first frame.
    fn take_block(
        &mut self,
        size: Size,
        owner: Owner,
        reach: Reach,
    ) -> Option<(&'a Pageblock<'a>, usize)> {
        if size.frames() < FRAMES {
            self.take_small(size, owner, reach)
        } else {
            self.take_large(size.order(), owner, reach)
        }
    }

    #[inline(never)]
    fn take_large(
        &mut self,
        order: u32,
        owner: Owner,
        reach: Reach,
    ) -> Option<(&'a Pageblock<'a>, usize)> {
        let whole = (reach >= Reach::Whole).then(|| self.take_whole(order, owner));
        let Some(head) = whole.flatten() else {
            return self.take_reserved_pageblock(order, owner, reach);
        };
        debit(head, FRAMES, owner);
        for further in 1..(1 << order) / FRAMES {
            debit(
                self.block_at(head.first() + further * FRAMES)?,
                FRAMES,
                owner,
            );
        }
        self.counts.free -= 1 << order;
        Some((head, head.first()))
    }

    #[inline(never)]
    fn take_small(
        &mut self,
        size: Size,
        owner: Owner,
        reach: Reach,
    ) -> Option<(&'a Pageblock<'a>, usize)> {
        let block = self.choose(size.order(), owner.migrate_type(), reach)?;
        let one = [Parcel::new()];
        let rest = self.take_from(block, State::block(size, owner), 1, &one);
        rest.is_empty().then(|| (block, one[0].first()))
    }

    #[cold]
    fn take_reserved_pageblock(
        &mut self,
        order: u32,
        owner: Owner,
        reach: Reach,
    ) -> Option<(&'a Pageblock<'a>, usize)> {
        (order == Order::PAGEBLOCK.get() && reach >= Reach::LastResort).then_some(())?;
        let block = self.fullest(Kind::Reserve, order)?;
        self.take_piece(Piece::new(block, 0..FRAMES), owner);
        Some((block, block.first()))
    }

    /// Takes up to `most` blocks that are to get `state` from one pageblock, out of its smallest free
    /// blocks. It fills `rest` from the end, and returns what is left of that.
    #[inline(never)]
    fn take_from<'p>(
        &mut self,
        block: &'a Pageblock<'a>,
        state: State,
        most: usize,
        mut rest: &'p [Parcel<'a>],
    ) -> &'p [Parcel<'a>] {
        let size = state.size();
        let (order, mut left, mut largest_used) = (size.order(), most, 0);
        block.bitmap.blocks(order, |index, found| {
            let count = left.min(1 << (found - order));
            if size.frames() == 1 << order {
                block.bitmap.clear_block(index, count << order);
            } else {
                for block_number in 0..count {
                    block
                        .bitmap
                        .clear_block(index + (block_number << order), size.frames());
                }
            }
            let mut first = block.first() + index + (count << order);
            for parcel in rest.split_off(rest.len() - count..).unwrap_or_default() {
                first -= 1 << order;
                parcel.set(block, first);
            }
            (left, largest_used) = (left - count, found);
            left > 0
        });
        if largest_used == block.largest() {
            block.set_largest(block.bitmap.largest());
        }
        self.debit_part(block, (most - left) * size.frames(), state.owner());
        rest
    }

    /// Records that `count` bits were cleared in a pageblock, whose largest order is up to date.
    #[inline(always)]
    fn debit_part(&mut self, block: &'a Pageblock<'a>, count: usize, owner: Owner) {
        debit(block, count, owner);
        self.counts.free -= count;
        self.refile(block, Trend::Filling);
    }

    /// Takes the free frames of `piece`.
    #[inline(never)]
    pub(super) fn take_piece(&mut self, piece: Piece<'a>, owner: Owner) {
        let (block, count) = (piece.block, piece.free());
        if block.kind() == Kind::Whole {
            self.extract_whole(block);
            whole::open(block, Kind::Movable);
        }
        block.bitmap.clear(piece.indices());
        block.set_largest(block.bitmap.largest());
        debit(block, count, owner);
        self.counts.free -= count;
        self.refile(block, Trend::Filling);
    }

    /// Writes the states, which are clear, of `part` of a new allocation at `place`. The first
    /// frame never reads as a tail meanwhile, since the run before it is measured without the lock.
    #[inline(never)]
    pub(super) fn record(&mut self, part: FrameRange, place: FrameRange, owner: Owner) {
        let first = part.start().number();
        let order = State::order_of(place).filter(|_| part == place);
        if order.is_none() {
            self.write_states((first + 1..part.end().number()).into(), State::tail(owner));
        }
        let head = match order {
            Some(order) => State::block(Size::of_order(order), owner),
            None if part.start() == place.start() => State::run(owner),
            None => State::tail(owner),
        };
        if let Some(block) = self.block_at(first) {
            block.set_state(first, head);
        }
        self.count_taken(part.len());
    }

    pub(super) fn write_states(&mut self, mut frames: FrameRange, state: State) {
        while let Some(piece) = self.next_piece(&mut frames) {
            piece.block.set_states(piece.indices(), state);
        }
    }

    /// Cuts the first piece off frames that are known to lie in this zone.
    #[inline(always)]
    pub(super) fn next_piece(&mut self, frames: &mut FrameRange) -> Option<Piece<'a>> {
        let (first, count) = (frames.start().number(), frames.len());
        let block = (count > 0).then(|| self.block_at(first))??;
        let start = first % FRAMES;
        let count = count.min(FRAMES - start);
        *frames = FrameRange::from(first + count..frames.end().number());
        Some(Piece::new(block, start..start + count))
    }
}
