//! A short array in lent metadata that can grow, by moving to metadata that is lent later.

use core::ops::{Deref, DerefMut, Range};

use crate::error::Error;
use crate::raw::{Budget, Carver};

#[derive(Default)]
pub(super) struct Table<'a, T> {
    slots: &'a mut [T],
    len: usize,
}

impl<'a, T: Default> Table<'a, T> {
    /// The slots to move to if `more` entries do not fit. Doubling keeps the slots that are left
    /// behind fewer than those in use.
    fn growth(&self, more: usize) -> Option<usize> {
        let needed = self.len + more;
        (needed > self.slots.len()).then(|| needed.max(2 * self.slots.len()))
    }

    /// `budget`, and what [`reserve`](Self::reserve) will carve.
    pub(super) fn budget(&self, budget: Budget, more: usize) -> Budget {
        self.growth(more)
            .map_or(budget, |slots| budget.slice::<T>(slots))
    }

    /// Makes room for `more` entries.
    pub(super) fn reserve(&mut self, more: usize, carver: &mut Carver<'a>) -> Result<(), Error> {
        if let Some(count) = self.growth(more) {
            let slots = carver.slice(count, |_| T::default())?;
            slots[..self.len].swap_with_slice(self);
            self.slots = slots;
        }
        Ok(())
    }

    /// Puts `entry`, for which room was reserved, in place of the entries `old`, which may be none.
    pub(super) fn replace(&mut self, old: Range<usize>, entry: T) {
        self.slots[old.start..self.len].rotate_left(old.len());
        self.len -= old.len();
        self.slots[self.len] = entry;
        self.len += 1;
        self.slots[old.start..self.len].rotate_right(1);
    }
}

impl<T> Deref for Table<'_, T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        &self.slots[..self.len]
    }
}

impl<T> DerefMut for Table<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        &mut self.slots[..self.len]
    }
}
