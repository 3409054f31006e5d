//! The engines under test, and what they run on.

use std::mem::MaybeUninit;

use bumpalo::Bump;
use pagemate::classic::{Fit, FitRule, Linux, LinuxBuilder, List, Tree};
use pagemate::platform::{Cpu, SimulatedCpu, Spinning};
use pagemate::{Builder, CpuId, Engine, Error, Memory, MemoryMap, Order};

/// Lends metadata, and says which CPU is running.
#[derive(Debug, Default)]
pub struct Host {
    arena: Bump,
    cpu: SimulatedCpu,
}

impl Host {
    /// The number of CPUs that an engine is set up for.
    pub const CPUS: usize = 3;

    /// Exactly `bytes` bytes, at an odd address and full of junk.
    pub fn lend(&self, bytes: usize) -> &mut [MaybeUninit<u8>] {
        let junk = MaybeUninit::new(0xa5);
        let lent = self.arena.alloc_slice_fill_copy(bytes + 1, junk);
        let skew = usize::from(lent.as_ptr().addr().is_multiple_of(2));
        &mut lent[skew..][..bytes]
    }

    /// Makes the following calls come from CPU `index`.
    pub fn switch_to(&self, index: usize) {
        self.cpu.switch_to(CpuId::new(index));
    }
}

/// The CPU that a [`Host`] says is running.
struct Running<'a>(&'a SimulatedCpu);

impl Cpu for Running<'_> {
    fn current(&self) -> CpuId {
        self.0.current()
    }
}

/// An engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// [`Memory`], as it is built by default.
    Zones,
    /// [`Memory`] with per-CPU caches however small the map is.
    CachedZones,
    /// [`List`].
    List,
    /// [`Tree`].
    Tree,
    /// [`Fit`] with [`FitRule::First`].
    FirstFit,
    /// [`Fit`] with [`FitRule::Best`].
    BestFit,
    /// [`Linux`].
    Linux,
}

impl Kind {
    /// Every engine.
    pub const ALL: [Self; 7] = [
        Self::Zones,
        Self::CachedZones,
        Self::List,
        Self::Tree,
        Self::FirstFit,
        Self::BestFit,
        Self::Linux,
    ];

    /// Whether it deals in aligned blocks, up to a top order.
    pub fn is_buddy(self) -> bool {
        !matches!(self, Self::FirstFit | Self::BestFit)
    }

    /// Whether it rounds a count up to a power of two.
    pub fn rounds_up(self) -> bool {
        matches!(self, Self::List | Self::Tree | Self::Linux)
    }

    /// The bytes that [`build`](Self::build) needs.
    pub fn metadata_bytes(self, map: MemoryMap<'_>, top: Order) -> Result<usize, Error> {
        match self {
            Self::Zones | Self::CachedZones => {
                self.zones(map, top, &Host::default()).metadata_bytes()
            }
            Self::List => List::metadata_bytes(map),
            Self::Tree => Tree::metadata_bytes(map),
            Self::FirstFit | Self::BestFit => Fit::metadata_bytes(map),
            Self::Linux => linux(map, top, &Host::default()).metadata_bytes(),
        }
    }

    /// A new engine of this kind.
    pub fn build<'a>(
        self,
        map: MemoryMap<'_>,
        top: Order,
        host: &'a Host,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<Box<dyn Engine<'a> + 'a>, Error> {
        Ok(match self {
            Self::Zones | Self::CachedZones => {
                Box::new(self.zones(map, top, host).build(metadata)?)
            }
            Self::List => Box::new(List::new(map, top, metadata)?),
            Self::Tree => Box::new(Tree::new(map, top, metadata)?),
            Self::FirstFit => Box::new(Fit::new(map, FitRule::First, metadata)?),
            Self::BestFit => Box::new(Fit::new(map, FitRule::Best, metadata)?),
            Self::Linux => Box::new(linux(map, top, host).build(metadata)?),
        })
    }

    fn zones<'m, 'a>(
        self,
        map: MemoryMap<'m>,
        top: Order,
        host: &'a Host,
    ) -> Builder<'m, Spinning<Running<'a>>> {
        let builder = Memory::builder(map, Spinning(Running(&host.cpu)));
        let builder = builder.cpus(Host::CPUS).top_order(top);
        match self {
            Self::CachedZones => builder.cache_batch(8),
            _ => builder,
        }
    }
}

fn linux<'m, 'a>(
    map: MemoryMap<'m>,
    top: Order,
    host: &'a Host,
) -> LinuxBuilder<'m, Spinning<Running<'a>>> {
    let builder = Linux::builder(map, Spinning(Running(&host.cpu)));
    builder.cpus(Host::CPUS).top_order(top)
}
