//! Setting the allocator of a described machine up in lent bytes.

use core::mem::MaybeUninit;

use super::allowance::Allowance;
use super::builder::Machine;
use super::cache::Cache;
use super::free::{MainSection, ZoneSummary};
use super::notes::Events;
use super::sizes::Sizes;
use super::zoning::Zoning;
use super::{Builder, Control, Deferral, Isolators, Locality, Memory, Notes, Shared, Tasks};
use super::{ZoneCell, ZoneState, topology};
use crate::atomic::{AtomicU8, AtomicU32, AtomicUsize};
use crate::error::Error;
use crate::platform::Platform;
use crate::raw::{Budget, Carver, CpuCell, Gate, Link, Locked, OverBudget, PerCpu};
use crate::units::{FrameRange, NodeId};
use crate::zone::{CacheAdvice, Section, Sections, Zone};

type Locks<'a, P> = (&'a [Locked<P, Notes<'a, P>>], &'a Locked<P, Control>);

/// What is shared, the zones, and the CPUs' caches.
type Carved<'a, P> = (
    &'a Shared<'a, P>,
    &'a [ZoneCell<'a, P>],
    &'a [CpuCell<P, Cache<'a>>],
);

impl<P: Platform> Builder<'_, P> {
    /// The bytes that [`build`](Self::build) needs, at any alignment.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] or [`Error::BadSetting`].
    pub fn metadata_bytes(&self) -> Result<usize, Error> {
        self.bytes_for(self.machine.sizes().as_ref().map_err(|&error| error)?)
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
        (frames, self.machine.map) = self.machine.limits.carve(self.machine.map, bytes)?;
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
        memory.start();
        Ok(memory)
    }

    #[inline(never)]
    fn bytes_for(&self, sizes: &Sizes) -> Result<usize, Error> {
        (self.machine.budget(sizes))
            .slice::<ZoneSummary>(sizes.zones())
            .slice::<ZoneCell<P>>(sizes.zones())
            .slice::<CpuCell<P, Cache>>(sizes.cpu_slots)
            .slice::<Locked<P, Notes<P>>>(sizes.cpu_slots)
            .slice::<AtomicU8>(sizes.nodes)
            .slice::<Locked<P, Control>>(1)
            .slice::<Shared<P>>(1)
            .bytes()
    }

    /// Each of its steps is a function of its own, so that the stack holds one's values at a time.
    #[inline(always)]
    fn carve<'a>(&self, metadata: &'a mut [MaybeUninit<u8>]) -> Result<Carved<'a, P>, Error> {
        let sizes = self.machine.sizes();
        let sizes = sizes.as_ref().map_err(|&error| error)?;
        let carver = &mut Carver::new(metadata, self.bytes_for(sizes)?)?;
        let sections = self.machine.carve_table(carver, &sizes.zoning)?;
        self.machine
            .carve_sections(carver, &sizes.zoning, sections)?;
        let boot_ram = self.machine.carve_boot_ram(carver, sizes)?;
        let nodes = self.machine.carve_nodes(carver, sizes)?;
        let locks = self.carve_locks(carver, sizes)?;
        let shared = self.carve_shared(carver, sizes, sections, nodes, locks, boot_ram)?;
        let zones = self.carve_zones(carver, shared)?;
        let caches = self.carve_caches(carver, shared)?;
        self.fill(zones, shared);
        Ok((shared, zones, caches))
    }

    #[inline(never)]
    fn carve_shared<'a>(
        &self,
        carver: &mut Carver<'a>,
        sizes: &Sizes,
        sections: Sections<'a>,
        [cpu_nodes, node_order]: [&'a [NodeId]; 2],
        (notes, control): Locks<'a, P>,
        boot_ram: &'a [(FrameRange, usize)],
    ) -> Result<&'a Shared<'a, P>, OverBudget> {
        let machine = &self.machine;
        let in_hooks = Tasks::new(carver, sizes.hook_callers)?;
        let awake = carver.slice(sizes.nodes, |_| AtomicU8::new(0))?;
        let summaries = carver.slice(sizes.zones(), |index| ZoneSummary {
            advice: CacheAdvice::new(),
            node: sizes.zoning.place(index).0,
        })?;
        let shared = carver.one_from(|| Shared {
            sections,
            gate: Gate::default(),
            summaries,
            zoning: sizes.zoning,
            node_order,
            cpu_nodes,
            nodes: sizes.nodes,
            allowance: sizes.allowance,
            top: machine.top,
            page_size: machine.map.page_size(),
            set_aside: machine.map.carved(),
            boot_ram,
            notes,
            in_hooks,
            among_rivals: Link::none(),
            awake,
            failed_tries: AtomicUsize::new(0),
            control,
        })?;
        Ok(shared)
    }

    #[inline(never)]
    fn carve_locks<'a>(
        &self,
        carver: &mut Carver<'a>,
        sizes: &Sizes,
    ) -> Result<Locks<'a, P>, OverBudget> {
        let notes = carver.slice(sizes.cpu_slots, |_| {
            let (installed, events) = (None, Events::default());
            Locked::new(&self.platform, Notes { installed, events })
        })?;
        let (reserves, adding) = (self.machine.reserves, [None; 4]);
        let control = carver.one(Locked::new(&self.platform, Control { reserves, adding }))?;
        Ok((notes, control))
    }

    #[inline(never)]
    fn carve_zones<'a>(
        &self,
        carver: &mut Carver<'a>,
        shared: &'a Shared<'a, P>,
    ) -> Result<&'a [ZoneCell<'a, P>], OverBudget> {
        let zones = carver.nested_slice(shared.summaries.len(), |carver, index| {
            let (node, kind) = shared.zoning.place(index);
            let advice = &shared.summaries.get(index).ok_or(OverBudget)?.advice;
            let state = ZoneState {
                zone: Zone::new(carver, index, shared.top, &shared.sections, advice)?,
                deferral: Deferral::default(),
                compaction_cursor: 0,
                isolators: Isolators::default(),
                locality: Locality::default(),
            };
            Ok(ZoneCell {
                node,
                kind,
                index: index as u16,
                advice,
                populated: AtomicU8::new(0),
                missed: AtomicU32::new(0),
                emptying: AtomicUsize::new(0),
                state: Locked::new(&self.platform, state),
            })
        })?;
        Ok(zones)
    }

    #[inline(never)]
    fn carve_caches<'a>(
        &self,
        carver: &mut Carver<'a>,
        shared: &Shared<'a, P>,
    ) -> Result<&'a [CpuCell<P, Cache<'a>>], OverBudget> {
        let caches = carver.nested_slice(shared.cpu_nodes.len(), |carver, cpu| {
            let allowance = if self.machine.has_cpu(cpu) {
                shared.allowance
            } else {
                Allowance::NONE
            };
            let parcels = Cache::carve(carver, allowance)?;
            let cache = Cache::new(parcels, shared.cpu_nodes[cpu], allowance.frames);
            Ok(CpuCell::new(&self.platform, cache))
        })?;
        Ok(caches)
    }

    /// Gives each zone its frames.
    #[inline(never)]
    fn fill<'a>(&self, zones: &[ZoneCell<'a, P>], shared: &'a Shared<'a, P>) {
        let zone = |index: usize| zones[index].lock(&self.platform);
        for &(frames, index) in shared.boot_ram {
            zone(index).add_present(frames);
        }
        for part in &mut self.machine.parts(&shared.zoning) {
            for piece in shared.sections.pieces(part.frames) {
                zone(part.zone).add(piece);
            }
        }
    }
}

impl<P: Platform> Memory<'_, P> {
    /// Gives the zones, which have their frames, their marks and their homes.
    #[inline(never)]
    fn start(&self) {
        self.retune(&self.control());
        for cell in self.zones {
            self.choose_home(cell);
        }
    }
}

impl Machine<'_> {
    #[inline(never)]
    fn carve_table<'a>(
        &self,
        carver: &mut Carver<'a>,
        zoning: &Zoning,
    ) -> Result<Sections<'a>, OverBudget> {
        Sections::new(carver, || {
            let mut parts = self.parts(zoning);
            core::iter::from_fn(move || Some(parts.next_section()?.frames))
        })
    }

    #[inline(never)]
    fn carve_sections<'a>(
        &self,
        carver: &mut Carver<'a>,
        zoning: &Zoning,
        table: Sections<'a>,
    ) -> Result<(), OverBudget> {
        let parts = &mut self.parts(zoning);
        while let Some(section) = parts.next_section() {
            table.insert(Section::carve(carver, section.frames, section.zone)?);
        }
        Ok(())
    }

    #[inline(never)]
    fn carve_boot_ram<'a>(
        &self,
        carver: &mut Carver<'a>,
        sizes: &Sizes,
    ) -> Result<&'a [(FrameRange, usize)], OverBudget> {
        let (ram, none) = (&mut self.ram(&sizes.zoning), (FrameRange::from(0..0), 0));
        let next = |_| ram.next().map_or(none, |part| (part.frames, part.zone));
        Ok(carver.slice(sizes.ram_parts, next)?)
    }

    /// Each CPU's node, and each node's order of nodes.
    #[inline(never)]
    fn carve_nodes<'a>(
        &self,
        carver: &mut Carver<'a>,
        sizes: &Sizes,
    ) -> Result<[&'a [NodeId]; 2], OverBudget> {
        let mut with_cpus = 0;
        let cpu_nodes = &*carver.slice(sizes.cpu_slots, |cpu| {
            let node = self.cpu_nodes.get(cpu).copied().unwrap_or_default();
            with_cpus |= u64::from(self.has_cpu(cpu)) << node.index();
            node
        })?;
        let node_order = carver.slice(sizes.nodes * sizes.nodes, |_| NodeId::ZERO)?;
        topology::order_nodes(node_order, sizes.nodes, self.distances, with_cpus);
        Ok([cpu_nodes, node_order])
    }
}
