//! The heap as one of the caches that reclaim shrinks.

use super::Heap;
use crate::reclaim::Shrinker;
use crate::request::Restriction;
use crate::slab::PageSource;
use crate::units::NodeId;

/// Pass the heap to [`Reclaimer::add_shrinker`](crate::reclaim::Reclaimer::add_shrinker). Its
/// objects are its pages, and it shrinks as a whole once all of them are due to be scanned.
impl<S: PageSource> Shrinker for Heap<'_, S> {
    fn count(&self, _: NodeId) -> usize {
        self.held_pages()
    }

    fn scan(&self, _: NodeId, _: usize) -> usize {
        self.shrink()
    }

    fn batch(&self) -> usize {
        usize::MAX
    }

    fn frames(&self, _: NodeId) -> usize {
        self.stats().free_bytes >> self.page_size().shift()
    }

    fn safe_under(&self, _: Restriction) -> bool {
        true
    }
}
