//! Objects beyond the largest class, which take exactly their pages.

#![allow(unsafe_code)]

use core::ptr::{self, NonNull};

use super::Heap;
use crate::atomic::Ordering;
use crate::error::{Error, MisuseKind};
use crate::slab::{Entry, Misuse, Need, PageSource, Purpose, Terms};
use crate::units::Order;

impl<S: PageSource> Heap<'_, S> {
    pub(super) fn alloc_large(
        &self,
        size: usize,
        align: usize,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        let pages = self.pages_for(size)?;
        match self.take_large(pages, align, terms.opportunistic()) {
            Err(_) if !terms.is_opportunistic() => {
                self.shrink();
                let object = self.take_large(pages, align, terms);
                object.inspect_err(|_| self.count_failure(terms))
            }
            outcome => outcome,
        }
    }

    /// Makes an object of `pages` pages, if the source has them.
    pub(super) fn take_large(
        &self,
        pages: usize,
        align: usize,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        let need = Need::new(Purpose::LargeObject, pages, align, terms);
        let (first, map) = (self.supply.take(&need)?, &self.supply.map);
        let entry = |place| [Entry::LARGE_HEAD, Entry::LARGE_TAIL][usize::from(place > 0)];
        self.large_pages.fetch_add(pages, Ordering::Relaxed);
        // SAFETY: the pages were just taken, the record is written before the mark, and no map
        // has a page at address 0.
        unsafe {
            map.set_large_pages(first, pages);
            map.mark(first, pages, entry);
            Ok(NonNull::new_unchecked(ptr::with_exposed_provenance_mut(
                first,
            )))
        }
    }

    /// # Safety
    ///
    /// If `first` starts a live large object, its owner gives it up.
    pub(super) unsafe fn free_large(&self, first: usize) -> Result<(), Misuse> {
        if !self.supply.map.claim_large(first) {
            return Err(self.supply.report(MisuseKind::DoubleFree, first, None));
        }
        let freed_entry = |place| [Entry::RELEASED, Entry::FOREIGN][usize::from(place > 0)];
        // SAFETY: this call has claimed the object, which is one allocation.
        unsafe {
            let pages = self.supply.map.large_pages(first);
            self.large_pages.fetch_sub(pages, Ordering::Relaxed);
            self.supply.map.mark(first, pages, freed_entry);
            self.supply.give_back(first, pages);
        }
        Ok(())
    }

    /// Gives the large object at `first` the pages for `size` bytes in place, if it can.
    ///
    /// # Safety
    ///
    /// The caller owns the object, and needs no more than `size` bytes of it.
    pub(super) unsafe fn resize_large(&self, first: usize, size: usize) -> bool {
        let Ok(new) = self.pages_for(size) else {
            return false;
        };
        // SAFETY: the caller's promise is passed on.
        let (old, done) = unsafe {
            let old = self.supply.map.large_pages(first);
            (old, old == new || self.supply.resize(first, old, new))
        };
        if done {
            self.large_pages
                .fetch_add(new.wrapping_sub(old), Ordering::Relaxed);
        }
        done
    }

    fn pages_for(&self, size: usize) -> Result<usize, Error> {
        match self.page_size().frames_for(size) {
            0 => Err(Error::ZeroSize),
            pages if isize::try_from(size).is_ok() && Order::holding(pages).is_some() => Ok(pages),
            _ => Err(Error::TooLarge { top: Order::MAX }),
        }
    }
}
