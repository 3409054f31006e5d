//! The `scale` suite: page allocators on large machines, on many CPUs, and at their slowest.

mod latency;
mod locks;
mod sizes;

use std::io;

use crate::frames::workloads::{Inputs, Work};
use crate::harness::{Options, Workload};

/// A workload of the `frames` suite, of which something other than the mean time is measured.
struct Probed {
    work: Work,
    prefix: &'static str,
    key: &'static str,
}

impl Probed {
    fn all(prefix: &'static str, key: &'static str) -> [Self; 5] {
        [
            Work::Bulk,
            Work::Shuffled,
            Work::Churn,
            Work::Mixed,
            Work::Trace,
        ]
        .map(|work| Self { work, prefix, key })
    }
}

impl Workload for Probed {
    fn name(&self) -> String {
        format!("{}-{}", self.prefix, self.work.name())
    }

    fn key(&self) -> &'static str {
        self.key
    }
}

pub(crate) fn run(options: &Options) -> io::Result<()> {
    let inputs = &Inputs::default();
    sizes::run(options)?;
    locks::run(options, inputs)?;
    latency::run(options, inputs)
}
