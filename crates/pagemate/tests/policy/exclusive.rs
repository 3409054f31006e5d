//! CPUs that own their caches: what a drain can reach, and who takes locks.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering, fence};
use std::thread;

use pagemate::heap::{Heap, HeapSettings, RawCache};
use pagemate::platform::{Cpu, Exclusive, OwnCpu, Platform, RawMutex, SpinLock};
use pagemate::{CpuId, Error, Frame, PageSize, Request, Reserves};

use crate::rig::*;

thread_local! {
    static CAN_FENCE: Cell<bool> = const { Cell::new(true) };
    static FENCES: Cell<usize> = const { Cell::new(0) };
    static LOCKS: Cell<usize> = const { Cell::new(0) };
    /// Runs once, when the next lock has been taken.
    static UNMASKABLE: Cell<Option<&'static dyn Fn()>> = const { Cell::new(None) };
}

// SAFETY: each test plays all its CPUs on one thread, so none runs during another's call.
unsafe impl OwnCpu for Probe {
    fn fence_others(&self) -> bool {
        assert!(interrupts_are_on(), "a fence under a lock");
        FENCES.set(FENCES.get() + 1);
        CAN_FENCE.get()
    }
}

/// [`Exclusive`], with its locks counted.
#[derive(Clone)]
struct Watched(Exclusive<Probe>);

// SAFETY: every call is passed on.
unsafe impl Platform for Watched {
    type Lock = SpinLock;
    type Saved = usize;

    fn cpu(&self) -> CpuId {
        self.0.cpu()
    }

    unsafe fn disable_interrupts(&self) -> usize {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.disable_interrupts() }
    }

    unsafe fn restore_interrupts(&self, saved: usize) {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.restore_interrupts(saved) }
    }

    fn lock(&self, lock: &SpinLock) {
        assert!(self.try_lock(lock), "it would wait for ever");
        UNMASKABLE.take().inspect(|handler| handler());
    }

    fn try_lock(&self, lock: &SpinLock) -> bool {
        LOCKS.set(LOCKS.get() + 1);
        lock.try_lock()
    }

    fn owns_cpu(&self) -> bool {
        self.0.owns_cpu()
    }

    fn fence_others(&self) -> bool {
        self.0.fence_others()
    }
}

const FRAMES: usize = 1 << 14;

fn owned(cpus: usize) -> Machine<Watched> {
    switch_to(0);
    let regions = [ram(0..FRAMES as u64)];
    machine_on(Watched(Exclusive(Probe)), &regions, |it| it.cpus(cpus))
}

fn heap(cpus: usize) -> Heap<'static, pagemate::Memory<'static, Watched>> {
    switch_to(0);
    let (region, settings) = (lend(Ok(8 << 20)), HeapSettings::new().cpus(cpus));
    Heap::in_region(
        Watched(Exclusive(Probe)),
        region,
        PageSize::SIZE_4K,
        settings,
    )
    .unwrap()
}

/// The locks and the fences that `work` takes.
fn cost(work: impl FnOnce()) -> (usize, usize) {
    let (locks, fences) = (LOCKS.get(), FENCES.get());
    work();
    (LOCKS.get() - locks, FENCES.get() - fences)
}

#[test]
fn the_fast_paths_take_no_lock() {
    let (memory, heap) = (owned(2), heap(2));
    let pair = || {
        free_all(memory, take(memory, MOVABLE, 1));
        // SAFETY: the object is new.
        unsafe { heap.free(heap.alloc(64).unwrap()) }.unwrap();
    };
    assert_ne!(cost(pair), (0, 0));
    assert_eq!(cost(pair), (0, 0));
}

#[test]
fn a_cpu_that_the_allocator_was_not_told_of_has_no_cache() {
    let (memory, heap) = (owned(1), heap(1));
    switch_to(4);
    free_all(memory, take(memory, MOVABLE, 3));
    // SAFETY: the object is new.
    unsafe { heap.free(heap.alloc(64).unwrap()) }.unwrap();
    assert_eq!(memory.stats().cached, 0);
    assert!(heap.caches().all(|cache| cache.cached_objects == 0));
    assert_eq!(take_all(memory, MOVABLE).len(), FRAMES);
}

#[test]
fn other_caches_come_back_before_a_request_fails_unless_the_fence_does() {
    let memory = owned(2);
    take(memory, MOVABLE, 1);
    let cached = memory.stats().cached;
    switch_to(1);
    CAN_FENCE.set(false);
    assert_eq!(take_all(memory, MOVABLE).len(), FRAMES - 1 - cached);
    assert!(!memory.drain_cpu(CpuId::new(0)) && memory.drain_cpu(CpuId::new(1)));
    assert_eq!((memory.free_frames(), memory.check()), (cached, Ok(())));
    assert_eq!(cost(|| assert!(memory.try_alloc(MOVABLE).is_err())).1, 0);
    CAN_FENCE.set(true);
    assert_eq!(take_all(memory, MOVABLE).len(), cached);
}

#[test]
fn figures_cost_no_fence_and_a_shrink_costs_one() {
    let heap = heap(2);
    let named = RawCache::new(&heap, "named", std::alloc::Layout::new::<u64>()).unwrap();
    for cpu in 0..2 {
        switch_to(cpu);
        // SAFETY: the objects are new.
        unsafe {
            heap.free(heap.alloc(100).unwrap()).unwrap();
            named.free(named.alloc().unwrap()).unwrap();
        }
    }
    let look = || assert!(heap.stats().free_bytes > 0 && heap.source().free_frames() > 0);
    assert_eq!(cost(look).1, 0);
    CAN_FENCE.set(false);
    heap.shrink();
    assert!(named.info().cached_objects > 0 && named.info().live_objects == 0);
    assert_eq!(heap.check(), Ok(()));
    CAN_FENCE.set(true);
    heap.shrink_cpu(CpuId::new(1));
    assert!(named.info().cached_objects > 0);
    assert_eq!(cost(|| _ = heap.shrink()).1, 1);
    assert_eq!(
        named
            .destroy()
            .ok()
            .map(|()| heap.shrink())
            .map(|_| heap.held_pages()),
        Some(0)
    );
}

/// `Probe` checks that no lock is held at a fence.
#[test]
fn no_call_fences_under_a_lock() {
    let memory = owned(2);
    let mover = |_, _| true;
    let held = take(memory, MOVABLE, 600);
    free_all(memory, held.iter().copied().step_by(2));
    let (_, fences) = cost(|| {
        memory.set_reserves(Reserves::LINUX);
        assert!(memory.compact(&mover) > 0);
        memory.offline(frames(8192..FRAMES), &mover).unwrap();
        memory.background_step(node(0));
        assert!(memory.alloc(Request::contiguous(8192)).is_err());
        assert_eq!(memory.check(), Ok(()));
    });
    assert!(fences >= 5);
}

#[test]
fn an_unmaskable_handler_keeps_out_of_the_cache_that_it_has_interrupted() {
    let memory = owned(2);
    let (spare, outcome) = (take(memory, Request::FRAME, 1)[0], leak(Cell::new(None)));
    // The refill holds the cache, which has other frames, and the zone's lock.
    UNMASKABLE.set(Some(leak(move || {
        outcome.set(Some((
            memory.try_alloc(Request::FRAME),
            memory.try_free(spare),
        )));
    })));
    take(memory, MOVABLE, 1);
    assert_eq!(
        outcome.get(),
        Some((Err(Error::LockBusy), Err(Error::LockBusy)))
    );
    assert_eq!(memory.try_free(spare), Ok(1));
    assert_holds(memory, 1);
}

/// Real threads. Each passes a barrier whenever it is asked, between two calls or in the middle of
/// one, by being the only one to run: a fence waits until the other has looked at its mailbox.
struct Mailbox([AtomicBool; 2], [AtomicBool; 2]);

impl Mailbox {
    fn answer(&self) {
        let asked = &self.0[Probe.current().index()];
        if asked.load(Ordering::Acquire) {
            fence(Ordering::SeqCst);
            asked.store(false, Ordering::Release);
        }
    }
}

impl Cpu for &Mailbox {
    fn current(&self) -> CpuId {
        self.answer();
        Probe.current()
    }
}

// SAFETY: the two threads have a number each, and a fence waits for the other's barrier or its end.
unsafe impl OwnCpu for &Mailbox {
    fn fence_others(&self) -> bool {
        let other = 1 - Probe.current().index();
        self.0[other].store(true, Ordering::SeqCst);
        while self.0[other].load(Ordering::Acquire) && !self.1[other].load(Ordering::Acquire) {
            self.answer();
            thread::yield_now();
        }
        true
    }
}

#[test]
fn two_threads_drain_each_other_and_never_get_one_frame() {
    let mailbox = leak(Mailbox(Default::default(), Default::default()));
    let memory = machine_on(Exclusive(mailbox), &[ram(0..4096)], |it| it.cpus(2));
    let in_use: &Vec<_> = &(0..4096).map(|_| AtomicBool::new(false)).collect();
    let work = |cpu: usize| {
        switch_to(cpu);
        for round in 0..20_000 {
            let mark = |frame: &Frame, to| {
                assert_ne!(in_use[frame.number()].swap(to, Ordering::Relaxed), to);
            };
            let taken = take(memory, MOVABLE, round % 7);
            for to in [true, false] {
                for frame in &taken {
                    mark(frame, to);
                }
            }
            free_all(memory, taken);
            if round % 100 == 0 {
                memory.drain();
            }
        }
        mailbox.1[cpu].store(true, Ordering::Release);
    };
    thread::scope(|scope| {
        scope.spawn(|| work(1));
        work(0);
    });
    assert_holds(memory, 0);
}
