//! What all caches of a heap share, and how they take pages and give them back.

#![allow(unsafe_code)]

use super::held_pages::HeldPages;
use super::misuse::{CacheName, Misuse};
use super::misuse_log::{MisuseHook, MisuseLog};
use super::page_map::PageMap;
use super::search::{Hints, Need, Search};
use super::source::PageSource;
use crate::error::{Error, MisuseKind};
use crate::raw::{Gate, Visit};
use crate::units::FrameRange;

/// A page source, and all that a heap keeps about the pages that were taken from it.
#[repr(C)]
pub(crate) struct Supply<'a, S: PageSource> {
    pub(crate) map: PageMap<'a>,
    pub(super) gate: Gate,
    pub(crate) source: S,
    // Its lock's alignment keeps what follows off the cache lines that every free reads.
    pub(crate) misuses: MisuseLog<'a, S::Platform>,
    pub(crate) hints: Hints,
    pub(crate) held: HeldPages,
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
            held: HeldPages::new(),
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

    /// Takes the pages for `need`, and returns their address.
    pub(crate) fn take(&self, need: &Need) -> Result<usize, Error> {
        let search = Search {
            source: &self.source,
            map: &self.map,
            hints: &self.hints,
        };
        let first = search.find(need)?;
        self.held.add(need.pages);
        self.map.address_of(first).ok_or(Error::NotManaged(first))
    }

    /// Gives back `count` pages from `first`.
    ///
    /// # Safety
    ///
    /// They are one whole result of [`take`](Self::take), nobody uses them any more, and their
    /// entries do not say that they are in use.
    pub(crate) unsafe fn give_back(&self, first: usize, count: usize) {
        self.held.remove(count);
        // SAFETY: the caller's promise is passed on.
        unsafe { self.source.return_pages(self.frames(first, count)) };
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

    pub(super) fn frames(&self, first: usize, count: usize) -> FrameRange {
        FrameRange::new(self.map.frame_at(first), count)
    }
}
