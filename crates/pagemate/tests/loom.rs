//! The concurrent code under every schedule with a few preemptions, by `.ci/steps/loom`.
//!
//! The library's atomics and guarded values are loom's here, so an access that no lock orders fails
//! as a race, and a lost wake-up as a deadlock.

#![cfg(loom)]
#![allow(unsafe_code)]

use std::cell::{Cell, UnsafeCell};
use std::mem::MaybeUninit;

use loom::sync::{Condvar, Mutex, MutexGuard};
use pagemate::page::{Descriptor, Pages};
use pagemate::platform::{Platform, RawMutex, Sleep};
use pagemate::reclaim::{Content, Pager, Reclaimer};
use pagemate::{
    CpuId, Error, FrameRange, Memory, MemoryMap, MigrateType, PageSize, Region, Request,
};

const FRAMES: usize = 8;
const MOVABLE: Request = Request::FRAME.migrate_type(MigrateType::Movable);
const ALL: Request = Request::frames(FRAMES);

loom::thread_local!(static CPU: Cell<usize> = Cell::new(0));

/// A loom mutex, which cannot be made in a constant, and its holder's guard.
struct Lock(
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

struct Model;

// SAFETY: the provided locking methods are kept.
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

type Machine = &'static Memory<'static, Model>;

fn lend(bytes: Result<usize, Error>) -> &'static mut [MaybeUninit<u8>] {
    Box::leak(Box::new_uninit_slice(bytes.unwrap()))
}

fn spawn<T: Send + 'static>(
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

/// Runs `test` on CPU 0 of a new machine for each schedule. It must free all that it takes.
fn model(preemptions: usize, test: fn(Machine)) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(preemptions), 100_000);
    model.check(move || {
        let run = move || {
            let regions = [Region::usable(0..FRAMES as u64 * 4096)];
            let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
            let builder = Memory::builder(map, Model).cpus(2).cache_batch(2);
            let metadata = lend(builder.metadata_bytes());
            let memory = Box::leak(Box::new(builder.build(metadata).unwrap()));
            test(memory);
            assert_eq!(memory.check(), Ok(()));
            assert_eq!(memory.free_frames(), memory.managed_frames());
        };
        spawn(0, run).join().unwrap();
    });
}

#[test]
fn a_cache_against_a_drain() {
    model(3, |memory| {
        let other = spawn(1, move || {
            let first = memory.alloc(MOVABLE)?;
            assert_eq!(memory.free(first), Ok(1));
            memory.alloc(MOVABLE)
        });
        let (all, page) = (memory.alloc(ALL), other.join().unwrap());
        assert_ne!(all.is_ok(), page.is_ok());
        memory.free(all.or(page).unwrap()).unwrap();
    });
}

#[test]
fn two_cpus_free_one_block() {
    model(3, |memory| {
        let page = memory.alloc(MOVABLE).unwrap();
        let other = spawn(1, move || memory.free(page));
        let results = [memory.free(page), other.join().unwrap()];
        assert!(results.contains(&Ok(1)) && results.contains(&Err(Error::DoubleFree(page))));
    });
}

#[test]
fn one_cpu_frees_a_block_and_another_a_part_of_it() {
    model(3, |memory| {
        let first = memory.alloc(Request::frames(2)).unwrap();
        let front = FrameRange::new(first, 1);
        let other = spawn(1, move || memory.free_range(front));
        let (whole, part) = (memory.free(first), other.join().unwrap());
        assert_ne!(whole.is_ok(), part.is_ok());
        if part.is_ok() {
            assert_eq!(memory.free(front.end()), Ok(1));
        }
    });
}

#[test]
fn offlining_against_allocation() {
    model(3, |memory| {
        let (range, old) = (FrameRange::from(0..4), memory.alloc(MOVABLE).unwrap());
        assert!(range.contains(old));
        let other = spawn(1, move || {
            memory.free(old).unwrap();
            memory.alloc(MOVABLE).unwrap()
        });
        let (result, new) = (memory.offline(range, &|_, _| false), other.join().unwrap());
        match result {
            Ok(moved) => assert!(moved == 0 && !range.contains(new)),
            Err(error) => assert!([old, new].map(Error::Immovable).contains(&error), "{error}"),
        }
        assert_eq!(
            memory.managed_frames(),
            FRAMES - 4 * usize::from(result.is_ok())
        );
        memory.free(new).unwrap();
    });
}

/// Has `THREADS` threads add one to a page's tag under its lock.
fn count_under_the_lock<const THREADS: usize>(memory: Machine) {
    let pages = Pages::new(memory, lend(Pages::metadata_bytes(memory))).unwrap();
    let page = pages.alloc(MOVABLE).unwrap();
    let frame = page.frame();
    let count = move || {
        let page = pages.get(frame).unwrap();
        let _lock = page.lock();
        page.set_tag(page.tag() + 1);
    };
    let others: Vec<_> = (1..THREADS).map(|cpu| spawn(cpu, count)).collect();
    count();
    for other in others {
        other.join().unwrap();
    }
    assert_eq!((page.tag(), page.references()), (THREADS, 1));
}

#[test]
fn no_waiter_for_a_page_lock_is_left_asleep() {
    model(3, count_under_the_lock::<2>);
    model(1, count_under_the_lock::<3>);
}

struct Willing;

impl Pager for Willing {
    fn evict(&self, page: &Descriptor) -> bool {
        page.set_tag(1);
        true
    }
}

#[test]
fn a_reference_against_eviction() {
    model(3, |memory| {
        let lists = lend(Reclaimer::metadata_bytes(memory));
        let reclaimer = Reclaimer::install(memory, &Willing, lists).unwrap();
        let (pages, page) = (reclaimer.pages(), reclaimer.pages().alloc(ALL).unwrap());
        let frame = page.frame();
        reclaimer.add(&page, Content::File).unwrap();
        drop(page);
        let other = spawn(1, move || {
            pages.wait(frame);
            pages.get(frame).ok()
        });
        let (taken, page) = (memory.alloc(ALL), other.join().unwrap());
        assert_ne!(taken.is_ok(), page.is_some());
        match page {
            Some(page) => assert!(page.tag() == 0 && reclaimer.remove(&page)),
            None => assert_eq!(memory.free(frame), Ok(FRAMES)),
        }
    });
}
