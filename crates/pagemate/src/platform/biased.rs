//! A spin lock that its regular user takes without an atomic read-modify-write.
//!
//! A thread that has used a cache many times in a row is *favoured*. It enters by setting a flag and
//! then checking that it is still favoured, with only a compiler fence between the two. Any other
//! thread takes the spin lock, withdraws the favour, has the operating system run a memory barrier
//! on every core, and waits for the flag to clear. That barrier stands in for the fence which the
//! favoured thread left out, so one of the two is sure to see the other's write.
//!
//! A thread can be preempted between its first check and setting its flag, and set the flag long
//! after it has lost the favour. So a flag, a *seat*, belongs to one thread for good. Threads that
//! come when all seats are taken use the spin lock.

use core::cell::Cell;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, compiler_fence};

use super::{RawMutex, SpinLock};

const SEATS: usize = 8;
/// The uses in a row that earn the favour. They outweigh the barrier that ends it.
const STREAK: u16 = 1024;
/// Nobody is favoured.
const NOBODY: usize = 0;
/// The favour is withdrawn, but its last holder may still be inside. No thread has this address.
const WITHDRAWN: usize = SEATS;

/// What the library knows of a thread. Its address names the thread, and has room for a seat.
#[repr(align(8))]
pub(super) struct Thread {
    /// The CPU that it counts as.
    pub(super) cpu: Cell<usize>,
    /// Whether the process can run barriers, once that has been asked.
    barriers: Cell<Option<bool>>,
}

std::thread_local! {
    /// The library's only global.
    pub(super) static THREAD: Thread = const {
        Thread {
            cpu: Cell::new(0),
            barriers: Cell::new(None),
        }
    };
}

#[inline(always)]
pub(super) fn this_thread() -> usize {
    THREAD.with(|thread| core::ptr::from_ref(thread).addr())
}

/// The lock of [`Threads`](super::Threads).
#[derive(Debug)]
#[repr(C)]
pub struct BiasedLock {
    /// The thread that each seat belongs to. These and the streak are guarded by `spin`.
    seats: [AtomicUsize; SEATS],
    last_user: AtomicUsize,
    /// The favoured thread plus its seat. It changes only under `spin`.
    favoured: AtomicUsize,
    inside: [AtomicBool; SEATS],
    streak: AtomicU16,
    spin: SpinLock,
}

impl BiasedLock {
    /// Enters if this thread is favoured, and returns its seat.
    #[inline(always)]
    pub(super) fn try_enter(&self) -> Option<usize> {
        let favoured = self.favoured.load(Relaxed);
        let seat = favoured ^ this_thread();
        let inside = self
            .inside
            .get(seat)
            .filter(|inside| !inside.load(Relaxed))?;
        inside.store(true, Relaxed);
        compiler_fence(SeqCst);
        if self.favoured.load(Acquire) == favoured {
            return Some(seat);
        }
        inside.store(false, Release);
        None
    }

    /// Undoes [`try_enter`](Self::try_enter).
    #[inline(always)]
    pub(super) fn leave(&self, seat: usize) {
        self.inside[seat % SEATS].store(false, Release);
    }

    /// Counts a use by this thread, which is about to release the spin lock.
    #[inline(never)]
    pub(super) fn count_use(&self) {
        let thread = this_thread();
        let known = self.last_user.load(Relaxed) == thread;
        let streak = if known { self.streak.load(Relaxed) } else { 0 };
        self.last_user.store(thread, Relaxed);
        self.streak.store(STREAK.min(streak + 1), Relaxed);
        if streak < STREAK {
            return;
        }
        let mut seats = self.seats.iter();
        let seat = seats.position(|owner| [thread, NOBODY].contains(&owner.load(Relaxed)));
        match seat.filter(|_| can_run_barriers()) {
            Some(seat) => {
                self.seats[seat].store(thread, Relaxed);
                self.favoured.store(thread | seat, Relaxed);
            }
            None => self.streak.store(0, Relaxed),
        }
    }

    /// Withdraws the favour, under the spin lock. Returns whether its holder is out.
    #[cold]
    fn withdraw(&self, favoured: usize) -> bool {
        self.favoured.store(WITHDRAWN, Relaxed);
        if favoured != WITHDRAWN && favoured ^ this_thread() >= SEATS {
            self.streak.store(0, Relaxed);
            os::run_barrier();
        }
        let out = !self.inside.iter().any(|inside| inside.load(Acquire));
        if out {
            self.favoured.store(NOBODY, Relaxed);
        }
        out
    }
}

// SAFETY: a holder has the spin lock, which keeps other holders out, and has seen that nobody is
// inside by a seat, where nobody can enter until it has finished (see the module's note).
unsafe impl RawMutex for BiasedLock {
    const INIT: Self = Self {
        seats: [const { AtomicUsize::new(NOBODY) }; SEATS],
        last_user: AtomicUsize::new(NOBODY),
        favoured: AtomicUsize::new(NOBODY),
        inside: [const { AtomicBool::new(false) }; SEATS],
        streak: AtomicU16::new(0),
        spin: SpinLock::INIT,
    };
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.try_lock() {
            self.wait();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        if !self.spin.try_lock() {
            return false;
        }
        let favoured = self.favoured.load(Relaxed);
        if favoured == NOBODY || self.withdraw(favoured) {
            return true;
        }
        // SAFETY: it was taken above.
        unsafe { self.spin.unlock() };
        false
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock, and so the spin lock.
        unsafe { self.spin.unlock() }
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.spin.is_locked() || self.inside.iter().any(|inside| inside.load(Relaxed))
    }
}

impl BiasedLock {
    /// Spins for a while, and then lets the holder have this core.
    #[cold]
    fn wait(&self) {
        for _ in 0..64 {
            if !self.is_locked() {
                return;
            }
            core::hint::spin_loop();
        }
        std::thread::yield_now();
    }
}

fn can_run_barriers() -> bool {
    THREAD.with(|thread| {
        let able = thread.barriers.get().unwrap_or_else(os::register);
        thread.barriers.set(Some(able));
        able
    })
}

/// Whether any thread can be favoured on this system.
pub(super) const AVAILABLE: bool = cfg!(all(target_os = "linux", not(miri)));

#[cfg(all(target_os = "linux", not(miri)))]
mod os {
    fn membarrier(command: libc::c_int) -> bool {
        // SAFETY: the call takes numbers only, and touches none of the process's memory.
        unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) == 0 }
    }

    pub(super) fn register() -> bool {
        membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED)
    }

    pub(super) fn run_barrier() {
        let run = || membarrier(libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED);
        // Only a sandbox that was entered after the favour was given makes both fail. There is no
        // way to go on safely then.
        if !(run() || register() && run()) {
            std::process::abort();
        }
    }
}

#[cfg(not(all(target_os = "linux", not(miri))))]
mod os {
    pub(super) fn register() -> bool {
        false
    }

    pub(super) fn run_barrier() {}
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Adds to `counter` in two steps, as a cache's regular user does; true if it had a seat.
    fn add_locally(lock: &BiasedLock, counter: &AtomicUsize) -> bool {
        let seat = lock.try_enter();
        if seat.is_none() {
            lock.lock();
        }
        counter.store(counter.load(Relaxed) + 1, Relaxed);
        if let Some(seat) = seat {
            lock.leave(seat);
        } else {
            lock.count_use();
            // SAFETY: it was taken above.
            unsafe { lock.unlock() };
        }
        seat.is_some()
    }

    #[test]
    fn no_update_is_lost_while_the_favour_comes_and_goes() {
        let (lock, counter) = (BiasedLock::INIT, AtomicUsize::new(0));
        let (rounds, visits) = (3_000_000, 3000);
        let seated = std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..visits {
                    lock.lock();
                    let seen = counter.load(Relaxed);
                    (0..300).for_each(|_| core::hint::spin_loop());
                    counter.store(seen + 1, Relaxed);
                    // SAFETY: it was taken above.
                    unsafe { lock.unlock() };
                    (0..1000).for_each(|_| core::hint::spin_loop());
                }
            });
            (0..rounds).filter(|_| add_locally(&lock, &counter)).count()
        });
        assert_eq!(counter.load(Relaxed), rounds + visits);
        assert_eq!(seated > 0, can_run_barriers());
    }

    #[test]
    fn a_seated_thread_keeps_everyone_out_itself_included() {
        let (lock, counter) = (BiasedLock::INIT, AtomicUsize::new(0));
        if !(0..2 * STREAK).any(|_| add_locally(&lock, &counter)) {
            return assert!(!can_run_barriers());
        }
        let seat = lock.try_enter().unwrap();
        assert_eq!(lock.try_enter(), None);
        assert!(!std::thread::scope(|scope| scope
            .spawn(|| lock.try_lock())
            .join()
            .unwrap()));
        assert!(!lock.try_lock());
        lock.leave(seat);
        assert_eq!(lock.try_enter(), None);
        assert!(lock.try_lock());
    }
}
