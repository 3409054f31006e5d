//! Keeping interrupts off for as long as a value lives.

use core::marker::PhantomData;

use crate::platform::Platform;

/// Part of every guard. Guards are locals of the library and never leave it, so they are dropped in
/// the reverse order of their making.
pub(super) struct InterruptsOff<'g, P: Platform> {
    pub(super) platform: &'g P,
    saved: P::Saved,
    stays_on_this_cpu: PhantomData<*mut ()>,
}

impl<'g, P: Platform> InterruptsOff<'g, P> {
    #[inline(always)]
    pub(super) fn new(platform: &'g P) -> Self {
        Self {
            platform,
            // SAFETY: `drop` restores the state.
            saved: unsafe { platform.disable_interrupts() },
            stays_on_this_cpu: PhantomData,
        }
    }
}

impl<P: Platform> Drop for InterruptsOff<'_, P> {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: this is the innermost guard.
        unsafe { self.platform.restore_interrupts(self.saved) }
    }
}
