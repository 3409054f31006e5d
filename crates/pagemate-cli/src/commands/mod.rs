//! The command line. Each subcommand has a module with its `Args` and their `run`.

mod completions;
mod run;

use clap::{Parser, Subcommand};

use crate::error::Result;
use crate::output::Output;

/// Replay Linux allocation traces and scripts through pagemate's allocators.
#[derive(Debug, Parser)]
#[command(name = "pagemate", version, arg_required_else_help = true)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    Run(run::Args),
    Completions(completions::Args),
}

impl Command {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Run(args) => args.run(out),
            Self::Completions(args) => args.run(out),
        }
    }
}
