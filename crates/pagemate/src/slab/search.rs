//! Which requests a heap makes of its source, so that it gets pages that it can use.

#![allow(unsafe_code)]

use super::page_map::PageMap;
use super::source::{PageSource, known_parts};
use super::terms::Terms;
use crate::atomic::Ordering;
use crate::atomic::native::AtomicUsize;
use crate::error::{Error, Scarcity};
use crate::request::{Effort, MigrateType, Request, ZoneKind};
use crate::units::{Frame, FrameRange, Order};

/// An object is put at the front of fresh room if it takes at least this share of it.
const SHARE_OF_ROOM: usize = 16;
/// How often pages with an alignment that the direct map lacks may be lost to another CPU.
const ASKEW_TRIES: usize = 8;
const EFFORTS: [Effort; 3] = [Effort::Opportunistic, Effort::OneTry, Effort::Full];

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

    fn request(&self, attempt: Attempt, among: FrameRange) -> Request {
        let sized = if attempt.any_run {
            Request::contiguous(attempt.pages)
        } else {
            Request::frames(attempt.pages)
        };
        let mut request =
            (self.terms.apply(sized).aligned_to(attempt.align)).migrate_type(self.migrate_type);
        request.effort = attempt.effort;
        if among != FrameRange::ALL {
            request = request.within(among);
        }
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

/// One way to ask for a need's pages. It is far smaller than a [`Request`], which counts on a
/// kernel's stack.
#[derive(Clone, Copy)]
struct Attempt {
    pages: usize,
    align: Order,
    /// Whether any run will do, or only part of a buddy block.
    any_run: bool,
    /// No more than the need's terms allow.
    effort: Effort,
}

impl Attempt {
    fn with(self, effort: Effort) -> Self {
        Self {
            effort: effort.min(self.effort),
            ..self
        }
    }
}

impl<S: PageSource> Search<'_, '_, S> {
    /// Takes frames for `need` that the map covers, and returns the first.
    pub(super) fn find(&self, need: &Need) -> Result<Frame, Error> {
        let align = need.align >> self.map.page_size().shift();
        let run = Attempt {
            pages: need.pages,
            align: Order::holding(align).ok_or(Error::TooLarge { top: Order::MAX })?,
            any_run: true,
            effort: need.terms.effort,
        };
        let block = Attempt {
            any_run: false,
            ..run
        };
        if need.align > self.map.largest_alignment() {
            return self.askew(need, run);
        }
        if need.purpose == Purpose::UsualSlab || (run.pages, run.align) == (1, Order::ZERO) {
            return self.anywhere(need, block);
        }
        if need.purpose == Purpose::LargeObject
            && let Some(first) = self.in_fresh_room(need, run)
        {
            return Ok(first);
        }
        // Part of a buddy block comes quickest, but any run of pages will do.
        (self.anywhere(need, block.with(Effort::Opportunistic)))
            .or_else(|_| self.anywhere(need, run))
    }

    fn in_fresh_room(&self, need: &Need, run: Attempt) -> Option<Frame> {
        let room = self.hints.fresh_room.get();
        if !(room.len() / SHARE_OF_ROOM..=room.len()).contains(&run.pages) {
            return None;
        }
        // A request that names all of a source's frames would get any block, and not the lowest.
        let front = FrameRange::new(room.start(), run.pages.max(room.len() - 1));
        let taken = self.take(need, run.with(Effort::Opportunistic), front).ok();
        if taken.is_none() {
            self.hints.fresh_room.set((0..0).into());
        }
        taken
    }

    /// Takes frames whose addresses have an alignment that their numbers cannot express: it finds
    /// a run that is sure to hold such frames, and exchanges it for them.
    #[cold]
    fn askew(&self, need: &Need, mut exact: Attempt) -> Result<Frame, Error> {
        let pages = exact.pages.saturating_add(exact.align.frames() - 1);
        exact.align = Order::ZERO;
        for _ in 0..ASKEW_TRIES {
            let run = self.anywhere(need, Attempt { pages, ..exact })?;
            let address = self.map.address_of(run).ok_or(Error::NotManaged(run))?;
            let first = self.map.frame_at(address.next_multiple_of(need.align));
            // SAFETY: the pages were taken just now, and nobody has heard of them.
            unsafe { self.source.return_pages(FrameRange::new(run, pages)) };
            let place = FrameRange::new(first, exact.pages);
            match self.take(need, exact.with(Effort::OneTry), place) {
                Ok(given) if given == first => return Ok(first),
                Ok(given) => {
                    let elsewhere = FrameRange::new(given, exact.pages);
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
    fn anywhere(&self, need: &Need, attempt: Attempt) -> Result<Frame, Error> {
        match self.take(need, attempt, FrameRange::ALL) {
            Err(Error::NotManaged(_)) => self.in_own_ranges(need, attempt),
            outcome => outcome,
        }
    }

    /// Tries every range cheaply before any is reclaimed, and leaves the out-of-memory hook to the
    /// last.
    #[cold]
    fn in_own_ranges(&self, need: &Need, attempt: Attempt) -> Result<Frame, Error> {
        let latest = self.hints.own_range.get();
        if !latest.is_empty()
            && let Ok(first) = self.take(need, attempt.with(Effort::Opportunistic), latest)
        {
            return Ok(first);
        }
        let mut outcome = Err(Error::OutOfMemory(Scarcity::Exhausted));
        for &effort in EFFORTS.iter().take_while(|&&it| it <= attempt.effort) {
            let known = |frames| self.map.first_known(frames);
            for range in known_parts(&known, FrameRange::ALL).filter(|it| it.len() >= attempt.pages)
            {
                outcome = self.take(need, attempt.with(effort), range);
                if outcome.is_ok() {
                    self.hints.own_range.set(range);
                    return outcome;
                }
            }
        }
        outcome
    }

    /// Asks the source once, for frames `among` these. Those that the map does not cover go back.
    #[inline(never)]
    fn take(&self, need: &Need, attempt: Attempt, among: FrameRange) -> Result<Frame, Error> {
        let first = self.source.take_pages(need.request(attempt, among))?;
        let pages = FrameRange::new(first, attempt.pages);
        if self.map.covers(pages) {
            return Ok(first);
        }
        // SAFETY: the pages were taken just now, and nobody has heard of them.
        unsafe { self.source.return_pages(pages) };
        Err(Error::NotManaged(first))
    }
}
