//! Any of the engines, set up over a [`Layout`].

mod heap;
mod ignored;
mod ledger;
mod linux;
mod store;

use std::fmt;

use pagemate::classic::{Fit, FitRule, List, Tree};
use pagemate::heap::PageSource;
use pagemate::platform::{SimulatedCpu, Spinning};
use pagemate::{
    Builder, CpuId, Engine, Error as Refusal, FrameRange, Memory, MemoryMap, Order, PageSize,
    Report, Reserves, ZoneLimits, report,
};

use self::linux::LinuxEngine;
use crate::error::{Error, Result};
use crate::layout::Layout;
use crate::names::{EngineName, ReportName};

pub use heap::{MappedHeap, Source};
pub use ignored::ignored_settings;
pub use ledger::{HeapPages, Ledger};
pub use store::Store;

/// The platform of a simulated machine: real locks, and a CPU that is whichever it is told to be.
pub type Simulated = Spinning<SimulatedCpu>;

type AnyEngine<'a> = &'a mut (dyn Engine<'a> + Send + 'a);

/// The bytes of metadata that `engine` needs for `layout`.
pub fn metadata_bytes(engine: EngineName, layout: &Layout) -> Result<usize> {
    let map = layout.map()?;
    let bytes = match engine {
        EngineName::Zones => {
            let regions = layout.regions_with_reusable();
            zones(layout, &regions).and_then(|builder| builder.metadata_bytes())
        }
        EngineName::List => List::metadata_bytes(map),
        EngineName::Tree => Tree::metadata_bytes(map),
        EngineName::FirstFit | EngineName::BestFit => Fit::metadata_bytes(map),
        EngineName::Linux => linux::metadata_bytes(layout, map),
    };
    bytes.map_err(|error| unfit(engine, error))
}

/// The largest order of `engine` on `layout`; `None` if it does not deal in blocks.
pub fn top_order(engine: EngineName, layout: &Layout) -> Option<Order> {
    let default = match engine {
        EngineName::Zones | EngineName::Linux => Order::new(10)?,
        EngineName::List => List::DEFAULT_TOP,
        EngineName::Tree => Order::MAX,
        EngineName::FirstFit | EngineName::BestFit => return None,
    };
    Some(layout.top_order.unwrap_or(default))
}

/// `layout`, whose map has `regions`, described to the zoned allocator.
fn zones<'m>(
    layout: &'m Layout,
    regions: &'m [pagemate::Region],
) -> Result<Builder<'m, Simulated>, Refusal> {
    let map = MemoryMap::new(regions, layout.page_size)?;
    let mut builder = Memory::builder(map, Simulated::default())
        .cpus(layout.cpus)
        .distances(&layout.distances)
        .cpu_nodes(&layout.cpu_nodes);
    if let Some(top) = layout.top_order {
        builder = builder.top_order(top);
    }
    if layout.linux_zones {
        builder = builder.zones(ZoneLimits::LINUX);
    }
    if layout.linux_reserves {
        builder = builder.reserves(Reserves::LINUX);
    }
    Ok(builder)
}

fn unfit(engine: EngineName, error: Refusal) -> Error {
    Error::bad_input(format_args!(
        "the {engine} engine cannot manage this machine: {error}"
    ))
}

/// A simulated machine: an engine, the CPU that is calling it, and perhaps a heap.
pub struct Machine<'a> {
    name: EngineName,
    engine: AnyEngine<'a>,
    memory: Option<&'a Memory<'a, Simulated>>,
    linux: Option<LinuxEngine<'a>>,
    heap: Option<MappedHeap<'a>>,
    /// `None` if nothing asks which CPU is running.
    cpu: Option<&'a SimulatedCpu>,
    page_size: PageSize,
    store: &'a Store,
    metadata_bytes: usize,
}

impl<'a> Machine<'a> {
    /// Sets up the engine called `name`, with all of the memory of `layout` free.
    pub fn new(name: EngineName, layout: &Layout, store: &'a Store) -> Result<Self> {
        let map = layout.map()?;
        let metadata_bytes = metadata_bytes(name, layout)?;
        let bytes = store.lend(&format!("the {name} engine"), metadata_bytes)?;
        let top = top_order(name, layout).unwrap_or(Order::MAX);
        let unfit = |error| unfit(name, error);
        let (mut memory, mut linux) = (None, None);
        let engine: AnyEngine<'a> = match name {
            EngineName::Zones => {
                let regions = layout.regions_with_reusable();
                let built = zones(layout, &regions).and_then(|builder| builder.build(bytes));
                let built = built.map_err(unfit)?;
                store.keep(*memory.insert(&*store.keep(built)))
            }
            EngineName::List => store.keep(List::new(map, top, bytes).map_err(unfit)?),
            EngineName::Tree => store.keep(Tree::new(map, top, bytes).map_err(unfit)?),
            EngineName::FirstFit => {
                store.keep(Fit::new(map, FitRule::First, bytes).map_err(unfit)?)
            }
            EngineName::BestFit => store.keep(Fit::new(map, FitRule::Best, bytes).map_err(unfit)?),
            EngineName::Linux => {
                let built = LinuxEngine::new(layout, map, bytes, store).map_err(unfit)?;
                store.keep(linux.insert(built).shared)
            }
        };
        Ok(Self {
            name,
            engine,
            memory,
            linux,
            heap: None,
            cpu: memory.map(|memory| &memory.platform().0),
            page_size: layout.page_size,
            store,
            metadata_bytes,
        })
    }

    /// As [`new`](Self::new), with a heap over the engine. Only the `later` ranges can be added.
    /// The pages that the heap takes and returns go into the `ledger`, if there is one.
    pub fn with_heap(
        name: EngineName,
        layout: &Layout,
        store: &'a Store,
        later: &[FrameRange],
        ledger: Option<&'a Ledger>,
    ) -> Result<Self> {
        let (mut machine, map) = (Self::new(name, layout, store)?, layout.map()?);
        let source: Source<'a> = if let Some(memory) = machine.memory {
            memory
        } else {
            let shared = heap::share(machine.engine, map, store)?;
            machine.engine = store.keep(shared);
            machine.cpu = Some(&shared.platform().0);
            shared
        };
        let source = ledger.map_or(source, |ledger| store.keep(ledger::Booked(source, ledger)));
        machine.heap = Some(MappedHeap::new(source, map, later, layout.cpus, store)?);
        Ok(machine)
    }

    /// Which engine this is.
    pub fn name(&self) -> EngineName {
        self.name
    }

    /// The size of a page.
    pub fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// The bytes of metadata lent to the engine so far.
    pub fn metadata_bytes(&self) -> usize {
        self.metadata_bytes
    }

    /// The engine, to look at.
    #[inline]
    pub fn engine(&self) -> &dyn Engine<'a> {
        &*self.engine
    }

    /// The engine, to allocate from and free to.
    #[inline]
    pub fn engine_mut(&mut self) -> &mut dyn Engine<'a> {
        &mut *self.engine
    }

    /// The zoned allocator, if that is the engine.
    #[inline]
    pub fn memory(&self) -> Option<&'a Memory<'a, Simulated>> {
        self.memory
    }

    /// The heap, if the machine was set up with one.
    #[inline]
    pub fn heap(&self) -> Option<&MappedHeap<'a>> {
        self.heap.as_ref()
    }

    /// The same, to allocate from and free to.
    pub fn heap_mut(&mut self) -> Option<&mut MappedHeap<'a>> {
        self.heap.as_mut()
    }

    /// Makes the following calls come from `cpu`.
    #[inline]
    pub fn switch_to(&self, cpu: CpuId) {
        if let Some(running) = self.cpu {
            running.switch_to(cpu);
        }
        if let Some(linux) = &self.linux {
            linux.cpu.switch_to(cpu);
        }
    }

    /// Gives the engine more memory, and the metadata for it. The inner error is its refusal.
    pub fn add_range(&mut self, range: FrameRange) -> Result<Result<(), Refusal>> {
        let needed = match self.engine.metadata_bytes_to_add(range) {
            Ok(needed) => needed,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let bytes = self
            .store
            .lend(&format!("the {} engine", self.name), needed)?;
        if let Some(heap) = &self.heap
            && let Err(refusal) = heap.add_range(range, self.store)?
        {
            return Ok(Err(refusal));
        }
        let added = self.engine.add_range(range, bytes);
        Ok(added.inspect(|()| self.metadata_bytes += needed))
    }

    /// The text of a report, or an error if this machine keeps no such report. The CPUs' caches
    /// are drained for those that count free blocks, so that the blocks add up to what is free.
    pub fn report(&self, name: ReportName) -> Result<String> {
        let report = match name {
            ReportName::Buddyinfo => Report::Buddyinfo,
            ReportName::Pagetypeinfo => Report::Pagetypeinfo,
            ReportName::Extfrag => Report::Extfrag,
            ReportName::Zoneinfo => Report::Zoneinfo,
            ReportName::Vmstat => Report::Vmstat,
            ReportName::Slabinfo => {
                let text = self.heap().map(|heap| heap.raw().slabinfo().to_string());
                return text.ok_or_else(|| Error::bad_input("there is no heap, so no slabinfo"));
            }
        };
        if let Some(text) = self.linux.and_then(|linux| linux.report(report)) {
            return Ok(text);
        }
        match (self.memory, report) {
            (Some(memory), Report::Zoneinfo | Report::Vmstat) => {
                Ok(memory.report(report).to_string())
            }
            (Some(memory), _) => {
                memory.drain();
                Ok(memory.report(report).to_string())
            }
            (None, Report::Buddyinfo) => Ok(report::buddyinfo(self.engine()).to_string()),
            (None, Report::Extfrag) => Ok(report::extfrag(self.engine()).to_string()),
            (None, _) => Err(Error::bad_input(format_args!(
                "the {} engine keeps no {name}; the zones engine does",
                self.name
            ))),
        }
    }

    /// Verifies every invariant of the engine and the heap. A failure has exit code 1.
    pub fn check(&self) -> Result<()> {
        self.engine.check().map_err(|broken| {
            Error::failed_check(format_args!("the {} engine is broken: {broken}", self.name))
        })?;
        let heap = self.heap().map_or(Ok(()), |heap| heap.raw().check());
        heap.map_err(|broken| Error::failed_check(format_args!("the heap is broken: {broken}")))
    }
}

impl fmt::Debug for Machine<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Machine({})", self.name)
    }
}
