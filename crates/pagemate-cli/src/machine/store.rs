//! What machines borrow from this computer.

use std::cell::RefCell;
use std::mem::MaybeUninit;
use std::{fmt, io};

use bumpalo::Bump;
use memmap2::{MmapMut, MmapOptions};
use typed_arena::Arena;

use crate::error::{Error, Result};
use crate::{room, size};

/// Owns the metadata of machines, which lies outside the memory that they manage, and the memory
/// behind their heaps. All of it is released when the store is dropped.
#[derive(Default)]
pub struct Store {
    arena: Bump,
    /// Apart from the arena, which doubles as it grows.
    loans: Arena<Vec<u8>>,
    mappings: RefCell<Vec<MmapMut>>,
}

impl Store {
    /// Lends `bytes` for the metadata of `borrower`, or refuses at once if they are not to be had.
    pub fn lend(&self, borrower: &str, bytes: usize) -> Result<&mut [MaybeUninit<u8>]> {
        let loan = self.loans.alloc(Vec::new());
        let granted = room::is_available(bytes as u64)
            && room::fallibly(|| loan.try_reserve_exact(bytes)).is_ok();
        let lent = loan.spare_capacity_mut().get_mut(..bytes);
        lent.filter(|_| granted).ok_or_else(|| {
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

impl fmt::Debug for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Store({} loans)", self.loans.len())
    }
}
