//! The `machines` suite: page allocators on the machines that users have.
//!
//! pagemate gets each machine's ranges, zones and nodes. The peers get one flat range of the same
//! size, which is their best case.

mod geometry;
mod workloads;

use std::io::{self, Write};

use pagemate::platform::{Exclusive, Spinning};

use crate::cpus::Settled;
use crate::frames::allocators::Allocator;
use crate::harness::{Contender, Options, Workload, compete};
use geometry::Machine;
use workloads::Work;

/// A workload on a machine.
#[derive(Clone, Copy)]
struct Cell(Machine, Work);

impl Workload for Cell {
    fn name(&self) -> String {
        format!("{:?}-{:?}", self.0, self.1).to_lowercase()
    }
}

fn workloads_on(machine: Machine) -> &'static [Work] {
    use Work::{
        Bulk, Bulk2t, Burst, Burst2t, Churn, Exact, Full, Handoff, Huge, Huge2t, Middle, Pair,
    };
    match machine {
        Machine::Flat => &[
            Pair, Bulk, Churn, Burst, Full, Exact, Middle, Huge, Bulk2t, Burst2t, Huge2t, Handoff,
        ],
        Machine::Pc => &[Pair, Bulk, Churn, Burst, Full],
        Machine::Uefi | Machine::Small => &[Pair, Bulk, Churn],
        Machine::Numa => &[Pair, Bulk, Churn, Huge, Bulk2t, Handoff],
    }
}

pub(crate) fn run(options: &Options) -> io::Result<()> {
    let peer = |name, peer: Allocator| {
        Contender::new(name, move |&Cell(machine, work)| {
            Some(peer.measure(machine.frames(), (work, machine.frames())))
        })
    };
    let contenders = [
        Contender::new("pagemate", |&Cell(machine, work)| {
            Some(machine.measure(Exclusive(Settled), (work, machine.frames())))
        }),
        Contender::new("pagemate-spinning", |&Cell(machine, work)| {
            Some(machine.measure(Spinning(Settled), (work, machine.frames())))
        }),
        peer("buddy-slab", Allocator::BuddySlab),
        peer("buddy-system", Allocator::BuddySystem),
    ];
    let cells = Machine::ALL.map(|it| workloads_on(it).iter().map(move |&work| Cell(it, work)));
    let cells: Vec<_> = cells.into_iter().flatten().collect();
    let table = compete(options, "ns per operation", &cells, &contenders)?;
    if options.is_for_people() {
        write!(io::stdout(), "{}", table.leads())?;
    }
    Ok(())
}
