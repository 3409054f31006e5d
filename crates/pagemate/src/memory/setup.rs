//! Setting the allocator of a described machine up in lent bytes.

use core::mem::MaybeUninit;

use super::allowance::{Allowance, MAX_BATCH};
use super::cache::Cache;
use super::free::{MainSection, ZoneSummary};
use super::notes::Events;
use super::zoning::{Part, Parts, Zoning, check_zone_size};
use super::{Builder, Control, Deferral, Isolators, Locality, Memory, Notes, Shared, Tasks};
use super::{ZoneCell, ZoneState, topology};
use crate::atomic::{AtomicU8, AtomicU32, AtomicUsize};
use crate::error::{Error, Limit};
use crate::platform::Platform;
use crate::raw::{Budget, Carver, CpuCell, Gate, Link, Locked, PerCpu};
use crate::units::{CpuId, FrameRange, NodeId};
use crate::zone::{CacheAdvice, Section, Sections, State, Zone};

/// The sizes that follow from a description.
struct Sizes<'z> {
    zoning: &'z Zoning,
    nodes: usize,
    allowance: Allowance,
    ram_parts: usize,
    bytes: usize,
}

/// What is shared, the zones, and the CPUs' caches.
type Carved<'a, P> = (
    &'a Shared<'a, P>,
    &'a [ZoneCell<'a, P>],
    &'a [CpuCell<P, Cache<'a>>],
);

impl<'m, P: Platform> Builder<'m, P> {
    /// The bytes that [`build`](Self::build) needs, at any alignment.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] or [`Error::BadSetting`].
    pub fn metadata_bytes(&self) -> Result<usize, Error> {
        Ok(self.sizes(&self.zoning())?.bytes)
    }

    /// Sets the allocator up in the memory that it manages, for a kernel that has nothing else yet.
    /// `lend` is given the frames that were set aside, and returns their bytes as they are mapped.
    /// They are chosen by [`ZoneLimits::carve`](crate::ZoneLimits::carve), which spares low memory.
    ///
    /// ```
    /// use pagemate::{Memory, MemoryMap, PageSize, Region, platform::Threads};
    ///
    /// let mut ram = Vec::<u8>::with_capacity(1 << 20);
    /// let regions = [Region::usable(0..1 << 20)];
    /// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    /// let mapped = ram.spare_capacity_mut();
    /// let memory = builder.build_in_place(|frames| {
    ///     &mut mapped[frames.start().number() * 4096..frames.end().number() * 4096]
    /// })?;
    /// assert!((253..256).contains(&memory.free_frames()));
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`build`](Self::build); [`Error::MetadataTooSmall`] if no run of frames is long enough.
    pub fn build_in_place<'a>(
        mut self,
        lend: impl FnOnce(FrameRange) -> &'a mut [MaybeUninit<u8>],
    ) -> Result<Memory<'a, P>, Error> {
        // Without a part of a run the map has no more pageblocks, but may have a section more.
        let spare = Sections::budget(Budget::default(), 2);
        let spare = Section::budget(spare, FrameRange::from(0..0)).slice::<(FrameRange, usize)>(2);
        let bytes = self.metadata_bytes()?.saturating_add(spare.bytes()?);
        let frames;
        (frames, self.map) = self.limits.carve(self.map, bytes)?;
        self.build(lend(frames))
    }

    /// Sets the allocator up in `metadata`, with every usable frame free.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or as [`metadata_bytes`](Self::metadata_bytes).
    pub fn build(self, metadata: &mut [MaybeUninit<u8>]) -> Result<Memory<'_, P>, Error> {
        let (shared, zones, caches) = self.carve(metadata)?;
        let memory = Memory {
            platform: self.platform,
            caches: PerCpu::new(caches),
            main: MainSection::new(&shared.sections, shared.summaries),
            zones,
            shared,
        };
        memory.retune(&memory.control());
        for cell in zones {
            memory.choose_home(cell);
        }
        Ok(memory)
    }

    #[inline(always)]
    fn carve<'a>(&self, metadata: &'a mut [MaybeUninit<u8>]) -> Result<Carved<'a, P>, Error> {
        let zoning = self.zoning();
        let sizes = &self.sizes(&zoning)?;
        let carver = &mut Carver::new(metadata, sizes.bytes)?;
        let sections = self.carve_table(carver, sizes.zoning)?;
        self.carve_sections(carver, sizes.zoning, sections)?;
        let nodes = self.carve_nodes(carver, sizes.nodes)?;
        let boot_ram = self.carve_boot_ram(carver, sizes)?;
        let shared = self.carve_shared(carver, sizes, sections, nodes, boot_ram)?;
        let zones = self.carve_zones(carver, shared)?;
        let caches = self.carve_caches(carver, shared)?;
        self.fill(zones, shared);
        Ok((shared, zones, caches))
    }

    #[inline(never)] // So that the stack holds the values of one step at a time.
    fn carve_table<'a>(
        &self,
        carver: &mut Carver<'a>,
        zoning: &Zoning,
    ) -> Result<Sections<'a>, Error> {
        Sections::new(carver, || self.sections(zoning).map(|it| it.frames))
    }

    #[inline(never)] // As `carve_table`.
    fn carve_sections<'a>(
        &self,
        carver: &mut Carver<'a>,
        zoning: &Zoning,
        table: Sections<'a>,
    ) -> Result<(), Error> {
        let (parts, floor) = (&mut self.parts(zoning), &mut 0);
        while let Some(section) = next_section(parts, floor) {
            table.insert(Section::carve(carver, section.frames, section.zone)?);
        }
        Ok(())
    }

    /// Each CPU's node, and each node's order of nodes.
    #[inline(never)] // As `carve_table`.
    fn carve_nodes<'a>(
        &self,
        carver: &mut Carver<'a>,
        nodes: usize,
    ) -> Result<[&'a [NodeId]; 2], Error> {
        let node_of = |cpu: usize| self.cpu_nodes.get(cpu).copied().unwrap_or_default();
        let cpu_nodes = &*carver.slice(self.cpu_slots(), node_of)?;
        let with_cpus = (self.present_cpus()).fold(0, |set, cpu| set | 1 << node_of(cpu).index());
        let node_order = carver.slice(nodes * nodes, |_| NodeId::ZERO)?;
        topology::order_nodes(node_order, nodes, self.distances, with_cpus);
        Ok([cpu_nodes, node_order])
    }

    #[inline(never)] // As `carve_table`.
    fn carve_boot_ram<'a>(
        &self,
        carver: &mut Carver<'a>,
        sizes: &Sizes,
    ) -> Result<&'a [(FrameRange, usize)], Error> {
        let (ram, none) = (&mut self.ram(sizes.zoning), (FrameRange::from(0..0), 0));
        let next = |_| ram.next().map_or(none, |part| (part.frames, part.zone));
        Ok(carver.slice(sizes.ram_parts, next)?)
    }

    #[inline(never)] // As `carve_table`.
    fn carve_shared<'a>(
        &self,
        carver: &mut Carver<'a>,
        sizes: &Sizes,
        sections: Sections<'a>,
        [cpu_nodes, node_order]: [&'a [NodeId]; 2],
        boot_ram: &'a [(FrameRange, usize)],
    ) -> Result<&'a Shared<'a, P>, Error> {
        let notes = carver.slice(self.cpu_slots(), |_| {
            let (installed, events) = (None, Events::default());
            Locked::new(&self.platform, Notes { installed, events })
        })?;
        let in_hooks = Tasks::new(carver, self.hook_callers())?;
        let awake = carver.slice(sizes.nodes, |_| AtomicU8::new(0))?;
        let summaries =
            carver.slice(sizes.nodes * sizes.zoning.per_node(), |index| ZoneSummary {
                advice: CacheAdvice::new(),
                node: sizes.zoning.place(index).0,
            })?;
        let shared = carver.one_from(|| Shared {
            sections,
            gate: Gate::default(),
            summaries,
            zoning: *sizes.zoning,
            node_order,
            cpu_nodes,
            nodes: sizes.nodes,
            allowance: sizes.allowance,
            top: self.top,
            page_size: self.map.page_size(),
            set_aside: self.map.carved(),
            boot_ram,
            notes,
            in_hooks,
            among_rivals: Link::none(),
            awake,
            failed_tries: AtomicUsize::new(0),
            control: Locked::new(
                &self.platform,
                Control {
                    reserves: self.reserves,
                    adding: [None; 4],
                },
            ),
        })?;
        Ok(shared)
    }

    #[inline(never)] // As `carve_table`.
    fn carve_zones<'a>(
        &self,
        carver: &mut Carver<'a>,
        shared: &Shared<'a, P>,
    ) -> Result<&'a [ZoneCell<'a, P>], Error> {
        Ok(
            carver.nested_slice(shared.summaries.len(), |carver, index| {
                let (node, kind) = shared.zoning.place(index);
                let state = ZoneState {
                    zone: Zone::new(
                        carver,
                        index,
                        self.top,
                        shared.sections,
                        &shared.summaries[index].advice,
                    )?,
                    deferral: Deferral::default(),
                    compaction_cursor: 0,
                    isolators: Isolators::default(),
                    locality: Locality::default(),
                };
                Ok(ZoneCell {
                    node,
                    kind,
                    advice: &shared.summaries[index].advice,
                    populated: AtomicU8::new(0),
                    missed: AtomicU32::new(0),
                    emptying: AtomicUsize::new(0),
                    state: Locked::new(&self.platform, state),
                })
            })?,
        )
    }

    #[inline(never)] // As `carve_table`.
    fn carve_caches<'a>(
        &self,
        carver: &mut Carver<'a>,
        shared: &Shared<'a, P>,
    ) -> Result<&'a [CpuCell<P, Cache<'a>>], Error> {
        Ok(carver.nested_slice(self.cpu_slots(), |carver, cpu| {
            let allowance = if self.has_cpu(cpu) {
                shared.allowance
            } else {
                Allowance::NONE
            };
            let parcels = Cache::carve(carver, allowance)?;
            let cache = Cache::new(parcels, shared.cpu_nodes[cpu], allowance.frames);
            Ok(CpuCell::new(&self.platform, cache))
        })?)
    }

    /// Gives each zone its frames.
    #[inline(never)] // As `carve_table`.
    fn fill<'a>(&self, zones: &[ZoneCell<'a, P>], shared: &Shared<'a, P>) {
        let zone = |index: usize| zones[index].state.lock(&self.platform);
        for &(frames, index) in shared.boot_ram {
            zone(index).add_present(frames);
        }
        for part in &mut self.parts(&shared.zoning) {
            for piece in shared.sections.pieces(part.frames) {
                zone(part.zone).add(piece);
            }
        }
    }

    #[inline(never)] // As `carve_table`.
    fn zoning(&self) -> Result<Zoning, Error> {
        Zoning::new(self.limits.for_map(&self.map), self.map.page_size())
    }

    #[inline(never)] // As `carve_table`.
    fn sizes<'z>(&self, zoning: &'z Result<Zoning, Error>) -> Result<Sizes<'z>, Error> {
        let nodes = self.count_nodes();
        self.validate(nodes)?;
        let zoning = zoning.as_ref().map_err(|&error| error)?;
        let zones = nodes * zoning.per_node();

        let managed = self.count_frames(zoning, zones)?;
        let (cpus, slots) = (self.present_cpus().count(), self.cpu_slots());
        let allowance = Allowance::new(managed, cpus, self.batch);
        let budget = Zone::budget(self.budget_for_sections(zoning), zones);
        let budget = Tasks::budget(budget, self.hook_callers());
        let ram_parts = self.count_ram_parts(zoning);
        let bytes = Cache::budget(budget, cpus, allowance)
            .slice::<ZoneSummary>(zones)
            .slice::<ZoneCell<P>>(zones)
            .slice::<CpuCell<P, Cache>>(slots)
            .slices::<NodeId>(2, nodes * nodes + slots)
            .slice::<(FrameRange, usize)>(ram_parts)
            .slice::<Locked<P, Notes<P>>>(slots)
            .slice::<AtomicU8>(nodes)
            .slice::<Shared<P>>(1)
            .bytes()?;
        Ok(Sizes {
            zoning,
            nodes,
            allowance,
            ram_parts,
            bytes,
        })
    }

    #[inline(never)] // As `carve_table`.
    fn count_nodes(&self) -> usize {
        let in_map = self.map.present_runs().map(|run| run.node);
        let named = in_map.chain(self.cpu_nodes.iter().copied());
        let rows = (0..=NodeId::LIMIT).take_while(|rows| rows * rows < self.distances.len());
        named.fold(self.nodes.max(rows.count()), |most, node| {
            most.max(node.index() + 1)
        })
    }

    /// The usable frames, unless a zone has too many.
    #[inline(never)] // As `carve_table`.
    fn count_frames(&self, zoning: &Zoning, zones: usize) -> Result<usize, Error> {
        let managed = self.map.frames_with_reusable();
        let page_size = self.map.page_size();
        if check_zone_size(managed as u64, page_size).is_err() {
            for zone in 0..zones {
                let parts = &mut self.parts(zoning);
                let frames = parts
                    .filter(|it| it.zone == zone)
                    .map(|it| it.frames.len() as u64);
                check_zone_size(frames.sum(), page_size)?;
            }
        }
        Ok(managed)
    }

    #[inline(never)] // As `carve_table`.
    fn count_ram_parts(&self, zoning: &Zoning) -> usize {
        self.ram(zoning).by_ref().count()
    }

    #[inline(never)] // As `carve_table`.
    fn budget_for_sections(&self, zoning: &Zoning) -> Budget {
        let (parts, floor) = (&mut self.parts(zoning), &mut 0);
        let (mut budget, mut count) = (Budget::default(), 0);
        while let Some(section) = next_section(parts, floor) {
            (budget, count) = (Section::budget(budget, section.frames), count + 1);
        }
        Sections::budget(budget, count)
    }

    fn validate(&self, nodes: usize) -> Result<(), Error> {
        let good_batch = |batch: usize| batch.is_power_of_two() && batch <= MAX_BATCH;
        Err(if self.cpus == 0 || self.cpu_slots() > CpuId::LIMIT {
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

    /// How many tasks can be inside hooks at once.
    fn hook_callers(&self) -> usize {
        self.waiters
            .map_or(16 + 4 * self.present_cpus().count(), usize::from)
    }

    /// One more than the highest CPU number that the description names.
    #[inline(never)]
    fn cpu_slots(&self) -> usize {
        let ids = self.cpu_ids.iter().map(|id| id.index().saturating_add(1));
        ids.fold(self.cpus.max(self.cpu_nodes.len()), usize::max)
    }

    #[inline(never)]
    fn has_cpu(&self, number: usize) -> bool {
        self.cpu_ids.is_empty() || self.cpu_ids.contains(&CpuId::new(number))
    }

    fn present_cpus(&self) -> impl Iterator<Item = usize> {
        (0..self.cpu_slots()).filter(|&number| self.has_cpu(number))
    }

    /// The frames of RAM, reserved or not, by zone.
    #[inline(always)]
    fn ram<'z>(&self, zoning: &'z Zoning) -> Parts<'z, 'm> {
        zoning.parts(self.map.present_runs())
    }

    /// The usable frames, by zone.
    #[inline(always)]
    fn parts<'z>(&self, zoning: &'z Zoning) -> Parts<'z, 'm> {
        zoning.parts(self.map.runs_with_reusable())
    }

    /// The sections that cover the usable frames.
    fn sections(&self, zoning: &Zoning) -> impl Iterator<Item = Part> {
        let (mut parts, mut floor) = (self.parts(zoning), 0);
        core::iter::from_fn(move || next_section(&mut parts, &mut floor))
    }
}

/// The section for the next of `parts`, from `floor` up. Parts of a zone share one where they touch
/// the same pageblock or neighbouring ones.
#[inline(never)]
fn next_section(parts: &mut Parts, floor: &mut usize) -> Option<Part> {
    let mut section = parts.next()?;
    let widen = |part: &Part| Section::widen(part.frames, part.bounds);
    section.frames = widen(&section);
    while let Some(&part) = parts.peek()
        && part.zone == section.zone
        && widen(&part).start() <= section.frames.end()
    {
        section.frames = section.frames.hull(widen(&part));
        parts.next();
    }
    let next = parts
        .peek()
        .map_or(usize::MAX, |part| part.frames.start().number());
    section.frames = section.frames.intersection(FrameRange::from(*floor..next));
    *floor = section.frames.end().number();
    Some(section)
}
