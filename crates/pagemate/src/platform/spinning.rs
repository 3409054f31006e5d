//! Several cores, with spin locks.

use core::sync::atomic::Ordering;

use super::{Platform, RawMutex, Sleep, without_unwinding};
use crate::atomic::native::{AtomicBool, AtomicUsize};
use crate::units::CpuId;

/// What [`Spinning`] needs to know of the hardware.
///
/// A kernel that allocates in interrupt handlers, or preempts its tasks, must override the two
/// interrupt methods, or a handler may wait for a lock that its own CPU holds.
///
/// If a method panics, the program aborts.
pub trait Cpu: Sync {
    /// The running CPU.
    fn current(&self) -> CpuId;

    /// Turns interrupts off and returns what [`restore_interrupts`](Self::restore_interrupts)
    /// needs, such as the old status register.
    #[inline]
    fn disable_interrupts(&self) -> usize {
        0
    }

    /// Brings back the state from before [`disable_interrupts`](Self::disable_interrupts).
    #[inline]
    fn restore_interrupts(&self, saved: usize) {
        let _ = saved;
    }

    /// The running task, as [`Platform::task`] asks. A kernel whose hooks sleep, or are preempted,
    /// overrides it.
    #[inline]
    fn task(&self) -> usize {
        self.current().index()
    }
}

/// The platform of a kernel with several cores: spin locks, taken with interrupts off.
///
/// ```
/// use pagemate::CpuId;
/// use pagemate::platform::{Platform, SimulatedCpu, Spinning};
///
/// let platform = Spinning(SimulatedCpu::new());
/// platform.0.switch_to(CpuId::new(3));
/// assert_eq!(platform.cpu(), CpuId::new(3));
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Spinning<C>(pub C);

// SAFETY: the provided locking methods are kept, and the safe `Cpu` cannot unwind.
unsafe impl<C: Cpu> Platform for Spinning<C> {
    ask_the_cpu!();
}

impl<C: Cpu> Sleep for Spinning<C> {
    sleep_by_spinning!();
}

/// The [`Cpu`] that is always number 0. Further CPUs may use it too, and then share one cache.
#[derive(Clone, Copy, Debug, Default)]
pub struct OneCpu;

impl Cpu for OneCpu {
    #[inline]
    fn current(&self) -> CpuId {
        CpuId::new(0)
    }
}

/// A [`Cpu`] without interrupts that is whichever one the caller last said: for simulations,
/// tests and early boot.
#[derive(Debug, Default)]
pub struct SimulatedCpu(AtomicUsize);

impl SimulatedCpu {
    /// Starts as CPU 0.
    pub const fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// Makes the following calls come from `cpu`.
    #[inline]
    pub fn switch_to(&self, cpu: CpuId) {
        self.0.store(cpu.index(), Ordering::Relaxed);
    }
}

impl Cpu for SimulatedCpu {
    #[inline]
    fn current(&self) -> CpuId {
        CpuId::new(self.0.load(Ordering::Relaxed))
    }
}

/// A test-and-set spin lock of one byte.
#[derive(Debug)]
pub struct SpinLock(AtomicBool);

// SAFETY: only one swap can find the flag clear; it acquires what the last `unlock` released.
unsafe impl RawMutex for SpinLock {
    const INIT: Self = Self(AtomicBool::new(false));
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.try_lock() {
            while self.is_locked() {
                core::hint::spin_loop();
            }
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        !self.0.swap(true, Ordering::Acquire)
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }

    #[inline]
    fn is_locked(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}
