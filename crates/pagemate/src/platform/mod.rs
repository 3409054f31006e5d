//! What the host supplies: which CPU this is, how to keep interrupts off, a lock, and sleep.
//!
//! | Platform | For |
//! |---|---|
//! | `X86_64`, `Aarch64`, `RiscvSupervisor`, `RiscvMachine` | kernels on that processor, with [`OneCpu`] or many |
//! | [`Exclusive`] | kernels that can interrupt their other CPUs: the fastest. Implement [`Cpu`] and [`OwnCpu`] |
//! | [`Spinning`] | other kernels with several cores: implement [`Cpu`] |
//! | [`SingleCore`] | microcontrollers, through `critical-section`; needs no atomic swap |
//! | `Threads` | programs and tests under `std` |
//!
//! A host with a lock of its own implements [`Platform`].

#![allow(unsafe_code)]

#[macro_use]
mod common;

mod exclusive;
#[cfg(any(
    target_arch = "x86_64",
    target_arch = "aarch64",
    target_arch = "riscv32",
    target_arch = "riscv64"
))]
mod masking;
mod single_core;
mod spinning;
#[cfg(feature = "std")]
mod threads;

pub use exclusive::{Exclusive, OwnCpu};
pub use lock_api::RawMutex;
#[cfg(target_arch = "aarch64")]
pub use masking::{Aarch64, Mpidr};
#[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
pub use masking::{HartId, RiscvMachine, RiscvSupervisor, ThreadPointer};
#[cfg(target_arch = "x86_64")]
pub use masking::{TscAux, X86_64};
pub use single_core::{FlagLock, SingleCore};
pub use spinning::{Cpu, OneCpu, SimulatedCpu, SpinLock, Spinning};
#[cfg(feature = "std")]
pub use threads::{ThreadQueue, Threads};

use crate::units::CpuId;

/// Runs `call`, and aborts should it panic: for where safe code of the host's runs, and unwinding
/// would be unsound.
#[inline(always)]
pub(crate) extern "C" fn without_unwinding<R>(call: impl FnOnce() -> R) -> R {
    call()
}

/// The services that an allocator needs from its host.
///
/// The allocator disables interrupts before it takes a lock, holds locks briefly, releases them
/// in reverse order, and runs none of the host's other code meanwhile.
///
/// # Safety
///
/// Between a [`lock`](Self::lock), or a [`try_lock`](Self::try_lock) that succeeded, and the
/// matching [`unlock`](Self::unlock), no other such call on the same lock may succeed, and what
/// one holder wrote must be visible to the next. The provided methods see to that.
///
/// [`owns_cpu`](Self::owns_cpu) always gives the same answer. If that is true, [`cpu`](Self::cpu)
/// and [`fence_others`](Self::fence_others) keep the promises of [`OwnCpu`].
///
/// No method unwinds, nor does one of the lock's: they are called in the middle of changes.
pub unsafe trait Platform: Sync {
    /// The lock that guards a zone or a CPU's cache. It is never dropped.
    type Lock: RawMutex + Send + Sync;
    /// What [`restore_interrupts`](Self::restore_interrupts) needs to know.
    type Saved: Copy;

    /// The running CPU. A wrong answer costs speed, never safety, unless CPUs own their caches.
    fn cpu(&self) -> CpuId;

    /// Keeps interrupts and preemption off on this CPU. Calls nest.
    ///
    /// # Safety
    ///
    /// The caller passes the result to [`restore_interrupts`](Self::restore_interrupts).
    unsafe fn disable_interrupts(&self) -> Self::Saved;

    /// Brings back the state from before [`disable_interrupts`](Self::disable_interrupts).
    ///
    /// # Safety
    ///
    /// `saved` comes from the latest call in this context that has not been undone yet.
    unsafe fn restore_interrupts(&self, saved: Self::Saved);

    /// A new lock, not held.
    #[inline]
    fn new_lock(&self) -> Self::Lock {
        Self::Lock::INIT
    }

    /// Waits for `lock` and takes it.
    #[inline]
    fn lock(&self, lock: &Self::Lock) {
        lock.lock();
    }

    /// Takes `lock` if that needs no wait.
    #[inline]
    fn try_lock(&self, lock: &Self::Lock) -> bool {
        lock.try_lock()
    }

    /// Releases `lock`.
    ///
    /// # Safety
    ///
    /// This context holds `lock`.
    #[inline]
    unsafe fn unlock(&self, lock: &Self::Lock) {
        // SAFETY: the caller holds the lock.
        unsafe { lock.unlock() }
    }

    /// Called when this CPU's cache was found locked. A host that has threads in place of CPUs
    /// can answer [`cpu`](Self::cpu) differently from now on.
    #[inline]
    fn cache_was_busy(&self) {}

    /// A number that tells the running task from all others, by which an allocation from inside
    /// a hook is recognised. A host that can switch tasks during a hook should override it.
    #[inline]
    fn task(&self) -> usize {
        self.cpu().index()
    }

    /// Whether each CPU uses its caches without a lock, as on [`Exclusive`].
    #[inline(always)]
    fn owns_cpu(&self) -> bool {
        false
    }

    /// As [`OwnCpu::fence_others`]. It is called only if CPUs own their caches.
    fn fence_others(&self) -> bool {
        false
    }
}

/// A platform on which a caller can wait for a page lock.
pub trait Sleep: Platform {
    /// A place where tasks wait. It is never dropped.
    type Queue: Default + Send + Sync;

    /// Sleeps on `queue` unless `ready` returns true, and may return early. A
    /// [`wake_all`](Self::wake_all) that comes after the call of `ready` must not be missed.
    fn sleep(&self, queue: &Self::Queue, ready: &dyn Fn() -> bool);

    /// Wakes every task that sleeps on `queue`.
    fn wake_all(&self, queue: &Self::Queue);
}
