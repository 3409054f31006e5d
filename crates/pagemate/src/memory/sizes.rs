//! Checking the description of a machine, and the sizes that follow from it.

use super::allowance::{Allowance, MAX_BATCH};
use super::builder::Machine;
use super::cache::Cache;
use super::parts::Parts;
use super::tasks::Tasks;
use super::zoning::{Zoning, check_zone_size};
use crate::error::{Error, Limit};
use crate::map::Scope;
use crate::raw::Budget;
use crate::units::{CpuId, FrameRange, NodeId};
use crate::zone::{Section, Sections, State, Zone};

pub(super) struct Sizes {
    pub(super) zoning: Zoning,
    pub(super) nodes: usize,
    /// One more than the highest CPU number that the description names.
    pub(super) cpu_slots: usize,
    /// The CPUs among them that have a cache.
    cpus: usize,
    pub(super) allowance: Allowance,
    /// The parts into which the zones' limits cut RAM, reserved or not.
    pub(super) ram_parts: usize,
    /// How many tasks can be inside hooks at once.
    pub(super) hook_callers: usize,
}

impl Sizes {
    pub(super) fn zones(&self) -> usize {
        self.nodes * self.zoning.per_node()
    }
}

impl<'m> Machine<'m> {
    #[inline(never)]
    pub(super) fn sizes(&self) -> Result<Sizes, Error> {
        let zoning = self.zoning();
        let zoning = zoning.as_ref().map_err(|&error| error)?;
        let (ram_parts, nodes) = self.count_ram(zoning);
        let ids = self.cpu_ids.iter().map(|id| id.index().saturating_add(1));
        let cpu_slots = ids.fold(self.cpus.max(self.cpu_nodes.len()), usize::max);
        self.validate(cpu_slots, nodes)?;

        let (managed, page_size) = (self.count_frames(zoning, None), self.map.page_size());
        if check_zone_size(managed as u64, page_size).is_err() {
            for zone in 0..nodes * zoning.per_node() {
                check_zone_size(self.count_frames(zoning, Some(zone)) as u64, page_size)?;
            }
        }
        let cpus = (0..cpu_slots).filter(|&cpu| self.has_cpu(cpu)).count();
        Ok(Sizes {
            zoning: *zoning,
            nodes,
            cpu_slots,
            cpus,
            allowance: Allowance::new(managed, cpus, self.batch),
            ram_parts,
            hook_callers: self.waiters.map_or(16 + 4 * cpus, usize::from),
        })
    }

    /// The room for all whose size does not depend on the platform.
    #[inline(never)]
    pub(super) fn budget(&self, sizes: &Sizes) -> Budget {
        let (parts, mut budget, mut count) = (&mut self.parts(&sizes.zoning), Budget::default(), 0);
        while let Some(section) = parts.next_section() {
            (budget, count) = (Section::budget(budget, section.frames), count + 1);
        }
        let budget = Zone::budget(Sections::budget(budget, count), sizes.zones());
        let budget = Tasks::budget(budget, sizes.hook_callers);
        Cache::budget(budget, sizes.cpus, sizes.allowance)
            .slices::<NodeId>(2, sizes.nodes * sizes.nodes + sizes.cpu_slots)
            .slice::<(FrameRange, usize)>(sizes.ram_parts)
    }

    #[inline(never)]
    fn zoning(&self) -> Result<Zoning, Error> {
        Zoning::new(&self.limits.for_map(&self.map), self.map.page_size())
    }

    /// The parts of RAM, and the nodes that the whole description names.
    #[inline(never)]
    fn count_ram(&self, zoning: &Zoning) -> (usize, usize) {
        let rows = (0..=NodeId::LIMIT).take_while(|rows| rows * rows < self.distances.len());
        let (mut parts, mut nodes) = (0, self.nodes.max(rows.count()));
        for part in &mut self.ram(zoning) {
            (parts, nodes) = (parts + 1, nodes.max(zoning.place(part.zone).0.index() + 1));
        }
        let of_cpus = self.cpu_nodes.iter().map(|node| node.index() + 1);
        (parts, of_cpus.fold(nodes, usize::max))
    }

    /// The usable frames of one zone, or of all.
    #[inline(never)]
    fn count_frames(&self, zoning: &Zoning, zone: Option<usize>) -> usize {
        let parts = &mut self.parts(zoning);
        let counted = parts.filter(|part| zone.is_none_or(|zone| part.zone == zone));
        counted.map(|part| part.frames.len()).sum()
    }

    fn validate(&self, cpu_slots: usize, nodes: usize) -> Result<(), Error> {
        let good_batch = |batch: usize| batch.is_power_of_two() && batch <= MAX_BATCH;
        Err(if self.cpus == 0 || cpu_slots > CpuId::LIMIT {
            Error::Limit(Limit::Cpus)
        } else if !(1..=NodeId::LIMIT).contains(&nodes) {
            Error::Limit(Limit::Nodes)
        } else if self.top > State::TOP {
            Error::Limit(Limit::TopOrder)
        } else if ![0, nodes * nodes].contains(&self.distances.len()) {
            Error::BadSetting("distances need a row and a column for each node")
        } else if self.waiters == Some(0) {
            Error::BadSetting("at least one task must be able to call the hooks")
        } else if !self.batch.is_none_or(good_batch) {
            Error::BadSetting("the cache batch is a power of two up to 64")
        } else {
            return Ok(());
        })
    }

    #[inline(never)]
    pub(super) fn has_cpu(&self, number: usize) -> bool {
        self.cpu_ids.is_empty() || self.cpu_ids.contains(&CpuId::new(number))
    }

    /// The frames of RAM, reserved or not, by zone.
    pub(super) fn ram<'z>(&self, zoning: &'z Zoning) -> Parts<'z, 'm> {
        Parts::new(zoning, &self.map, Scope::Present)
    }

    /// The usable frames, by zone.
    pub(super) fn parts<'z>(&self, zoning: &'z Zoning) -> Parts<'z, 'm> {
        Parts::new(zoning, &self.map, Scope::Reusable)
    }
}
