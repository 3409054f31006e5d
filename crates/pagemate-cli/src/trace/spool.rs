//! Batches of operations, kept in a temporary file once there are many.

use std::fmt::Display;
use std::io::{Read, Seek, SeekFrom, Write};
use std::marker::PhantomData;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::SpooledTempFile;

use crate::error::{Error, Result};

/// A spool stays in memory up to this size.
const IN_MEMORY_BYTES: usize = 4 << 20;

/// A sequence that is written once and read many times.
#[derive(Debug)]
pub struct Spool<T> {
    file: SpooledTempFile,
    batches: u64,
    encoded: Vec<u8>,
    holds: PhantomData<T>,
}

impl<T> Default for Spool<T> {
    fn default() -> Self {
        Self {
            file: SpooledTempFile::new(IN_MEMORY_BYTES),
            batches: 0,
            encoded: Vec::new(),
            holds: PhantomData,
        }
    }
}

impl<T: Serialize + DeserializeOwned> Spool<T> {
    pub(super) fn push(&mut self, batch: &T) -> Result<()> {
        let mut encoded = std::mem::take(&mut self.encoded);
        encoded.clear();
        self.encoded = postcard::to_extend(batch, encoded).map_err(failure)?;
        self.file
            .write_all(&self.encoded.len().to_ne_bytes())
            .map_err(failure)?;
        self.file.write_all(&self.encoded).map_err(failure)?;
        self.batches += 1;
        Ok(())
    }

    /// The number of batches.
    pub fn batches(&self) -> u64 {
        self.batches
    }

    /// The batches, from the first.
    pub fn iter(&mut self) -> impl Iterator<Item = Result<T>> {
        (0..self.batches).map(|index| {
            if index == 0 {
                self.file.seek(SeekFrom::Start(0)).map_err(failure)?;
            }
            let mut length = [0; size_of::<usize>()];
            self.file.read_exact(&mut length).map_err(failure)?;
            self.encoded.resize(usize::from_ne_bytes(length), 0);
            self.file.read_exact(&mut self.encoded).map_err(failure)?;
            postcard::from_bytes(&self.encoded).map_err(failure)
        })
    }
}

fn failure(error: impl Display) -> Error {
    Error::bad_input(format_args!(
        "cannot keep the trace's events in a temporary file: {error}; \
         set TMPDIR to a folder with room"
    ))
}
