//! The 99.9th percentile of the time that one operation takes.

use std::io;
use std::sync::Mutex;
use std::time::Instant;

use pagemate::MigrateType;

use super::Probed;
use crate::frames::allocators::{Allocator, Frames, Trial};
use crate::frames::workloads::Inputs;
use crate::harness::{Contender, Options, compete};

pub(super) fn run(options: &Options, inputs: &Inputs) -> io::Result<()> {
    let contenders: Vec<_> = (Allocator::ALL.into_iter())
        .filter(|(_, it)| !matches!(it, Allocator::List | Allocator::Tree | Allocator::Fit(_)))
        .map(|(name, allocator)| {
            Contender::new(name, move |&Probed { work, .. }| {
                Some(allocator.measure(work.frames(), Tail((work, inputs))))
            })
        })
        .collect();
    let title = "ns that 99.9 % of operations stay under, with the clock's own time";
    compete(options, title, &Probed::all("tail", "ns"), &contenders).map(drop)
}

struct Tail<T>(T);

impl<T: Trial> Trial for Tail<T> {
    fn run<F: Frames>(self, frames: &F) -> f64 {
        let times = Mutex::new(Vec::with_capacity(1 << 22));
        let watched = Timed { frames, times };
        self.0.run(&watched);
        let mut times = watched.times.into_inner().expect("no panic");
        let rank = times.len() - times.len() / 1000 - 1;
        f64::from(*times.select_nth_unstable(rank).1)
    }
}

/// An allocator whose every operation is timed.
struct Timed<'f, F> {
    frames: &'f F,
    times: Mutex<Vec<u32>>,
}

impl<F> Timed<'_, F> {
    fn time<R>(&self, operation: impl FnOnce() -> R) -> R {
        let start = Instant::now();
        let result = operation();
        let time = start.elapsed().as_nanos() as u32;
        self.times.lock().expect("no panic").push(time);
        result
    }
}

impl<F: Frames> Frames for Timed<'_, F> {
    type Local = F::Local;

    #[inline(never)]
    fn alloc(&self, local: &mut F::Local, order: u32, migrate_type: MigrateType) -> usize {
        self.time(|| self.frames.alloc(local, order, migrate_type))
    }

    #[inline(never)]
    fn free(&self, local: &mut F::Local, first: usize, order: u32) {
        self.time(|| self.frames.free(local, first, order));
    }
}
