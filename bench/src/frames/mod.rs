//! The `frames` suite: page allocators.

pub(crate) mod allocators;
pub(crate) mod workloads;

use std::io;

use crate::harness::{Contender, Options, compete};
use allocators::Allocator;
use workloads::{Inputs, Work};

pub(crate) fn run(options: &Options) -> io::Result<()> {
    let inputs = &Inputs::default();
    let contenders = Allocator::ALL.map(|(name, allocator)| {
        Contender::new(name, move |work: &Work| {
            // The fit engines search a list, and would take hours where it is long throughout.
            let endless = matches!(
                (allocator, work),
                (Allocator::Fit(_), Work::Shuffled | Work::Mixed)
            );
            (!endless).then(|| allocator.measure(work.frames(), (*work, inputs)))
        })
    });
    let title = "ns per operation, over 2^20 frames";
    compete(options, title, &Work::MAIN, &contenders)?;
    let title = "ns per operation in fragmented memory, from 2^12 to 2^22 frames";
    let growing = [12, 14, 16, 18, 20, 22].map(Work::Grow);
    compete(options, title, &growing, &contenders).map(drop)
}
