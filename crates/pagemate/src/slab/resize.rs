//! Growing and shrinking a large object where it lies.

#![allow(unsafe_code)]

use super::page_map::Entry;
use super::source::PageSource;
use super::supply::Supply;

impl<S: PageSource> Supply<'_, S> {
    /// Makes the large object at `first` `new` pages long in place, and says whether it could.
    ///
    /// # Safety
    ///
    /// The caller has the object to itself, which has `old` pages, and needs none beyond `new`.
    pub(crate) unsafe fn resize(&self, first: usize, old: usize, new: usize) -> bool {
        let (tail, count) = (self.map.page_after(first, old.min(new)), old.abs_diff(new));
        // SAFETY: pages are marked only while they are the caller's: those that go are unmarked
        // before the source has them, and those that come are marked after it gave them.
        unsafe {
            if new < old {
                self.map.mark(tail, count, |_| Entry::FOREIGN);
            }
            let done = self.map.covers(self.frames(first, new))
                && self.source.resize_pages(self.frames(first, old), new);
            if done == (new > old) {
                self.map.mark(tail, count, |_| Entry::LARGE_TAIL);
            }
            if done {
                self.map.set_large_pages(first, new);
                self.held.remove(old);
                self.held.add(new);
            }
            // Where memory is not scarce, the source knows better which node and zone to use.
            if done && new < old && self.held.now_and_peak().1 >= self.map.longest_range() / 2 {
                self.hints.fresh_room.set(self.frames(tail, count));
            }
            done
        }
    }
}
