//! Turn-taking, medians and output, for every suite.

use std::io::{self, Write};
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use crate::cpus::{cores, settle_on};
use crate::table::Table;

/// What to run, and how to print it.
#[derive(clap::Args)]
pub(crate) struct Options {
    /// Print a line of JSON for each cell
    #[arg(long)]
    json: bool,
    /// Run only these workloads
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    workload: Vec<String>,
    /// Run only these allocators
    #[arg(long, value_delimiter = ',', value_name = "NAMES")]
    allocator: Vec<String>,
    /// The turns that each allocator has; the median is reported
    #[arg(long, default_value_t = 7, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
}

impl Options {
    /// Whether the output is text, and not JSON.
    pub(crate) fn is_for_people(&self) -> bool {
        !self.json
    }
}

/// A row of a table.
pub(crate) trait Workload {
    fn name(&self) -> String;

    /// The key of its figure in JSON.
    fn key(&self) -> &'static str {
        "ns_per_op"
    }
}

/// Measures one turn; `None` for a workload that the allocator does not take part in.
type Turn<'c, W> = Box<dyn Fn(&W) -> Option<f64> + 'c>;

/// A column of a table.
pub(crate) struct Contender<'c, W> {
    name: &'static str,
    turn: Turn<'c, W>,
}

impl<'c, W> Contender<'c, W> {
    pub(crate) fn new(name: &'static str, turn: impl Fn(&W) -> Option<f64> + 'c) -> Self {
        let turn = Box::new(turn);
        Self { name, turn }
    }
}

/// Has the contenders take turns at each workload, and prints the medians.
pub(crate) fn compete<W: Workload>(
    options: &Options,
    title: &str,
    workloads: &[W],
    contenders: &[Contender<W>],
) -> io::Result<Table> {
    let chosen = |names: &[String], name: &str| names.is_empty() || names.iter().any(|n| n == name);
    let workloads = workloads.iter();
    let workloads: Vec<_> = workloads
        .filter(|it| chosen(&options.workload, &it.name()))
        .collect();
    let contenders = contenders.iter();
    let contenders: Vec<_> = contenders
        .filter(|it| chosen(&options.allocator, it.name))
        .collect();
    let mut table = Table::new(contenders.iter().map(|it| it.name).collect());
    if workloads.is_empty() || contenders.is_empty() {
        return Ok(table);
    }

    for workload in &workloads {
        let mut samples = vec![Vec::new(); contenders.len()];
        for _ in 0..options.rounds {
            for (contender, samples) in contenders.iter().zip(&mut samples) {
                samples.extend((contender.turn)(workload));
            }
        }
        let row: Vec<_> = samples.into_iter().map(median).collect();
        for (contender, value) in contenders.iter().zip(&row) {
            if let Some(value) = value.filter(|_| options.json) {
                let (workload, key, allocator) = (workload.name(), workload.key(), contender.name);
                let names = format!(r#""workload":"{workload}","allocator":"{allocator}""#);
                writeln!(io::stdout(), r#"{{{names},"{key}":{value:.2}}}"#)?;
            }
        }
        table.add(workload.name(), row);
    }
    if options.is_for_people() {
        writeln!(io::stdout(), "{title}\n{table}")?;
    }
    Ok(table)
}

fn median(mut samples: Vec<f64>) -> Option<f64> {
    samples.sort_by(f64::total_cmp);
    samples.get(samples.len() / 2).copied()
}

/// The nanoseconds that each of the `operations` in `work` takes.
pub(crate) fn time(operations: usize, work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64 / operations as f64
}

/// Runs `work` on two threads at once, and returns the mean of their figures. Each is given its
/// number, and a barrier at which to wait for the other before it starts the clock.
pub(crate) fn on_two_threads(work: impl Fn(usize, &Barrier) -> f64 + Sync) -> f64 {
    let (barrier, work) = (&Barrier::new(2), &work);
    thread::scope(|scope| {
        let threads = [0, 1].map(|number| {
            scope.spawn(move || {
                settle_on(number);
                work(number, barrier)
            })
        });
        let figures = threads.map(|thread| thread.join().expect("a thread has panicked"));
        f64::midpoint(figures[0], figures[1])
    })
}

/// Has one thread `give` and another `take` so many things, through a ring of `BATCHES` batches, so
/// that its own cost stays out of the way. Returns the time for each thing.
#[inline(always)]
pub(crate) fn hand_off<const BATCH: usize, const BATCHES: usize, Local: Default>(
    things: usize,
    give: impl Fn(&mut Local, &AtomicUsize) + Sync,
    take: impl Fn(&mut Local, &AtomicUsize) + Sync,
) -> f64 {
    #[repr(align(128))]
    struct Line<T>(T);

    let ring = [(); BATCHES].map(|()| Line([const { AtomicUsize::new(0) }; BATCH]));
    let [sent, received] = &[0, 0].map(|count| Line(AtomicUsize::new(count)));
    let turns = || (0..things / BATCH).map(|turn| (turn, &ring[turn % BATCHES].0));
    on_two_threads(|number, both| {
        let local = &mut Local::default();
        both.wait();
        time(things, || {
            for (turn, batch) in turns() {
                if number == 0 {
                    wait_until(|| turn < received.0.load(Ordering::Acquire) + BATCHES);
                    for place in batch {
                        give(local, place);
                    }
                    sent.0.store(turn + 1, Ordering::Release);
                } else {
                    wait_until(|| sent.0.load(Ordering::Acquire) > turn);
                    for place in batch {
                        take(local, place);
                    }
                    received.0.store(turn + 1, Ordering::Release);
                }
            }
        })
    })
}

/// Yields only to the other thread: any other taker would keep the core for a whole time slice.
fn wait_until(ready: impl Fn() -> bool) {
    while !ready() {
        if cores().len() < 2 {
            thread::yield_now();
        }
        std::hint::spin_loop();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_outliers() {
        assert_eq!(median(vec![900.0, 2.0, 3.0, 0.1, 4.0]), Some(3.0));
        assert_eq!(median(Vec::new()), None);
    }
}
