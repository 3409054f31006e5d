//! The `latency` suite: how long each public call keeps interrupts off on fragmented memory.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::time::Instant;

use pagemate_instructions::{CALLS, Call, Machine, watch};

use crate::harness::{Contender, Options, Workload, compete, time};

const SIZES: [(&str, usize); 3] = [("1GiB", 1 << 18), ("64GiB", 1 << 24), ("1TiB", 1 << 28)];
/// The rounds in which stretches are timed. One more gives the whole time, without their clocks.
const ROUNDS: usize = 5;

thread_local! {
    static SINCE: Cell<Option<Instant>> = const { Cell::new(None) };
    static STRETCHES: RefCell<Vec<u32>> = const { RefCell::new(Vec::new()) };
}

/// One figure of each call at one size.
struct Column {
    size: usize,
    whole: bool,
}

impl Workload for Column {
    fn name(&self) -> String {
        let figure = if self.whole { "whole" } else { "off" };
        format!("{figure}-{}", SIZES[self.size].0)
    }

    fn key(&self) -> &'static str {
        "us"
    }
}

pub(crate) fn run(options: &Options) -> io::Result<()> {
    let results = &SIZES.map(|_| OnceCell::new());
    let figures = move |size: usize| {
        results[size].get_or_init(|| {
            let machine = Machine::new(SIZES[size].1);
            CALLS.map(|(_, call)| measure(&machine, call))
        })
    };
    let rows = CALLS.iter().enumerate().map(|(row, (name, _))| {
        Contender::new(name, move |it: &Column| {
            Some(figures(it.size)[row]?[usize::from(it.whole)])
        })
    });
    let columns = [false, true].map(|whole| [0, 1, 2].map(|size| Column { size, whole }));
    let title = "µs of the longest stretch with interrupts off, and of the whole call";
    compete(
        options,
        title,
        columns.as_flattened(),
        &rows.collect::<Vec<_>>(),
    )
    .map(drop)
}

fn note(off: bool) {
    let now = Instant::now();
    if let Some(since) = SINCE.replace(off.then_some(now)) {
        STRETCHES.with_borrow_mut(|all| all.push((now - since).as_nanos() as u32));
    }
}

/// The longest stretch and the whole time, in microseconds.
fn measure(machine: &Machine, call: Call) -> Option<[f64; 2]> {
    let mut made = true;
    let rounds = (0..ROUNDS).map(|round| {
        watch(note, || made &= call(machine, round));
        STRETCHES.take()
    });
    let longest = longest(&rounds.collect::<Vec<_>>());
    let whole = time(1, || made &= call(machine, ROUNDS));
    made.then_some([f64::from(longest), whole].map(|ns| ns / 1000.0))
}

/// The longest stretch without what the host's own interrupts added. Among rounds with as many
/// stretches, each stretch counts with its least time. The median of the rounds is taken.
fn longest(rounds: &[Vec<u32>]) -> u32 {
    let of_round = |round: &Vec<u32>| {
        let alike = || rounds.iter().filter(|other| other.len() == round.len());
        let least = (0..round.len()).filter_map(|at| alike().map(|other| other[at]).min());
        least.max().unwrap_or(0)
    };
    let mut all: Vec<_> = rounds.iter().map(of_round).collect();
    all.sort_unstable();
    all[all.len() / 2]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stretch_that_is_long_in_every_round_counts_and_a_disturbed_one_does_not() {
        let rounds = [vec![900, 5, 40], vec![4, 800, 41], vec![3, 6, 700]];
        assert_eq!(longest(&rounds), 40);
    }
}
