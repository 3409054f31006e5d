//! Every atomic type that the library uses.
//!
//! They are `core`'s as a rule, `portable-atomic`'s where the CPU has no compare-and-swap, and
//! loom's when the concurrent code is model-checked.

pub(crate) use core::sync::atomic::Ordering;

#[cfg(loom)]
pub(crate) use loom::sync::atomic::{AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicUsize};
#[cfg(not(loom))]
pub(crate) use native::{AtomicPtr, AtomicU8, AtomicU16, AtomicU32, AtomicUsize};

/// The atomics for `const` constructors, which loom cannot stand in for.
pub(crate) mod native {
    #[cfg(target_has_atomic = "ptr")]
    pub(crate) use core::sync::atomic::*;
    #[cfg(not(target_has_atomic = "ptr"))]
    pub(crate) use portable_atomic::*;
}

/// A moment's rest in a loop that waits for another CPU.
#[inline]
pub(crate) fn pause() {
    #[cfg(loom)]
    loom::thread::yield_now();
    core::hint::spin_loop();
}

/// Orders a store before a load, for a CPU that others fence when they need that. Loom knows no
/// such thing, and gets a real fence on both sides.
#[inline(always)]
pub(crate) fn owner_fence() {
    #[cfg(loom)]
    visitor_fence();
    core::sync::atomic::compiler_fence(Ordering::SeqCst);
}

/// A full barrier on this CPU.
#[inline]
pub(crate) fn visitor_fence() {
    #[cfg(loom)]
    loom::sync::atomic::fence(Ordering::SeqCst);
    core::sync::atomic::fence(Ordering::SeqCst);
}

macro_rules! guarded {
    ($name:ident, $value:ty, $atomic:ident) => {
        /// A number that is shared, but read and written only under some lock.
        ///
        /// It compiles to plain loads and stores and needs no `unsafe`. Under loom an access
        /// without the lock is reported as a race.
        pub(crate) struct $name(
            #[cfg(not(loom))] native::$atomic,
            #[cfg(loom)] std::sync::Mutex<loom::cell::Cell<$value>>,
        );

        #[cfg(not(loom))]
        impl $name {
            #[inline]
            pub(crate) fn new(value: $value) -> Self {
                Self(native::$atomic::new(value))
            }

            #[inline]
            pub(crate) fn get(&self) -> $value {
                self.0.load(Ordering::Relaxed)
            }

            #[inline]
            pub(crate) fn set(&self, value: $value) {
                self.0.store(value, Ordering::Relaxed);
            }
        }

        #[cfg(loom)]
        #[allow(clippy::unwrap_used)]
        impl $name {
            pub(crate) fn new(value: $value) -> Self {
                Self(std::sync::Mutex::new(loom::cell::Cell::new(value)))
            }

            pub(crate) fn get(&self) -> $value {
                self.0.lock().unwrap().get()
            }

            pub(crate) fn set(&self, value: $value) {
                self.0.lock().unwrap().set(value);
            }
        }
    };
}

guarded!(GuardedU8, u8, AtomicU8);
guarded!(GuardedU16, u16, AtomicU16);
guarded!(GuardedUsize, usize, AtomicUsize);

/// A guarded `u64`, in as many words as it takes.
pub(crate) struct GuardedU64([GuardedUsize; 8 / size_of::<usize>()]);

impl GuardedU64 {
    #[inline]
    pub(crate) fn zero() -> Self {
        Self(core::array::from_fn(|_| GuardedUsize::new(0)))
    }

    #[inline]
    pub(crate) fn get(&self) -> u64 {
        let words = self.0.iter().rev();
        words.fold(0, |high, word| {
            high.unbounded_shl(usize::BITS) | word.get() as u64
        })
    }

    #[inline]
    pub(crate) fn set(&self, mut value: u64) {
        for word in &self.0 {
            word.set(value as usize);
            value = value.unbounded_shr(usize::BITS);
        }
    }
}
