//! A platform and a page source that count their calls, and interrupt or fail where a test says.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::Range;
use std::ptr::{self, NonNull};

use pagemate::heap::PageSource;
use pagemate::platform::{Platform, RawMutex, SpinLock};
use pagemate::{CpuId, Error, Frame, FrameRange, Request, Scarcity, Urgency};

use crate::rig::{Pages, current_cpu};

thread_local! {
    static MASKED: Cell<bool> = const { Cell::new(false) };
    static HANDLER: Cell<Option<NonNull<dyn Fn()>>> = const { Cell::new(None) };
    static LOCKS: RefCell<Option<Vec<usize>>> = const { RefCell::new(None) };
    static REQUESTS: RefCell<Option<Vec<Request>>> = const { RefCell::new(None) };
    static CALLS: Cell<usize> = const { Cell::new(0) };
    static OUTAGE: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

/// A platform for one thread. Where a real one would hang, it panics.
pub(crate) struct Probe;

impl Probe {
    /// Runs `work`, and `handler` at every point of it where interrupts are on.
    pub(crate) fn interrupting<R>(handler: &dyn Fn(), work: impl FnOnce() -> R) -> R {
        HANDLER.set(Some(unsafe {
            std::mem::transmute::<&dyn Fn(), NonNull<dyn Fn()>>(handler)
        }));
        let result = work();
        HANDLER.set(None);
        assert!(!MASKED.get(), "interrupts were left off");
        result
    }

    /// How often `work` takes a lock, and which locks those are.
    pub(crate) fn locks_of(work: impl FnOnce()) -> (usize, BTreeSet<usize>) {
        LOCKS.set(Some(Vec::new()));
        work();
        let taken = LOCKS.take().unwrap();
        (taken.len(), taken.into_iter().collect())
    }

    /// A point at which an interrupt is taken, unless they are off.
    pub(crate) fn window() {
        if !MASKED.get()
            && let Some(handler) = HANDLER.get()
        {
            MASKED.set(true);
            unsafe { handler.as_ref()() };
            assert!(MASKED.replace(false), "the handler turned interrupts on");
        }
    }
}

unsafe impl Platform for Probe {
    type Lock = SpinLock;
    type Saved = bool;

    fn cpu(&self) -> CpuId {
        Self::window();
        current_cpu()
    }

    unsafe fn disable_interrupts(&self) -> bool {
        Self::window();
        MASKED.replace(true)
    }

    unsafe fn restore_interrupts(&self, masked: bool) {
        MASKED.set(masked);
        Self::window();
    }

    fn lock(&self, lock: &SpinLock) {
        self.try_lock(lock);
    }

    fn try_lock(&self, lock: &SpinLock) -> bool {
        assert!(MASKED.get(), "a lock is taken with interrupts on");
        assert!(lock.try_lock(), "a CPU waits for itself");
        LOCKS.with_borrow_mut(|taken| {
            if let Some(taken) = taken {
                taken.push(ptr::from_ref(lock).addr());
            }
        });
        true
    }

    unsafe fn unlock(&self, lock: &SpinLock) {
        assert!(MASKED.get(), "a lock is held with interrupts on");
        unsafe { lock.unlock() }
    }
}

/// Runs `work` while those of its requests for pages fail whose numbers are in `outage`. Returns
/// the number of requests.
pub(crate) fn with_outage(outage: Range<usize>, work: impl FnOnce()) -> usize {
    CALLS.set(0);
    OUTAGE.set((outage.start, outage.end));
    work();
    OUTAGE.set((0, 0));
    CALLS.get()
}

/// The requests for pages that `work` makes.
pub(crate) fn requests_of(work: impl FnOnce()) -> Vec<Request> {
    REQUESTS.set(Some(Vec::new()));
    work();
    REQUESTS.take().unwrap()
}

/// A source that obeys [`with_outage`], and reports to [`requests_of`].
pub(crate) struct Faulty<'s, P>(pub(crate) &'s dyn Pages<Platform = P>);

fn is_up() -> bool {
    let (start, end) = OUTAGE.get();
    !(start..end).contains(&CALLS.replace(CALLS.get() + 1))
}

unsafe impl<P: Platform> PageSource for Faulty<'_, P> {
    type Platform = P;

    fn platform(&self) -> &P {
        self.0.platform()
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Error> {
        REQUESTS.with_borrow_mut(|log| log.as_mut().map(|log| log.push(request)));
        if !is_up() {
            return Err(Error::OutOfMemory(Scarcity::Exhausted));
        }
        self.0.take_pages(request)
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        unsafe { self.0.return_pages(pages) }
    }

    unsafe fn resize_pages(&self, pages: FrameRange, count: usize) -> bool {
        is_up() && unsafe { self.0.resize_pages(pages, count) }
    }

    fn spare_pages(&self, urgency: Urgency, known: &dyn Fn(FrameRange) -> FrameRange) -> usize {
        self.0.spare_pages(urgency, known)
    }

    fn longest_spare_run(
        &self,
        urgency: Urgency,
        known: &dyn Fn(FrameRange) -> FrameRange,
    ) -> FrameRange {
        self.0.longest_spare_run(urgency, known)
    }
}

impl<P: Platform> Pages for Faulty<'_, P> {
    fn free_count(&self) -> usize {
        self.0.free_count()
    }

    fn alloc_pages(&self, request: Request) -> Result<FrameRange, Error> {
        self.0.alloc_pages(request)
    }

    fn try_every_free(&self, range: FrameRange) -> [Result<(), Error>; 3] {
        self.0.try_every_free(range)
    }

    fn free_pages(&self, range: FrameRange) -> Result<(), Error> {
        self.0.free_pages(range)
    }

    fn is_sound(&self) -> bool {
        self.0.is_sound()
    }
}
