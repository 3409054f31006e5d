//! What the heaps are asked to do. Each workload is drawn up once, so all see the same calls.

use std::alloc::{GlobalAlloc, Layout};
use std::hint::black_box;
use std::ptr::{null_mut, with_exposed_provenance_mut};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Barrier, OnceLock};

use fastrand::Rng;
use pagemate_cli::trace::{ObjectAction, ObjectOp, Trace};

use crate::harness::{Workload, hand_off, on_two_threads, time};

/// The memory that a heap with a region of its own is given.
pub(super) const ARENA_BYTES: usize = 256 << 20;

const PAIRS: usize = 2_000_000;
const REPLACEMENTS: usize = 1_000_000;
const TRACE_PASSES: usize = 8;
const HANDOFFS: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Work {
    /// Allocate 64 bytes and free them.
    Pair,
    /// 10,000 objects of 8 to 512 bytes, replaced at random.
    Small,
    /// 2,000 objects of 8 bytes to 32 KiB, log-uniform, replaced at random.
    Wide,
    /// A kernel's calls, on one thread. What it leaves live is freed between passes, untimed.
    Trace,
    /// `Small` on two threads.
    Small2t,
    /// One thread allocates 128 bytes at a time, and another frees them.
    Handoff,
    /// Sizes as in `Wide`: two come and one goes at random, until a request fails.
    Fill,
}

/// What the workloads draw up beforehand, when it is first needed.
#[derive(Default)]
pub(super) struct Inputs {
    small: [OnceLock<Script>; 2],
    wide: OnceLock<Script>,
    trace: OnceLock<Vec<Call>>,
}

/// Objects to start with, and then which to replace by what size.
struct Script {
    start: Vec<u32>,
    steps: Vec<(u32, u32)>,
}

#[derive(Clone, Copy)]
struct Call {
    slot: u32,
    size: u32,
    frees: bool,
}

fn small_size(random: &mut Rng) -> u32 {
    random.u32(8..=512)
}

/// From 8 bytes to 32 KiB, log-uniform.
#[allow(clippy::cast_sign_loss)]
fn wide_size(random: &mut Rng) -> u32 {
    (3.0 + 12.0 * random.f64()).exp2() as u32
}

impl Workload for Work {
    fn name(&self) -> String {
        format!("{self:?}").to_lowercase()
    }

    fn key(&self) -> &'static str {
        match self {
            Self::Fill => "percent",
            _ => "ns_per_op",
        }
    }
}

impl Work {
    pub(super) const ALL: [Self; 7] = [
        Self::Pair,
        Self::Small,
        Self::Wide,
        Self::Trace,
        Self::Small2t,
        Self::Handoff,
        Self::Fill,
    ];

    pub(super) fn measure(self, heap: &(impl GlobalAlloc + Sync), inputs: &Inputs) -> f64 {
        let small = |number: usize| {
            inputs.small[number].get_or_init(|| Script::new(number as u64, 10_000, small_size))
        };
        let wide = || inputs.wide.get_or_init(|| Script::new(0, 2000, wide_size));
        match self {
            Self::Pair => pair(heap),
            Self::Small => small(0).run(heap, &Barrier::new(1)),
            Self::Wide => wide().run(heap, &Barrier::new(1)),
            Self::Trace => trace(heap, inputs.trace.get_or_init(read_trace)),
            Self::Small2t => on_two_threads(|number, together| small(number).run(heap, together)),
            Self::Handoff => handoff(heap),
            Self::Fill => fill(heap),
        }
    }
}

fn read_trace() -> Vec<Call> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/data/objects.trace.zst");
    let ops = Trace::open(path.as_ref()).and_then(|mut trace| trace.object_ops());
    let call = |op: ObjectOp| Call {
        slot: op.slot,
        size: op.bytes as u32,
        frees: op.action == ObjectAction::Free,
    };
    ops.expect("the trace is part of the repository")
        .into_iter()
        .map(call)
        .collect()
}

/// A live object, or with a null address none.
#[derive(Clone, Copy)]
struct Object(*mut u8, u32);

impl Object {
    const NONE: Self = Self(null_mut(), 0);

    /// Allocates, and writes one byte.
    #[inline(always)]
    fn try_new(heap: &impl GlobalAlloc, size: u32) -> Option<Self> {
        // SAFETY: no workload has a size of zero, and the byte lies in the new object.
        unsafe {
            let address = heap.alloc(layout(size));
            (!address.is_null()).then(|| {
                address.write_volatile(1);
                Self(address, size)
            })
        }
    }

    #[inline(always)]
    fn new(heap: &impl GlobalAlloc, size: u32) -> Self {
        Self::try_new(heap, size).expect("the arena holds every timed workload")
    }

    /// # Safety
    ///
    /// The object is live, and came from `heap`.
    #[inline(always)]
    unsafe fn free(self, heap: &impl GlobalAlloc) {
        // SAFETY: it was allocated with this layout.
        unsafe { heap.dealloc(self.0, layout(self.1)) }
    }
}

#[inline(always)]
fn layout(size: u32) -> Layout {
    Layout::from_size_align(size as usize, 8).expect("the size is small")
}

/// Frees and forgets every live object.
fn clear(heap: &impl GlobalAlloc, objects: &mut [Object]) {
    for object in objects.iter_mut().filter(|object| !object.0.is_null()) {
        // SAFETY: only live objects have an address.
        unsafe { std::mem::replace(object, Object::NONE).free(heap) };
    }
}

#[inline(never)]
fn pair(heap: &impl GlobalAlloc) -> f64 {
    time(2 * PAIRS, || {
        for _ in 0..PAIRS {
            // SAFETY: the object is new.
            unsafe { black_box(Object::new(heap, black_box(64))).free(heap) };
        }
    })
}

impl Script {
    fn new(seed: u64, live: u32, size: fn(&mut Rng) -> u32) -> Self {
        let random = &mut Rng::with_seed(seed);
        Self {
            start: (0..live).map(|_| size(random)).collect(),
            steps: (0..REPLACEMENTS)
                .map(|_| (random.u32(..live), size(random)))
                .collect(),
        }
    }

    /// The first fifth of the steps warms up.
    #[inline(never)]
    fn run(&self, heap: &impl GlobalAlloc, together: &Barrier) -> f64 {
        let mut live: Vec<_> = self
            .start
            .iter()
            .map(|&size| Object::new(heap, size))
            .collect();
        let mut replace = |steps: &[(u32, u32)]| {
            for &(index, size) in steps {
                let object = &mut live[index as usize];
                // SAFETY: every place holds a live object.
                unsafe { object.free(heap) };
                *object = Object::new(heap, size);
            }
        };
        let [_, timed] = <[_; 2]>::from(self.steps.split_at(REPLACEMENTS / 5)).map(|steps| {
            together.wait();
            time(2 * steps.len(), || replace(steps))
        });
        clear(heap, &mut live);
        timed
    }
}

/// The first pass warms up.
#[inline(never)]
fn trace(heap: &impl GlobalAlloc, calls: &[Call]) -> f64 {
    let slots = calls.iter().map(|call| call.slot as usize + 1).max();
    let mut live = vec![Object::NONE; slots.unwrap_or(0)];
    let mut pass = || {
        let timed = time(calls.len(), || {
            for call in calls {
                let object = &mut live[call.slot as usize];
                if call.frees {
                    // SAFETY: a resolved trace frees live objects only.
                    unsafe { std::mem::replace(object, Object::NONE).free(heap) };
                } else {
                    *object = Object::new(heap, call.size);
                }
            }
        });
        clear(heap, &mut live);
        timed
    };
    pass();
    (0..TRACE_PASSES).map(|_| pass()).sum::<f64>() / TRACE_PASSES as f64
}

/// The time for an object, from its allocation on one thread to its free on the other.
#[inline(never)]
fn handoff(heap: &(impl GlobalAlloc + Sync)) -> f64 {
    let give = |(): &mut (), place: &AtomicUsize| {
        let object = Object::new(heap, black_box(128));
        place.store(object.0.expose_provenance(), Ordering::Relaxed);
    };
    let take = |(): &mut (), place: &AtomicUsize| {
        let address = with_exposed_provenance_mut(place.load(Ordering::Relaxed));
        // SAFETY: the other thread has put a live object of this size there.
        unsafe { Object(address, black_box(128)).free(heap) };
    };
    hand_off::<32, 32, ()>(HANDOFFS, give, take)
}

fn fill(heap: &impl GlobalAlloc) -> f64 {
    let (random, mut live) = (&mut Rng::with_seed(0), Vec::new());
    let mut allocations = 0_usize;
    while let Some(object) = Object::try_new(heap, wide_size(random)) {
        live.push(object);
        allocations += 1;
        if allocations.is_multiple_of(2) {
            // SAFETY: the object was live, and has left the list.
            unsafe { live.swap_remove(random.usize(..live.len())).free(heap) };
        }
    }
    let bytes: usize = live.iter().map(|object| object.1 as usize).sum();
    clear(heap, &mut live);
    100.0 * bytes as f64 / ARENA_BYTES as f64
}
