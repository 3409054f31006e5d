//! Runs one fast path inside [`counted`], and prints the number of operations that it made there.
//! `.ci/steps/instructions` holds the count of instructions to a budget.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::process::ExitCode;

use pagemate::heap::{Arena, GlobalHeap};
use pagemate::platform::Threads;
use pagemate::{Memory, MemoryMap, Order, PageSize, Region, Request, Reserves, ZoneLimits};

fn main() -> ExitCode {
    let (plain, linux) = (false, true);
    let huge = Request::order(Order::PAGEBLOCK);
    let small = Layout::new::<[u64; 8]>();
    let operations = match std::env::args().nth(1).as_deref() {
        Some("frames-pair") => frames(plain, 1, || Request::FRAME),
        Some("frames-bulk") => frames(plain, 1 << 15, || Request::FRAME),
        Some("frames-huge") => frames(plain, 512, || huge),
        Some("linux-pair") => frames(linux, 1, || Request::FRAME),
        Some("linux-bulk") => frames(linux, 1 << 15, || Request::FRAME),
        Some("heap-pair") => objects(&slab_heap(), 1, small),
        Some("heap-bulk") => objects(&slab_heap(), 1 << 15, small),
        Some("arena-pair") => objects(&arena(), 1, small),
        Some("arena-bulk") => objects(&arena(), 1 << 15, small),
        Some("arena-worst") => worst_of_arena(),
        _ => {
            eprintln!("usage: pagemate-instructions PATH, one of those in .ci/steps/instructions");
            return ExitCode::from(2);
        }
    };
    println!("{operations}");
    ExitCode::SUCCESS
}

fn frames(linux: bool, live: usize, request: impl Fn() -> Request) -> usize {
    let regions = [Region::usable(0..4 << 30)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).expect("one range");
    let mut builder = Memory::builder(map, Threads).cpus(2);
    if linux {
        builder = builder.zones(ZoneLimits::LINUX).reserves(Reserves::LINUX);
    }
    let mut bytes = Vec::with_capacity(builder.metadata_bytes().expect("a sound machine"));
    let memory = builder.build(bytes.spare_capacity_mut());
    let memory = memory.expect("enough metadata");
    rounds(
        live,
        || memory.alloc(request()).expect("free memory"),
        |first| assert!(memory.free(first).is_ok()),
    )
}

fn slab_heap() -> GlobalHeap<Threads> {
    let heap = GlobalHeap::new(Threads);
    let region = Box::leak(Box::new_uninit_slice(64 << 20));
    heap.init(region).expect("a large region");
    heap
}

fn arena() -> Arena<Threads> {
    let arena = Arena::new(Threads);
    let region = Box::leak(Box::new_uninit_slice(64 << 20));
    arena.init(region).expect("a large region");
    arena
}

/// Each allocation meets thousands of holes that are just too small, and cuts a block in three. Each
/// free looks through too many regions, and merges on both sides.
#[allow(unsafe_code)]
fn worst_of_arena() -> usize {
    let (arena, hole) = (arena(), Layout::new::<[u8; 1024]>());
    // SAFETY: the size is not zero.
    let all: Vec<_> = (0..1 << 15).map(|_| unsafe { arena.alloc(hole) }).collect();
    for &object in all.iter().step_by(2) {
        // SAFETY: it came from this arena with this layout, and is freed once.
        unsafe { arena.dealloc(object, hole) };
    }
    for piece in Box::leak(Box::new_uninit_slice(100 * 256)).chunks_mut(256) {
        arena.add_region(&mut piece[1..]).expect("a new region");
    }
    let request = Layout::from_size_align(1100, 4096).expect("a power of two");
    objects(&arena, 1, request)
}

#[allow(unsafe_code)]
fn objects(heap: &impl GlobalAlloc, live: usize, layout: Layout) -> usize {
    let layout = black_box(layout);
    rounds(
        live,
        // SAFETY: the size is not zero.
        || unsafe { heap.alloc(layout) },
        // SAFETY: each object came from this heap with this layout, and is freed once.
        |object| unsafe { heap.dealloc(object, layout) },
    )
}

/// Takes `live` things and gives them back in order, again and again. Returns the operations.
fn rounds<T: Copy>(live: usize, take: impl Fn() -> T, give: impl Fn(T)) -> usize {
    let mut held: Vec<_> = (0..live).map(|_| take()).collect();
    let rounds = (1 << 16) / live;
    counted(&mut || {
        for _ in 0..rounds {
            for &thing in &held {
                give(thing);
            }
            held.fill_with(&take);
        }
    });
    2 * live * rounds
}

#[inline(never)]
fn counted(work: &mut dyn FnMut()) {
    black_box(work)();
}
