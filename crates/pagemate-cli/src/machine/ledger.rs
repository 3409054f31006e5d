//! A record of the pages that a heap takes and returns.

#![allow(unsafe_code)]

use std::collections::BTreeSet;
use std::sync::{Mutex, MutexGuard, PoisonError};

use pagemate::heap::PageSource;
use pagemate::{Error as Refusal, Frame, FrameRange, Request};

use super::{Simulated, Source};

/// How the pages of a heap have changed. What it took and returned again is in neither list.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HeapPages {
    /// What it had before, and has no more.
    pub returned: Vec<FrameRange>,
    /// What it has taken, and still has.
    pub taken: BTreeSet<FrameRange>,
}

/// Keeps [`HeapPages`] up to date.
#[derive(Debug, Default)]
pub struct Ledger(Mutex<HeapPages>);

impl Ledger {
    /// The changes since the last call.
    pub fn settle(&self) -> HeapPages {
        std::mem::take(&mut self.entries())
    }

    fn entries(&self) -> MutexGuard<'_, HeapPages> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A source whose dealings go into a ledger. It resizes nothing in place.
pub(super) struct Booked<'a>(pub(super) Source<'a>, pub(super) &'a Ledger);

// SAFETY: every frame comes from the one source inside, and goes back to it.
unsafe impl PageSource for Booked<'_> {
    type Platform = Simulated;

    fn platform(&self) -> &Simulated {
        self.0.platform()
    }

    fn node_of_cpu(&self, cpu: pagemate::CpuId) -> pagemate::NodeId {
        self.0.node_of_cpu(cpu)
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Refusal> {
        let first = self.0.take_pages(request)?;
        let pages = FrameRange::new(first, request.count());
        self.1.entries().taken.insert(pages);
        Ok(first)
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.return_pages(pages) };
        let mut entries = self.1.entries();
        if !entries.taken.remove(&pages) {
            entries.returned.push(pages);
        }
    }
}
