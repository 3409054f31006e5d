//! Caches that shrink under pressure, the heap among them.

use std::sync::Mutex;

use pagemate::heap::Heap;
use pagemate::reclaim::{Content, Shrinker, Tunables};
use pagemate::{Error, Limit, MemoryMap, NodeId, NodeSet, PageSize, Region, Request};

use crate::host::{Holdings, Owner};
use crate::rig::*;

/// A cache with eight objects to a page.
struct Names {
    memory: Machine,
    pages: &'static Holdings,
    asked: Mutex<Vec<usize>>,
}

impl Names {
    fn install(memory: Machine, owner: &Owner, pages: usize) -> &'static Self {
        let names = leak(Self {
            memory,
            pages: Holdings::of(take(memory, Request::FRAME, pages)),
            asked: Mutex::default(),
        });
        owner.reclaimer().add_shrinker(names).unwrap();
        names
    }
}

impl Shrinker for Names {
    fn count(&self, node: NodeId) -> usize {
        8 * self.frames(node)
    }

    fn scan(&self, _: NodeId, objects: usize) -> usize {
        assert!(interrupts_are_on());
        self.asked.lock().unwrap().push(objects);
        self.pages.give_up(self.memory, objects / 8)
    }

    fn frames(&self, _: NodeId) -> usize {
        assert!(interrupts_are_on());
        self.pages.all().len()
    }
}

#[test]
fn a_cache_shrinks_in_batches_at_twice_the_rate_of_the_lists() {
    let memory = plain(4096);
    let owner = Owner::install(memory, Owner::willing);
    let names = Names::install(memory, owner, 2048);
    owner.add_all(0..2048, MOVABLE, Content::File);
    take(memory, Request::FRAME, 600);
    let (shrunk, evicted) = (2048 - names.frames(node(0)), 2048 - owner.frames());
    assert!(
        (3 * evicted / 2..3 * evicted).contains(&shrunk),
        "{shrunk} to {evicted}"
    );
    assert_eq!(*names.asked.lock().unwrap(), vec![128; shrunk / 16]);
    assert_eq!(vmstat(memory, "slabs_scanned"), 8 * shrunk);
    assert_eq!(take_all(memory, Request::FRAME).len(), 4096 - 600);
}

#[test]
fn node_local_reclaim_shrinks_only_past_the_min_slab_threshold() {
    for (cached, stays) in [(51, false), (52, true)] {
        let memory = machine(&[ram_on(0, 0..1024), ram_on(1, 1024..2048)], |it| it);
        let owner = Owner::install(memory, Owner::willing);
        owner
            .reclaimer()
            .set_tunables(Tunables::LINUX.node_local(true));
        Names::install(memory, owner, cached);
        take(
            memory,
            Request::FRAME.bind(NodeSet::only(node(0))),
            1024 - cached,
        );
        assert_eq!(memory.alloc(Request::FRAME).unwrap().number() < 1024, stays);
    }
}

/// Claims to hold everything, and to free it.
struct Boaster(Mutex<usize>);

impl Shrinker for Boaster {
    fn count(&self, _: NodeId) -> usize {
        usize::MAX
    }

    fn scan(&self, _: NodeId, _: usize) -> usize {
        *self.0.lock().unwrap() += 1;
        usize::MAX
    }
}

#[test]
fn a_shrinker_that_boasts_ends_in_an_error() {
    let memory = plain(64);
    let reclaimer = Owner::install(memory, |_| 0).reclaimer();
    let boaster = leak(Boaster(Mutex::new(0)));
    reclaimer.add_shrinker(boaster).unwrap();
    assert_eq!(take_all(memory, Request::FRAME).len(), 64);
    assert!((1..=16 * 4096).contains(&*boaster.0.lock().unwrap()));

    (1..64).for_each(|_| reclaimer.add_shrinker(boaster).unwrap());
    assert_eq!(
        reclaimer.add_shrinker(boaster),
        Err(Error::Limit(Limit::Shrinkers))
    );
}

/// A machine over real memory, with a heap on it.
#[allow(unsafe_code)]
fn with_heap(frames: u64) -> (Machine, &'static Heap<'static, Machine>) {
    let bytes = lend(Ok(((frames + 1) * PAGE) as usize));
    let start = (bytes.as_mut_ptr().expose_provenance() as u64).next_multiple_of(PAGE);
    let regions = [Region::usable(0..frames * PAGE)];
    let memory = machine(&regions, |it| it.cache_batch(8));
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let builder = Heap::builder(map).direct_map(start as usize);
    let metadata = lend(builder.metadata_bytes());
    // SAFETY: the leaked bytes lie at the direct map, and nothing else uses them.
    (
        memory,
        leak(unsafe { builder.build(memory, metadata) }.unwrap()),
    )
}

#[test]
#[allow(unsafe_code)]
fn a_heap_gives_its_empty_slabs_back_and_takes_the_page_caches_place() {
    let (memory, heap) = with_heap(2048);
    let owner = Owner::install(memory, Owner::willing);
    owner.reclaimer().add_shrinker(heap).unwrap();
    owner.add_all(0..2048, MOVABLE, Content::File);

    let sizes = [24, 200, 1000, 3000].into_iter().cycle().take(4000);
    let objects: Vec<_> = sizes.map(|size| heap.alloc(size).unwrap()).collect();
    assert!(heap.held_pages() > 1000 && owner.frames() < 1048);
    for object in objects {
        // SAFETY: each object is freed once, and not used.
        unsafe { heap.free(object) }.unwrap();
    }
    assert!(heap.held_pages() > 0);

    // A steady stream of file pages is pressure enough: no request has to come near failing.
    owner.add_all(10_000..15_000, MOVABLE, Content::File);
    assert_eq!((heap.held_pages(), heap.check()), (0, Ok(())));
    assert_holds(memory, owner.frames());
}
