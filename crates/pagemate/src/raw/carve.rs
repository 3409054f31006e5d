//! Typed values cut from the bytes that a caller lends.

use core::mem::{self, MaybeUninit};

use crate::error::{Error, Limit};

/// Adds up what a [`Carver`] will need for the same values, taken in any order, from bytes of any
/// alignment.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Budget(usize);

impl Budget {
    /// With room for `slices` slices that hold `count` values in all.
    #[must_use]
    pub(crate) const fn slices<T>(self, slices: usize, count: usize) -> Self {
        self.add(slices, align_of::<T>() - 1)
            .add(count, size_of::<T>())
    }

    #[inline(never)] // One copy serves all types.
    const fn add(self, count: usize, size: usize) -> Self {
        Self(self.0.saturating_add(count.saturating_mul(size)))
    }

    /// With room for one slice of `count` values.
    #[must_use]
    pub(crate) const fn slice<T>(self, count: usize) -> Self {
        self.slices::<T>(1, count)
    }

    /// The sum in bytes.
    pub(crate) const fn bytes(self) -> Result<usize, Error> {
        if self.0 > isize::MAX as usize {
            return Err(Error::Limit(Limit::AddressWidth));
        }
        Ok(self.0)
    }
}

/// A [`Carver`] was asked for more than its budget held. Since that is a fault of the library's and
/// not of its caller's, it says nothing more, and costs next to no code to pass on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OverBudget;

impl From<OverBudget> for Error {
    fn from(_: OverBudget) -> Self {
        Self::MetadataTooSmall { needed: usize::MAX }
    }
}

/// Hands out initialised values from lent bytes, front to back. They are never dropped.
pub(crate) struct Carver<'a> {
    rest: &'a mut [MaybeUninit<u8>],
}

impl<'a> Carver<'a> {
    /// Refuses `bytes` that are fewer than `needed`, before anything is written.
    pub(crate) fn new(bytes: &'a mut [MaybeUninit<u8>], needed: usize) -> Result<Self, Error> {
        match bytes.get_mut(..needed) {
            Some(rest) => Ok(Self { rest }),
            None => Err(Error::MetadataTooSmall { needed }),
        }
    }

    /// `count` values, each made by `make` from its index.
    pub(crate) fn slice<T>(
        &mut self,
        count: usize,
        mut make: impl FnMut(usize) -> T,
    ) -> Result<&'a mut [T], OverBudget> {
        // With no `Result` around it, a large value is made where it belongs and not on the stack.
        let slots = self.uninit::<T>(count)?;
        for (index, slot) in slots.iter_mut().enumerate() {
            slot.write(make(index));
        }
        // SAFETY: the loop has written every slot.
        Ok(unsafe { &mut *(core::ptr::from_mut(slots) as *mut [T]) })
    }

    /// As [`slice`](Self::slice), where each value may carve further ones.
    pub(crate) fn nested_slice<T>(
        &mut self,
        count: usize,
        mut make: impl FnMut(&mut Self, usize) -> Result<T, OverBudget>,
    ) -> Result<&'a mut [T], OverBudget> {
        let slots = self.uninit::<T>(count)?;
        for (index, slot) in slots.iter_mut().enumerate() {
            slot.write(make(self, index)?);
        }
        // SAFETY: the loop has written every slot.
        Ok(unsafe { &mut *(core::ptr::from_mut(slots) as *mut [T]) })
    }

    /// As [`slice`](Self::slice), with the length in the type. It is not built on the stack.
    pub(crate) fn array<T, const N: usize>(
        &mut self,
        make: impl FnMut(usize) -> T,
    ) -> Result<&'a mut [T; N], OverBudget> {
        self.slice(N, make)?.first_chunk_mut().ok_or(OverBudget)
    }

    /// One value.
    pub(crate) fn one<T>(&mut self, value: T) -> Result<&'a mut T, OverBudget> {
        Ok(self.uninit(1)?.first_mut().ok_or(OverBudget)?.write(value))
    }

    /// One large value, which is made where it stays.
    #[inline(always)]
    pub(crate) fn one_from<T>(
        &mut self,
        make: impl FnOnce() -> T,
    ) -> Result<&'a mut T, OverBudget> {
        Ok(self.uninit(1)?.first_mut().ok_or(OverBudget)?.write(make()))
    }

    /// A carver of its own for `count` values, which can be taken in any number of slices.
    pub(crate) fn part<T>(&mut self, count: usize) -> Result<Self, OverBudget> {
        let rest = self.take(count, size_of::<T>(), align_of::<T>());
        rest.map(|rest| Self { rest }).ok_or(OverBudget)
    }

    fn uninit<T>(&mut self, count: usize) -> Result<&'a mut [MaybeUninit<T>], OverBudget> {
        let taken = self
            .take(count, size_of::<T>(), align_of::<T>())
            .ok_or(OverBudget)?;
        let first = taken.as_mut_ptr().cast();
        // SAFETY: `first` is aligned for `T` and starts `count * size_of::<T>()` bytes that were
        // lent exclusively for `'a` and are handed out only here. `MaybeUninit` holds any bytes.
        Ok(unsafe { core::slice::from_raw_parts_mut(first, count) })
    }

    /// Room for `count` values of this size and alignment. One copy of it serves all types.
    #[inline(never)]
    fn take(
        &mut self,
        count: usize,
        size: usize,
        align: usize,
    ) -> Option<&'a mut [MaybeUninit<u8>]> {
        let padding = self.rest.as_ptr().addr().wrapping_neg() & (align - 1);
        let rest = mem::take(&mut self.rest).get_mut(padding..)?;
        let taken;
        (taken, self.rest) = rest.split_at_mut_checked(count.checked_mul(size)?)?;
        Some(taken)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[repr(align(64))]
    #[derive(Debug, PartialEq)]
    struct Line(usize);

    #[test]
    fn the_budget_suffices_at_every_alignment() {
        let budget = Budget::default().slice::<u8>(3).slice::<Line>(2);
        let needed = budget.bytes().unwrap();
        let mut bytes = [MaybeUninit::uninit(); 512];
        for skew in 0..64 {
            let mut carver = Carver::new(&mut bytes[skew..], needed).unwrap();
            let small = carver.slice(3, |index| index as u8).unwrap();
            let lines = carver.slice(2, Line).unwrap();
            assert_eq!(lines.as_ptr().addr() % 64, 0);
            assert_eq!(
                (&*small, &*lines),
                (&[0, 1, 2][..], &[Line(0), Line(1)][..])
            );
            assert_eq!(carver.one(Line(2)), Err(OverBudget));
        }
    }

    #[test]
    fn a_budget_past_the_address_space_is_refused() {
        let budget = Budget::default().slice::<Line>(usize::MAX / 8);
        assert_eq!(budget.bytes(), Err(Error::Limit(Limit::AddressWidth)));
    }
}
