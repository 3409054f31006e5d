//! What machines borrow from this computer.

use std::cell::RefCell;
use std::io;
use std::mem::MaybeUninit;

use bumpalo::Bump;
use memmap2::{MmapMut, MmapOptions};

use crate::error::{Error, Result};
use crate::{room, size};

/// Owns the metadata of machines, which lies outside the memory that they manage, and the memory
/// behind their heaps. All of it is released when the store is dropped.
#[derive(Debug, Default)]
pub struct Store {
    arena: Bump,
    mappings: RefCell<Vec<MmapMut>>,
}

impl Store {
    /// Lends `bytes` for the metadata of `borrower`, or refuses at once if they are not to be had.
    pub fn lend(&self, borrower: &str, bytes: usize) -> Result<&mut [MaybeUninit<u8>]> {
        let uninit = |_| MaybeUninit::uninit();
        let attempt = || self.arena.try_alloc_slice_fill_with(bytes, uninit).ok();
        let lent = room::is_available(bytes as u64).then(|| room::fallibly(attempt));
        lent.flatten().ok_or_else(|| {
            Error::bad_input(format_args!(
                "{borrower} needs {} of metadata for this much memory, \
                 and the limit is what this computer has free for it",
                size::human(bytes as u64)
            ))
        })
    }

    /// Keeps `value` for as long as the store lives. It is never dropped.
    #[allow(clippy::mut_from_ref, reason = "each call has a place of its own")]
    pub fn keep<T>(&self, value: T) -> &mut T {
        self.arena.alloc(value)
    }

    /// Maps `bytes` of anonymous memory, which cost nothing until they are written. Returns their
    /// address, with its provenance exposed.
    pub(super) fn map(&self, bytes: usize) -> io::Result<usize> {
        let mut mapping = MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?;
        let address = mapping.as_mut_ptr().expose_provenance();
        self.mappings.borrow_mut().push(mapping);
        Ok(address)
    }
}
