//! Results to standard output, and warnings to standard error, whether or not anyone listens.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};

use serde::Serialize;

use crate::error::Result;

/// Buffered standard output. Once its reader has gone, as `head` does, it discards what it is
/// given, so that the command still finishes its files and exits with the code that it earned.
#[derive(Debug)]
pub struct Output(Option<BufWriter<StdoutLock<'static>>>);

impl Output {
    /// Takes hold of standard output.
    pub fn stdout() -> Self {
        Self(Some(BufWriter::new(io::stdout().lock())))
    }

    /// Writes `value` as one line of JSON.
    pub fn json_line(&mut self, value: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut *self, value).map_err(io::Error::from)?;
        Ok(writeln!(self)?)
    }

    /// Delivers what is still buffered.
    pub fn finish(mut self) -> Result<()> {
        Ok(self.flush()?)
    }

    fn unless_closed(
        &mut self,
        act: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<()> {
        match self.0.as_mut().map(|writer| act(writer)) {
            Some(Err(error)) if error.kind() == ErrorKind::BrokenPipe => {
                self.0 = None;
                Ok(())
            }
            result => result.unwrap_or(Ok(())),
        }
    }
}

impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unless_closed(|writer| writer.write_all(bytes))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unless_closed(|writer| writer.flush())
    }
}

/// Tells the user of something that does not stop the command.
pub fn warn(message: impl Display) {
    note(format_args!("warning: {message}"));
}

/// Tells the user why the command stops.
pub fn complain(message: impl Display) {
    note(format_args!("error: {message}"));
}

/// Tells the user something that is no part of the results.
pub fn note(message: impl Display) {
    // If standard error is closed there is no one left to tell.
    let _ = writeln!(io::stderr(), "{message}");
}

/// `count` with its thousands set apart: `170,696`.
pub fn grouped(count: u64) -> String {
    indicatif::HumanCount(count).to_string()
}

/// `count` and `noun`, in the plural where that is due: `1 line`, `2,048 lines`.
pub fn counted(count: u64, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", grouped(count))
}
