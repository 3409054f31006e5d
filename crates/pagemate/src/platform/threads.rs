//! Threads under `std`, standing in for CPUs.

use std::sync::{Condvar, Mutex, PoisonError};

use super::biased::{self, BiasedLock, THREAD};
use super::{Platform, RawMutex, Sleep};
use crate::units::CpuId;

/// The platform of a program with threads.
///
/// A thread starts out as CPU 0 and moves on to the next whenever it finds its cache in use, so
/// busy threads soon have a cache each, however many have come and gone. It is not safe against
/// signal handlers that allocate.
///
/// On Linux a thread that has a cache to itself locks it with plain loads and stores, and another
/// thread that needs that cache calls `membarrier`. A sandbox must allow that call, or forbid it
/// from the start.
///
/// ```
/// use pagemate::platform::{Platform, Threads};
///
/// let other = std::thread::spawn(|| Threads.task()).join().unwrap();
/// assert_ne!(Threads.task(), other);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Threads;

// SAFETY: a `BiasedLock` has one holder, whether that came by `lock` or by a seat.
unsafe impl Platform for Threads {
    type Lock = BiasedLock;
    type Saved = ();

    #[inline(always)]
    fn cpu(&self) -> CpuId {
        CpuId::new(THREAD.with(|thread| thread.cpu.get()))
    }

    #[inline]
    unsafe fn disable_interrupts(&self) {}

    #[inline]
    unsafe fn restore_interrupts(&self, (): ()) {}

    #[inline(always)]
    fn try_lock_local(&self, lock: &BiasedLock) -> Option<usize> {
        if biased::AVAILABLE {
            lock.try_enter().map(|seat| seat + 1)
        } else {
            lock.try_lock().then_some(0)
        }
    }

    #[inline(always)]
    unsafe fn unlock_local(&self, lock: &BiasedLock, ticket: usize) {
        if let Some(seat) = ticket.checked_sub(1) {
            return lock.leave(seat);
        }
        if biased::AVAILABLE {
            lock.count_use();
        }
        // SAFETY: ticket 0 says that the caller took the lock in the ordinary way.
        unsafe { lock.unlock() }
    }

    #[inline]
    fn cache_was_busy(&self) {
        THREAD.with(|thread| thread.cpu.set((thread.cpu.get() + 1) % CpuId::LIMIT));
    }

    fn task(&self) -> usize {
        biased::this_thread()
    }
}

/// The wait queue of [`Threads`].
#[derive(Debug, Default)]
pub struct ThreadQueue {
    gate: Mutex<()>,
    woken: Condvar,
}

impl Sleep for Threads {
    type Queue = ThreadQueue;

    fn sleep(&self, queue: &ThreadQueue, ready: &dyn Fn() -> bool) {
        let gate = queue.gate.lock().unwrap_or_else(PoisonError::into_inner);
        if !ready() {
            drop(queue.woken.wait(gate));
        }
    }

    fn wake_all(&self, queue: &ThreadQueue) {
        // Passing the gate waits for a thread that is between its test and its sleep.
        drop(queue.gate.lock());
        queue.woken.notify_all();
    }
}
