//! What the allocators do on each machine. Random choices are drawn before the clock starts, from
//! fixed seeds.

use std::hint::black_box;
use std::ops::RangeInclusive;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};

use fastrand::Rng;
use pagemate::MigrateType;

use crate::frames::allocators::{Frames, Trial};
use crate::frames::workloads::pair;
use crate::harness::{hand_off, on_two_threads, time};

const TYPE: MigrateType = MigrateType::Unmovable;
/// The frees in one turn, unless one pass over memory has more.
const STEPS: usize = 1 << 19;

#[derive(Clone, Copy, Debug)]
pub(super) enum Work {
    /// Take one frame, and free it.
    Pair,
    /// Take three quarters of memory singly, and free it in order.
    Bulk,
    /// Keep three quarters live, and replace a random frame.
    Churn,
    /// The same, 512 at a time.
    Burst,
    /// Keep 98 % live, and replace 32 at a time.
    Full,
    /// Churn of 16,384 requests for 1 to 16 frames.
    Exact,
    /// Churn of 2,048 blocks of orders 4 to 8.
    Middle,
    /// Take half of memory at order 9, and free it.
    Huge,
    /// `Bulk` on two threads, each with a quarter of memory.
    Bulk2t,
    /// `Burst` likewise.
    Burst2t,
    /// `Huge` likewise.
    Huge2t,
    /// One thread allocates and the other frees, 256 at a time.
    Handoff,
}

/// One turn on a machine of so many frames, in nanoseconds an operation.
impl Trial for (Work, usize) {
    fn run<F: Frames>(self, frames: &F) -> f64 {
        let ((work, all), alone) = (self, &Barrier::new(1));
        match work {
            Work::Pair => pair(frames),
            Work::Bulk => bulk(frames, 0, all / 4 * 3, alone),
            Work::Churn => bursts(frames, all / 4 * 3, 1, 0, alone),
            Work::Burst => bursts(frames, all / 4 * 3, 512, 0, alone),
            Work::Full => bursts(frames, all / 100 * 98, 32, 0, alone),
            Work::Exact => sized::<F, false>(frames, 16_384, 1..=16),
            Work::Middle => sized::<F, true>(frames, 2048, 4..=8),
            Work::Huge => bulk(frames, 9, all / 2, alone),
            Work::Bulk2t => on_two_threads(|_, both| bulk(frames, 0, all / 4, both)),
            Work::Burst2t => on_two_threads(|seed, both| bursts(frames, all / 4, 512, seed, both)),
            Work::Huge2t => on_two_threads(|_, both| bulk(frames, 9, all / 4, both)),
            Work::Handoff => handoff(frames),
        }
    }
}

/// A first pass, not timed, brings the benchmark's own arrays and the allocator's into memory.
#[inline(never)]
fn bulk<F: Frames>(frames: &F, order: u32, live: usize, together: &Barrier) -> f64 {
    let (local, mut held) = (&mut F::Local::default(), vec![0; live >> order]);
    let (count, passes) = (held.len(), (STEPS / 2).div_ceil(held.len()));
    let [_, timed] = [1, passes].map(|passes| {
        together.wait();
        time(2 * count * passes, || {
            for _ in 0..passes {
                held.fill_with(|| frames.alloc(local, order, TYPE));
                for &first in &held {
                    frames.free(local, first, order);
                }
            }
        })
    });
    timed
}

/// Frees `burst` different random frames of the `live` ones, and takes as many. The first third of
/// the steps is not timed.
#[inline(never)]
fn bursts<F: Frames>(
    frames: &F,
    live: usize,
    burst: usize,
    seed: usize,
    together: &Barrier,
) -> f64 {
    let (local, mut rng) = (&mut F::Local::default(), Rng::with_seed(seed as u64));
    let mut slots: Vec<_> = (0..live as u32).collect();
    let mut pick = |step: usize| {
        slots.swap(step % burst, rng.usize(step % burst..live));
        slots[step % burst]
    };
    let picks: Vec<_> = (0..STEPS / 2 * 3).map(&mut pick).collect();
    together.wait();
    let mut held: Vec<_> = (0..live).map(|_| frames.alloc(local, 0, TYPE)).collect();
    let [_, timed] = <[_; 2]>::from(picks.split_at(STEPS / 2)).map(|picks| {
        together.wait();
        time(2 * picks.len(), || {
            for picks in picks.chunks(burst) {
                for &pick in picks {
                    frames.free(local, held[pick as usize], 0);
                }
                black_box(&mut *local);
                for &pick in picks {
                    held[pick as usize] = frames.alloc(local, 0, TYPE);
                }
            }
        })
    });
    timed
}

/// Replaces a random one of `live` allocations by one of a new random size: an order, or else a
/// number of frames. The first third of the steps is not timed.
#[inline(never)]
fn sized<F: Frames, const ORDERS: bool>(frames: &F, live: u32, sizes: RangeInclusive<u32>) -> f64 {
    let (local, rng) = (&mut F::Local::default(), &mut Rng::with_seed(5));
    let mut step = |pick: Option<u32>| {
        (
            pick.unwrap_or_else(|| rng.u32(..live)),
            rng.u32(sizes.clone()),
        )
    };
    let start = (0..live).map(Some);
    let steps: Vec<_> = start
        .chain([None].repeat(STEPS / 2 * 3))
        .map(&mut step)
        .collect();
    let mut held = vec![(0, 0); live as usize];
    let [_, timed] = <[_; 2]>::from(steps.split_at(steps.len() - STEPS)).map(|steps| {
        time(2 * steps.len(), || {
            for &(pick, size) in steps {
                let slot = &mut held[pick as usize];
                match *slot {
                    (_, 0) => {}
                    (first, order) if ORDERS => frames.free(local, first, order),
                    (first, count) => frames.free_frames(local, first, count as usize),
                }
                black_box(&mut *local);
                let first = if ORDERS {
                    frames.alloc(local, size, TYPE)
                } else {
                    frames.alloc_frames(local, size as usize)
                };
                *slot = (first, size);
            }
        })
    });
    timed
}

/// Each thread's time for one of its operations.
#[inline(never)]
fn handoff<F: Frames>(frames: &F) -> f64 {
    hand_off::<256, 8, F::Local>(
        2 * STEPS,
        |local, place: &AtomicUsize| place.store(frames.alloc(local, 0, TYPE), Ordering::Relaxed),
        |local, place| frames.free(local, place.load(Ordering::Relaxed), 0),
    )
}
