//! What can be chosen about a heap, and about a named cache.

use core::fmt;

use crate::error::{Error, Limit};
use crate::request::{MigrateType, Urgency, ZoneKind};
use crate::slab::{Cpus, Misuse, MisuseHook, Terms};
use crate::units::CpuId;

/// The memory for which one more CPU gets arrays of its own.
const BYTES_PER_CPU: usize = 64 << 10;
/// And the memory for which a gap in their numbers is put up with.
const BYTES_PER_GAP: usize = 8 << 10;

/// The settings of a heap. The defaults are one CPU, no debug mode and no hook.
#[derive(Clone, Copy)]
#[must_use]
pub struct HeapSettings<'a> {
    cpus: usize,
    cpu_ids: &'a [CpuId],
    pub(super) debug: bool,
    pub(super) terms: Terms,
    pub(super) expected_bytes: usize,
    pub(super) hook: Option<MisuseHook<'a>>,
}

impl<'a> HeapSettings<'a> {
    /// The defaults.
    pub const fn new() -> Self {
        Self {
            cpus: 1,
            cpu_ids: &[],
            debug: false,
            terms: Terms::new(),
            expected_bytes: 0,
            hook: None,
        }
    }

    /// Gives `count` CPUs a fast path of their own, as far as there are 64 KiB for each.
    pub const fn cpus(mut self, count: usize) -> Self {
        self.cpus = count;
        self
    }

    /// As [`cpus`](Self::cpus), for CPUs whose numbers have gaps, as APIC ids and hart ids do. Each
    /// gap counts as 8 KiB. On a heap with less memory than that, CPUs share fast paths.
    pub const fn cpu_ids(mut self, ids: &'a [CpuId]) -> Self {
        self.cpu_ids = ids;
        self
    }

    /// Puts every cache in [debug mode](CacheSettings::debug), the size classes too.
    pub const fn debug(mut self, on: bool) -> Self {
        self.debug = on;
        self
    }

    /// The urgency of the calls that name none, `GlobalAlloc`'s among them. If interrupt handlers
    /// make such calls and the source has hooks that block, it must be one that never blocks.
    pub const fn urgency(mut self, urgency: Urgency) -> Self {
        self.terms = self.terms.urgency(urgency);
        self
    }

    /// The terms of the calls that name none, their [`urgency`](Self::urgency) included. The calls
    /// that name only an urgency keep the rest.
    pub const fn terms(mut self, terms: Terms) -> Self {
        self.terms = terms;
        self
    }

    /// Chooses size classes, slabs and per-CPU arrays for `bytes` of memory, where a heap starts
    /// with less than it will have. A heap that keeps its metadata in its first region takes the
    /// hint only as far as its metadata stays within a quarter of that region.
    pub const fn expect_bytes(mut self, bytes: usize) -> Self {
        self.expected_bytes = bytes;
        self
    }

    /// Calls `hook` for every misuse, with no lock held. If it panics inside `GlobalAlloc` or
    /// `Allocator::deallocate`, the program aborts.
    pub const fn on_misuse(mut self, hook: &'a (dyn Fn(&Misuse) + Sync)) -> Self {
        self.hook = Some(hook);
        self
    }

    /// The CPUs that get arrays of their own, on a heap that starts with `memory` bytes.
    pub(super) fn cpus_for(&self, memory: usize) -> Result<Cpus<'a>, Error> {
        let (memory, ids) = (memory.max(self.expected_bytes), self.cpu_ids);
        let ends = ids.iter().map(|id| id.index().saturating_add(1));
        let slots = ends.max().unwrap_or(self.cpus);
        if !(1..=CpuId::LIMIT).contains(&slots) {
            return Err(Error::Limit(Limit::Cpus));
        }
        let mut all = Cpus {
            ids,
            ..Cpus::first(slots)
        };
        all.count = (0..slots).filter(|&number| all.has(number)).count();
        if all.count * BYTES_PER_CPU + (slots - all.count) * BYTES_PER_GAP <= memory {
            return Ok(all);
        }
        Ok(Cpus::first((memory / BYTES_PER_CPU).clamp(1, all.count)))
    }
}

impl Default for HeapSettings<'_> {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for HeapSettings<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("HeapSettings")
            .field("cpus", &self.cpus)
            .field("cpu_ids", &self.cpu_ids)
            .field("debug", &self.debug)
            .field("terms", &self.terms)
            .field("expected_bytes", &self.expected_bytes)
            .finish_non_exhaustive()
    }
}

/// The settings of a named cache. A `&str` converts to the defaults under that name.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct CacheSettings<'n> {
    pub(super) name: &'n str,
    pub(super) debug: bool,
    pub(super) migrate_type: MigrateType,
    pub(super) zone: Option<ZoneKind>,
}

impl<'n> CacheSettings<'n> {
    /// A cache called `name` in reports, which is copied as a [`CacheName`](super::CacheName).
    pub const fn named(name: &'n str) -> Self {
        Self {
            name,
            debug: false,
            migrate_type: MigrateType::Unmovable,
            zone: None,
        }
    }

    /// Surrounds every object with red zones, poisons free ones unless they are constructed, and
    /// catches every double free. Each call then takes the cache's shared lock.
    pub const fn debug(mut self, on: bool) -> Self {
        self.debug = on;
        self
    }

    /// Says that the objects are freed under pressure, so that their pages are kept with their like.
    pub const fn reclaimable(mut self) -> Self {
        self.migrate_type = MigrateType::Reclaimable;
        self
    }

    /// Takes pages from a zone no higher than `kind`.
    pub const fn highest_zone(mut self, kind: ZoneKind) -> Self {
        self.zone = Some(kind);
        self
    }
}

impl<'n> From<&'n str> for CacheSettings<'n> {
    fn from(name: &'n str) -> Self {
        Self::named(name)
    }
}
