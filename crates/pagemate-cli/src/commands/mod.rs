//! The command line. Each subcommand has a module with its `Args` and their `run`.

mod compare;
mod completions;
mod map;
mod record;
mod replay;
mod run;

mod destination;
mod summary;
mod table;
mod workload;

use std::ffi::OsString;
use std::path::Path;

use clap::{Parser, Subcommand};

use crate::error::Result;
use crate::output::Output;
use crate::size;

const EXAMPLES: &str = "\
Examples:
  pagemate replay                  replay the built-in kernel trace
  pagemate compare trace.txt       put every engine side by side on your own
  sudo pagemate record -- make     record such a trace
  sudo dmesg | pagemate map -      see this machine's memory as pagemate would

The exit code is 0 for success, 1 if a check fails, and 2 for bad input or usage.";

/// Replay Linux allocation traces and scripts through pagemate's allocators.
#[derive(Debug, Parser)]
#[command(name = "pagemate", version, arg_required_else_help = true, after_help = EXAMPLES)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
}

/// Makes one argument of the size in `--memory 512 MB`, unless a file has the name of that unit.
pub(crate) fn join_units(arguments: impl Iterator<Item = OsString>) -> Vec<OsString> {
    let mut joined: Vec<OsString> = Vec::new();
    for argument in arguments {
        // What follows `record` may be another program's arguments.
        let is_unit = joined.get(1).is_none_or(|command| command != "record")
            && argument.to_str().is_some_and(size::is_unit)
            && !Path::new(&argument).exists();
        match &mut joined[..] {
            [.., flag, size] if is_unit && flag == "--memory" => {
                size.extend([OsString::from(" "), argument]);
            }
            [.., both] if is_unit && both.as_encoded_bytes().starts_with(b"--memory=") => {
                both.extend([OsString::from(" "), argument]);
            }
            _ => joined.push(argument),
        }
    }
    joined
}

#[derive(Debug, Subcommand)]
pub(crate) enum Command {
    Replay(replay::Args),
    Compare(compare::Args),
    Record(record::Args),
    Run(run::Args),
    Map(map::Args),
    Completions(completions::Args),
}

impl Command {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        match self {
            Self::Replay(args) => args.run(out),
            Self::Compare(args) => args.run(out),
            Self::Record(args) => args.run(out),
            Self::Run(args) => args.run(out),
            Self::Map(args) => args.run(out),
            Self::Completions(args) => args.run(out),
        }
    }
}
