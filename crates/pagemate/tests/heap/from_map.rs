//! The set-up from a machine's map, on memory that stands in for its RAM.

use pagemate::heap::{GlobalHeap, HeapSettings};
use pagemate::platform::Threads;
use pagemate::{Error, MemoryMap, PageSize, Region, Request};

const PAGE: u64 = 4096;
const UNTOUCHED: u8 = 0xa5;

/// RAM from physical address 0, and a heap that has none of it yet.
pub(crate) struct Machine {
    pub(crate) heap: &'static GlobalHeap<Threads>,
    pub(crate) direct_map: usize,
    pages: usize,
}

impl Machine {
    pub(crate) fn new(pages: usize, heap: GlobalHeap<Threads>) -> Self {
        let ram = vec![UNTOUCHED; (pages + 2) * 4096].leak();
        Self {
            heap: Box::leak(Box::new(heap)),
            direct_map: ram.as_mut_ptr().expose_provenance().next_multiple_of(8192),
            pages,
        }
    }

    pub(crate) fn boot(&self, regions: impl Iterator<Item = Region> + Clone) -> Result<(), Error> {
        unsafe { self.heap.init_from_map(regions, self.direct_map) }
    }

    fn page(&self, number: usize) -> *mut [u8; 4096] {
        std::ptr::with_exposed_provenance_mut(self.direct_map + number * 4096)
    }

    /// Overwrites every frame that can be had, and sees that only usable pages were ever written.
    /// Returns the number of usable pages that could not be had.
    fn exhaust(&self, regions: &[Region]) -> usize {
        let map = MemoryMap::new(regions, PageSize::SIZE_4K).unwrap();
        let mut usable = vec![false; self.pages];
        for run in map.runs() {
            usable[run.frames.numbers()].fill(true);
        }
        let (heap, mut taken) = (self.heap.get().unwrap(), 0);
        while let Ok(frame) = heap.source().alloc(Request::FRAME) {
            unsafe { self.page(frame.number()).write([0xff; _]) };
            taken += 1;
        }
        for number in (0..self.pages).filter(|&number| !usable[number]) {
            assert!(unsafe { *self.page(number) } == [UNTOUCHED; _], "{number}");
        }
        assert_eq!((heap.check(), heap.source().check()), (Ok(()), Ok(())));
        map.usable_frames() - taken
    }
}

#[test]
fn any_map_loses_only_its_metadata() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let pages = if seed % 8 == 0 { 5000 } else { 1000 };
        let end = pages as u64 * PAGE;
        let mut regions = vec![Region::usable(end - 300 * PAGE..end)];
        for _ in 0..random.usize(..400) {
            let start = random.u64(..end - 330 * PAGE);
            regions.push(if random.bool() {
                Region::usable(start..start + random.u64(..30 * PAGE))
            } else {
                Region::reserved(start..start + random.u64(..2 * PAGE))
            });
        }
        random.shuffle(&mut regions);
        let machine = Machine::new(pages, GlobalHeap::new(Threads));
        machine.boot(regions.iter().copied()).unwrap();
        let lost = machine.exhaust(&regions);
        assert!(lost <= 20 + pages / 100, "seed {seed}: {lost}");
    }
}

#[test]
fn a_map_may_list_each_page_by_itself() {
    let machine = Machine::new(2048, GlobalHeap::new(Threads));
    let pages = (0..2048).map(|page| Region::usable(page * PAGE..(page + 1) * PAGE));
    machine.boot(pages).unwrap();
    assert!(machine.exhaust(&[Region::usable(0..2048 * PAGE)]) < 32);
}

#[test]
fn low_memory_is_left_whole_and_the_settings_hold() {
    let heap = GlobalHeap::new(Threads).settings(HeapSettings::new().cpus(3));
    let machine = Machine::new(2048 * 3, heap.page_size(PageSize::new(8192).unwrap()));
    machine
        .boot([Region::usable(0..24 << 20)].into_iter())
        .unwrap();
    let memory = machine.heap.get().unwrap().source();
    assert_eq!((memory.cpus(), memory.page_size().bytes()), (3, 8192));
    let low = Request::contiguous(2048).at(pagemate::Frame::new(0));
    assert!(memory.alloc(low).is_ok());
}

#[test]
fn a_request_for_pages_gets_the_heaps_spare_slabs() {
    let (machine, regions) = (
        Machine::new(512, GlobalHeap::new(Threads)),
        [Region::usable(0..512 * PAGE)],
    );
    machine.boot(regions.into_iter()).unwrap();
    let heap = machine.heap.get().unwrap();
    let metadata = 512 - heap.source().free_frames();
    unsafe { heap.free(heap.alloc(100).unwrap()).unwrap() };
    assert!(heap.held_pages() > 0);
    assert_eq!(machine.exhaust(&regions), metadata);
}

#[test]
fn the_pages_around_address_zero_are_left_out() {
    let machine = Machine::new(512, GlobalHeap::new(Threads));
    let start = machine.direct_map as u64;
    let regions = [
        Region::usable(0..PAGE),
        Region::usable(start..start + 512 * PAGE),
    ];
    unsafe { machine.heap.init_from_map(regions.iter(), 0).unwrap() };
    let memory = machine.heap.get().unwrap().source();
    let mut frames = std::iter::from_fn(|| memory.alloc(Request::FRAME).ok());
    assert!(frames.all(|frame| frame.number() > 0));
}

#[test]
fn a_refused_set_up_can_be_tried_again_and_a_second_one_is_refused() {
    let machine = Machine::new(512, GlobalHeap::new(Threads));
    let all = [Region::usable(0..512 * PAGE)];
    for pages in [0, 1, 2] {
        let refusal = machine.boot([Region::usable(0..pages * PAGE)].into_iter());
        assert!(matches!(refusal, Err(Error::MetadataTooSmall { .. })));
    }
    let crooked = unsafe { machine.heap.init_from_map(all, machine.direct_map + 8) };
    assert!(matches!(crooked, Err(Error::BadSetting(_))));
    assert!(machine.heap.get().is_none());

    machine.boot(all.into_iter()).unwrap();
    let object = machine.heap.get().unwrap().alloc_zeroed(100_000).unwrap();
    assert!(matches!(
        machine.boot(all.into_iter()),
        Err(Error::BadSetting(_))
    ));
    assert!(
        unsafe { object.cast::<[u8; 100_000]>().as_ref() }
            .iter()
            .all(|&byte| byte == 0)
    );
}
