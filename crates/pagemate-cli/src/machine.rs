//! Any of the engines, set up over a [`Layout`].

use std::fmt;
use std::mem::MaybeUninit;

use bumpalo::Bump;
use pagemate::classic::{Fit, FitRule, List, Tree};
use pagemate::{CpuId, Engine, FrameRange, Order, PageSize};

use crate::error::{Error, Result};
use crate::layout::Layout;
use crate::names::{EngineName, ReportName};
use crate::size;

/// Owns the metadata that machines borrow, which lies outside the memory that they manage.
#[derive(Debug, Default)]
pub struct Store(Bump);

impl Store {
    /// Lends `bytes` to `engine`, or refuses at once if this computer does not have them.
    pub fn lend(&self, engine: EngineName, bytes: usize) -> Result<&mut [MaybeUninit<u8>]> {
        // An overcommitting host would grant the bytes, and end the process when they are written.
        let fits = bytes < 64 << 20 || available_bytes().is_none_or(|free| bytes as u64 <= free);
        let uninit = |_| MaybeUninit::uninit();
        let lent = fits.then(|| self.0.try_alloc_slice_fill_with(bytes, uninit).ok());
        lent.flatten().ok_or_else(|| {
            Error::bad_input(format_args!(
                "the {engine} engine needs {} of metadata for this much memory, \
                 which is more than this computer has free",
                size::human(bytes as u64)
            ))
        })
    }
}

/// The memory that this computer has to spare, if it tells.
fn available_bytes() -> Option<u64> {
    let meminfo = std::fs::read_to_string("/proc/meminfo").ok()?;
    let mut lines = meminfo.lines();
    size::parse(lines.find_map(|line| line.strip_prefix("MemAvailable:"))?).ok()
}

/// The bytes of metadata that `engine` needs for `layout`.
pub fn metadata_bytes(engine: EngineName, layout: &Layout) -> Result<usize> {
    let map = layout.map()?;
    let bytes = match engine {
        EngineName::Zones => Err(pagemate::Error::Unsupported),
        EngineName::List => List::metadata_bytes(map),
        EngineName::Tree => Tree::metadata_bytes(map),
        EngineName::FirstFit | EngineName::BestFit => Fit::metadata_bytes(map),
    };
    bytes.map_err(|error| unfit(engine, error))
}

/// The largest order of `engine` on `layout`; `None` if it does not deal in blocks.
pub fn top_order(engine: EngineName, layout: &Layout) -> Option<Order> {
    let default = match engine {
        EngineName::Zones => Order::new(10)?,
        EngineName::List => List::DEFAULT_TOP,
        EngineName::Tree => Order::MAX,
        EngineName::FirstFit | EngineName::BestFit => return None,
    };
    Some(layout.top_order.unwrap_or(default))
}

fn unfit(engine: EngineName, error: pagemate::Error) -> Error {
    Error::bad_input(format_args!(
        "the {engine} engine cannot manage this machine: {error}"
    ))
}

/// A simulated machine: an engine, and the CPU that is calling it.
pub struct Machine<'a> {
    name: EngineName,
    engine: Box<dyn Engine<'a> + 'a>,
    page_size: PageSize,
    store: &'a Store,
    metadata_bytes: usize,
}

impl<'a> Machine<'a> {
    /// Sets up the engine called `name`, with all of the memory of `layout` free.
    pub fn new(name: EngineName, layout: &Layout, store: &'a Store) -> Result<Self> {
        let map = layout.map()?;
        let metadata_bytes = metadata_bytes(name, layout)?;
        let bytes = store.lend(name, metadata_bytes)?;
        let top = top_order(name, layout).unwrap_or(Order::MAX);
        let engine = match name {
            EngineName::Zones => Err(pagemate::Error::Unsupported),
            EngineName::List => List::new(map, top, bytes).map(boxed),
            EngineName::Tree => Tree::new(map, top, bytes).map(boxed),
            EngineName::FirstFit => Fit::new(map, FitRule::First, bytes).map(boxed),
            EngineName::BestFit => Fit::new(map, FitRule::Best, bytes).map(boxed),
        };
        Ok(Self {
            name,
            engine: engine.map_err(|error| unfit(name, error))?,
            page_size: layout.page_size,
            store,
            metadata_bytes,
        })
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

    /// Makes the following calls come from `cpu`. The textbook engines do not care.
    #[inline]
    pub fn switch_to(&self, cpu: CpuId) {
        let _ = (self, cpu);
    }

    /// Gives the engine more memory, and the metadata for it. The inner error is its refusal.
    pub fn add_range(&mut self, range: FrameRange) -> Result<Result<(), pagemate::Error>> {
        let needed = match self.engine().metadata_bytes_to_add(range) {
            Ok(needed) => needed,
            Err(refusal) => return Ok(Err(refusal)),
        };
        let bytes = self.store.lend(self.name, needed)?;
        let added = self.engine_mut().add_range(range, bytes);
        Ok(added.inspect(|()| self.metadata_bytes += needed))
    }

    /// The text of a report on the page allocator, or an error if this engine keeps no such report.
    pub fn report(&self, report: ReportName) -> Result<String> {
        Err(Error::bad_input(format_args!(
            "the {} engine keeps no {report}",
            self.name
        )))
    }

    /// Verifies every invariant of the engine. A failure has exit code 1.
    pub fn check(&self) -> Result<()> {
        self.engine().check().map_err(|broken| {
            Error::failed_check(format_args!("the {} engine is broken: {broken}", self.name))
        })
    }
}

fn boxed<'a>(engine: impl Engine<'a> + 'a) -> Box<dyn Engine<'a> + 'a> {
    Box::new(engine)
}

impl fmt::Debug for Machine<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Machine({})", self.name)
    }
}
