//! Benchmarks of pagemate beside its peers. `docs/benchmarks.md` gives the method and the results.

mod cpus;
mod table;

mod harness;

mod frames;
mod heap;
mod latency;
mod machines;
mod scale;

use std::io;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};

/// Measures pagemate beside its peers, which take turns within one run.
#[derive(Parser)]
struct Cli {
    /// What to measure
    suite: Suite,
    #[command(flatten)]
    options: harness::Options,
}

#[derive(Clone, Copy, ValueEnum)]
enum Suite {
    /// Page allocators on machines with many ranges, two nodes or little memory
    Machines,
    /// Page allocators on one flat range
    Frames,
    /// Allocators of small objects
    Heap,
    /// How long each call keeps interrupts off on fragmented memory
    Latency,
    /// Large machines, many CPUs and the slowest operations
    Scale,
}

fn main() -> ExitCode {
    let cli = Cli::parse();
    if cfg!(debug_assertions) {
        eprintln!("warning: these figures mean little without --release");
    }
    cpus::settle_on(0);
    let result = match cli.suite {
        Suite::Machines => machines::run(&cli.options),
        Suite::Frames => frames::run(&cli.options),
        Suite::Heap => heap::run(&cli.options),
        Suite::Latency => latency::run(&cli.options),
        Suite::Scale => scale::run(&cli.options),
    };
    match result {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}
