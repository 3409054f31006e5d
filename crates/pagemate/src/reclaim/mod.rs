//! Reclaim: lists of pages by age, from which the least used are evicted when memory runs short.
//!
//! Implement [`Pager`], call [`Reclaimer::install`], and [`add`](Reclaimer::add) each page that can
//! be evicted or moved. Caches of objects take part as [`Shrinker`]s.

mod traits;

mod lists;
mod scan;
mod shrinkers;

pub use traits::{Access, Content, Pager, Shrinker, Tunables};

use core::fmt;
use core::mem::MaybeUninit;

use crate::atomic::{AtomicU32, Ordering};
use crate::error::{Broken, Error};
use crate::memory::{Hooks, Memory, Mover, ReclaimCounts, Shortage};
use crate::page::{Descriptor, Page, Pages};
use crate::platform::Sleep;
use crate::raw::{Carver, Guard, Locked};
use crate::request::{Request, Restriction, ZoneKind};
use crate::units::{Frame, FrameRange, NodeId};
use lists::{List, Lists, Place};
use scan::Scan;
use shrinkers::Shrinkers;

/// The page descriptors and the reclaim lists of a [`Memory`]. It is that memory's [`Hooks`], and
/// the [`Mover`] to pass to its `compact`, `offline` and `move_to_node`.
///
/// ```
/// use std::sync::Mutex;
/// use pagemate::page::Descriptor;
/// use pagemate::reclaim::{Content, Pager, Reclaimer};
/// use pagemate::{Memory, MemoryMap, PageSize, Region, Request, platform::Threads};
///
/// struct Evicted(Mutex<Vec<usize>>);
///
/// impl Pager for Evicted {
///     fn evict(&self, page: &Descriptor) -> bool {
///         self.0.lock().unwrap().push(page.tag());
///         true
///     }
/// }
///
/// let evicted = Evicted(Mutex::default());
/// let regions = [Region::usable(0..256 * 4096)];
/// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
/// let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
/// let memory = builder.build(&mut metadata)?;
/// let mut lists = Box::new_uninit_slice(Reclaimer::metadata_bytes(&memory)?);
/// let reclaimer = Reclaimer::install(&memory, &evicted, &mut lists)?;
///
/// for offset in 0..1000 {
///     let page = reclaimer.pages().alloc(Request::FRAME)?;
///     page.set_tag(offset);
///     reclaimer.add(&page, Content::File)?;
/// }
/// assert_eq!(evicted.0.lock().unwrap()[..3], [0, 1, 2]);
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Reclaimer<'a, P: Sleep> {
    pages: &'a Pages<'a, P>,
    pager: &'a dyn Pager,
    /// In the order of the memory's zones. No other lock is taken while one of these is held.
    zones: &'a [Locked<P, Lists<'a, P>>],
    shrinkers: Shrinkers<'a, P>,
    tunables: AtomicU32,
}

impl<'a, P: Sleep> Reclaimer<'a, P> {
    /// The bytes that [`install`](Self::install) needs, those of the descriptors included.
    ///
    /// # Errors
    ///
    /// As [`Pages::metadata_bytes`].
    pub fn metadata_bytes(memory: &Memory<'a, P>) -> Result<usize, Error> {
        Shrinkers::<P>::budget(Pages::budget(memory), memory.nodes())
            .slice::<Locked<P, Lists<P>>>(memory.zone_cells().len())
            .slice::<Self>(1)
            .bytes()
    }

    /// Sets descriptors and lists up in `metadata`, and makes them the hooks of `memory`.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or as [`metadata_bytes`](Self::metadata_bytes).
    pub fn install(
        memory: &'a Memory<'a, P>,
        pager: &'a dyn Pager,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<&'a Self, Error> {
        let carver = &mut Carver::new(metadata, Self::metadata_bytes(memory)?)?;
        let (table, platform) = (Pages::carve(memory, carver)?, memory.platform());
        let lists = |_| Locked::new(platform, Lists::new(table));
        let reclaimer = Self {
            pages: table,
            pager,
            zones: carver.slice(memory.zone_cells().len(), lists)?,
            shrinkers: Shrinkers::new(platform, carver, memory.nodes())?,
            tunables: AtomicU32::new(Tunables::LINUX.to_word()),
        };
        let reclaimer = &*carver.one(reclaimer)?;
        memory.set_hooks(reclaimer);
        Ok(reclaimer)
    }

    /// The table from which pages for the lists are allocated.
    pub fn pages(&self) -> &'a Pages<'a, P> {
        self.pages
    }

    /// Puts a page on the lists, which keep it alive from now on. Whenever it has no reference, it
    /// may be evicted or moved. For a page that is on them already, this changes its content.
    ///
    /// # Errors
    ///
    /// [`Error::NoPage`] if it is from another table.
    pub fn add(&self, page: &Page<'a, P>, content: Content) -> Result<(), Error> {
        let (mut lists, new) = (self.keep(page, true)?, Place::new(content));
        match Place::of(page) {
            Some(old) if old.list.with_activity(false) == new.list => {
                let unmapped_file = new.unmapped_file;
                lists.record(
                    page,
                    Some(Place {
                        unmapped_file,
                        ..old
                    }),
                );
            }
            _ => {
                lists.remove(page);
                lists.push(page, new);
            }
        }
        Ok(())
    }

    /// Takes a page off the lists, so that it is freed with its last reference. Returns whether it
    /// was on them.
    pub fn remove(&self, page: &Page<'a, P>) -> bool {
        let lists = self.keep(page, false);
        lists.is_ok_and(|mut lists| lists.remove(page).is_some())
    }

    /// Locks the lists of a page's zone, and notes whether they keep it.
    fn keep(&self, page: &Page<'a, P>, kept: bool) -> Result<Guard<'_, P, Lists<'a, P>>, Error> {
        let zone = self.zone_of(page).filter(|_| page.belongs_to(self.pages));
        let lists = zone.map(|zone| self.lists(zone));
        let lists = lists.filter(|_| page.set_kept(kept));
        lists.ok_or(Error::NoPage(page.frame()))
    }

    /// Has `shrinker` take part in every pass, after those added before it. So add a cache of
    /// objects before the heap that they lie in.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] past 64 of them.
    pub fn add_shrinker(&self, shrinker: &'a dyn Shrinker) -> Result<(), Error> {
        self.shrinkers.add(self.memory().platform(), shrinker)
    }

    /// Changes the tunables, at any time.
    pub fn set_tunables(&self, tunables: Tunables) {
        self.tunables.store(tunables.to_word(), Ordering::Relaxed);
    }

    /// Verifies that every list is sound, and holds what is counted for it.
    ///
    /// # Errors
    ///
    /// [`Invariant::Lists`](crate::Invariant::Lists).
    pub fn check(&self) -> Result<(), Broken> {
        (0..self.zones.len()).try_for_each(|zone| self.lists(zone).check())
    }

    fn memory(&self) -> &'a Memory<'a, P> {
        self.pages.memory()
    }

    fn tunables(&self) -> Tunables {
        Tunables::from_word(self.tunables.load(Ordering::Relaxed))
    }

    /// The pager, if it may be called under `restriction`.
    fn pager_for(&self, restriction: Restriction) -> Option<&'a dyn Pager> {
        let safe = restriction == Restriction::None || self.pager.safe_under(restriction);
        safe.then_some(self.pager)
    }

    /// All frames that ever came back to a zone.
    fn returned(&self, zone: usize) -> u64 {
        let memory = self.memory();
        memory.lock(&memory.zone_cells()[zone]).counts.returned()
    }

    fn lists(&self, zone: usize) -> Guard<'_, P, Lists<'a, P>> {
        self.zones[zone].lock(self.memory().platform())
    }

    fn zone_of(&self, page: &Descriptor) -> Option<usize> {
        self.memory().zone_number(page.frame())
    }

    fn zone_named(&self, node: NodeId, kind: ZoneKind) -> Option<usize> {
        let mut zones = self.memory().zone_cells().iter();
        zones.position(|zone| (zone.node, zone.kind) == (node, kind))
    }

    fn zones_on(&self, node: NodeId) -> impl Iterator<Item = usize> {
        let zones = self.memory().zone_cells();
        (0..zones.len()).filter(move |&zone| zones[zone].node == node)
    }

    fn managed_on(&self, node: NodeId) -> usize {
        let memory = self.memory();
        let managed = |zone: usize| memory.lock(&memory.zone_cells()[zone]).counts.managed;
        self.zones_on(node).map(managed).sum()
    }

    fn unmapped_on(&self, node: NodeId) -> usize {
        let unmapped = |zone| self.lists(zone).unmapped_file;
        self.zones_on(node).map(unmapped).sum()
    }

    fn is_unreclaimable(&self, zone: usize) -> bool {
        let (freed, swap) = (self.returned(zone), self.tunables().swap);
        self.lists(zone).is_unreclaimable(freed, swap)
    }

    /// Gives `new` the place of `old`. In another zone it joins the same list, as the youngest.
    fn relist(&self, old: &Descriptor, new: &Descriptor, [from, to]: [usize; 2]) {
        if from == to {
            return self.lists(from).replace(old, new);
        }
        let place = self.lists(from).remove(old);
        if let Some(place) = place {
            self.lists(to).push(new, place);
        }
    }

    fn move_page(&self, from: FrameRange, to: Frame) -> Option<()> {
        let old = self.pages.seize(from.start())?;
        let zones = [self.zone_of(&old)?, self.memory().zone_number(to)?];
        // The owner may name the new frame to others before it returns. They find it in transit.
        let new = (old.frames() == from).then(|| old.twin(to))??;
        if !self.pager.move_page(&old, to) {
            new.vacate();
            return None;
        }
        new.copy_from(&old);
        self.relist(&old, &new, zones);
        drop(new);
        old.vacate();
        Some(())
    }
}

impl<P: Sleep> Mover for Reclaimer<'_, P> {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        if self.pages.has_page(from.start()) {
            self.move_page(from, to).is_some()
        } else {
            self.pager.move_frames(from, to)
        }
    }
}

impl<P: Sleep> Hooks<P> for Reclaimer<'_, P> {
    fn wake(&self, node: NodeId) {
        self.pager.wake(node);
    }

    fn reclaim(&self, _: &Memory<'_, P>, shortage: &Shortage) -> usize {
        let zone = self.zone_named(shortage.node, shortage.zone);
        zone.map_or(0, |zone| Scan::run(self, zone, shortage))
    }

    fn reclaims_locally(&self) -> bool {
        self.tunables().node_local
    }

    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }

    fn mover_for(&self, restriction: Restriction) -> Option<&dyn Mover> {
        self.pager_for(restriction).and(Some(self))
    }

    fn out_of_memory(&self, _: &Memory<'_, P>, request: &Request) -> bool {
        let pager = self.pager_for(request.restriction());
        pager.is_some_and(|pager| pager.out_of_memory(request))
    }

    fn counts(&self, node: NodeId, zone: ZoneKind) -> ReclaimCounts {
        let Some(zone) = self.zone_named(node, zone) else {
            return ReclaimCounts::default();
        };
        let unreclaimable = self.is_unreclaimable(zone);
        let lists = self.lists(zone);
        ReclaimCounts {
            inactive_anon: lists.frames(List::InactiveAnon),
            active_anon: lists.frames(List::ActiveAnon),
            inactive_file: lists.frames(List::InactiveFile),
            active_file: lists.frames(List::ActiveFile),
            unevictable: lists.frames(List::Unevictable),
            unreclaimable,
            ..lists.events
        }
    }
}

impl<P: Sleep> fmt::Debug for Reclaimer<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reclaimer")
            .field("tunables", &self.tunables())
            .finish_non_exhaustive()
    }
}
