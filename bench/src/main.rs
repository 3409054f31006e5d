//! Benchmarks of pagemate beside its peers. `docs/benchmarks.md` gives the method and the results.

mod harness;

mod frames;
mod heap;
mod latency;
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
    /// Page allocators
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
    let result = match cli.suite {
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
