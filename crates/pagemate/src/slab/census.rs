//! Looking at a whole cache: its figures, its invariants, and whether an object is live.

use super::cache::SlabCache;
use super::depot::{Depot, State, Totals};
use super::misuse::CacheName;
use super::page_map::PageMap;
use super::sheaf::Sheaf;
use super::slots::Place;
use super::source::PageSource;
use super::supply::Supply;
use crate::error::{Broken, Invariant, MisuseKind};
use crate::platform::Platform;
use crate::raw::Visit;

/// The figures of one cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CacheInfo {
    /// `kmalloc-64` and the like for a size class.
    pub name: CacheName,
    /// The bytes of an object that its holder may use.
    pub object_size: usize,
    /// The bytes that an object takes in its slab.
    pub slot_size: usize,
    /// The objects that are allocated.
    pub live_objects: usize,
    /// The free objects that wait outside their slabs, for a CPU to use them.
    pub cached_objects: usize,
    /// The slots of all slabs.
    pub slots: usize,
    /// The slots of a slab of the usual length.
    pub slots_per_slab: usize,
    /// The usual length of a slab. One made while memory was short may have fewer pages.
    pub pages_per_slab: usize,
    /// All slabs.
    pub slabs: usize,
    /// The slabs with every slot free.
    pub empty_slabs: usize,
    /// The pages of all slabs.
    pub pages: usize,
}

impl<'a, P: Platform> SlabCache<'a, P> {
    pub(crate) fn info(&self, platform: &P) -> CacheInfo {
        let (mut totals, mut cached_objects) = (Totals::default(), 0);
        for cache in self.nodes() {
            let depot = cache.depot.lock(platform);
            cached_objects += cache.cached(&depot).map(<[Place]>::len).sum::<usize>();
            totals += depot.totals;
        }
        let (usual, short) = (self.shape.usual(), self.shape.shortest());
        let short_slabs = totals.short_slabs as usize;
        let usual_slabs = totals.slabs - short_slabs;
        CacheInfo {
            name: self.name(),
            object_size: self.shape.size(),
            slot_size: self.shape.slot(),
            live_objects: totals.taken.saturating_sub(cached_objects),
            cached_objects,
            slots: usual_slabs * usual.slots + short_slabs * short.slots,
            slots_per_slab: usual.slots,
            pages_per_slab: usual.pages,
            slabs: totals.slabs,
            empty_slabs: totals.empty_slabs as usize,
            pages: usual_slabs * usual.pages + short_slabs * short.pages,
        }
    }

    /// Says what is wrong unless `address` is a live object, by searching wherever a free one can
    /// be.
    pub(crate) fn verify(
        &self,
        platform: &P,
        visit: &Visit<P>,
        map: &PageMap<'a>,
        address: usize,
    ) -> Result<(), MisuseKind> {
        self.at_rest(platform, visit, |depot| {
            let slab = self.slabs(map).at(address).ok_or(MisuseKind::DoubleFree)?;
            slab.admit(address)?;
            if slab.holds(address)
                || self
                    .cached(depot)
                    .flatten()
                    .map(Place::get)
                    .any(|slot| slot.address() == address)
            {
                return Err(MisuseKind::DoubleFree);
            }
            Ok(())
        })
    }

    /// Catches the misuse that a free on this CPU would, and changes nothing.
    #[inline]
    pub(crate) fn vet<S: PageSource<Platform = P>>(
        &self,
        supply: &Supply<'a, S>,
        address: usize,
    ) -> Result<(), MisuseKind> {
        let (platform, map) = (supply.platform(), &supply.map);
        if !self.starts_slot(map.spot(address)) {
            return Err(MisuseKind::InteriorPointer);
        }
        let sheaf = self.sheaves.local(platform, &supply.gate);
        let top = sheaf
            .filter(|sheaf| self.feeds(sheaf))
            .and_then(|sheaf| sheaf.top());
        match top {
            Some(top) if top.address() == address => Err(MisuseKind::DoubleFree),
            Some(_) => Ok(()),
            None => {
                let _depot = self.depot.lock(platform);
                let slab = self.slabs(map).at(address).ok_or(MisuseKind::DoubleFree)?;
                slab.admit(address)
            }
        }
    }

    pub(crate) fn check(
        &self,
        platform: &P,
        visit: &Visit<P>,
        map: &PageMap<'a>,
    ) -> Result<(), Broken> {
        self.nodes()
            .try_for_each(|cache| cache.check_node(platform, visit, map))
    }

    fn check_node(&self, platform: &P, visit: &Visit<P>, map: &PageMap<'a>) -> Result<(), Broken> {
        self.at_rest(platform, visit, |depot| {
            self.check_slabs(map, depot)?;
            let mut rest = self.cached(depot).flatten().map(Place::get);
            while let Some(slot) = rest.next() {
                let address = slot.address();
                let slab = self.slabs(map).at(address);
                let is_out = slab.is_some_and(|at| at.admit(address).is_ok() && !at.holds(address));
                if !is_out || rest.clone().any(|other| other == slot) {
                    return Err(Invariant::OneHolder.at(map.frame_at(address)));
                }
            }
            Ok(())
        })
    }

    fn check_slabs(&self, map: &PageMap<'a>, depot: &Depot) -> Result<(), Broken> {
        let (slabs, mut counted) = (self.slabs(map), Totals::default());
        for state in State::ALL {
            let mut previous = 0;
            for slab in depot.list(slabs, state) {
                let frame = map.frame_at(slab.last_page);
                if slab.record.previous.get() != previous || State::of(slab) != state {
                    return Err(Invariant::Lists.at(frame));
                }
                let mut pages = (0..slab.pages()).map(|back| back << map.page_size().shift());
                let leads_here = |back| slabs.at(slab.last_page.wrapping_sub(back));
                if !pages
                    .all(|back| leads_here(back).is_some_and(|to| to.last_page == slab.last_page))
                {
                    return Err(Invariant::FrameState.at(frame));
                }
                if !slab.is_sound() {
                    return Err(Invariant::Slab.at(frame));
                }
                previous = slab.last_page;
                counted.slabs += 1;
                counted.short_slabs += u32::from(slab.is_short());
                counted.taken += slab.taken();
                counted.empty_slabs += u32::from(state == State::Empty);
            }
        }
        if counted != depot.totals {
            return Err(Invariant::ObjectCount.into());
        }
        Ok(())
    }

    /// Runs `look` while no CPU that the visit reaches can use the cache.
    fn at_rest<R>(&self, platform: &P, visit: &Visit<P>, look: impl FnOnce(&Depot<'a>) -> R) -> R {
        (self.sheaves).at_rest(visit, || look(&self.depot.lock(platform)))
    }

    /// The arrays with this node's free slots that are out of their slabs.
    fn cached<'c>(&'c self, depot: &'c Depot<'a>) -> impl Iterator<Item = &'c [Place]> + Clone {
        let sheaves = self.sheaves.values().filter(|sheaf| self.feeds(sheaf));
        sheaves.map(Sheaf::contents).chain([depot.in_barn()])
    }
}
