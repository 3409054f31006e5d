//! A place for a free block in a CPU's cache.

use super::pageblock::Pageblock;
use crate::atomic::GuardedUsize;
use crate::raw::GuardedLink;

/// A free block: the number of its first frame, and its pageblock. The cache's holder guards it.
pub(crate) struct Parcel<'a> {
    first: GuardedUsize,
    block: GuardedLink<'a, Pageblock<'a>>,
}

impl<'a> Parcel<'a> {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            first: GuardedUsize::new(0),
            block: GuardedLink::none(),
        }
    }

    /// This much may be read without holding the cache, and is then perhaps out of date.
    #[inline(always)]
    pub(crate) fn first(&self) -> usize {
        self.first.get()
    }

    #[inline(always)]
    pub(crate) fn block(&self) -> Option<&'a Pageblock<'a>> {
        self.block.get()
    }

    #[inline(always)]
    pub(crate) fn set(&self, block: &'a Pageblock<'a>, first: usize) {
        self.first.set(first);
        self.block.set(Some(block));
    }

    #[inline(always)]
    pub(crate) fn copy(&self, from: &Self) {
        self.first.set(from.first());
        self.block.set(from.block());
    }
}
