//! What the page allocators are made to do. Random choices are drawn before the clock starts, from
//! fixed seeds, so that every allocator gets the same sequence.

use std::hint::black_box;
use std::sync::{Barrier, OnceLock};
use std::time::{Duration, Instant};

use fastrand::Rng;
use pagemate::MigrateType;
use pagemate_cli::trace::{PageAction, Trace};

use super::allocators::{Frames, Trial};
use crate::harness::{Workload, on_two_threads, time};

const FRAMES: usize = 1 << 20;
/// The replacements in one turn of the workloads that replace at random.
const STEPS: usize = 1 << 20;
const TYPE: MigrateType = MigrateType::Unmovable;

#[derive(Clone, Copy)]
pub(crate) enum Work {
    /// Take one frame, and free it.
    Pair,
    /// Take half of all frames, and free them in order.
    Bulk,
    /// The same, freed at random.
    Shuffled,
    /// Keep a quarter live, and replace at random.
    Churn,
    /// The same with 2^16 blocks of orders 0 to 6.
    Mixed,
    /// Bulk at order 9.
    Huge,
    /// The built-in trace, on one thread.
    Trace,
    /// Churn on two threads, an eighth live each.
    Churn2t,
    /// Over 2^n frames, of which the lower half is free and in use by turns: replace at random.
    Grow(u32),
}

impl Workload for Work {
    fn name(&self) -> String {
        let name = match self {
            Self::Pair => "pair",
            Self::Bulk => "bulk",
            Self::Shuffled => "shuffled",
            Self::Churn => "churn",
            Self::Mixed => "mixed",
            Self::Huge => "huge",
            Self::Trace => "trace",
            Self::Churn2t => "churn2t",
            Self::Grow(order) => return format!("grow{order}"),
        };
        name.to_owned()
    }
}

impl Work {
    pub(crate) const MAIN: [Self; 8] = [
        Self::Pair,
        Self::Bulk,
        Self::Shuffled,
        Self::Churn,
        Self::Mixed,
        Self::Huge,
        Self::Trace,
        Self::Churn2t,
    ];

    pub(crate) fn frames(self) -> usize {
        match self {
            Self::Grow(order) => 1 << order,
            _ => FRAMES,
        }
    }
}

/// One turn, in nanoseconds an operation.
impl Trial for (Work, &Inputs) {
    fn run<F: Frames>(self, frames: &F) -> f64 {
        let ((work, inputs), alone) = (self, &Barrier::new(1));
        match work {
            Work::Pair => pair(frames),
            Work::Bulk => bulk(frames, 0, 1, None),
            Work::Shuffled => bulk(frames, 0, 1, Some(Rng::with_seed(1))),
            Work::Huge => bulk(frames, 9, 256, None),
            Work::Churn => churn(frames, FRAMES / 4, 0, alone),
            Work::Mixed => mixed(frames),
            Work::Trace => replay(frames, inputs.trace.get_or_init(trace_steps)),
            Work::Churn2t => {
                on_two_threads(|thread, barrier| churn(frames, FRAMES / 8, thread, barrier))
            }
            Work::Grow(_) => fragmented(frames, work.frames()),
        }
    }
}

/// What is prepared once for all turns.
#[derive(Default)]
pub(crate) struct Inputs {
    trace: OnceLock<Vec<Step>>,
}

/// `count` indices below `bound`.
fn picks(seed: usize, count: usize, bound: usize) -> Vec<u32> {
    let mut rng = Rng::with_seed(seed as u64);
    (0..count).map(|_| rng.u32(..bound as u32)).collect()
}

#[inline(never)]
pub(crate) fn pair<F: Frames>(frames: &F) -> f64 {
    let (local, pairs) = (&mut F::Local::default(), STEPS / 2);
    time(2 * pairs, || {
        for _ in 0..pairs {
            let first = black_box(frames.alloc(local, 0, TYPE));
            frames.free(local, first, 0);
            black_box(&mut *local);
        }
    })
}

/// A first pass, not timed, brings the benchmark's own arrays and the allocator's into memory.
#[inline(never)]
fn bulk<F: Frames>(frames: &F, order: u32, passes: usize, mut shuffler: Option<Rng>) -> f64 {
    let local = &mut F::Local::default();
    let mut held = vec![0; (FRAMES / 2) >> order];
    let mut pass = || {
        let count = held.len();
        let taking = time(2 * count, || {
            held.fill_with(|| frames.alloc(local, order, TYPE));
        });
        if let Some(rng) = &mut shuffler {
            rng.shuffle(&mut held);
        }
        let freeing = time(2 * count, || {
            for &first in &held {
                frames.free(local, first, order);
            }
        });
        taking + freeing
    };
    pass();
    (0..passes).map(|_| pass()).sum::<f64>() / passes as f64
}

#[inline(always)]
fn replace<F: Frames>(frames: &F, local: &mut F::Local, held: &mut [usize], picks: &[u32]) {
    for &pick in picks {
        let slot = &mut held[pick as usize];
        frames.free(local, *slot, 0);
        black_box(&mut *local);
        *slot = frames.alloc(local, 0, TYPE);
    }
}

#[inline(never)]
fn churn<F: Frames>(frames: &F, live: usize, thread: usize, barrier: &Barrier) -> f64 {
    let (local, picks) = (&mut F::Local::default(), picks(thread, STEPS, live));
    barrier.wait();
    let mut held: Vec<_> = (0..live).map(|_| frames.alloc(local, 0, TYPE)).collect();
    barrier.wait();
    time(2 * picks.len(), || {
        replace(frames, local, &mut held, &picks);
    })
}

/// An order from 0 to 6, as often as a kernel asks for it.
pub(crate) fn mixed_order(rng: &mut Rng) -> u32 {
    match rng.u32(..100) {
        ..70 => 0,
        70..82 => 1,
        82..90 => 2,
        90..97 => 3,
        _ => rng.u32(4..=6),
    }
}

#[inline(never)]
fn mixed<F: Frames>(frames: &F) -> f64 {
    const LIVE: usize = 1 << 16;
    let (local, mut rng) = (&mut F::Local::default(), Rng::with_seed(2));
    let mut order = || mixed_order(&mut rng);
    let orders: Vec<_> = (0..LIVE).map(|_| order()).collect();
    let steps: Vec<_> = picks(3, STEPS, LIVE)
        .into_iter()
        .map(|pick| (pick, order()))
        .collect();
    let mut held: Vec<_> = orders
        .iter()
        .map(|&it| (frames.alloc(local, it, TYPE), it))
        .collect();
    time(2 * steps.len(), || {
        for &(pick, order) in &steps {
            let slot = &mut held[pick as usize];
            frames.free(local, slot.0, slot.1);
            black_box(&mut *local);
            *slot = (frames.alloc(local, order, TYPE), order);
        }
    })
}

/// It stops after 20 ms, since an operation of the fit engines can take a millisecond here.
#[inline(never)]
fn fragmented<F: Frames>(frames: &F, size: usize) -> f64 {
    let local = &mut F::Local::default();
    let taken: Vec<_> = (0..size / 2)
        .map(|_| frames.alloc(local, 0, TYPE))
        .collect();
    // From the top down, which is the cheap way for an address-ordered list.
    for &first in taken.iter().step_by(2).rev() {
        frames.free(local, first, 0);
    }
    let mut held: Vec<_> = taken.into_iter().skip(1).step_by(2).collect();
    let picks = picks(4, STEPS / 4, held.len());
    let (start, mut done) = (Instant::now(), 0);
    while done < picks.len() && start.elapsed() < Duration::from_millis(20) {
        let end = picks.len().min(done + done / 2 + 16);
        replace(frames, local, &mut held, &picks[done..end]);
        done = end;
    }
    start.elapsed().as_nanos() as f64 / (2 * done) as f64
}

/// An allocation of this type into a slot, or else the free of what the slot holds.
#[derive(Clone, Copy)]
struct Step {
    slot: u32,
    order: u8,
    allocate: Option<MigrateType>,
}

/// Not every allocator can free a part of a block, so a block goes with its last part.
fn trace_steps() -> Vec<Step> {
    let ops = Trace::built_in().and_then(|mut trace| trace.page_ops());
    let ops = ops.expect("the built-in trace");
    // For each slot, the order of its block and the frames that are left of it.
    let mut blocks = vec![(0, 0); ops.len()];
    let steps = ops.iter().filter_map(|op| {
        let block = &mut blocks[op.slot as usize];
        let allocate = (op.action == PageAction::Alloc).then(|| op.gfp.migrate_type());
        match allocate {
            Some(_) => *block = (op.count.ilog2() as u8, op.count),
            None => block.1 -= op.count,
        }
        let (slot, order) = (op.slot, block.0);
        (allocate.is_some() || block.1 == 0).then_some(Step {
            slot,
            order,
            allocate,
        })
    });
    steps.collect()
}

#[inline(never)]
fn replay<F: Frames>(frames: &F, steps: &[Step]) -> f64 {
    let local = &mut F::Local::default();
    let slots = steps.iter().map(|step| step.slot as usize + 1).max();
    let mut held = vec![usize::MAX; slots.unwrap_or(0)];
    time(steps.len(), || {
        for step in steps {
            let slot = &mut held[step.slot as usize];
            match step.allocate {
                Some(migrate_type) => *slot = frames.alloc(local, step.order.into(), migrate_type),
                None => frames.free(local, *slot, step.order.into()),
            }
        }
    })
}
