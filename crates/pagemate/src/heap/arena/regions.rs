//! The stretches of memory that an arena has. Each ends in a fence: a used block of no size, which
//! stops merging and holds the region's record.

use core::iter;

use super::block::{Block, GRAIN, MIN_BLOCK, Tag, WORD};

/// What a region loses at most, to its fence and to alignment at both ends.
pub(super) const OVERHEAD: usize = 2 * GRAIN + 4 * WORD;
pub(super) const MIN_REGION: usize = OVERHEAD + MIN_BLOCK;

/// The most regions that are searched for a pointer.
const LOOKS: usize = 8;

const START: isize = 0;
const END: isize = 1;
const NEXT: isize = 2;

/// A region, from `start` up to `end`.
#[derive(Clone, Copy)]
pub(super) struct Region {
    pub(super) start: usize,
    pub(super) end: usize,
}

impl Region {
    pub(super) fn of(fence: Block) -> Self {
        Self {
            start: fence.word(START),
            end: fence.word(END),
        }
    }

    pub(super) fn first_block(self) -> Block {
        Block(self.start.wrapping_add(WORD + GRAIN - 1) & !(GRAIN - 1))
    }

    pub(super) fn fence(self) -> Block {
        Block(self.end.wrapping_sub(3 * WORD) & !(GRAIN - 1))
    }
}

/// A range of addresses, in the form that is quickest to test.
#[derive(Clone, Copy)]
struct Span {
    first: Block,
    len: usize,
}

impl Span {
    const EMPTY: Self = Self::between(Block::NONE, Block::NONE);

    const fn between(first: Block, end: Block) -> Self {
        let len = end.0 - first.0;
        Self { first, len }
    }

    #[inline(always)]
    fn contains(self, block: Block) -> bool {
        block.0.wrapping_sub(self.first.0) < self.len
    }
}

/// A chain of fences, from the latest.
pub(super) struct Regions {
    /// The blocks of the latest region.
    near: Span,
    /// From the first block of all to the last fence.
    all: Span,
    /// The sizes of all blocks.
    pub(super) total: usize,
    latest: Block,
    /// Whether the latest memory came just behind a region, as from `sbrk`.
    pub(super) grow_in_place: bool,
}

impl Regions {
    pub(super) const NONE: Self = Self {
        near: Span::EMPTY,
        all: Span::EMPTY,
        total: 0,
        latest: Block::NONE,
        grow_in_place: false,
    };

    /// Whether `block` lies in a region, or between two. It reads no fence.
    pub(super) fn span(&self, block: Block) -> bool {
        self.all.contains(block)
    }

    /// Whether `block` lies in a region. Where there are too many to search, it may lie between two.
    #[inline(always)]
    pub(super) fn hold(&self, block: Block) -> bool {
        self.near.contains(block) || self.search(block)
    }

    #[cold]
    #[inline(never)]
    fn search(&self, block: Block) -> bool {
        let mut fences = self.fences().enumerate();
        let has = |fence| (Region::of(fence).first_block()..fence).contains(&block);
        self.span(block) && fences.any(|(looks, fence)| looks == LOOKS || has(fence))
    }

    /// The link to the next fence is read only when that is asked for.
    pub(super) fn fences(&self) -> impl Iterator<Item = Block> {
        let mut last: Option<Block> = None;
        iter::from_fn(move || {
            last = last
                .map_or(self.latest, |fence| Block(fence.word(NEXT)))
                .some();
            last
        })
    }

    pub(super) fn overlap(&self, new: Region) -> bool {
        let mut regions = self.fences().map(Region::of);
        regions.any(|old| old.start < new.end && new.start < old.end)
    }

    /// Records `new`, as one region with those that it touches. Returns a used block that has all
    /// the bytes gained, and the fence of the whole.
    pub(super) fn join(&mut self, new: Region) -> (Block, Block) {
        let (mut whole, mut gained, mut behind) = (new, new.first_block(), new.fence());
        let mut tag = Tag::used(0);
        let mut kept = Block::NONE;
        let mut rest = self.latest;
        while let Some(fence) = rest.some() {
            let old = Region::of(fence);
            rest = Block(fence.word(NEXT));
            if old.end == new.start {
                (whole.start, gained, tag) = (old.start, fence, fence.tag());
            } else if old.start == new.end {
                (whole.end, behind) = (old.end, old.first_block());
            } else {
                fence.set_word(NEXT, kept.0);
                kept = fence;
            }
        }
        let fence = whole.fence();
        if fence == behind {
            fence.set_tag(Tag::used(0));
        }
        fence.set_word(START, whole.start);
        fence.set_word(END, whole.end);
        fence.set_word(NEXT, kept.0);
        gained.set_tag(tag.resized(behind.0 - gained.0));

        let Span { first, len } = self.all;
        let lowest = first.some().map_or(gained, |first| first.min(gained));
        self.all = Span::between(lowest, fence.max(first.plus(len)));
        self.near = Span::between(whole.first_block(), fence);
        self.total += behind.0 - gained.0;
        self.latest = fence;
        self.grow_in_place = whole.start != new.start && whole.end == new.end;
        (gained, fence)
    }
}
