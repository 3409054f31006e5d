//! The machine that a trace is replayed on.

use pagemate::{Order, Region};

use crate::error::Result;
use crate::layout::Layout;
use crate::machine;
use crate::names::EngineName;
use crate::trace::{BLOCK_FRAMES, Trace};

/// The memory for object events, unless the user gives a size.
const HEAP_BYTES: u64 = 1 << 30;

/// Where the machine's memory comes from.
#[derive(Clone, Debug, Default)]
pub enum MemorySource {
    /// One zone with as many 2 MiB blocks as the trace touches.
    #[default]
    Trace,
    /// One zone of this many bytes.
    Size(u64),
    /// The ranges, zones and nodes of a memory map.
    Map(Layout),
}

/// What the user has chosen about a replay, whatever the engine.
#[derive(Clone, Debug, Default)]
pub struct Setup {
    /// The memory.
    pub memory: MemorySource,
    /// Whether to have Linux's zones, watermarks and lowmem reserves.
    pub linux_reserves: bool,
    /// Whether to compact memory after the last event.
    pub compact: bool,
    /// Whether to have a heap even if the trace has no object events.
    pub heap: bool,
}

impl Setup {
    /// The machine for the page events of `trace`.
    pub fn page_layout(&self, trace: &Trace, engine: EngineName) -> Layout {
        let block_bytes = BLOCK_FRAMES * Layout::default().page_size.bytes() as u64;
        let memory = match &self.memory {
            MemorySource::Trace => {
                one_range(trace.touched_blocks.len().max(1) as u64 * block_bytes)
            }
            MemorySource::Size(bytes) => one_range(*bytes),
            MemorySource::Map(layout) => layout.clone(),
        };
        let mut layout = self.complete(memory, trace);
        // A kernel that served larger blocks than the engine's default was built for them.
        let needed = Order::new(trace.pages.top_order);
        if layout.top_order.is_none() && needed > machine::top_order(engine, &layout) {
            layout.top_order = needed;
        }
        layout
    }

    /// The machine for the object events of `trace`. Real memory lies behind it.
    pub fn object_layout(&self, trace: &Trace) -> Layout {
        let bytes = match self.memory {
            MemorySource::Size(bytes) => bytes,
            MemorySource::Trace | MemorySource::Map(_) => HEAP_BYTES,
        };
        self.complete(one_range(bytes), trace)
    }

    /// Adds the reserves and the CPUs to a layout that has its memory.
    fn complete(&self, layout: Layout, trace: &Trace) -> Layout {
        // CPUs beyond those of a map are dealt out to its nodes as its own are.
        let cpu_nodes = layout.cpu_nodes.iter().copied().cycle();
        Layout {
            cpus: trace.cpus,
            cpu_nodes: cpu_nodes.take(trace.cpus).collect(),
            linux_zones: layout.linux_zones || self.linux_reserves,
            linux_reserves: layout.linux_reserves || self.linux_reserves,
            ..layout
        }
    }
}

impl MemorySource {
    /// One zone of `bytes`, if that makes a machine within the limits.
    pub fn sized(bytes: u64) -> Result<Self> {
        one_range(bytes).map().map_err(|error| match bytes {
            1..4096 => error.with_advice(&format!(
                "A size with no unit is in bytes. Did you mean {bytes}M?"
            )),
            _ => error,
        })?;
        Ok(Self::Size(bytes))
    }
}

fn one_range(bytes: u64) -> Layout {
    Layout {
        regions: vec![Region::usable(0..bytes)],
        ..Layout::default()
    }
}
