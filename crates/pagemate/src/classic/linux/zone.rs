//! The buddy system: a free list for each order and type, and a type for each pageblock.

use super::PAGEBLOCK;
use crate::classic::blocks::{Block, Blocks, State};
use crate::classic::placement::within;
use crate::classic::rings::{End, Pages, Ring};
use crate::request::Request;
use crate::units::{Frame, FrameRange, Order};

/// The type of a pageblock, or of a free list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Type {
    Unmovable,
    #[default]
    Movable,
    Reclaimable,
    /// Kept for atomic requests of more than one frame.
    HighAtomic,
}

impl Type {
    pub(crate) const ALL: [Self; 4] = [
        Self::Unmovable,
        Self::Movable,
        Self::Reclaimable,
        Self::HighAtomic,
    ];

    pub(super) fn is_ordinary(self) -> bool {
        self != Self::HighAtomic
    }
}

/// What a frame's record has beyond its block.
#[derive(Clone, Copy, Default)]
pub(super) struct Tag {
    /// Of a free block, its list, which need not be its pageblock's; of any other, its request's.
    pub(super) kind: Type,
    /// Whether a free block is on a CPU's list, where its buddy cannot see it.
    pub(super) cached: bool,
    /// The type of the pageblock, in the record of its lowest managed frame.
    pub(super) pageblock: Type,
}

pub(crate) struct Zone<'a> {
    pub(super) pages: Pages<'a, Tag>,
    /// By order and type.
    pub(super) lists: &'a mut [[Ring; Type::ALL.len()]],
    pub(crate) top: Order,
    /// The frames on `lists`.
    pub(crate) free: usize,
    /// The frames of the `HighAtomic` pageblocks, free or not.
    pub(super) high_atomic: usize,
}

/// A free block, and the frames in it that suit a request.
#[derive(Clone, Copy)]
pub(super) struct Found {
    pub(super) first: usize,
    pub(super) order: Order,
    frames: FrameRange,
}

pub(super) fn pageblock_around(frame: usize) -> FrameRange {
    FrameRange::new(Frame::new(frame & !(PAGEBLOCK - 1)), PAGEBLOCK)
}

impl Zone<'_> {
    /// The first block of one list that suits `request`: its front, unless that is particular.
    pub(super) fn find(&self, order: Order, kind: Type, request: &Request) -> Option<Found> {
        let mut blocks = self.pages.listed(self.list(order, kind), order);
        blocks.find_map(|block| {
            Some(Found {
                first: block.start().number(),
                order,
                frames: within(block, request.count, request)?,
            })
        })
    }

    /// Takes the smallest sufficient block of `kind`, and halves it down to `order`. The halves
    /// that are left stay with that type.
    pub(super) fn take(&mut self, order: Order, kind: Type, request: &Request) -> Option<usize> {
        let found = (self.orders_from(order)).find_map(|it| self.find(it, kind, request))?;
        let first = found.frames.start().number();
        self.unlink(found.first, found.order);
        for half in (order.get()..found.order.get()).map(Order::saturating) {
            let kept = first & !(half.frames() - 1);
            self.link(kept ^ half.frames(), half, kind, End::Front);
        }
        Some(first)
    }

    /// Frees a block to the lists of its pageblock's type, whatever it was asked for as.
    pub(super) fn give_back(&mut self, first: usize, order: Order, end: End) {
        // A larger block may have pageblocks that cannot merge.
        let piece = order.min(Order::PAGEBLOCK);
        for index in (0..order.frames() / piece.frames()).rev() {
            let first = first + index * piece.frames();
            self.merge(first, piece, self.type_at(first), end);
        }
    }

    /// Lists a block under `kind`, once it has merged as far as it can.
    pub(super) fn merge(&mut self, mut first: usize, mut order: Order, kind: Type, mut end: End) {
        self.pages.mark(first, None);
        while self.can_merge(first, order, kind) {
            self.unlink(first ^ order.frames(), order);
            first &= !order.frames();
            order = Order::saturating(order.get() + 1);
        }
        // If its buddy's free would merge twice, the block is handed out last.
        let parent = Order::saturating(order.get() + 1);
        if self.can_merge(first & !order.frames(), parent, kind) {
            end = End::Back;
        }
        self.link(first, order, kind, end);
    }

    /// Whether the buddy is free and whole, and both or neither of the two are `HighAtomic`.
    pub(super) fn can_merge(&self, first: usize, order: Order, kind: Type) -> bool {
        let buddy = self.pages.page(first ^ order.frames());
        order < self.top
            && buddy.block == Some((order, State::Free))
            && !buddy.tag.cached
            && buddy.tag.kind.is_ordinary() == kind.is_ordinary()
    }

    /// Halves the block around `frame`, which no CPU may have, until one starts there.
    pub(super) fn cut(&mut self, frame: Frame) {
        while let Some(block) = self.block_at(frame)
            && block.frames.start() != frame
        {
            let (first, log) = (block.frames.start().number(), block.frames.len().ilog2());
            let (half, kind) = (Order::saturating(log - 1), self.pages.page(first).tag.kind);
            if block.state == State::Free {
                self.unlink(first, Order::saturating(log));
                self.link(first + half.frames(), half, kind, End::Front);
                self.link(first, half, kind, End::Front);
            } else {
                self.hold(first, half, kind, block.state);
                self.hold(first + half.frames(), half, kind, State::Tail);
            }
        }
    }

    /// Takes exactly `frames`, which are on the lists, be they part of a block or several.
    pub(super) fn take_exactly(&mut self, frames: FrameRange, kind: Type) {
        self.cut(frames.start());
        self.cut(frames.end());
        let (mut first, mut state) = (frames.start().number(), State::Head);
        while frames.contains(Frame::new(first))
            && let Some((order, _)) = self.pages.page(first).block
        {
            self.unlink(first, order);
            self.hold(first, order, kind, state);
            (first, state) = (first + order.frames(), State::Tail);
        }
    }

    /// Records an allocated block.
    pub(super) fn hold(&mut self, first: usize, order: Order, kind: Type, state: State) {
        self.pages.update(first, |page| {
            (page.block, page.tag.kind) = (Some((order, state)), kind);
        });
    }

    pub(super) fn link(&mut self, first: usize, order: Order, kind: Type, end: End) {
        let list = &mut self.lists[order.get() as usize][kind as usize];
        self.pages.link(list, first, order, end);
        self.pages.update(first, |page| page.tag.kind = kind);
        self.free += order.frames();
    }

    pub(super) fn unlink(&mut self, first: usize, order: Order) {
        let kind = self.pages.page(first).tag.kind;
        let list = &mut self.lists[order.get() as usize][kind as usize];
        self.pages.unlink(list, first);
        self.free -= order.frames();
    }

    pub(super) fn list(&self, order: Order, kind: Type) -> Ring {
        self.lists[order.get() as usize][kind as usize]
    }

    pub(super) fn orders_from(
        &self,
        lowest: Order,
    ) -> impl DoubleEndedIterator<Item = Order> + use<> {
        (lowest.get()..=self.top.get()).map(Order::saturating)
    }

    /// The type of the pageblock around `frame`.
    pub(super) fn type_at(&self, frame: usize) -> Type {
        self.pages.page(self.keeper(frame)).tag.pageblock
    }

    pub(super) fn set_type_at(&mut self, frame: usize, kind: Type) {
        (self.pages).update(self.keeper(frame), |page| page.tag.pageblock = kind);
    }

    /// The frame whose record has the type of the pageblock around `frame`.
    fn keeper(&self, frame: usize) -> usize {
        let pageblock = pageblock_around(frame);
        let first = pageblock.start().number();
        if self.pages.get(first).is_some() {
            return first;
        }
        let lowest = self.pages.runs_in(pageblock).next();
        lowest.map_or(first, |run| run.start().number())
    }

    /// The free blocks on one list.
    pub(crate) fn count(&self, order: Order, kind: Type) -> usize {
        self.list(order, kind).count
    }

    /// The type of each pageblock that has managed frames.
    pub(crate) fn pageblocks(&self) -> impl Iterator<Item = Type> {
        let runs = self.pages.runs_in(FrameRange::ALL).map(FrameRange::numbers);
        let starts = runs.flat_map(|run| {
            let whole = (run.start + 1).next_multiple_of(PAGEBLOCK)..run.end;
            core::iter::once(run.start).chain(whole.step_by(PAGEBLOCK))
        });
        let keepers = starts.filter(|&frame| self.keeper(frame) == frame);
        keepers.map(|frame| self.type_at(frame))
    }

    /// From the lowest managed frame to the highest.
    pub(crate) fn span(&self) -> FrameRange {
        let runs = self.pages.runs_in(FrameRange::ALL);
        runs.reduce(FrameRange::hull).unwrap_or((0..0).into())
    }
}

/// Blocks on the CPUs' lists count as free here.
impl Blocks for Zone<'_> {
    fn block_at(&self, frame: Frame) -> Option<Block> {
        self.pages.block_at(frame, self.top)
    }

    fn managed_runs(&self, among: FrameRange) -> impl Iterator<Item = FrameRange> {
        self.pages.runs_in(among)
    }
}
