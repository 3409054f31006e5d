//! The inside of the `pagemate` command.
//!
//! It is a library so that the benchmarks and the fuzz targets can reach the readers. **It has no
//! stable API**: anything here may change in any release.

#![doc(hidden)]

use std::process::ExitCode;

use clap::Parser;

// The layers, from the bottom. Each uses only those listed before it.

pub mod error;
pub mod names;
pub mod output;
pub mod progress;
pub mod size;

pub mod room;

pub mod input;
pub mod layout;

#[cfg(target_os = "linux")]
pub mod record;
pub mod trace;

pub mod machine;
pub mod script;

pub mod maps;
pub mod replay;

pub mod picture;

mod commands;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    room::prepare();
    let cli = commands::Cli::parse_from(commands::join_units(std::env::args_os()));
    let mut out = output::Output::stdout();
    let result = cli.command.run(&mut out);
    // What was printed before a failure is still delivered.
    match result.and(out.finish()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::complain(&error);
            error.exit_code()
        }
    }
}
