//! The page allocator, its descriptors and reclaim.

use std::mem::MaybeUninit;

use pagemate::page::{Descriptor, Pages};
use pagemate::reclaim::{Content, Pager, Reclaimer};
use pagemate::{
    Error, FrameRange, Memory, MemoryMap, MigrateType, NodeId, PageSize, Region, Request,
};

use crate::platform::{Model, spawn};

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
    let mut model = loom::model::Builder::new();
    (model.preemption_bound, model.max_branches) = (Some(preemptions), 100_000);
    model.check(move || {
        let run = move || {
            let regions = [Region::usable(0..FRAMES as u64 * 4096)];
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
