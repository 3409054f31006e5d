//! The command line. Each subcommand has a module with its `Args` and their `run`.

mod compare;
mod completions;
mod map;
mod replay;
mod run;

mod destination;
mod summary;
mod table;
mod workload;

use clap::{Parser, Subcommand};

use crate::error::Result;
use crate::output::Output;

const EXAMPLES: &str = "\
Examples:
  pagemate replay                  replay the built-in kernel trace
  pagemate compare trace.txt       put every engine side by side on your own
  sudo dmesg | pagemate map -      see this machine's memory as pagemate would

The exit code is 0 for success, 1 if a check fails, and 2 for bad input or usage.";

/// Replay Linux allocation traces and scripts through pagemate's allocators.
#[derive(Debug, Parser)]
#[command(name = "pagemate", version, arg_required_else_help = true, after_help = EXAMPLES)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    Replay(replay::Args),
    Compare(compare::Args),
    Run(run::Args),
    Map(map::Args),
    Completions(completions::Args),
}

impl Command {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Replay(args) => args.run(out),
            Self::Compare(args) => args.run(out),
            Self::Run(args) => args.run(out),
            Self::Map(args) => args.run(out),
            Self::Completions(args) => args.run(out),
        }
    }
}
