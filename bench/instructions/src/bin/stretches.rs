//! Makes each public call on a fragmented machine, and marks the stretches with interrupts off by
//! calls that callgrind can see. `.ci/steps/cliffs` compares their instructions at two sizes.

use std::hint::black_box;
use std::process::ExitCode;

use pagemate_instructions::{CALLS, Machine, watch};

fn main() -> ExitCode {
    let Some(Ok(frames)) = std::env::args().nth(1).map(|frames| frames.parse()) else {
        eprintln!("usage: stretches FRAMES");
        return ExitCode::from(2);
    };
    let machine = Machine::new(frames);
    for (name, call) in CALLS {
        let tell = |off| if off { began() } else { ended() };
        watch(tell, || assert!(call(&machine, 0), "{name} went wrong"));
        returned();
        println!("{name}");
    }
    ExitCode::SUCCESS
}

#[inline(never)]
fn began() {
    black_box(1);
}

#[inline(never)]
fn ended() {
    black_box(2);
}

#[inline(never)]
fn returned() {
    black_box(3);
}
