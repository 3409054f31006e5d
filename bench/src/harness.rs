//! Turn-taking, medians and output, for every suite.

use std::io::{self, Write};
use std::sync::Barrier;
use std::thread;
use std::time::Instant;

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

/// A column of a table.
pub(crate) trait Workload {
    fn name(&self) -> String;

    /// The key of its figure in JSON.
    fn key(&self) -> &'static str {
        "ns_per_op"
    }
}

/// Measures one turn; `None` for a workload that the allocator does not take part in.
type Turn<'c, W> = Box<dyn Fn(&W) -> Option<f64> + 'c>;

/// A row of a table.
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
) -> io::Result<()> {
    let chosen = |names: &[String], name: &str| names.is_empty() || names.iter().any(|n| n == name);
    let workloads = workloads.iter();
    let workloads: Vec<_> = workloads
        .filter(|it| chosen(&options.workload, &it.name()))
        .collect();
    let contenders = contenders.iter();
    let contenders: Vec<_> = contenders
        .filter(|it| chosen(&options.allocator, it.name))
        .collect();
    if workloads.is_empty() || contenders.is_empty() {
        return Ok(());
    }

    let mut columns = Vec::new();
    for workload in &workloads {
        let mut samples = vec![Vec::new(); contenders.len()];
        for _ in 0..options.rounds {
            for (contender, samples) in contenders.iter().zip(&mut samples) {
                samples.extend((contender.turn)(workload));
            }
        }
        let column: Vec<_> = samples.into_iter().map(median).collect();
        for (contender, value) in contenders.iter().zip(&column) {
            if let Some(value) = value.filter(|_| options.json) {
                let (workload, key, allocator) = (workload.name(), workload.key(), contender.name);
                let names = format!(r#""workload":"{workload}","allocator":"{allocator}""#);
                writeln!(io::stdout(), r#"{{{names},"{key}":{value:.2}}}"#)?;
            }
        }
        columns.push(column);
    }
    if options.json {
        return Ok(());
    }

    let mut out = io::stdout().lock();
    let widths: Vec<_> = workloads
        .iter()
        .map(|it| it.name().len().max(7) + 2)
        .collect();
    write!(out, "{title}\n{:<20}", "")?;
    for (workload, width) in workloads.iter().zip(&widths) {
        write!(out, "{:>width$}", workload.name())?;
    }
    for (row, contender) in contenders.iter().enumerate() {
        write!(out, "\n{:<20}", contender.name)?;
        for (column, width) in columns.iter().zip(&widths) {
            match column[row] {
                Some(value) if value < 2.0 => write!(out, "{value:>width$.2}")?,
                Some(value) if value < 1000.0 => write!(out, "{value:>width$.1}")?,
                Some(value) => write!(out, "{value:>width$.0}")?,
                None => write!(out, "{:>width$}", "-")?,
            }
        }
    }
    writeln!(out, "\n")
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

/// Gives this thread a core of its own, if there is one. Two threads that the scheduler has put on
/// one core measure the scheduler.
pub(crate) fn settle_on(core: usize) {
    if let Some(&core) = core_affinity::get_core_ids().unwrap_or_default().get(core) {
        core_affinity::set_for_current(core);
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_ignores_outliers() {
        assert_eq!(median(vec![900.0, 2.0, 3.0, 0.1, 4.0]), Some(3.0));
        assert_eq!(median(Vec::new()), None);
    }
}
