//! A platform whose locks and CPUs loom can see.

use std::cell::{Cell, UnsafeCell};

use loom::sync::{Condvar, Mutex, MutexGuard};
use pagemate::CpuId;
use pagemate::platform::{Platform, RawMutex, Sleep};

// Loom runs all threads of a model on one real thread.
std::thread_local!(static OWNERS: Cell<bool> = const { Cell::new(false) });
loom::thread_local!(static CPU: Cell<usize> = Cell::new(0));

/// A loom mutex, which cannot be made in a constant, and its holder's guard.
pub(crate) struct Lock(
    UnsafeCell<Option<MutexGuard<'static, ()>>>,
    Option<Mutex<()>>,
);

// SAFETY: only the holder of the mutex touches the guard, and loom runs on one real thread.
unsafe impl Send for Lock {}
// SAFETY: as above.
unsafe impl Sync for Lock {}

impl Lock {
    fn hold(
        &self,
        take: impl FnOnce(&'static Mutex<()>) -> Option<MutexGuard<'static, ()>>,
    ) -> bool {
        // SAFETY: a lock does not move while it is held, and only its holder writes the guard.
        unsafe {
            let guard = take(&*std::ptr::from_ref(self.1.as_ref().unwrap()));
            guard.map(|guard| *self.0.get() = Some(guard)).is_some()
        }
    }
}

// SAFETY: the mutex has one holder.
unsafe impl RawMutex for Lock {
    const INIT: Self = Self(UnsafeCell::new(None), None);
    type GuardMarker = lock_api::GuardSend;

    fn lock(&self) {
        self.hold(|mutex| mutex.lock().ok());
    }

    fn try_lock(&self) -> bool {
        self.hold(|mutex| mutex.try_lock().ok())
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        drop(unsafe { (*self.0.get()).take() });
    }
}

pub(crate) struct Model;

// SAFETY: the provided locking methods are kept. Models with owners give each thread its own CPU.
unsafe impl Platform for Model {
    type Lock = Lock;
    type Saved = ();

    fn cpu(&self) -> CpuId {
        CpuId::new(CPU.with(Cell::get))
    }

    unsafe fn disable_interrupts(&self) {}

    unsafe fn restore_interrupts(&self, (): ()) {}

    fn new_lock(&self) -> Lock {
        Lock(UnsafeCell::new(None), Some(Mutex::new(())))
    }

    fn owns_cpu(&self) -> bool {
        OWNERS.get()
    }

    /// Under loom the owners' side has a real fence, which stands for the one that this would cause.
    fn fence_others(&self) -> bool {
        true
    }
}

impl Sleep for Model {
    type Queue = (Mutex<()>, Condvar);

    fn sleep(&self, (gate, woken): &Self::Queue, ready: &dyn Fn() -> bool) {
        let gate = gate.lock().unwrap();
        if !ready() {
            drop(woken.wait(gate));
        }
    }

    fn wake_all(&self, (gate, woken): &Self::Queue) {
        drop(gate.lock());
        woken.notify_all();
    }
}

/// Runs `models` with locks, and again with CPUs that own their caches.
pub(crate) fn with_and_without_owners(models: impl Fn()) {
    for owners in [false, true] {
        OWNERS.set(owners);
        models();
    }
    OWNERS.set(false);
}

pub(crate) fn spawn<T: Send + 'static>(
    cpu: usize,
    work: impl FnOnce() -> T + Send + 'static,
) -> loom::thread::JoinHandle<T> {
    let thread = loom::thread::Builder::new().stack_size(1 << 16);
    let work = move || {
        CPU.with(|it| it.set(cpu));
        work()
    };
    thread.spawn(work).unwrap()
}
