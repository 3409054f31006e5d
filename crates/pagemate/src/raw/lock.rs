//! Values behind the platform's lock, taken with interrupts off.
//!
//! Guards must be dropped in the reverse order of their making, and with the platform that the
//! value was made with. Both hold by construction: guards are locals of the library, never leave
//! it, and each allocator has one platform.

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};

#[cfg(not(loom))]
use core::cell::UnsafeCell;
#[cfg(loom)]
use loom::cell::UnsafeCell;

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
        // SAFETY: the guard restores the state.
        let saved = unsafe { platform.disable_interrupts() };
        platform.lock(&self.lock);
        Guard::held(self, platform, saved)
    }

    /// As [`lock`](Self::lock) where that needs no wait and no call, for fast paths.
    #[inline(always)]
    pub(crate) fn try_lock<'g>(&'g self, platform: &'g P) -> Option<Guard<'g, P, T>> {
        // SAFETY: the guard restores the state, or else the last lines do.
        let saved = unsafe { platform.disable_interrupts() };
        if platform.try_lock(&self.lock) {
            return Some(Guard::held(self, platform, saved));
        }
        // SAFETY: `saved` is the latest state.
        unsafe { platform.restore_interrupts(saved) };
        None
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
    platform: &'g P,
    saved: P::Saved,
    stays_on_this_cpu: PhantomData<*mut T>,
}

impl<'g, P: Platform, T> Guard<'g, P, T> {
    #[inline(always)]
    fn held(locked: &'g Locked<P, T>, platform: &'g P, saved: P::Saved) -> Self {
        Self {
            locked,
            platform,
            saved,
            stays_on_this_cpu: PhantomData,
        }
    }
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
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: this guard holds the lock, and is the innermost one (see the module's note).
        unsafe {
            self.platform.unlock(&self.locked.lock);
            self.platform.restore_interrupts(self.saved);
        }
    }
}

/// Access to a whole slice of [`Locked`] values at once, for a consistent view of them.
pub(crate) struct AllLocked<'g, P: Platform, T> {
    all: &'g [Locked<P, T>],
    platform: &'g P,
    saved: P::Saved,
    stays_on_this_cpu: PhantomData<*mut T>,
}

impl<'g, P: Platform, T> AllLocked<'g, P, T> {
    /// Disables interrupts and takes every lock, first to last.
    pub(crate) fn new(all: &'g [Locked<P, T>], platform: &'g P) -> Self {
        // SAFETY: `drop` restores the state.
        let saved = unsafe { platform.disable_interrupts() };
        for locked in all {
            platform.lock(&locked.lock);
        }
        Self {
            all,
            platform,
            saved,
            stays_on_this_cpu: PhantomData,
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        // SAFETY: every lock is held for as long as `self` is borrowed.
        self.all.iter().map(|locked| unsafe { &*locked.pointer() })
    }
}

impl<P: Platform, T> Drop for AllLocked<'_, P, T> {
    fn drop(&mut self) {
        for locked in self.all.iter().rev() {
            // SAFETY: `new` took this lock.
            unsafe { self.platform.unlock(&locked.lock) }
        }
        // SAFETY: this is the innermost guard (see the module's note).
        unsafe { self.platform.restore_interrupts(self.saved) }
    }
}

/// One [`Locked`] value for each CPU.
///
/// Each has a lock, uncontended as a rule, because other CPUs drain it and because threads can
/// outnumber the slots.
pub(crate) struct PerCpu<'a, P: Platform, T> {
    /// Never empty.
    slots: &'a [Locked<P, T>],
    /// One less than the number of slots rounded up to a power of two.
    mask: usize,
}

impl<'a, P: Platform, T> PerCpu<'a, P, T> {
    /// `None` if there is no slot.
    pub(crate) fn new(slots: &'a [Locked<P, T>]) -> Option<Self> {
        let mask = slots.len().checked_next_power_of_two()? - 1;
        (!slots.is_empty()).then_some(Self { slots, mask })
    }

    #[inline]
    pub(crate) fn slots(&self) -> &'a [Locked<P, T>] {
        self.slots
    }

    /// The index of the running CPU's slot.
    #[inline(always)]
    pub(crate) fn index(&self, platform: &P) -> usize {
        let cpu = platform.cpu().index();
        if cpu < self.slots.len() {
            return cpu;
        }
        crate::compat::cold_path();
        let index = cpu & self.mask;
        index.min(index.wrapping_sub(self.slots.len()))
    }

    #[inline(always)]
    fn slot(&self, platform: &P) -> &'a Locked<P, T> {
        // SAFETY: a masked number is below twice the length, which is not zero, so either it or
        // its difference to the length is in bounds, and that one is the smaller of the two.
        unsafe { self.slots.get_unchecked(self.index(platform)) }
    }

    /// Disables interrupts and locks the running CPU's value.
    #[inline(always)]
    pub(crate) fn local<'g>(&'g self, platform: &'g P) -> Guard<'g, P, T> {
        // SAFETY: the guard restores the state.
        let saved = unsafe { platform.disable_interrupts() };
        let mut slot = self.slot(platform);
        if !platform.try_lock(&slot.lock) {
            slot = self.lock_busy(platform);
        }
        Guard::held(slot, platform, saved)
    }

    /// As [`local`](Self::local) where that needs no wait and no call, for fast paths.
    #[inline(always)]
    pub(crate) fn try_local<'g>(&'g self, platform: &'g P) -> Option<Guard<'g, P, T>> {
        // SAFETY: the guard restores the state, or else the last lines do.
        let saved = unsafe { platform.disable_interrupts() };
        let slot = self.slot(platform);
        if platform.try_lock(&slot.lock) {
            return Some(Guard::held(slot, platform, saved));
        }
        // SAFETY: `saved` is the latest state.
        unsafe { platform.restore_interrupts(saved) };
        None
    }

    #[cold]
    #[inline(never)]
    fn lock_busy(&self, platform: &P) -> &'a Locked<P, T> {
        platform.cache_was_busy();
        let slot = self.slot(platform);
        platform.lock(&slot.lock);
        slot
    }
}
