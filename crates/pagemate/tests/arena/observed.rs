//! The wrapper that shows each allocation and free, around either heap.

use std::alloc::GlobalAlloc;
use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Mutex;
use std::thread;

use allocator_api2::alloc::Allocator;
use pagemate::heap::HeapEvent::{Allocated, Freed, Refused};
use pagemate::heap::{GlobalHeap, HeapEvent, Observed};
use pagemate::platform::Threads;

use crate::rig::{KIB, arena, layout, memory};

fn slab_heap() -> GlobalHeap<Threads> {
    let heap = GlobalHeap::new(Threads);
    heap.init(memory(512 * KIB)).unwrap();
    heap
}

fn allocated(object: *mut u8, size: usize) -> HeapEvent {
    let (address, layout) = (object.addr(), layout(size));
    Allocated { address, layout }
}

fn freed(object: *mut u8, size: usize) -> HeapEvent {
    let (address, layout) = (object.addr(), layout(size));
    Freed { address, layout }
}

fn global_calls_are_shown(heap: impl GlobalAlloc) {
    let (events, huge) = (RefCell::new(Vec::new()), layout(1 << 20));
    let heap = Observed::new(heap, |event| events.borrow_mut().push(event));
    let refused = Refused { layout: huge };
    unsafe {
        let old = heap.alloc_zeroed(layout(10));
        assert!(heap.alloc(huge).is_null());
        assert_eq!(events.take(), [allocated(old, 10), refused]);
        assert!(heap.realloc(old, layout(10), huge.size()).is_null());
        assert_eq!(events.take(), [freed(old, 10), refused, allocated(old, 10)]);
        let new = heap.realloc(old, layout(10), 900);
        heap.dealloc(new, layout(900));
        assert_eq!(
            events.take(),
            [freed(old, 10), allocated(new, 900), freed(new, 900)]
        );
    }
}

fn allocator_calls_are_shown(heap: impl Allocator) {
    let events = RefCell::new(Vec::new());
    let heap = Observed::new(heap, |event| events.borrow_mut().push(event));
    let [none, some, more] = [0, 10, 900].map(layout);
    unsafe {
        let empty = heap.allocate(none).unwrap().cast();
        let old = heap.grow(empty, none, more).unwrap().cast::<u8>();
        let new = heap.shrink(old, more, some).unwrap().cast::<u8>();
        heap.deallocate(new, some);
        let (old, new) = (old.as_ptr(), new.as_ptr());
        let all = [
            allocated(old, 900),
            freed(old, 900),
            allocated(new, 10),
            freed(new, 10),
        ];
        assert_eq!(events.take(), all);
    }
}

#[test]
fn every_call_is_shown_on_either_heap() {
    global_calls_are_shown(arena(4 * KIB));
    global_calls_are_shown(slab_heap());
    allocator_calls_are_shown(arena(4 * KIB));
    allocator_calls_are_shown(slab_heap().get().unwrap());
}

#[test]
fn the_events_of_one_address_alternate_on_any_number_of_threads() {
    let (live, faults) = (Mutex::new(BTreeSet::new()), Mutex::new(0));
    let heap = Observed::new(arena(16 * KIB), |event| {
        let in_turn = match event {
            Allocated { address, .. } => live.lock().unwrap().insert(address),
            Freed { address, .. } => live.lock().unwrap().remove(&address),
            _ => false,
        };
        *faults.lock().unwrap() += usize::from(!in_turn);
    });
    let work = || {
        for _ in 0..10_000 {
            unsafe {
                let object = heap.realloc(heap.alloc(layout(40)), layout(40), 400);
                heap.dealloc(object, layout(400));
            }
        }
    };
    thread::scope(|scope| drop([(); 3].map(|()| scope.spawn(work))));
    assert_eq!(
        (live.lock().unwrap().len(), *faults.lock().unwrap()),
        (0, 0)
    );
}
