//! The list of named caches, which come and go while others walk it.

use core::ptr;

use crate::platform::Platform;
use crate::raw::{Link, Locked};
use crate::slab::SlabCache;

/// A named cache. It lives in an object of its own heap, so `'a` overstates its life: it may be
/// reached only through its handle, or through the list while the lock is held.
pub(super) struct NamedCache<'a, P: Platform> {
    pub(super) cache: SlabCache<'a, P>,
    /// The address of the object that holds all this.
    pub(super) home: usize,
    /// Falls along the list.
    serial: u64,
    next: Link<'a, Self>,
}

struct List<'a, P: Platform> {
    first: Link<'a, NamedCache<'a, P>>,
    additions: u64,
    removals: u64,
}

/// The named caches, newest first.
pub(super) struct Registry<'a, P: Platform>(Locked<P, List<'a, P>>);

impl<'a, P: Platform> NamedCache<'a, P> {
    pub(super) fn new(cache: SlabCache<'a, P>, home: usize) -> Self {
        Self {
            cache,
            home,
            serial: 0,
            next: Link::none(),
        }
    }
}

impl<'a, P: Platform> Registry<'a, P> {
    pub(super) fn new(platform: &P) -> Self {
        let list = List {
            first: Link::none(),
            additions: 0,
            removals: 0,
        };
        Self(Locked::new(platform, list))
    }

    pub(super) fn add(
        &self,
        platform: &P,
        named: &'a mut NamedCache<'a, P>,
    ) -> &'a NamedCache<'a, P> {
        let mut list = self.0.lock(platform);
        named.serial = list.additions;
        list.additions += 1;
        named.next.set(list.first.get());
        list.first.set(Some(named));
        named
    }

    pub(super) fn remove(&self, platform: &P, named: &NamedCache<'a, P>) {
        let mut list = self.0.lock(platform);
        list.removals += 1;
        let mut link = &list.first;
        while let Some(other) = link.get().filter(|&other| !ptr::eq(other, named)) {
            link = &other.next;
        }
        link.set(named.next.get());
    }

    /// Runs `act` under the lock, by which the heap's other rare changes take turns too.
    pub(super) fn exclusively<R>(&self, platform: &P, act: impl FnOnce() -> R) -> R {
        let _list = self.0.lock(platform);
        act()
    }

    /// What `visit` makes of each cache. The lock is held during a visit, and not between two.
    pub(super) fn each<'s, R>(
        &'s self,
        platform: &'s P,
        mut visit: impl FnMut(&SlabCache<'a, P>) -> R,
    ) -> impl Iterator<Item = R> {
        // The serial of the cache visited last; the one after it, good until any is removed.
        let (mut below, mut resume) = (u64::MAX, None);
        core::iter::from_fn(move || {
            let list = self.0.lock(platform);
            let mut next = match resume.take() {
                Some((removals, next)) if removals == list.removals => Link::get(&next),
                _ => list.first.get(),
            };
            while let Some(newer) = next.filter(|named: &&NamedCache<P>| named.serial >= below) {
                next = newer.next.get();
            }
            let named = next?;
            let after = Link::none();
            after.set(named.next.get());
            (below, resume) = (named.serial, Some((list.removals, after)));
            Some(visit(&named.cache))
        })
    }
}
