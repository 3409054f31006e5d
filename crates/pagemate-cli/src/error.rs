//! Why the command stops early, and with which exit code.

use std::fmt;
use std::io;
use std::path::Path;
use std::process::ExitCode;

/// The result of anything that can stop the command.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why the command stops early. The message names the cause, and the cure where one is known.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// Bad input or usage, or a file that cannot be read or written: exit code 2.
    BadInput(String),
    /// An expectation or the invariant check failed: exit code 1.
    FailedCheck(String),
}

impl Error {
    /// An error with exit code 2.
    pub fn bad_input(message: impl fmt::Display) -> Self {
        Self::BadInput(message.to_string())
    }

    /// An error with exit code 2, about a line of the input called `name`.
    pub fn at_line(name: &str, line: u64, message: impl fmt::Display) -> Self {
        Self::BadInput(format!("{name}, line {line}: {message}"))
    }

    /// An error with exit code 2, about the file at `path`.
    pub fn unwritable(path: &Path, error: &io::Error) -> Self {
        Self::BadInput(format!("cannot write {}: {error}", path.display()))
    }

    /// An error with exit code 1.
    pub fn failed_check(message: impl fmt::Display) -> Self {
        Self::FailedCheck(message.to_string())
    }

    /// The same error, with `advice` on a line of its own.
    #[must_use]
    pub fn with_advice(mut self, advice: &str) -> Self {
        let (Self::BadInput(message) | Self::FailedCheck(message)) = &mut self;
        message.push('\n');
        message.push_str(advice);
        self
    }

    /// What the process exits with.
    pub fn exit_code(&self) -> ExitCode {
        match self {
            Self::BadInput(_) => ExitCode::from(2),
            Self::FailedCheck(_) => ExitCode::from(1),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::BadInput(message) | Self::FailedCheck(message)) = self;
        f.write_str(message)
    }
}

impl std::error::Error for Error {}

/// For `?` on writes to standard output. Errors about other files should name the file.
impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::BadInput(format!("cannot write the output: {error}"))
    }
}
