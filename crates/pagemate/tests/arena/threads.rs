//! Several threads on one arena, and the state of interrupts.

use std::alloc::GlobalAlloc;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::{ptr, thread};

use fastrand::Rng;
use pagemate::CpuId;
use pagemate::heap::Arena;
use pagemate::platform::{Cpu, Spinning, Threads};

use crate::rig::{KIB, alloc, bytes, free, layout, memory, try_alloc};

#[test]
fn threads_resize_and_free_each_others_objects_while_regions_are_added() {
    let (first, rest) = memory(32 * KIB).split_at_mut(4 * KIB);
    let arena = &unsafe { Arena::new(Threads).over(ptr::from_mut(first) as *mut [u8]) };
    let shelf = &Mutex::new(Vec::new());
    let work = move |seed| {
        let mut random = Rng::with_seed(seed);
        for _ in 0..10_000 {
            let (size, byte) = (random.usize(1..2000), random.u8(..));
            if let Some(object) = try_alloc(arena, size) {
                bytes(object, size).fill(byte);
                let entry = (object.expose_provenance(), size, byte);
                shelf.lock().unwrap().insert(0, entry);
            }
            let Some((address, size, byte)) = shelf.lock().unwrap().pop_if(|_| random.bool())
            else {
                continue;
            };
            let (old, new) = (
                ptr::NonNull::with_exposed_provenance(address),
                random.usize(1..4000),
            );
            let object = unsafe { arena.resize(old, layout(new)) }.unwrap_or(old);
            assert!(bytes(object, size.min(new)).iter().all(|&it| it == byte));
            free(arena, object);
        }
    };
    thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || work(seed));
        }
        for piece in rest.chunks_mut(KIB) {
            arena.add_region(piece).unwrap();
            assert_eq!(arena.check(), Ok(()));
            thread::yield_now();
        }
    });
    for &(address, ..) in shelf.lock().unwrap().iter() {
        free(arena, ptr::NonNull::with_exposed_provenance(address));
    }
    assert_eq!(
        (arena.free_bytes(), arena.check()),
        (arena.total_bytes(), Ok(()))
    );
}

static DEPTH: AtomicUsize = AtomicUsize::new(0);
static INTERRUPTS: AtomicUsize = AtomicUsize::new(0);
static ARENA: Arena<Spinning<Interrupted>> =
    Arena::new(Spinning(Interrupted)).on_out_of_memory(|arena, _| {
        assert_eq!(DEPTH.load(Relaxed), 0);
        arena.add_region(memory(8 * KIB)).is_ok()
    });

/// A CPU that takes an interrupt whenever they come on, whose handler uses the arena.
struct Interrupted;

impl Cpu for Interrupted {
    fn current(&self) -> CpuId {
        CpuId::new(0)
    }

    fn disable_interrupts(&self) -> usize {
        DEPTH.fetch_add(1, Relaxed)
    }

    fn restore_interrupts(&self, saved: usize) {
        if saved == 0 && ARENA.largest_request() >= 40 {
            let object = alloc(&ARENA, 40);
            bytes(object, 40).fill(0xff);
            unsafe { ARENA.dealloc(object.as_ptr(), layout(40)) };
            assert_eq!(ARENA.check(), Ok(()));
            INTERRUPTS.fetch_add(1, Relaxed);
        }
        DEPTH.store(saved, Relaxed);
    }
}

#[test]
fn a_handler_may_use_the_arena_whenever_interrupts_are_on() {
    let mut object = alloc(&ARENA, 8);
    bytes(object, 8).fill(1);
    for size in (100..5000).step_by(100) {
        alloc(&ARENA, 150);
        object = unsafe { ARENA.resize(object, layout(size)) }.unwrap();
        assert_eq!(bytes(object, 8), [1; 8]);
    }
    assert_eq!(DEPTH.load(Relaxed), 0);
    assert!(INTERRUPTS.load(Relaxed) > 100);
}
