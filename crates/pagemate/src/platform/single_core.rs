//! One core, with exclusion from the `critical-section` crate.

use core::sync::atomic::{AtomicBool, Ordering};

use super::{Platform, RawMutex, Sleep};
use crate::units::CpuId;

/// The platform of a single core. The program supplies a `critical-section` implementation, as
/// `cortex-m` and `riscv` do. It needs no atomic swap.
///
/// ```
/// use pagemate::platform::{Platform, SingleCore};
///
/// assert_eq!(SingleCore.cpu().index(), 0);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct SingleCore;

// SAFETY: the provided locking methods are kept.
unsafe impl Platform for SingleCore {
    type Lock = FlagLock;
    type Saved = critical_section::RestoreState;

    #[inline]
    fn cpu(&self) -> CpuId {
        CpuId::new(0)
    }

    #[inline]
    unsafe fn disable_interrupts(&self) -> Self::Saved {
        // SAFETY: the caller pairs this with `restore_interrupts`, properly nested.
        unsafe { critical_section::acquire() }
    }

    #[inline]
    unsafe fn restore_interrupts(&self, saved: Self::Saved) {
        // SAFETY: `saved` is that of the innermost open critical section.
        unsafe { critical_section::release(saved) }
    }
}

impl Sleep for SingleCore {
    sleep_by_spinning!();
}

/// The lock of [`SingleCore`]: a flag that is tested and set inside a critical section.
#[derive(Debug)]
pub struct FlagLock(AtomicBool);

// SAFETY: the critical section makes the test and the set one step, so there is one holder; the
// acquiring load pairs with the releasing store.
unsafe impl RawMutex for FlagLock {
    const INIT: Self = Self(AtomicBool::new(false));
    type GuardMarker = lock_api::GuardSend;

    #[inline]
    fn lock(&self) {
        while !self.try_lock() {
            core::hint::spin_loop();
        }
    }

    #[inline]
    fn try_lock(&self) -> bool {
        critical_section::with(|_| {
            let open = !self.0.load(Ordering::Acquire);
            if open {
                self.0.store(true, Ordering::Relaxed);
            }
            open
        })
    }

    #[inline]
    unsafe fn unlock(&self) {
        self.0.store(false, Ordering::Release);
    }
}
