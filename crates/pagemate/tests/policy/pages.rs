//! Page descriptors.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use pagemate::page::{Flags, Pages};
use pagemate::platform::{Platform, Sleep, ThreadQueue, Threads};
use pagemate::{CpuId, Error, Frame, Request};

use crate::rig::*;

fn table<P: Sleep>(memory: Machine<P>) -> &'static Pages<'static, P> {
    Pages::new(memory, lend(Pages::metadata_bytes(memory))).unwrap()
}

#[test]
fn the_last_reference_frees_the_block() {
    let memory = plain(64);
    let pages = table(memory);
    let page = pages.alloc(Request::frames(5)).unwrap();
    let mapped = pages.get(page.frame()).unwrap().into_frame();
    let inside = Frame::new(mapped.number() + 1);
    assert_eq!((page.references(), page.frames().len()), (2, 5));
    assert_eq!(pages.get(inside).unwrap_err(), Error::NoPage(inside));
    drop(page);
    assert_holds(memory, 5);
    assert_eq!(pages.put(mapped), Ok(true));
    assert_eq!(pages.put(mapped), Err(Error::DoubleFree(mapped)));
    assert_eq!(pages.get(mapped).unwrap_err(), Error::NoPage(mapped));
    assert_eq!(
        pages.put(Frame::new(64)),
        Err(Error::NoPage(Frame::new(64)))
    );
    assert_holds(memory, 0);
}

#[test]
fn a_new_page_inherits_no_flag_tag_or_lock() {
    let pages = table(plain(1));
    let (page, own) = (
        pages.alloc(Request::FRAME).unwrap(),
        Flags::custom(23).unwrap(),
    );
    assert_eq!(page.set_flags(Flags::DIRTY | own), Flags::NONE);
    assert_eq!(page.clear_flags(Flags::DIRTY), Flags::DIRTY | own);
    page.set_tag(7);
    assert_eq!((page.flags(), page.tag()), (own, 7));
    std::mem::forget(page.lock());
    assert!(page.try_lock().is_none());
    drop(page);
    let next = pages.alloc(Request::FRAME).unwrap();
    assert_eq!((next.flags(), next.tag()), (Flags::NONE, 0));
    assert!(next.try_lock().is_some());
}

#[test]
fn holes_cost_nothing_and_added_memory_needs_its_descriptors() {
    let memory = machine(&[ram(0..512), ram(1 << 19..(1 << 19) + 512)], |it| it);
    let needed = Pages::metadata_bytes(memory).unwrap();
    assert!(needed < 1024 * 41 + 1024, "{needed} bytes");
    let short = Pages::new(memory, lend(Ok(needed - 1)));
    assert_eq!(short.unwrap_err(), Error::MetadataTooSmall { needed });

    let (pages, module) = (table(memory), frames(4096..4608));
    memory
        .add_range(module, lend(memory.metadata_bytes_to_add(module)))
        .unwrap();
    let there = Request::FRAME.at(module.start());
    assert_eq!(
        pages.alloc(there).unwrap_err(),
        Error::NotManaged(module.start())
    );
    assert_holds(memory, 0);
    pages
        .add_range(module, lend(pages.metadata_bytes_to_add(module)))
        .unwrap();
    assert_eq!(pages.alloc(there).unwrap().frame(), module.start());
}

#[test]
fn a_page_freed_behind_its_references_is_not_handed_out_twice() {
    let memory = plain(1);
    let pages = table(memory);
    let page = pages.alloc(Request::FRAME).unwrap();
    memory.free(page.frame()).unwrap();
    assert_eq!(
        pages.alloc(Request::FRAME).unwrap_err(),
        Error::Occupied(page.frame())
    );
    drop(page);
    assert_holds(memory, 0);
}

/// Threads whose sleeps and wake-ups are counted.
#[derive(Default)]
struct Watched {
    sleeps: AtomicUsize,
    wakes: AtomicUsize,
}

// SAFETY: the provided locking methods are kept.
#[allow(unsafe_code)]
unsafe impl Platform for Watched {
    type Lock = <Threads as Platform>::Lock;
    type Saved = ();

    fn cpu(&self) -> CpuId {
        Threads.cpu()
    }

    unsafe fn disable_interrupts(&self) {}

    unsafe fn restore_interrupts(&self, (): ()) {}
}

impl Sleep for Watched {
    type Queue = ThreadQueue;

    fn sleep(&self, queue: &ThreadQueue, ready: &dyn Fn() -> bool) {
        Threads.sleep(queue, &|| {
            let ready = ready();
            self.sleeps.fetch_add((!ready).into(), Relaxed);
            ready
        });
    }

    fn wake_all(&self, queue: &ThreadQueue) {
        self.wakes.fetch_add(1, Relaxed);
        Threads.wake_all(queue);
    }
}

#[test]
fn waiters_sleep_and_each_checks_its_own_page() {
    let memory = machine_on(Watched::default(), &[ram(0..64)], |it| it);
    let (table, seen) = (table(memory), memory.platform());
    // Five pages share four queues.
    let pages = [(); 5].map(|()| table.alloc(Request::FRAME).unwrap());
    drop(pages[0].lock());
    assert_eq!(seen.wakes.load(Relaxed), 0);

    let locks = pages.each_ref().map(|page| page.lock());
    thread::scope(|scope| {
        let waiters = pages.each_ref().map(|page| {
            scope.spawn(move || {
                let _lock = page.lock();
                page.flags()
            })
        });
        while seen.sleeps.load(Relaxed) < 5 {
            thread::yield_now();
        }
        for ((page, lock), waiter) in pages.iter().zip(locks).zip(waiters) {
            page.set_flags(Flags::UP_TO_DATE);
            drop(lock);
            assert_eq!(waiter.join().unwrap(), Flags::UP_TO_DATE);
        }
    });
    assert_eq!(seen.wakes.load(Relaxed), 5);
}

#[test]
fn the_lock_admits_one_thread_at_a_time_and_counts_stay_right() {
    let memory = machine_on(Threads, &[ram(0..64)], |it| it);
    let pages = table(memory);
    let page = pages.alloc(Request::FRAME).unwrap();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                for round in 0..5000 {
                    let own = pages.get(page.frame()).unwrap();
                    let _lock = own.lock();
                    let count = own.tag();
                    if round % 1000 == 0 {
                        thread::yield_now();
                    }
                    own.set_tag(count + 1);
                }
            });
        }
    });
    assert_eq!((page.tag(), page.references()), (20_000, 1));
}
