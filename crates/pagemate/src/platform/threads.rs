//! Threads under `std`, standing in for CPUs.

use core::cell::Cell;
use std::sync::{Condvar, Mutex, PoisonError};

use super::{Platform, RawMutex, Sleep, SpinLock};
use crate::units::CpuId;

std::thread_local! {
    /// The CPU that this thread counts as. It is the library's only global.
    static SLOT: Cell<usize> = const { Cell::new(0) };
}

/// How often a thread looks at a held lock before it lets the holder have its core.
const SPINS: u32 = 64;

/// The platform of a program with threads.
///
/// A thread starts out as CPU 0 and moves on to the next whenever it finds its cache in use, so
/// busy threads soon have a cache each, however many have come and gone. It is not safe against
/// signal handlers that allocate.
///
/// ```
/// use pagemate::platform::{Platform, Threads};
///
/// let other = std::thread::spawn(|| Threads.task()).join().unwrap();
/// assert_ne!(Threads.task(), other);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Threads;

// SAFETY: `lock` returns only once `try_lock` has succeeded; the other methods are the provided.
unsafe impl Platform for Threads {
    type Lock = SpinLock;
    type Saved = ();

    #[inline(always)]
    fn cpu(&self) -> CpuId {
        CpuId::new(SLOT.get())
    }

    #[inline]
    unsafe fn disable_interrupts(&self) {}

    #[inline]
    unsafe fn restore_interrupts(&self, (): ()) {}

    #[inline]
    fn lock(&self, lock: &SpinLock) {
        while !lock.try_lock() {
            wait_for(lock);
        }
    }

    #[inline]
    fn cache_was_busy(&self) {
        SLOT.set((SLOT.get() + 1) % CpuId::LIMIT);
    }

    fn task(&self) -> usize {
        SLOT.with(|slot| core::ptr::from_ref(slot).addr())
    }
}

#[cold]
fn wait_for(lock: &SpinLock) {
    for _ in 0..SPINS {
        if !lock.is_locked() {
            return;
        }
        core::hint::spin_loop();
    }
    std::thread::yield_now();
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
