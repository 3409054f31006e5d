//! Each public call on fragmented memory, for the benchmark that times how long interrupts stay off
//! and for the step that counts the instructions meanwhile.

#![allow(unsafe_code, clippy::missing_panics_doc)]

use std::cell::Cell;
use std::hint::black_box;
use std::mem::MaybeUninit;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use memmap2::MmapOptions;
use pagemate::heap::{Heap, HeapSettings};
use pagemate::page::Pages;
use pagemate::platform::{Cpu, Spinning};
use pagemate::{CpuId, Frame, FrameRange, Hooks, Memory, MemoryMap, MigrateType, Mover, NodeId};
use pagemate::{Order, PageSize, Region, Report, Request, Reserves, Urgency};

/// Told `true` when interrupts go off, and `false` just before they come back.
pub type Watcher = fn(bool);

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
    static WATCHER: Cell<Option<Watcher>> = const { Cell::new(None) };
}

#[derive(Clone, Copy)]
struct Watched;

impl Cpu for Watched {
    fn current(&self) -> CpuId {
        CpuId::new(0)
    }

    fn disable_interrupts(&self) -> usize {
        let saved = DEPTH.replace(DEPTH.get() + 1);
        WATCHER
            .get()
            .filter(|_| saved == 0)
            .inspect(|tell| tell(true));
        saved
    }

    fn restore_interrupts(&self, saved: usize) {
        WATCHER
            .get()
            .filter(|_| saved == 0)
            .inspect(|tell| tell(false));
        DEPTH.set(saved);
    }
}

/// Runs `work`, and tells `watcher` of each stretch in which it has interrupts off.
pub fn watch(watcher: Watcher, work: impl FnOnce()) {
    WATCHER.set(Some(watcher));
    work();
    WATCHER.set(None);
}

type Pool = Memory<'static, Spinning<Watched>>;

/// The owner of every allocation. It agrees to all moves or to none, and evicts nothing.
#[derive(Debug)]
struct Owner(AtomicBool);

impl Mover for Owner {
    fn move_frames(&self, _: FrameRange, _: Frame) -> bool {
        self.0.load(Relaxed)
    }
}

impl Hooks<Spinning<Watched>> for Owner {
    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }
}

/// A machine with four CPUs, on which two frames in each four are free and the others movable.
#[derive(Debug)]
pub struct Machine {
    memory: &'static Pool,
    /// Absent where its metadata would pass 2 GiB.
    heap: Option<Heap<'static, &'static Pool>>,
    /// Those of a tiny machine beside it, since its own would take 1 % of its size.
    pages: &'static Pages<'static, Spinning<Watched>>,
    owner: &'static Owner,
    frames: usize,
}

/// A call, which is given the number of its round. It returns false if it cannot be made. The
/// calls are meant to be made in order, each for the same number of rounds, 64 at most.
pub type Call = fn(&Machine, usize) -> bool;

const MOVABLE: MigrateType = MigrateType::Movable;
const HUGE: Request = Request::order(Order::PAGEBLOCK);
/// No run is this long, but the lists cannot tell.
const THREE: Request = Request::frames(3);

/// Each call by its name. Those that end in `!` cannot block, so their whole time is bounded too.
pub const CALLS: [(&str, Call); 24] = [
    ("alloc, free!", |it, _| it.cycle(Request::FRAME, 512)),
    ("alloc_bulk!", |it, _| {
        let mut frames = [Frame::new(0); 512];
        let taken = it.memory.alloc_bulk(Request::FRAME, &mut frames).is_ok();
        taken && frames.iter().all(|&frame| it.memory.free(frame).is_ok())
    }),
    ("drain!", |it, _| {
        let cycled = it.cycle(Request::FRAME, 256);
        it.memory.drain();
        cycled
    }),
    ("stats!", |it, _| done(it.memory.stats())),
    ("failing atomic!", |it, _| {
        it.fails(THREE.urgency(Urgency::Atomic))
    }),
    ("failing try_alloc!", |it, _| {
        it.memory.try_alloc(THREE).is_err()
    }),
    ("failing search", |it, _| it.fails(THREE)),
    ("kmalloc!", |it, _| {
        let Some(heap) = &it.heap else { return false };
        // SAFETY: the object comes from this heap, and is freed once.
        let freed = heap
            .alloc(1024)
            .and_then(|object| Ok(unsafe { heap.free(object) }?));
        freed.is_ok() && done(heap.shrink())
    }),
    ("zones", |it, _| done(it.memory.zones().count())),
    ("buddyinfo", |it, _| it.report(Report::Buddyinfo)),
    ("pagetypeinfo", |it, _| it.report(Report::Pagetypeinfo)),
    ("zoneinfo!", |it, _| it.report(Report::Zoneinfo)),
    ("compact, refused", |it, _| it.memory.compact(it.owner) == 0),
    ("out of memory", |it, _| {
        it.memory.set_hooks(it.owner);
        it.fails(HUGE)
    }),
    ("direct compaction", |it, _| {
        it.owner.0.store(true, Relaxed);
        it.memory.alloc(HUGE).is_ok()
    }),
    ("background_step", |it, _| {
        let atomic = HUGE.urgency(Urgency::Atomic);
        it.fails(atomic) && !it.memory.background_step(NodeId::ZERO) && !it.fails(atomic)
    }),
    ("at, by moving", |it, round| {
        let first = Frame::new(it.frames / 2 + 1024 * round);
        !it.fails(Request::contiguous(700).at(first))
    }),
    ("add_range", |it, round| {
        let (memory, range) = (it.memory, it.module(round));
        let bytes = memory.metadata_bytes_to_add(range).expect("a sound range");
        memory.add_range(range, lend(bytes)).is_ok()
    }),
    ("long run", |it, round| {
        let module = it.module(round);
        !it.fails(Request::contiguous(module.len() - 1).within(module))
    }),
    ("its free", |it, round| {
        it.memory.free(it.module(round).start()).is_ok()
    }),
    ("offline", |it, round| {
        it.memory.offline(it.module(round), it.owner).is_ok()
    }),
    ("online", |it, round| {
        it.memory.online(it.module(round)).is_ok()
    }),
    ("set_reserves!", |it, _| {
        done([Reserves::LINUX, Reserves::NONE].map(|each| it.memory.set_reserves(each)))
    }),
    ("descriptors", |it, round| {
        let range = FrameRange::new(it.module(round).start(), it.frames / 256);
        let bytes = it
            .pages
            .metadata_bytes_to_add(range)
            .expect("a sound range");
        it.pages.add_range(range, lend(bytes)).is_ok()
    }),
];

fn done<T>(result: T) -> bool {
    black_box(result);
    true
}

/// Bytes that cost nothing until they are written, and are never given back.
fn lend(bytes: usize) -> &'static mut [MaybeUninit<u8>] {
    let mapping = MmapOptions::new()
        .len(bytes.max(1))
        .no_reserve_swap()
        .map_anon();
    let mapping = Box::leak(Box::new(mapping.expect("address space")));
    // SAFETY: the mapping is leaked, and nothing else refers to it.
    unsafe { std::slice::from_raw_parts_mut(mapping.as_mut_ptr().cast(), bytes) }
}

fn with_map<R>(frames: usize, work: impl FnOnce(MemoryMap) -> R) -> R {
    let regions = [Region::usable(0..frames as u64 * 4096)];
    work(MemoryMap::new(&regions, PageSize::SIZE_4K).expect("a sound map"))
}

fn build(frames: usize) -> &'static Pool {
    with_map(frames, |map| {
        let builder = Memory::builder(map, Spinning(Watched))
            .cpus(4)
            .cache_batch(64);
        let metadata = lend(builder.metadata_bytes().expect("a sound machine"));
        &*Box::leak(Box::new(builder.build(metadata).expect("enough bytes")))
    })
}

impl Machine {
    /// One with this many frames, a power of two from 2^16 up.
    pub fn new(frames: usize) -> Self {
        let memory = build(frames);
        while memory
            .alloc(Request::frames(2).migrate_type(MOVABLE))
            .is_ok()
        {}
        for first in (0..frames).step_by(4) {
            memory.free(Frame::new(first)).expect("an allocation");
        }
        memory.drain();
        let heap = with_map(frames, |map| {
            let builder = Heap::builder(map).settings(HeapSettings::new().cpus(4));
            let bytes = builder
                .metadata_bytes()
                .ok()
                .filter(|&bytes| bytes <= 2 << 30)?;
            let builder = builder.direct_map(lend(frames * 4096).as_ptr().expose_provenance());
            // SAFETY: all frames are mapped there, and nothing else uses the mapping.
            unsafe { builder.build(memory, lend(bytes)) }.ok()
        });
        let tiny = build(512);
        let bytes = Pages::metadata_bytes(tiny).expect("a small machine");
        let pages = Pages::new(tiny, lend(bytes)).expect("enough bytes");
        let owner = Box::leak(Box::new(Owner(AtomicBool::new(false))));
        Self {
            memory,
            heap,
            pages,
            owner,
            frames,
        }
    }

    /// The range that is added in a round: a sixteenth of the machine, apart from all others.
    fn module(&self, round: usize) -> FrameRange {
        FrameRange::new(Frame::new((round + 2) * self.frames), self.frames / 16)
    }

    fn cycle(&self, request: Request, count: usize) -> bool {
        let taken: Vec<_> = (0..count).map(|_| self.memory.alloc(request)).collect();
        (taken.into_iter()).all(|first| first.and_then(|it| self.memory.free(it)).is_ok())
    }

    fn fails(&self, request: Request) -> bool {
        self.memory.alloc(request).is_err()
    }

    fn report(&self, report: Report) -> bool {
        done(self.memory.report(report).to_string())
    }
}
