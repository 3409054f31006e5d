//! `pagemate completions`.

use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use crate::error::Result;
use crate::output::Output;

const EXAMPLES: &str = "\
Examples:
  source <(pagemate completions bash)
  pagemate completions fish > ~/.config/fish/completions/pagemate.fish";

/// Print a completion script for a shell
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The shell
    #[arg(ignore_case = true)]
    shell: Shell,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        // The generator panics if a write fails, so it writes to memory.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Cli::command(), "pagemate", &mut script);
        Ok(out.write_all(&script)?)
    }
}
