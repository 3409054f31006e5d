//! What all caches of a heap share: its pages, their map, and the ear for misuse.

#![allow(unsafe_code)]

use super::misuse::{CacheName, Misuse};
use super::page_map::{Entry, PageMap};
use super::source::PageSource;
use crate::atomic::{AtomicUsize, Ordering};
use crate::error::{Error, MisuseKind};
use crate::raw::Locked;
use crate::request::{Request, Urgency};
use crate::units::{FrameRange, Order};

pub(crate) type MisuseHook<'a> = &'a (dyn Fn(&Misuse) + Sync);

/// How often misuse was seen, and the latest.
pub(crate) type MisuseLog = (usize, Option<Misuse>);

/// A page source, and the account of the pages that were taken from it.
#[repr(C)]
pub(crate) struct Supply<'a, S: PageSource> {
    pub(crate) map: PageMap<'a>,
    pub(crate) source: S,
    hook: Option<MisuseHook<'a>>,
    // The lock's alignment keeps the counters off the cache lines that every free reads.
    log: Locked<S::Platform, MisuseLog>,
    held: AtomicUsize,
    peak: AtomicUsize,
}

impl<'a, S: PageSource> Supply<'a, S> {
    pub(crate) fn new(source: S, map: PageMap<'a>, hook: Option<MisuseHook<'a>>) -> Self {
        Self {
            log: Locked::new(source.platform(), (0, None)),
            map,
            source,
            hook,
            held: AtomicUsize::new(0),
            peak: AtomicUsize::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn platform(&self) -> &S::Platform {
        self.source.platform()
    }

    /// The pages that are held now, and the most that ever were.
    pub(crate) fn held_and_peak(&self) -> (usize, usize) {
        let held = self.held.load(Ordering::Relaxed);
        (held, self.peak.load(Ordering::Relaxed).max(held))
    }

    /// Takes `count` pages whose address is a multiple of `align`, and returns that address.
    /// `refine` says where and how urgently to look.
    pub(crate) fn take(
        &self,
        count: usize,
        align: usize,
        refine: impl Fn(Request) -> Request,
    ) -> Result<usize, Error> {
        let pages = align >> self.map.page_size().shift();
        let align = Order::holding(pages).ok_or(Error::TooLarge { top: Order::MAX })?;
        let take = |request: Request| self.source.take_pages(request.aligned_to(align));
        // Part of a buddy block comes quickest, but any run of pages will do.
        let block = refine(Request::frames(count));
        let first = if count == 1 {
            take(block)?
        } else {
            take(block.urgency(without_waiting(block.urgency)))
                .or_else(|_| take(refine(Request::contiguous(count))))?
        };
        let address = self.map.address_of(first);
        let Some(address) = address.filter(|&address| self.map.covers(address, count)) else {
            // SAFETY: the pages were taken just now, and nobody has heard of them.
            unsafe { self.source.return_pages(FrameRange::new(first, count)) };
            return Err(Error::NotManaged(first));
        };
        self.count_taken(count);
        Ok(address)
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
            let done = self.map.covers(first, new)
                && self.source.resize_pages(self.frames(first, old), new);
            if done == (new > old) {
                self.map.mark(tail, count, |_| Entry::LARGE_TAIL);
            }
            if done {
                self.map.set_large_pages(first, new);
                self.held.fetch_sub(old, Ordering::Relaxed);
                self.count_taken(new);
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
        let mut log = self.log.lock(self.platform());
        *log = (log.0.saturating_add(1), Some(misuse));
        drop(log);
        if let Some(hook) = self.hook {
            hook(&misuse);
        }
        misuse
    }

    pub(crate) fn misuse_log(&self) -> MisuseLog {
        *self.log.lock(self.platform())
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

/// What `urgency` allows short of blocking, for a try that has a fallback.
pub(crate) fn without_waiting(urgency: Urgency) -> Urgency {
    if urgency.may_block() {
        Urgency::NoWait
    } else {
        urgency
    }
}
