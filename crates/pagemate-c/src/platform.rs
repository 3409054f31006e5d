//! The host's CPUs, interrupts and locks, as callbacks.

use core::cell::UnsafeCell;
use core::ffi::{c_int, c_void};

use pagemate::CpuId;
use pagemate::platform::{RawMutex, SpinLock};

use crate::error::{Code, Result};
use crate::foreign::Growing;

/// What the host supplies. Any callback may be NULL, but the two for interrupts come together, and
/// so do the three for locks. They run on any CPU, and must not call the allocator.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Platform {
    /// sizeof(pagemate_platform).
    pub struct_size: usize,
    /// The first argument of every callback.
    pub context: *mut c_void,
    /// The running CPU, from 0. Without fence_others, a wrong answer costs speed, never safety.
    /// Default: 0.
    pub cpu: Option<unsafe extern "C" fn(context: *mut c_void) -> usize>,
    /// A number that tells the running task from all others. Set it if tasks can switch while a
    /// hook runs. Default: the thread in a hosted build, and the CPU in a freestanding one.
    pub task: Option<unsafe extern "C" fn(context: *mut c_void) -> usize>,
    /// Turns interrupts and preemption off, and returns the old state. Calls nest. Needed if
    /// handlers allocate or tasks are preempted.
    pub disable_interrupts: Option<unsafe extern "C" fn(context: *mut c_void) -> usize>,
    /// Brings back the state that disable_interrupts returned.
    pub restore_interrupts: Option<unsafe extern "C" fn(context: *mut c_void, saved: usize)>,
    /// Takes a lock, with interrupts off. Each lock is a word of yours that starts as 0. Several
    /// are held at once, and released in reverse order. Default: a spin lock.
    pub lock: Option<unsafe extern "C" fn(context: *mut c_void, word: *mut usize)>,
    /// Takes a lock if that needs no wait, and then returns nonzero.
    pub try_lock: Option<unsafe extern "C" fn(context: *mut c_void, word: *mut usize) -> c_int>,
    /// Releases a lock.
    pub unlock: Option<unsafe extern "C" fn(context: *mut c_void, word: *mut usize)>,
    /// With this, each CPU uses its caches without a lock. It needs `cpu`, which must then give no
    /// two CPUs or tasks the same answer while interrupts are off. It returns nonzero once every
    /// other CPU has passed a full memory barrier; or 0 at once where it cannot wait for them, and
    /// their caches are then not drained. No lock is held meanwhile.
    pub fence_others: Option<unsafe extern "C" fn(context: *mut c_void) -> c_int>,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds pointers that may be null.
unsafe impl Growing for Platform {
    const FIRST_SIZE: usize = core::mem::offset_of!(Self, fence_others);
}
// SAFETY: only the callbacks look behind the context, and they run on any CPU.
unsafe impl Sync for Platform {}
// SAFETY: as for `Sync`.
unsafe impl Send for Platform {}

impl Platform {
    /// Refuses half a set of callbacks.
    pub(crate) fn validate(&self) -> Result {
        let interrupts = self.disable_interrupts.is_some() == self.restore_interrupts.is_some();
        let locks = [self.try_lock.is_some(), self.unlock.is_some()] == [self.lock.is_some(); 2];
        let owners = self.fence_others.is_none() || self.cpu.is_some();
        (interrupts && locks && owners)
            .then_some(())
            .ok_or(Code::BAD_SETTING)
    }
}

/// A [`Platform`] that has been validated.
#[derive(Clone, Copy)]
pub(crate) struct Callbacks(pub(crate) Platform);

/// The host's word, and the lock that serves if the host has no lock callbacks.
pub(crate) struct Lock {
    word: UnsafeCell<usize>,
    spin: SpinLock,
}

// SAFETY: only the host's lock callbacks touch the word.
unsafe impl Sync for Lock {}

// SAFETY: every call goes to the spin lock.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self {
        word: UnsafeCell::new(0),
        spin: SpinLock::INIT,
    };
    type GuardMarker = <SpinLock as RawMutex>::GuardMarker;

    #[inline]
    fn lock(&self) {
        self.spin.lock();
    }

    #[inline]
    fn try_lock(&self) -> bool {
        self.spin.try_lock()
    }

    #[inline]
    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.spin.unlock() }
    }
}

// SAFETY: either all three lock callbacks are there, and the host vouches for them, or none is.
// With `fence_others` it vouches for that and for `cpu` too.
unsafe impl pagemate::platform::Platform for Callbacks {
    type Lock = Lock;
    type Saved = usize;

    #[inline]
    fn cpu(&self) -> CpuId {
        // SAFETY: here and below, a callback gets the arguments that its description promises.
        CpuId::new(self.0.cpu.map_or(0, |cpu| unsafe { cpu(self.0.context) }))
    }

    #[inline]
    fn owns_cpu(&self) -> bool {
        self.0.fence_others.is_some()
    }

    fn fence_others(&self) -> bool {
        // SAFETY: as in `cpu`.
        (self.0.fence_others).is_some_and(|fence| unsafe { fence(self.0.context) } != 0)
    }

    fn task(&self) -> usize {
        match self.0.task {
            // SAFETY: as in `cpu`.
            Some(task) => unsafe { task(self.0.context) },
            #[cfg(not(target_os = "none"))]
            None => pagemate::platform::Threads.task(),
            #[cfg(target_os = "none")]
            None => self.cpu().index(),
        }
    }

    #[inline]
    unsafe fn disable_interrupts(&self) -> usize {
        let disable = self.0.disable_interrupts;
        // SAFETY: as in `cpu`.
        disable.map_or(0, |disable| unsafe { disable(self.0.context) })
    }

    #[inline]
    unsafe fn restore_interrupts(&self, saved: usize) {
        if let Some(restore) = self.0.restore_interrupts {
            // SAFETY: as in `cpu`.
            unsafe { restore(self.0.context, saved) }
        }
    }

    #[inline]
    fn lock(&self, lock: &Lock) {
        match self.0.lock {
            // SAFETY: as in `cpu`.
            Some(take) => unsafe { take(self.0.context, lock.word.get()) },
            None => lock.lock(),
        }
    }

    #[inline]
    fn try_lock(&self, lock: &Lock) -> bool {
        match self.0.try_lock {
            // SAFETY: as in `cpu`.
            Some(attempt) => unsafe { attempt(self.0.context, lock.word.get()) != 0 },
            None => lock.try_lock(),
        }
    }

    #[inline]
    unsafe fn unlock(&self, lock: &Lock) {
        // SAFETY: the caller holds the lock, taken in the same one of the two ways.
        unsafe {
            match self.0.unlock {
                Some(release) => release(self.0.context, lock.word.get()),
                None => lock.unlock(),
            }
        }
    }
}
