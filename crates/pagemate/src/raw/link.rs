//! A shared reference that can be replaced through a shared reference.

use core::marker::PhantomData;
use core::ptr;

use crate::atomic::{AtomicPtr, Ordering};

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
