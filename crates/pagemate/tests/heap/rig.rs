//! Machines for the tests: real memory, any page source, and a heap on top.

use std::alloc::{Layout, alloc, dealloc};
use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use pagemate::classic::{Fit, FitRule, List, Tree};
use pagemate::heap::{CacheInfo, EngineSource, Heap, HeapSettings, PageSource};
use pagemate::platform::{Cpu, Platform, Spinning};
use pagemate::{CpuId, Engine, Error, FrameRange, Memory, MemoryMap, PageSize, Region, Request};

use crate::probe::Faulty;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
}

/// A CPU that is whichever one this thread last chose.
#[derive(Clone, Copy)]
pub(crate) struct ChosenCpu;

impl Cpu for ChosenCpu {
    fn current(&self) -> CpuId {
        CpuId::new(CPU.get())
    }
}

pub(crate) fn current_cpu() -> CpuId {
    ChosenCpu.current()
}

pub(crate) fn switch_to(cpu: usize) {
    CPU.set(cpu);
}

/// A page source, as the heap's neighbours see it.
pub(crate) trait Pages: PageSource {
    fn free_count(&self) -> usize;
    fn alloc_pages(&self, request: Request) -> Result<FrameRange, Error>;
    /// What each of the three frees says.
    fn try_every_free(&self, range: FrameRange) -> [Result<(), Error>; 3];
    fn free_pages(&self, range: FrameRange) -> Result<(), Error>;
    fn is_sound(&self) -> bool;
}

impl<'a, E: Engine<'a> + Send, P: Platform> Pages for EngineSource<'a, E, P> {
    fn free_count(&self) -> usize {
        Engine::free_frames(&self)
    }

    fn alloc_pages(mut self: &Self, request: Request) -> Result<FrameRange, Error> {
        Engine::alloc(&mut self, request)
    }

    fn try_every_free(mut self: &Self, range: FrameRange) -> [Result<(), Error>; 3] {
        let whole = Engine::free(&mut self, range.start()).map(drop);
        [
            whole,
            Engine::free_sized(&mut self, range),
            self.free_pages(range),
        ]
    }

    fn free_pages(mut self: &Self, range: FrameRange) -> Result<(), Error> {
        Engine::free_range(&mut self, range)
    }

    fn is_sound(&self) -> bool {
        Engine::check(&self).is_ok()
    }
}

impl<P: Platform> Pages for Memory<'_, P> {
    fn free_count(&self) -> usize {
        self.free_frames()
    }

    fn alloc_pages(&self, request: Request) -> Result<FrameRange, Error> {
        Ok(FrameRange::new(self.alloc(request)?, request.count()))
    }

    fn try_every_free(&self, range: FrameRange) -> [Result<(), Error>; 3] {
        [
            self.free(range.start()).map(drop),
            self.free_sized(range),
            self.free_range(range),
        ]
    }

    fn free_pages(&self, range: FrameRange) -> Result<(), Error> {
        self.free_range(range)
    }

    fn is_sound(&self) -> bool {
        self.check().is_ok()
    }
}

pub(crate) type TestHeap<'a, P = Spinning<ChosenCpu>> = Heap<'a, &'a dyn Pages<Platform = P>>;

type Test<'t, P> = Box<dyn FnOnce(&TestHeap<P>) + 't>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Zones,
    List,
    Tree,
    Fit(FitRule),
}

impl Source {
    pub(crate) const ALL: [Self; 5] = [
        Self::Zones,
        Self::List,
        Self::Tree,
        Self::Fit(FitRule::First),
        Self::Fit(FitRule::Best),
    ];
}

/// Memory of the host, aligned to a power of two that holds it.
pub(crate) struct Ram(NonNull<u8>, Layout);

impl Ram {
    pub(crate) fn new(bytes: usize) -> Self {
        let layout = Layout::from_size_align(bytes, bytes.next_power_of_two()).unwrap();
        Self(NonNull::new(unsafe { alloc(layout) }).unwrap(), layout)
    }

    pub(crate) fn all(&self) -> *mut [u8] {
        std::ptr::slice_from_raw_parts_mut(self.0.as_ptr(), self.1.size())
    }

    pub(crate) fn start(&self) -> usize {
        self.0.as_ptr().expose_provenance()
    }
}

impl Drop for Ram {
    fn drop(&mut self) {
        unsafe { dealloc(self.0.as_ptr(), self.1) }
    }
}

/// RAM from physical address 0, reached through a direct map.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Machine<'s> {
    pub(crate) source: Source,
    pub(crate) bytes: usize,
    pub(crate) page: usize,
    /// The number of reserved pages, spread evenly.
    pub(crate) holes: usize,
    /// The pages by which the direct map is off a great boundary.
    pub(crate) skew: usize,
    /// The physical addresses that the heap is told of, if not all.
    pub(crate) mapped: Option<&'s [Region]>,
    pub(crate) settings: HeapSettings<'s>,
}

impl Machine<'_> {
    pub(crate) const DEFAULT: Self = Self {
        source: Source::Zones,
        bytes: 32 * MIB,
        page: 4 * KIB,
        holes: 0,
        skew: 0,
        mapped: None,
        settings: HeapSettings::new().cpus(4),
    };

    /// The same machine over every source.
    pub(crate) fn each_source(self) -> impl Iterator<Item = Self> {
        Source::ALL
            .map(|source| Self { source, ..self })
            .into_iter()
    }

    pub(crate) fn run(self, test: impl FnOnce(&TestHeap)) {
        switch_to(0);
        self.run_on(Spinning(ChosenCpu), test);
    }

    /// Runs `test`, which must free all it takes, and sees that every page comes back.
    pub(crate) fn run_on<P: Platform>(self, platform: P, test: impl FnOnce(&TestHeap<P>)) {
        self.run_boxed(platform, Box::new(test));
    }

    /// This is compiled once for each platform, and not for each test.
    fn run_boxed<P: Platform>(self, platform: P, test: Test<'_, P>) {
        let ram = Ram::new(self.bytes + self.skew * self.page);
        let hole = |index| self.bytes / self.page * index / (self.holes + 1) * self.page;
        let holes = (1..=self.holes).map(|index| hole(index) as u64);
        let mut regions = vec![Region::usable(0..self.bytes as u64)];
        regions.extend(holes.map(|start| Region::reserved(start..start + 1)));
        let map = MemoryMap::new(&regions, PageSize::new(self.page).unwrap()).unwrap();
        self.with_source(map, platform, |source| {
            let source: &dyn Pages<Platform = P> = &Faulty(source);
            let mapped =
                (self.mapped).map_or(map, |it| MemoryMap::new(it, map.page_size()).unwrap());
            let builder = Heap::builder(mapped)
                .settings(self.settings)
                .direct_map(ram.start() + self.skew * self.page);
            let mut bytes = Box::new_uninit_slice(builder.metadata_bytes().unwrap());
            let heap = unsafe { builder.build(source, &mut bytes) }.unwrap();
            test(&heap);
            assert_eq!(heap.check(), Ok(()), "{self:?}");
            heap.shrink();
            assert_eq!(heap.held_pages(), 0, "{self:?}");
            assert_eq!(source.free_count(), map.usable_frames(), "{self:?}");
            assert!(source.is_sound(), "{self:?}");
        });
    }

    fn with_source<P: Platform>(
        self,
        map: MemoryMap,
        platform: P,
        test: impl FnOnce(&dyn Pages<Platform = P>),
    ) {
        let needs = [
            List::metadata_bytes,
            Tree::metadata_bytes,
            Fit::metadata_bytes,
        ];
        let most = needs.map(|needs| needs(map).unwrap()).into_iter().max();
        let bytes = &mut Box::new_uninit_slice(most.unwrap());
        let marks = EngineSource::<List, P>::metadata_bytes(map).unwrap();
        let marks = &mut Box::new_uninit_slice(marks);
        let engine: &mut (dyn Engine + Send) = match self.source {
            Source::Zones => {
                let builder = Memory::builder(map, platform).cpus(4);
                let bytes = &mut Box::new_uninit_slice(builder.metadata_bytes().unwrap());
                return test(&builder.build(bytes).unwrap());
            }
            Source::List => &mut List::new(map, List::DEFAULT_TOP, bytes).unwrap(),
            Source::Tree => &mut Tree::new(map, pagemate::Order::MAX, bytes).unwrap(),
            Source::Fit(rule) => &mut Fit::new(map, rule, bytes).unwrap(),
        };
        test(&unsafe { EngineSource::new(engine, platform, map, marks) }.unwrap());
    }
}

pub(crate) fn region(bytes: usize) -> &'static mut [MaybeUninit<u8>] {
    // A static keeps the regions within reach, so that no leak checker objects.
    static KEPT: std::sync::Mutex<Vec<usize>> = std::sync::Mutex::new(Vec::new());
    let region = Box::leak(Box::new_uninit_slice(bytes));
    KEPT.lock().unwrap().push(region.as_ptr().addr());
    region
}

pub(crate) fn layout(size: usize, align: usize) -> Layout {
    Layout::from_size_align(size, align).unwrap()
}

pub(crate) fn bytes<'b>(object: NonNull<u8>, len: usize) -> &'b mut [u8] {
    unsafe { std::slice::from_raw_parts_mut(object.as_ptr(), len) }
}

pub(crate) fn alloc_many<S: PageSource>(
    heap: &Heap<S>,
    count: usize,
    size: usize,
) -> Vec<NonNull<u8>> {
    (0..count).map(|_| heap.alloc(size).unwrap()).collect()
}

pub(crate) fn alloc_until_full<S: PageSource>(heap: &Heap<S>, size: usize) -> Vec<NonNull<u8>> {
    std::iter::from_fn(|| heap.alloc(size).ok()).collect()
}

pub(crate) fn free_all<S: PageSource>(
    heap: &Heap<S>,
    objects: impl IntoIterator<Item = NonNull<u8>>,
) {
    for object in objects {
        unsafe { heap.free(object) }.unwrap();
    }
}

pub(crate) fn info<S: PageSource>(heap: &Heap<S>, name: &str) -> CacheInfo {
    heap.caches().find(|cache| cache.name == name).unwrap()
}
