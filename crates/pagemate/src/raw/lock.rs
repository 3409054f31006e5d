//! Values behind the platform's lock, taken with interrupts off.
//!
//! A value must be locked with the platform that it was made with. That holds by construction: each
//! allocator has one platform.

use core::ops::{Deref, DerefMut};

#[cfg(not(loom))]
use core::cell::UnsafeCell;
#[cfg(loom)]
use loom::cell::UnsafeCell;

use super::interrupts::InterruptsOff;
use crate::platform::Platform;

/// A value and its lock, on cache lines of their own.
#[cfg_attr(target_pointer_width = "64", repr(C, align(64)))]
pub(crate) struct Locked<P: Platform, T> {
    lock: P::Lock,
    value: UnsafeCell<T>,
}

// SAFETY: the value is reached only under the lock, so by one context at a time.
unsafe impl<P: Platform, T: Send> Sync for Locked<P, T> {}

impl<P: Platform, T> Locked<P, T> {
    pub(crate) fn new(platform: &P, value: T) -> Self {
        Self {
            lock: platform.new_lock(),
            value: UnsafeCell::new(value),
        }
    }

    /// Disables interrupts and takes the lock.
    #[inline(always)]
    pub(crate) fn lock<'g>(&'g self, platform: &'g P) -> Guard<'g, P, T> {
        let interrupts = InterruptsOff::new(platform);
        platform.lock(&self.lock);
        Guard {
            locked: self,
            interrupts,
        }
    }

    /// As [`lock`](Self::lock) where that needs no wait and no call, for fast paths.
    #[inline(always)]
    pub(crate) fn try_lock<'g>(&'g self, platform: &'g P) -> Option<Guard<'g, P, T>> {
        let interrupts = InterruptsOff::new(platform);
        platform.try_lock(&self.lock).then(|| Guard {
            locked: self,
            interrupts,
        })
    }

    #[inline(always)]
    fn pointer(&self) -> *mut T {
        #[cfg(not(loom))]
        return self.value.get();
        #[cfg(loom)]
        return self.value.with_mut(|pointer| pointer);
    }
}

/// Access to a [`Locked`] value. Dropping it unlocks and restores interrupts.
pub(crate) struct Guard<'g, P: Platform, T> {
    locked: &'g Locked<P, T>,
    interrupts: InterruptsOff<'g, P>,
}

impl<P: Platform, T> Deref for Guard<'_, P, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: a guard exists only while its lock is held.
        unsafe { &*self.locked.pointer() }
    }
}

impl<P: Platform, T> DerefMut for Guard<'_, P, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: a guard exists only while its lock is held, and this one is borrowed mutably.
        unsafe { &mut *self.locked.pointer() }
    }
}

impl<P: Platform, T> Drop for Guard<'_, P, T> {
    fn drop(&mut self) {
        // SAFETY: this guard holds the lock.
        unsafe { self.interrupts.platform.unlock(&self.locked.lock) }
    }
}
