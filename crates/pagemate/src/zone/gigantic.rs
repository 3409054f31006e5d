//! Gigantic blocks: the policy that keeps pinned frames in few of them.
//!
//! Every pageblock carries the [`Area`] of its gigantic block, and is listed by it. Nothing is
//! counted as frames come and go. Instead one pinned pageblock of a block is *watched*, and the
//! block is looked at again when that one is pinned no longer.

use super::Zone;
use super::bitmap::FRAMES;
use super::pageblock::{Area, Pageblock};
use crate::units::{Frame, FrameRange, Order};

/// The frames of a gigantic block.
pub(crate) const GIGANTIC: usize = Order::GIGANTIC.frames();

/// The gigantic blocks that one step of [`Zone::settle`] passes over at most.
const LOOKS: usize = 16;

/// The frames whose pageblocks are listed anew in one step, after their area has changed.
const STEP: usize = 64 * FRAMES;

/// Where the gigantic block of this frame starts.
const fn start_of(frame: usize) -> usize {
    frame & !(GIGANTIC - 1)
}

/// The gigantic block that the frame with this number lies in.
pub(crate) fn gigantic_block(frame: usize) -> FrameRange {
    FrameRange::new(Frame::new(start_of(frame)), GIGANTIC)
}

/// The gigantic blocks that a zone tells apart, each by the number of its first frame.
pub(super) struct Groups {
    home: usize,
    annex: Option<usize>,
    /// Covers every block whose area may be out of date.
    unsettled: FrameRange,
    /// Where pageblocks may still be on the lists of their old area: a frame of the next step, and
    /// the steps that are left. They go round within one gigantic block.
    misfiled: (usize, usize),
}

impl Groups {
    pub(super) const NONE: Self = Self {
        home: 0,
        annex: None,
        unsettled: FrameRange::new(Frame::new(0), 0),
        misfiled: (0, 0),
    };

    pub(super) fn is_settled(&self) -> bool {
        self.unsettled.is_empty() && self.misfiled.1 == 0
    }

    /// Whether `block` may be on a list of another area than its own.
    pub(super) fn may_be_misfiled(&self, block: &Pageblock) -> bool {
        self.misfiled.1 > 0 && start_of(self.misfiled.0) == start_of(block.first())
    }
}

impl<'a> Zone<'a> {
    /// The gigantic block in which pinned frames are placed first.
    pub(crate) fn home(&self) -> FrameRange {
        gigantic_block(self.groups.home)
    }

    /// Gives a pageblock that has only holes its area. A zone's first frames make its home.
    pub(super) fn welcome(&mut self, block: &Pageblock) {
        if self.counts.managed == 0 {
            self.groups.home = start_of(block.first());
        }
        let at_home = start_of(block.first()) == self.groups.home;
        // Buddies are always of one area, even before their block has been reviewed.
        let buddy = self.block_at(block.first() ^ FRAMES);
        let area = buddy.filter(|it| it.holes() < FRAMES).map(Pageblock::area);
        block.set_area(area.unwrap_or(if at_home { Area::HOME } else { Area::OPEN }));
    }

    /// Makes the open block that `block` lies in the annex, since it is being pinned.
    #[cold]
    pub(super) fn annex(&mut self, block: &Pageblock) {
        if let Some(old) = self.groups.annex.replace(start_of(block.first())) {
            self.unsettle(old);
        }
        self.set_area(block.first(), Area::ANNEX);
    }

    /// Notes that a watched pageblock is pinned no longer.
    #[cold]
    pub(super) fn lose_watch(&mut self, block: &Pageblock) {
        block.set_area(block.area());
        self.unsettle(block.first());
    }

    /// Has the block of this frame looked at as one of the zone's next calls ends.
    fn unsettle(&mut self, frame: usize) {
        let frames = FrameRange::new(Frame::new(frame), 1);
        self.groups.unsettled = self.groups.unsettled.hull(frames);
        self.advice_holds = 0..0;
    }

    /// Reviews one block whose area may be out of date, so that no hold of the lock gets long.
    pub(super) fn settle(&mut self) {
        if self.relist_some() {
            return;
        }
        for _ in 0..LOOKS {
            let rest = self.groups.unsettled;
            let Some(piece) = self.sections.first_piece(rest) else {
                self.groups.unsettled = Groups::NONE.unsettled;
                return;
            };
            let first = piece.frames().start().number();
            let next = gigantic_block(first).end().number();
            self.groups.unsettled = rest.intersection((next..usize::MAX).into());
            if piece.block.zone() != self.index || piece.block.area() != Area::OPEN {
                self.review_area(first);
                return;
            }
        }
    }

    /// Calls `visit` with this zone's pageblocks among `rest`.
    #[inline(always)]
    fn visit(&mut self, mut rest: FrameRange, mut visit: impl FnMut(&mut Self, &'a Pageblock<'a>)) {
        while let Some(blocks) = self.sections.next_slice(&mut rest, self.index) {
            for block in blocks {
                visit(self, block);
            }
        }
    }

    /// Brings the area of the block of `frame` up to date, and returns its managed frames.
    pub(crate) fn review(&mut self, frame: usize) -> usize {
        let managed = self.review_area(frame);
        while self.relist_some() {}
        managed
    }

    /// The same, but most of its pageblocks are listed anew only as the zone's next calls end.
    #[inline(never)]
    fn review_area(&mut self, frame: usize) -> usize {
        let (mut managed, mut ends, mut area) = (0, None, Area::OPEN);
        self.visit(gigantic_block(frame), |_, block| {
            managed += FRAMES - block.holes();
            if block.pinned() > 0 {
                ends = Some((ends.map_or(block, |(first, _)| first), block));
            }
        });
        if start_of(frame) == self.groups.home {
            area = Area::HOME;
        } else if managed == GIGANTIC && self.groups.annex == Some(start_of(frame)) {
            area = Area::ANNEX;
        } else if managed < GIGANTIC || ends.is_some() {
            area = Area::PINNED;
        }
        self.set_area(frame, area);
        if let Some((first, last)) = ends.filter(|_| area == Area::PINNED) {
            // Frees in the order of addresses, up or down, come to the far end last.
            let far = frame.abs_diff(first.first()) > frame.abs_diff(last.first());
            if far { first } else { last }.watch();
        }
        managed
    }

    #[inline(never)]
    fn set_area(&mut self, frame: usize, area: Area) {
        let mut changed = false;
        self.visit(gigantic_block(frame), |_, block| {
            if block.area() != area {
                block.set_area(area);
                changed = true;
            }
        });
        if changed {
            while self.relist_some() {}
            (self.groups.misfiled, self.advice_holds) = ((frame, GIGANTIC / STEP), 0..0);
            self.relist_some();
        }
    }

    /// Takes a step with the pageblocks whose area has changed. Returns whether one was left.
    #[inline(never)]
    fn relist_some(&mut self) -> bool {
        let (frame, left) = self.groups.misfiled;
        if left > 0 {
            let frames = FrameRange::new(Frame::new(frame / STEP * STEP), STEP);
            self.visit(frames, Self::relist);
            let next = start_of(frame) + (frame % GIGANTIC + STEP) % GIGANTIC;
            self.groups.misfiled = (next, left - 1);
        }
        left > 0
    }

    /// Moves the home to the block of `frame`.
    pub(crate) fn move_home(&mut self, frame: usize) {
        let old = core::mem::replace(&mut self.groups.home, start_of(frame));
        if old != self.groups.home {
            self.review(old);
            self.set_area(frame, Area::HOME);
            while self.relist_some() {}
        }
    }

    /// How good a home the block of `frame` is, which has `managed` frames. The best is the largest
    /// of those that can never be whole, or that have low memory.
    pub(crate) fn merit_as_home(&self, frame: usize, managed: usize) -> usize {
        let room = managed.saturating_sub(self.low_end.saturating_sub(start_of(frame)));
        if room == GIGANTIC { 1 } else { 2 * room }
    }

    /// Whether the area of `block` agrees with what it holds and where it lies.
    pub(super) fn is_grouped(&self, block: &Pageblock) -> bool {
        let at_home = start_of(block.first()) == self.groups.home;
        let placed = block.holes() == FRAMES || at_home == (block.area() == Area::HOME);
        let marked = block.area() != Area::OPEN || block.pinned() == block.holes();
        placed && marked && (block.pinned() > 0 || !block.is_watched())
    }
}
