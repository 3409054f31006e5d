//! The files that a command writes.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use crate::error::{Error, Result};

/// An open file, whose errors name it.
pub(super) struct Destination<'p> {
    path: &'p Path,
    file: BufWriter<File>,
}

impl<'p> Destination<'p> {
    /// Creates the file that `flag` names, if it was given, unless that is one of `others`.
    pub(super) fn create(
        flag: &str,
        path: Option<&'p Path>,
        others: &[&Path],
    ) -> Result<Option<Self>> {
        let Some(path) = path else {
            return Ok(None);
        };
        if path == Path::new("-") {
            return Err(Error::bad_input(format_args!(
                "{flag} needs a file: the results go to standard output"
            )));
        }
        if let Ok(target) = path.canonicalize()
            && target.is_file()
            && others
                .iter()
                .any(|other| other.canonicalize().is_ok_and(|other| other == target))
        {
            return Err(Error::bad_input(format_args!(
                "{} is named twice, and would be overwritten by {flag}",
                path.display()
            )));
        }
        let file = File::create(path).map_err(|error| Error::unwritable(path, &error))?;
        let file = BufWriter::new(file);
        Ok(Some(Self { path, file }))
    }

    /// Adds what `write` writes to the file.
    pub(super) fn append(
        &mut self,
        write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>,
    ) -> Result<()> {
        match write(&mut self.file).and_then(|()| self.file.flush()) {
            // As on standard output, a reader that has gone is no failure.
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(Error::unwritable(self.path, &error))
            }
            _ => Ok(()),
        }
    }
}
