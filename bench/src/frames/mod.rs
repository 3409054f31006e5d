//! The `frames` suite: page allocators.

pub(crate) mod allocators;
mod workloads;

use std::io;

use pagemate::classic::FitRule;

use crate::harness::{Contender, Options, compete};
use allocators::{BuddySlab, BuddySystem, Floor, Zoned, with_fit, with_list, with_tree};
use workloads::{Inputs, Work};

pub(crate) fn run(options: &Options) -> io::Result<()> {
    let inputs = &Inputs::default();
    // The fit engines search a list, and would take hours where it is long throughout.
    let fit = |rule| {
        move |work: &Work| {
            let finishes = !matches!(work, Work::Shuffled | Work::Mixed);
            finishes.then(|| with_fit(work.frames(), rule, |it| work.measure(it, inputs)))
        }
    };
    let contenders = [
        Contender::new("floor", |work: &Work| {
            Some(work.measure(&Floor::new(work.frames()), inputs))
        }),
        Contender::new("pagemate", |work: &Work| {
            Some(Zoned::plain(work.frames(), |it| work.measure(it, inputs)))
        }),
        Contender::new("pagemate-linux", |work: &Work| {
            Some(Zoned::linux(work.frames(), |it| work.measure(it, inputs)))
        }),
        Contender::new("pagemate-spinning", |work: &Work| {
            Some(Zoned::spinning(work.frames(), |it| {
                work.measure(it, inputs)
            }))
        }),
        Contender::new("buddy-slab", |work: &Work| {
            Some(work.measure(&BuddySlab::new(work.frames()), inputs))
        }),
        Contender::new("buddy-system", |work: &Work| {
            Some(work.measure(&BuddySystem::new(work.frames()), inputs))
        }),
        Contender::new("list", |work: &Work| {
            Some(with_list(work.frames(), |it| work.measure(it, inputs)))
        }),
        Contender::new("tree", |work: &Work| {
            Some(with_tree(work.frames(), |it| work.measure(it, inputs)))
        }),
        Contender::new("first-fit", fit(FitRule::First)),
        Contender::new("best-fit", fit(FitRule::Best)),
    ];
    compete(
        options,
        "ns per operation, over 2^20 frames",
        &Work::MAIN,
        &contenders,
    )?;
    let title = "ns per operation in fragmented memory, from 2^12 to 2^22 frames";
    compete(
        options,
        title,
        &[12, 14, 16, 18, 20, 22].map(Work::Grow),
        &contenders,
    )
}
