//! How often 64 CPUs take locks. One thread plays them all, a CPU drawn at random for each
//! operation, so that nearly every block is freed on another CPU than it came from.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;
use pagemate::platform::{Platform, RawMutex, SpinLock};
use pagemate::{CpuId, Memory, MigrateType};

use super::Probed;
use crate::frames::allocators::{Frames, Trial, with_map};
use crate::frames::workloads::{Inputs, Work};
use crate::harness::{Contender, Options, compete};

const CPUS: usize = 64;

pub(super) fn run(options: &Options, inputs: &Inputs) -> io::Result<()> {
    let table = |prefix, title, count: fn(&Counting) -> &AtomicUsize| {
        let contender = Contender::new("pagemate", |&Probed { work, .. }| {
            Some(per_thousand(work, inputs, count))
        });
        let workloads = Probed::all(prefix, "locks_per_1000_ops");
        compete(options, title, &workloads, &[contender])
    };
    let title = "locks taken in 1000 operations on 64 CPUs";
    table("locks", title, |platform| &platform.taken)?;
    let title = "those of them that another CPU held last";
    table("moved", title, |platform| &platform.moved).map(drop)
}

fn per_thousand(work: Work, inputs: &Inputs, count: fn(&Counting) -> &AtomicUsize) -> f64 {
    with_map(work.frames(), |map| {
        let builder = Memory::builder(map, Counting::default()).cpus(CPUS);
        let mut bytes = Vec::with_capacity(builder.metadata_bytes().expect("a sound machine"));
        let memory = builder.build(bytes.spare_capacity_mut());
        let hopping = Hopping {
            memory: memory.expect("enough metadata"),
            rng: Mutex::new(Rng::with_seed(6)),
            operations: AtomicUsize::new(0),
        };
        (work, inputs).run(&hopping);
        let locks = count(hopping.memory.platform()).load(Relaxed);
        1000.0 * locks as f64 / hopping.operations.load(Relaxed) as f64
    })
}

/// An allocator that is called from another CPU each time.
struct Hopping<'a> {
    memory: Memory<'a, Counting>,
    rng: Mutex<Rng>,
    operations: AtomicUsize,
}

impl Hopping<'_> {
    fn hop(&self) -> &impl Frames<Local = ()> {
        let cpu = self.rng.lock().expect("no panic").usize(..CPUS);
        self.memory.platform().cpu.store(cpu, Relaxed);
        self.operations.fetch_add(1, Relaxed);
        &self.memory
    }
}

impl Frames for Hopping<'_> {
    type Local = ();

    #[inline(never)]
    fn alloc(&self, local: &mut (), order: u32, migrate_type: MigrateType) -> usize {
        self.hop().alloc(local, order, migrate_type)
    }

    #[inline(never)]
    fn free(&self, local: &mut (), first: usize, order: u32) {
        self.hop().free(local, first, order);
    }
}

/// A platform that counts the locks it takes.
#[derive(Default)]
struct Counting {
    cpu: AtomicUsize,
    taken: AtomicUsize,
    moved: AtomicUsize,
}

impl Counting {
    fn count(&self, lock: &Lock) {
        let cpu = self.cpu.load(Relaxed);
        let moved = lock.last_holder.swap(cpu, Relaxed) != cpu;
        self.taken.fetch_add(1, Relaxed);
        self.moved.fetch_add(moved.into(), Relaxed);
    }
}

// SAFETY: the locking methods take the lock as the provided ones do.
#[allow(unsafe_code)]
unsafe impl Platform for Counting {
    type Lock = Lock;
    type Saved = ();

    fn cpu(&self) -> CpuId {
        CpuId::new(self.cpu.load(Relaxed))
    }

    unsafe fn disable_interrupts(&self) {}

    unsafe fn restore_interrupts(&self, (): ()) {}

    fn lock(&self, lock: &Lock) {
        self.count(lock);
        lock.lock();
    }

    fn try_lock(&self, lock: &Lock) -> bool {
        self.count(lock);
        lock.try_lock()
    }
}

struct Lock {
    spin: SpinLock,
    last_holder: AtomicUsize,
}

// SAFETY: it is the spin lock.
#[allow(unsafe_code)]
unsafe impl RawMutex for Lock {
    const INIT: Self = Self {
        spin: SpinLock::INIT,
        last_holder: AtomicUsize::new(0),
    };
    type GuardMarker = lock_api::GuardSend;

    fn lock(&self) {
        self.spin.lock();
    }

    fn try_lock(&self) -> bool {
        self.spin.try_lock()
    }

    unsafe fn unlock(&self) {
        // SAFETY: the caller holds the lock.
        unsafe { self.spin.unlock() }
    }
}
