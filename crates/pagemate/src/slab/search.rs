//! Which requests a heap makes of its source, so that it gets pages that it can use.

#![allow(unsafe_code)]

use super::page_map::PageMap;
use super::source::PageSource;
use super::terms::Terms;
use crate::atomic::Ordering;
use crate::atomic::native::AtomicUsize;
use crate::error::{Error, Scarcity};
use crate::request::{MigrateType, Request, ZoneKind};
use crate::units::{Frame, FrameRange, Order};

/// An object is put at the front of fresh room if it takes at least this share of it.
const SHARE_OF_ROOM: usize = 16;
/// How often pages with an alignment that the direct map lacks may be lost to another CPU.
const ASKEW_TRIES: usize = 8;

/// What pages are wanted for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A slab that is longer than it must be, and so is not worth a search.
    UsualSlab,
    ShortestSlab,
    LargeObject,
}

/// Consecutive pages that a heap wants.
#[derive(Clone, Copy)]
pub(crate) struct Need {
    pub(super) pages: usize,
    /// Of their address, in bytes.
    pub(super) align: usize,
    pub(super) purpose: Purpose,
    pub(super) terms: Terms,
    pub(super) migrate_type: MigrateType,
    pub(super) zone: Option<ZoneKind>,
}

impl Need {
    pub(crate) fn new(purpose: Purpose, pages: usize, align: usize, terms: Terms) -> Self {
        Self {
            pages,
            align,
            purpose,
            terms,
            migrate_type: MigrateType::Unmovable,
            zone: None,
        }
    }

    /// `request`, with all that this says but for size and alignment.
    fn refine(&self, request: Request) -> Request {
        let request = self.terms.apply(request).migrate_type(self.migrate_type);
        self.zone.map_or(request, |zone| request.highest_zone(zone))
    }
}

/// Frames that are worth a try. CPUs may mix the ends of two, which costs only the try.
#[derive(Default)]
pub(crate) struct Hint([AtomicUsize; 2]);

impl Hint {
    fn get(&self) -> FrameRange {
        (self.0[0].load(Ordering::Relaxed)..self.0[1].load(Ordering::Relaxed)).into()
    }

    pub(crate) fn set(&self, frames: FrameRange) {
        self.0[0].store(frames.start().number(), Ordering::Relaxed);
        self.0[1].store(frames.end().number(), Ordering::Relaxed);
    }
}

/// Where to look first.
#[derive(Default)]
pub(crate) struct Hints {
    /// The region that was added last, or the tail that an object gave back. A buddy system would
    /// put a large object in the middle of it, and leave no room for a second or for growth.
    pub(crate) fresh_room: Hint,
    /// The heap's own range that served last, where the source has frames that the heap has not.
    own_range: Hint,
}

/// A source, and what the heap knows of its frames.
pub(super) struct Search<'s, 'a, S> {
    pub(super) source: &'s S,
    pub(super) map: &'s PageMap<'a>,
    pub(super) hints: &'s Hints,
}

impl<S: PageSource> Search<'_, '_, S> {
    /// Takes frames for `need` that the map covers, and returns the first.
    pub(super) fn find(&self, need: &Need) -> Result<Frame, Error> {
        let align = need.align >> self.map.page_size().shift();
        let align = Order::holding(align).ok_or(Error::TooLarge { top: Order::MAX })?;
        if need.align > self.map.largest_alignment() {
            return self.askew(need, align);
        }
        let block = need.refine(Request::frames(need.pages).aligned_to(align));
        let run = need.refine(Request::contiguous(need.pages).aligned_to(align));
        if need.purpose == Purpose::UsualSlab || (need.pages, align) == (1, Order::ZERO) {
            return self.anywhere(block);
        }
        if need.purpose == Purpose::LargeObject
            && let Some(first) = self.in_fresh_room(run)
        {
            return Ok(first);
        }
        // Part of a buddy block comes quickest, but any run of pages will do.
        (self.anywhere(block.opportunistic())).or_else(|_| self.anywhere(run))
    }

    fn in_fresh_room(&self, run: Request) -> Option<Frame> {
        let room = self.hints.fresh_room.get();
        if !(room.len() / SHARE_OF_ROOM..=room.len()).contains(&run.count) {
            return None;
        }
        let taken = self.take(run.within(room).opportunistic()).ok();
        if taken.is_none() {
            self.hints.fresh_room.set((0..0).into());
        }
        taken
    }

    /// Takes frames whose addresses have an alignment that their numbers cannot express: it finds
    /// a run that is sure to hold such frames, and exchanges it for them.
    #[cold]
    fn askew(&self, need: &Need, align: Order) -> Result<Frame, Error> {
        let padded = need.pages.saturating_add(align.frames() - 1);
        for _ in 0..ASKEW_TRIES {
            let run = self.anywhere(need.refine(Request::contiguous(padded)))?;
            let address = self.map.address_of(run).ok_or(Error::NotManaged(run))?;
            let first = self.map.frame_at(address.next_multiple_of(need.align));
            // SAFETY: the pages were taken just now, and nobody has heard of them.
            unsafe { self.source.return_pages(FrameRange::new(run, padded)) };
            let exact = Request::contiguous(need.pages).within(FrameRange::new(first, need.pages));
            match self.take(need.refine(exact).no_retry()) {
                Ok(given) if given == first => return Ok(first),
                Ok(given) => {
                    let elsewhere = FrameRange::new(given, need.pages);
                    // SAFETY: as above.
                    unsafe { self.source.return_pages(elsewhere) };
                    return Err(Error::Unsupported);
                }
                Err(_) => {}
            }
        }
        Err(Error::OutOfMemory(Scarcity::Fragmented))
    }

    /// Lets the source choose, and insists on the heap's own ranges only if it chooses badly.
    fn anywhere(&self, request: Request) -> Result<Frame, Error> {
        match self.take(request) {
            Err(Error::NotManaged(_)) => self.in_own_ranges(request),
            outcome => outcome,
        }
    }

    /// Tries every range cheaply before any is reclaimed, and leaves the out-of-memory hook to the
    /// last.
    #[cold]
    fn in_own_ranges(&self, request: Request) -> Result<Frame, Error> {
        let (cheap, latest) = (request.opportunistic(), self.hints.own_range.get());
        let ranges = self.map.runs().filter(|run| run.len() >= request.count);
        let take = |request: Request, range| {
            let first = self.take(request.within(range))?;
            self.hints.own_range.set(range);
            Ok(first)
        };
        let mut refusal = Error::OutOfMemory(Scarcity::Exhausted);
        if !latest.is_empty()
            && let Ok(first) = take(cheap, latest)
        {
            return Ok(first);
        }
        // Each round asks for more than the one before, until it asks for all that the caller did.
        for round in [cheap, request.no_retry(), request] {
            for range in ranges.clone() {
                match take(round, range) {
                    Ok(first) => return Ok(first),
                    Err(error) => refusal = error,
                }
            }
            if round == request {
                break;
            }
        }
        Err(refusal)
    }

    /// Asks the source once. Frames that the map does not cover go back.
    #[inline(never)]
    fn take(&self, request: Request) -> Result<Frame, Error> {
        let pages = FrameRange::new(self.source.take_pages(request)?, request.count);
        if self.map.covers(pages) {
            return Ok(pages.start());
        }
        // SAFETY: the pages were taken just now, and nobody has heard of them.
        unsafe { self.source.return_pages(pages) };
        Err(Error::NotManaged(pages.start()))
    }
}
