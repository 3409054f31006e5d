//! A shared reference that can be replaced through a shared reference.

use core::marker::PhantomData;
use core::ptr;

use crate::atomic::{AtomicPtr, GuardedUsize, Ordering};

/// An atomic `Option<&'a T>`, from which lists and tables in lent metadata are linked.
///
/// The marker makes it invariant in `'a`, as a `Cell` is, and shareable only if `T` is `Sync`.
pub(crate) struct Link<'a, T>(AtomicPtr<T>, PhantomData<&'a mut &'a T>);

impl<'a, T> Link<'a, T> {
    #[inline]
    pub(crate) fn none() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    #[inline]
    pub(crate) fn get(&self) -> Option<&'a T> {
        // SAFETY: the pointer is null or came from a `&'a T` in `set`, whose releasing store
        // makes the value behind it visible to this acquiring load.
        unsafe { self.0.load(Ordering::Acquire).as_ref() }
    }

    #[inline]
    pub(crate) fn set(&self, target: Option<&'a T>) {
        let target = target.map_or(ptr::null(), ptr::from_ref);
        self.0.store(target.cast_mut(), Ordering::Release);
    }
}

/// A [`Link`] that is read and written only under some lock, and so needs no ordering of its own.
pub(crate) struct GuardedLink<'a, T>(GuardedUsize, PhantomData<&'a mut &'a T>);

impl<'a, T> GuardedLink<'a, T> {
    #[inline]
    pub(crate) fn none() -> Self {
        Self(GuardedUsize::new(0), PhantomData)
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<&'a T> {
        // SAFETY: the address is 0 or was exposed by `set`, from a `&'a T`. The lock makes the value
        // behind it visible.
        unsafe { ptr::with_exposed_provenance::<T>(self.0.get()).as_ref() }
    }

    #[inline(always)]
    pub(crate) fn set(&self, target: Option<&'a T>) {
        (self.0).set(
            target
                .map_or(ptr::null(), ptr::from_ref)
                .expose_provenance(),
        );
    }
}

/// A reference to one of two types.
pub(crate) enum Either<'a, L, R> {
    Left(&'a L),
    Right(&'a R),
}

impl<L, R> Clone for Either<'_, L, R> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<L, R> Copy for Either<'_, L, R> {}

/// An atomic `Option<Either>` in one word, whose lowest bit is set for `Right`.
pub(crate) struct EitherLink<'a, L, R>(AtomicPtr<()>, PhantomData<&'a mut (&'a L, &'a R)>);

impl<'a, L, R> EitherLink<'a, L, R> {
    #[inline]
    pub(crate) fn none() -> Self {
        Self(AtomicPtr::new(ptr::null_mut()), PhantomData)
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> Option<Either<'a, L, R>> {
        let word = self.0.load(Ordering::Acquire);
        // SAFETY: as for `Link`, and `set` has marked the references to an `R`, and only those.
        unsafe {
            if word.addr() & 1 == 0 {
                word.cast::<L>().as_ref().map(Either::Left)
            } else {
                Some(Either::Right(&*word.wrapping_byte_sub(1).cast::<R>()))
            }
        }
    }

    #[inline]
    pub(crate) fn set(&self, target: Either<'a, L, R>) {
        const { assert!(align_of::<L>() > 1 && align_of::<R>() > 1) };
        let word: *const () = match target {
            Either::Left(left) => ptr::from_ref(left).cast(),
            Either::Right(right) => ptr::from_ref(right).wrapping_byte_add(1).cast(),
        };
        self.0.store(word.cast_mut(), Ordering::Release);
    }
}
