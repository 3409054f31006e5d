//! One cache: the fast paths over its sheaves, and the slow paths that refill and spill them.

#![allow(unsafe_code)]

use core::mem;
use core::ops::Range;
use core::ptr::{self, NonNull};

use super::depot::{Depot, Surplus};
use super::misuse::{CacheName, Misuse};
use super::page_map::{PageMap, Spot};
use super::search::{Need, Purpose};
use super::shape::Shape;
use super::sheaf::Sheaf;
use super::slots::{Constructor, Place, Slab, Slabs, Slot};
use super::source::PageSource;
use super::supply::Supply;
use super::terms::Terms;
use crate::error::{Error, MisuseKind};
use crate::platform::Platform;
use crate::raw::{Link, Locked, PerCpu, Visit};
use crate::request::{MigrateType, Urgency, ZoneKind};

/// The numbers of all CPUs.
pub(crate) const ALL_CPUS: Range<usize> = 0..usize::MAX;

/// What a named cache has, and a size class lacks.
pub(crate) struct Identity<'a> {
    pub(crate) name: CacheName,
    pub(crate) constructor: Option<Constructor<'a>>,
    pub(crate) migrate_type: MigrateType,
    pub(crate) zone: Option<ZoneKind>,
}

/// A cache of objects of one shape on one [node](super::family). It stays where it is for as long as it has slabs, because
/// their pages' entries hold its address, whose low six bits they use too.
#[repr(C, align(64))]
pub(crate) struct SlabCache<'a, P: Platform> {
    pub(super) sheaves: PerCpu<'a, P, Sheaf<'a>>,
    pub(crate) shape: Shape,
    pub(super) identity: Option<&'a Identity<'a>>,
    pub(super) next_node: Link<'a, Self>,
    pub(super) depot: Locked<P, Depot<'a>>,
}

impl<'a, P: Platform> SlabCache<'a, P> {
    /// The cache that an entry names.
    ///
    /// # Safety
    ///
    /// `address` comes from the entry of a slab that lasts for `'c`, on a heap of this platform.
    #[inline(always)]
    pub(crate) unsafe fn at<'c>(address: usize) -> &'c Self {
        // SAFETY: `grow` exposed the address, and a cache outlives its slabs.
        unsafe { &*ptr::with_exposed_provenance(address) }
    }

    pub(crate) fn name(&self) -> CacheName {
        let class = || CacheName::of_class(self.shape.size());
        self.identity.map_or_else(class, |identity| identity.name)
    }

    /// The fast path of allocation: the top of this CPU's sheaf.
    #[inline(always)]
    pub(crate) fn pop<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
    ) -> Option<NonNull<u8>> {
        self.sheaves
            .try_local(supply.platform(), &supply.gate)?
            .pop()
            .map(Slot::hand_out)
    }

    /// The fast path of a free. It refuses whatever is unusual, and [`free`](Self::free) sorts
    /// that out. `spot` is where it lies.
    ///
    /// # Safety
    ///
    /// If `object` is a live object of this cache, its holder gives it up.
    #[inline(always)]
    pub(crate) unsafe fn push<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        spot: Spot,
        object: NonNull<u8>,
    ) -> bool {
        let Some(sheaf) = self.sheaves.try_local(supply.platform(), &supply.gate) else {
            return false;
        };
        let distance = spot.distance_to_end(sheaf.owner());
        // SAFETY: the object starts a slot, and is given up.
        distance.is_some_and(|distance| self.shape.starts_slot(distance))
            && sheaf.push(unsafe { Slot::given_up(object) })
    }

    /// Whether a slot of this node's cache starts at `spot`.
    #[inline(always)]
    pub(crate) fn starts_slot(&self, spot: Spot) -> bool {
        let distance = spot.distance_to_end(self.address());
        distance.is_some_and(|distance| self.shape.starts_slot(distance))
    }

    /// What its pages' entries and its sheaves know it by.
    #[inline(always)]
    pub(super) fn address(&self) -> usize {
        ptr::from_ref(self).addr()
    }

    /// Allocates an object. `shrink_heap` is called before memory is declared to be out.
    pub(crate) fn alloc<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        terms: Terms,
        shrink_heap: &dyn Fn(),
    ) -> Result<NonNull<u8>, Error> {
        let local = self.of_local_node(supply.platform());
        let grow = |purpose, terms| local.grow(supply, purpose, terms);
        // A slab that is longer than it must be never dips into the reserves.
        let modest = terms.urgency(Urgency::NoWait).opportunistic();
        let has_choice = self.shape.usual() != self.shape.shortest();
        let cheap = local
            .restock(supply, None)
            .or_else(|| has_choice.then(|| grow(Purpose::UsualSlab, modest).ok())?)
            .map_or_else(|| grow(Purpose::ShortestSlab, terms.opportunistic()), Ok);
        // Another node's free slots are better than a shortage.
        let restock = || self.nodes().find_map(|cache| cache.restock(supply, None));
        let cheap = cheap.or_else(|error| restock().ok_or(error));
        if cheap.is_ok() || terms.is_opportunistic() {
            return cheap;
        }
        shrink_heap();
        restock()
            .map_or_else(|| grow(Purpose::ShortestSlab, terms), Ok)
            .or_else(|error| {
                // The source's hooks may have freed objects, but no whole slab.
                self.shrink(supply, &supply.visit());
                restock().ok_or(error)
            })
    }

    /// Frees an object, or reports why not.
    ///
    /// # Safety
    ///
    /// As for [`push`](Self::push).
    pub(crate) unsafe fn free<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        object: NonNull<u8>,
    ) -> Result<(), Misuse> {
        let mut surplus = Surplus::default();
        // SAFETY: the caller's promise is passed on.
        let outcome = unsafe { self.stow(supply, object, &mut surplus) };
        self.settle(supply, &surplus);
        outcome.map_err(|kind| supply.report(kind, object.addr().get(), Some(self.name())))
    }

    /// Returns every cached object to its slab, and every empty slab to the source.
    pub(crate) fn shrink<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        visit: &Visit<P>,
    ) -> usize {
        let mut surplus = Surplus::default();
        self.drain(supply, visit, ALL_CPUS, &mut surplus);
        self.settle(supply, &surplus)
    }

    /// The part of [`shrink`](Self::shrink) that may run under the lock of the list of caches, for
    /// the sheaves of `cpus`.
    pub(crate) fn drain<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        visit: &Visit<P>,
        cpus: Range<usize>,
        surplus: &mut Surplus,
    ) {
        for cache in self.nodes() {
            let (platform, slabs) = (supply.platform(), cache.slabs(&supply.map));
            let sheaves = self
                .sheaves
                .values()
                .enumerate()
                .take(cpus.end)
                .skip(cpus.start);
            for (cpu, _) in sheaves.filter(|(_, sheaf)| cache.feeds(sheaf)) {
                let sheaf = self.sheaves.visit(visit, cpu);
                let cached = sheaf.as_deref().map(Sheaf::close).unwrap_or_default();
                if !cached.is_empty() {
                    cache.depot.lock(platform).put_all(slabs, cached, surplus);
                }
            }
            cache.depot.lock(platform).shrink(slabs, surplus);
        }
    }

    pub(super) fn slabs<'s>(&'s self, map: &'s PageMap<'a>) -> Slabs<'s, 'a> {
        Slabs {
            map,
            shape: &self.shape,
            owner: ptr::from_ref(self).expose_provenance(),
        }
    }

    /// Refills this CPU's sheaf from the depot, which first takes in `new`, and pops an object.
    fn restock<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        new: Option<Slab>,
    ) -> Option<NonNull<u8>> {
        let (platform, slabs) = (supply.platform(), self.slabs(&supply.map));
        let mut surplus = Surplus::default();
        let slot = {
            let sheaf = self.sheaves.local(platform, &supply.gate);
            let sheaf = sheaf.as_deref().filter(|sheaf| self.feeds(sheaf));
            // The fast path also gives up if it cannot have the lock at once.
            if new.is_none()
                && let Some(slot) = sheaf.and_then(Sheaf::pop)
            {
                return Some(slot.hand_out());
            }
            let mut depot = self.depot.lock(platform);
            if let Some(slab) = new {
                depot.adopt(slabs, slab);
            }
            if let Some(sheaf) = sheaf {
                if sheaf.top().is_none() {
                    sheaf.refill(|batch| depot.take(slabs, batch, &mut surplus));
                    for place in sheaf.contents().iter().rev() {
                        place.get().prefetch();
                    }
                }
                sheaf.pop()
            } else {
                let one = [Place::new()];
                (depot.take(slabs, &one, &mut surplus) > 0).then(|| one[0].get())
            }
        };
        self.settle(supply, &surplus);
        slot.map(Slot::hand_out)
    }

    /// Makes a slab, and allocates.
    fn grow<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        purpose: Purpose,
        terms: Terms,
    ) -> Result<NonNull<u8>, Error> {
        let extent = match purpose {
            Purpose::UsualSlab => self.shape.usual(),
            _ => self.shape.shortest(),
        };
        let mut need = Need::new(purpose, extent.pages, self.shape.align(), terms);
        if let Some(identity) = self.identity {
            (need.migrate_type, need.zone) = (identity.migrate_type, identity.zone);
        }
        let first = supply.take(&need)?;
        let constructor = self.identity.and_then(|identity| identity.constructor);
        // SAFETY: if the constructor unwinds, nobody has heard of the pages.
        let undo = Undo(|| unsafe { supply.give_back(first, extent.pages) });
        // SAFETY: the pages were just taken with the shape's alignment, and the map covers them.
        let slab = unsafe { self.slabs(&supply.map).cut(first, extent, constructor) };
        mem::forget(undo);
        // The depot takes in the slab and gives an object in one hold of its lock, so this fails
        // only if the map does not cover the pages after all.
        let unmapped = Error::NotManaged(supply.map.frame_at(first));
        self.restock(supply, slab).ok_or(unmapped)
    }

    /// Puts an object in this CPU's sheaf, making room, or else in its slab.
    ///
    /// # Safety
    ///
    /// As for [`push`](Self::push).
    unsafe fn stow<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        object: NonNull<u8>,
        surplus: &mut Surplus,
    ) -> Result<(), MisuseKind> {
        let (platform, slabs) = (supply.platform(), self.slabs(&supply.map));
        let address = object.addr().get();
        if !self.starts_slot(supply.map.spot(address)) {
            return Err(MisuseKind::InteriorPointer);
        }
        // SAFETY: the object starts a slot, and is given up.
        let slot = unsafe { Slot::given_up(object) };
        let sheaf = self.sheaves.local(platform, &supply.gate);
        let sheaf = sheaf.as_deref().filter(|sheaf| self.feeds(sheaf));
        if sheaf.is_some_and(|sheaf| sheaf.push(slot)) {
            return Ok(());
        }
        let mut depot = self.depot.lock(platform);
        slabs
            .at(address)
            .ok_or(MisuseKind::DoubleFree)?
            .admit(address)?;
        let Some(sheaf) = sheaf else {
            return depot.put(slabs, slot, surplus);
        };
        if sheaf.top() == Some(slot) {
            return Err(MisuseKind::DoubleFree);
        }
        sheaf.open();
        if sheaf.contents().len() == sheaf.capacity() {
            sheaf.spill(|batch| depot.spill(slabs, batch, surplus));
        }
        sheaf.push(slot);
        Ok(())
    }

    fn settle<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        surplus: &Surplus,
    ) -> usize {
        if surplus.slabs == 0 && surplus.damage.is_none() {
            return 0;
        }
        surplus.settle(supply, || self.name())
    }
}

/// Runs its closure unless it is forgotten.
struct Undo<F: Fn()>(F);

impl<F: Fn()> Drop for Undo<F> {
    fn drop(&mut self) {
        self.0();
    }
}

impl Surplus {
    /// Gives back the slabs and reports the damage, on behalf of the cache `name`, which may be
    /// gone by now. Returns the number of pages. The caller holds no lock.
    pub(crate) fn settle<S: PageSource>(
        &self,
        supply: &Supply<'_, S>,
        name: impl FnOnce() -> CacheName,
    ) -> usize {
        let (mut last_page, mut released) = (self.slabs, 0);
        // SAFETY: the slabs on this list have records, and no depot knows them any more.
        while let Some(record) = unsafe { supply.map.record(last_page) } {
            let pages = record.previous.get();
            let first = last_page - ((pages - 1) << supply.map.page_size().shift());
            last_page = record.next.get();
            // SAFETY: the slab is one allocation, and was disowned with none of its slots out.
            unsafe { supply.give_back(first, pages) };
            released += pages;
        }
        if let Some((kind, address)) = self.damage {
            supply.report(kind, address, Some(name()));
        }
        released
    }
}
