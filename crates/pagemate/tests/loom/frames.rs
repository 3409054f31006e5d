//! The page allocator, its descriptors and reclaim.

use std::mem::MaybeUninit;
use std::sync::Mutex;

use pagemate::page::{Descriptor, Pages};
use pagemate::reclaim::{Content, Pager, Reclaimer};
use pagemate::{
    Error, Frame, FrameRange, Hooks, Memory, MemoryMap, MigrateType, Mover, NodeId, PageSize,
    Region, Request, Urgency,
};

use crate::platform::{Model, spawn, with_and_without_owners};

const FRAMES: usize = 8;
const MOVABLE: Request = Request::FRAME.migrate_type(MigrateType::Movable);
const ALL: Request = Request::frames(FRAMES);

type Machine = &'static Memory<'static, Model>;

fn lend(bytes: Result<usize, Error>) -> &'static mut [MaybeUninit<u8>] {
    Box::leak(Box::new_uninit_slice(bytes.unwrap()))
}

/// Runs `test` on CPU 0 of a new machine for each schedule. It must free all that it takes.
fn model(preemptions: usize, test: fn(Machine)) {
    model_with_nodes(1, preemptions, test);
}

/// The same, with all memory on the first node and CPU 1 on the last.
fn model_with_nodes(nodes: usize, preemptions: usize, test: fn(Machine)) {
    model_of(FRAMES, nodes, preemptions, test);
}

/// The same, with this many frames.
fn model_of(frames: usize, nodes: usize, preemptions: usize, test: fn(Machine)) {
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(preemptions), 100_000);
    model.check(move || {
        let run = move || {
            let regions = [Region::usable(0..frames as u64 * 4096)];
            let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
            let builder = Memory::builder(map, Model).cpus(2).cache_batch(2);
            let cpu_nodes = [0, nodes - 1].map(|node| NodeId::new(node).unwrap());
            let builder = builder.nodes(nodes).cpu_nodes(&cpu_nodes);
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
    with_and_without_owners(|| {
        model(3, |memory| {
            let other = spawn(1, move || {
                let first = memory.alloc(MOVABLE)?;
                assert_eq!(memory.free(first), Ok(1));
                memory.alloc(MOVABLE)
            });
            let (all, page) = (memory.alloc(ALL), other.join().unwrap());
            assert_ne!(all.is_ok(), page.is_ok());
            memory.free(all.or(page).unwrap()).unwrap();
        })
    });
}

#[test]
fn two_cpus_drain_each_other() {
    with_and_without_owners(|| {
        model(2, |memory| {
            let work = move || {
                let page = memory.alloc(MOVABLE).unwrap();
                memory.drain();
                page
            };
            let other = spawn(1, work);
            for page in [work(), other.join().unwrap()] {
                assert_eq!(memory.free(page), Ok(1));
            }
        });
    });
}

#[test]
fn two_cpus_free_one_block() {
    // A CPU of another node frees past its cache.
    for nodes in [1, 2] {
        model_with_nodes(nodes, 3, |memory| {
            let page = memory.alloc(MOVABLE).unwrap();
            let other = spawn(1, move || memory.free(page));
            let results = [memory.free(page), other.join().unwrap()];
            assert!(results.contains(&Ok(1)) && results.contains(&Err(Error::DoubleFree(page))));
        });
    }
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

/// Leaves the pages 0 and 4 allocated and movable, and returns a mover that follows them.
fn two_movable_pages(memory: Machine) -> (Held, impl Mover + Copy) {
    let pages = [0, 4].map(|it| memory.alloc(MOVABLE.at(Frame::new(it))).unwrap());
    let held: Held = Box::leak(Box::new(Mutex::new(pages.into())));
    let mover = move |from: FrameRange, to| {
        let mut held = held.lock().unwrap();
        let known = held.iter_mut().find(|page| **page == from.start());
        known.map(|page| *page = to).is_some()
    };
    (held, mover)
}

type Held = &'static Mutex<Vec<Frame>>;

struct Moving<M>(M);

impl<M: Mover + Sync> Hooks<Model> for Moving<M> {
    fn mover(&self) -> Option<&dyn Mover> {
        Some(&self.0)
    }
}

#[test]
fn compaction_against_allocation() {
    model(2, |memory| {
        let (held, mover) = two_movable_pages(memory);
        memory.set_hooks(Box::leak(Box::new(Moving(mover))));
        let other = spawn(1, move || memory.alloc(MOVABLE.urgency(Urgency::NoWait)));
        let (block, page) = (memory.alloc(Request::frames(4)), other.join().unwrap());
        // Only the other task's page, which the mover does not know, can be in the way, and it is
        // in the way of one half at most.
        let block = FrameRange::new(block.unwrap(), 4);
        for page in held
            .lock()
            .unwrap()
            .drain(..)
            .chain([page.unwrap()])
            .collect::<Vec<_>>()
        {
            assert!(!block.contains(page));
            assert_eq!(memory.free(page), Ok(1));
        }
        memory.free_sized(block).unwrap();
    });
}

#[test]
fn a_blocking_request_against_an_isolation_of_its_frames() {
    model(2, |memory| {
        let other = spawn(1, move || memory.alloc(Request::contiguous(5)));
        let gone = memory.offline((0..4).into(), &|_, _| false);
        let run = other.join().unwrap();
        assert_ne!(gone.is_ok(), run.is_ok(), "{gone:?}, {run:?}");
        assert!(run.is_err() || memory.free(run.unwrap()) == Ok(5));
    });
}

#[test]
fn adding_a_range_against_allocation() {
    model(2, |memory| {
        let all = memory.alloc(ALL).unwrap();
        let range = FrameRange::from(510..514);
        let other = spawn(1, move || memory.alloc(Request::contiguous(3)));
        let added = memory.add_range(range, lend(memory.metadata_bytes_to_add(range)));
        assert_eq!((added, memory.managed_frames()), (Ok(()), FRAMES + 4));
        if let Ok(first) = other.join().unwrap() {
            assert!(range.contains(first));
            assert_eq!(memory.free(first), Ok(3));
        }
        memory.free(all).unwrap();
    });
}

#[test]
fn two_cpus_add_ranges_that_overlap() {
    model(2, |memory| {
        let add = move |range: FrameRange| memory.add_range(range, lend(Ok(1 << 16)));
        let other = spawn(1, move || add((512..516).into()));
        let results = [add((514..518).into()), other.join().unwrap()];
        let taken = Err(Error::AlreadyManaged(Frame::new(514)));
        assert!(
            results.contains(&Ok(())) && results.contains(&taken),
            "{results:?}"
        );
        assert_eq!(memory.managed_frames(), FRAMES + 4);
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
