//! What all caches of a heap share, and the account of the pages that they hold.

#![allow(unsafe_code)]

use super::misuse::{CacheName, Misuse};
use super::misuse_log::{MisuseHook, MisuseLog};
use super::page_map::{Entry, PageMap};
use super::search::{Hints, Need, Search};
use super::source::PageSource;
use crate::atomic::{AtomicUsize, Ordering};
use crate::error::{Error, MisuseKind};
use crate::raw::{Gate, Visit};
use crate::units::FrameRange;

/// A page source, and the account of the pages that were taken from it.
#[repr(C)]
pub(crate) struct Supply<'a, S: PageSource> {
    pub(crate) map: PageMap<'a>,
    pub(super) gate: Gate,
    pub(crate) source: S,
    // Its lock's alignment keeps what follows off the cache lines that every free reads.
    pub(crate) misuses: MisuseLog<'a, S::Platform>,
    pub(crate) hints: Hints,
    held: AtomicUsize,
    peak: AtomicUsize,
}

impl<'a, S: PageSource> Supply<'a, S> {
    pub(crate) fn new(
        source: S,
        map: PageMap<'a>,
        hook: Option<MisuseHook<'a>>,
        fresh_room: FrameRange,
    ) -> Self {
        let hints = Hints::default();
        hints.fresh_room.set(fresh_room);
        Self {
            misuses: MisuseLog::new(source.platform(), hook),
            map,
            gate: Gate::default(),
            source,
            hints,
            held: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn platform(&self) -> &S::Platform {
        self.source.platform()
    }

    /// Starts a visit to other CPUs' sheaves. The caller holds no lock.
    pub(crate) fn visit(&self) -> Visit<'_, S::Platform> {
        self.gate.visit(self.platform())
    }

    /// The pages that are held now, and the most that ever were.
    pub(crate) fn held_and_peak(&self) -> (usize, usize) {
        let held = self.held.load(Ordering::Relaxed);
        (held, self.peak.load(Ordering::Relaxed).max(held))
    }

    /// Takes the pages for `need`, and returns their address.
    pub(crate) fn take(&self, need: &Need) -> Result<usize, Error> {
        let search = Search {
            source: &self.source,
            map: &self.map,
            hints: &self.hints,
        };
        let first = search.find(need)?;
        self.count_taken(need.pages);
        self.map.address_of(first).ok_or(Error::NotManaged(first))
    }

    /// Gives back `count` pages from `first`.
    ///
    /// # Safety
    ///
    /// They are one whole result of [`take`](Self::take), nobody uses them any more, and their
    /// entries do not say that they are in use.
    pub(crate) unsafe fn give_back(&self, first: usize, count: usize) {
        self.held.fetch_sub(count, Ordering::Relaxed);
        // SAFETY: the caller's promise is passed on.
        unsafe { self.source.return_pages(self.frames(first, count)) };
    }

    /// Makes the large object at `first` `new` pages long in place, and says whether it could.
    ///
    /// # Safety
    ///
    /// The caller has the object to itself, which has `old` pages, and needs none beyond `new`.
    pub(crate) unsafe fn resize(&self, first: usize, old: usize, new: usize) -> bool {
        let (tail, count) = (self.map.page_after(first, old.min(new)), old.abs_diff(new));
        // SAFETY: pages are marked only while they are the caller's: those that go are unmarked
        // before the source has them, and those that come are marked after it gave them.
        unsafe {
            if new < old {
                self.map.mark(tail, count, |_| Entry::FOREIGN);
            }
            let done = self.map.covers(self.frames(first, new))
                && self.source.resize_pages(self.frames(first, old), new);
            if done == (new > old) {
                self.map.mark(tail, count, |_| Entry::LARGE_TAIL);
            }
            if done {
                self.map.set_large_pages(first, new);
                self.held.fetch_sub(old, Ordering::Relaxed);
                self.count_taken(new);
            }
            // Where memory is not scarce, the source knows better which node and zone to use.
            if done && new < old && self.held_and_peak().1 >= self.map.longest_range() / 2 {
                self.hints.fresh_room.set(self.frames(tail, count));
            }
            done
        }
    }

    /// Logs misuse and tells the hook. The caller holds no lock.
    #[cold]
    pub(crate) fn report(
        &self,
        kind: MisuseKind,
        address: usize,
        cache: Option<CacheName>,
    ) -> Misuse {
        let misuse = Misuse {
            kind,
            address,
            cache,
        };
        self.misuses.note(self.platform(), misuse);
        misuse
    }

    fn count_taken(&self, count: usize) {
        let held = self.held.fetch_add(count, Ordering::Relaxed) + count;
        if held > self.peak.load(Ordering::Relaxed) {
            self.peak.fetch_max(held, Ordering::Relaxed);
        }
    }

    fn frames(&self, first: usize, count: usize) -> FrameRange {
        FrameRange::new(self.map.frame_at(first), count)
    }
}
