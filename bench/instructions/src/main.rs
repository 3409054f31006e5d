//! Runs one fast path inside [`counted`], and prints the number of operations that it made there.
//! `.ci/steps/instructions` holds the count of instructions to a budget.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::hint::black_box;
use std::process::ExitCode;
use std::ptr::NonNull;

use pagemate::heap::{Arena, GlobalHeap};
use pagemate::platform::{Cpu, Exclusive, OwnCpu, Platform, Threads};
use pagemate::{
    CpuId, Memory, MemoryMap, NodeId, Order, PageSize, Region, Request, Reserves, ZoneLimits,
};

thread_local!(static CPU: Cell<usize> = const { Cell::new(0) });

/// The program's one thread, which looks its number up as a kernel would.
#[derive(Clone, Copy)]
struct OnlyThread;

impl Cpu for OnlyThread {
    fn current(&self) -> CpuId {
        CpuId::new(CPU.get())
    }
}

// SAFETY: there is no other thread.
#[allow(unsafe_code)]
unsafe impl OwnCpu for OnlyThread {
    fn fence_others(&self) -> bool {
        true
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Machine {
    Flat,
    LinuxZones,
    ManyRanges,
    Small,
    /// The CPU's own node has no memory.
    FarNode,
}

fn main() -> ExitCode {
    use Machine::{FarNode, Flat, LinuxZones, ManyRanges, Small};

    CPU.set(black_box(0));
    let (owned, many) = (Exclusive(OnlyThread), 1 << 15);
    let (frame, huge) = (|| Request::FRAME, || Request::order(Order::PAGEBLOCK));
    let (five, sixty_four) = (|| Request::frames(black_box(5)), || Request::frames(64));
    let small = Layout::new::<[u64; 8]>();
    let operations = match std::env::args().nth(1).as_deref() {
        Some("frames-pair") => frames(owned, Flat, 1, frame),
        Some("frames-bulk") => frames(owned, Flat, many, frame),
        Some("frames-run") => frames(owned, Flat, 1, five),
        Some("frames-middle") => frames(owned, Flat, 1, sixty_four),
        Some("frames-huge") => frames(owned, Flat, 512, huge),
        Some("linux-pair") => frames(owned, LinuxZones, 1, frame),
        Some("linux-bulk") => frames(owned, LinuxZones, many, frame),
        Some("ranges-pair") => frames(owned, ManyRanges, 1, frame),
        Some("small-pair") => frames(owned, Small, 1, frame),
        Some("remote-bulk") => frames(owned, FarNode, many, frame),
        Some("locked-pair") => frames(Threads, Flat, 1, frame),
        Some("heap-pair") => objects(&slab_heap(owned), 1, small),
        Some("heap-bulk") => objects(&slab_heap(owned), many, small),
        Some("heap-unsized") => unsized_objects(&slab_heap(owned)),
        Some("heap-locked") => objects(&slab_heap(Threads), 1, small),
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

fn frames(
    platform: impl Platform,
    machine: Machine,
    live: usize,
    request: impl Fn() -> Request,
) -> usize {
    let far = NodeId::new(1).expect("a low number");
    let regions = match machine {
        Machine::Flat | Machine::LinuxZones => vec![Region::usable(0..4 << 30)],
        Machine::ManyRanges => (0..32)
            .map(|it| Region::usable(it << 28..(2 * it + 1) << 27))
            .collect(),
        Machine::Small => vec![Region::usable(0..16 << 20)],
        Machine::FarNode => vec![Region::usable_on(far, 0..4 << 30)],
    };
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).expect("a sound map");
    let mut builder = Memory::builder(map, platform).cpus(2);
    if machine == Machine::LinuxZones {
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

fn slab_heap<P: Platform + Clone + 'static>(platform: P) -> GlobalHeap<P> {
    let heap = GlobalHeap::new(platform);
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

/// As C's `malloc` and `free` call the heap.
#[allow(unsafe_code)]
fn unsized_objects(heap: &GlobalHeap<Exclusive<OnlyThread>>) -> usize {
    let heap = heap.get().expect("it has been set up");
    // SAFETY: each object came from this heap, and is freed once.
    let free = |object: NonNull<u8>| assert!(unsafe { heap.free(object) }.is_ok());
    rounds(1, || heap.alloc(black_box(64)).expect("free memory"), free)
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
