//! The allocator that CPUs share: zones on nodes, a cache for each CPU, and the slow path.
//!
//! Locks are taken in this order: a CPU's cache or the control block, then one zone or one CPU's
//! notes. Work that grows with memory lets go of its lock after each pageblock.
//!
//! Off the fast paths, `#[inline(never)]` keeps a step's values off the stack while deeper ones run,
//! and its code from being copied. `tools/footprint/measure` shows both.

mod allowance;
mod cache;
mod deferral;
mod hooks;
mod tasks;
mod topology;
mod zoning;

mod grouping;
mod notes;
mod parts;
mod plan;
mod reserves;
mod runs;
mod survey;

mod check;
mod stats;

mod restock;

mod attempt;
mod diagnosis;
mod drain;
mod free;
mod reporting;
mod rivals;
mod scarce;

mod alloc;
mod builder;
mod nowait;
mod sizes;

mod setup;

mod compact;
mod gather;
mod isolation;
mod pack;
mod progress;
mod slow;

mod background;
mod hooked;
mod hotplug;
mod migrate;
mod reusable;
mod spare;

mod engine;

pub use builder::Builder;
pub use hooks::{Cause, Hooks, Mover, ReclaimCounts, Shortage};
pub use reserves::Reserves;
pub use stats::{Stats, ZoneInfo};
pub use zoning::ZoneLimits;

use core::fmt;
use core::ops::{Deref, DerefMut};

use crate::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering};
use crate::platform::Platform;
use crate::raw::{Gate, Guard, Link, Locked, PerCpu, fold};
use crate::request::ZoneKind;
use crate::units::{CpuId, Frame, FrameRange, NodeId, Order, PageSize};
use crate::zone::{CacheAdvice, Piece, Sections, Zone};
use allowance::Allowance;
use cache::Cache;
use deferral::Deferral;
use free::{MainSection, ZoneSummary};
use notes::Notes;
use survey::Locality;
use tasks::Tasks;
use zoning::Zoning;

/// A buddy page allocator with Linux's policies, shared by all CPUs.
///
/// It is a small value over metadata that is lent for `'a`, about 1.25 bytes a frame, and it never
/// touches the memory that it manages. As built by default it has one zone on each node and no
/// reserves, so that every frame can be allocated.
///
/// ```
/// use pagemate::{Error, Memory, MemoryMap, PageSize, Region, Request, platform::Threads};
///
/// let regions = [Region::usable(0..64 << 20), Region::reserved(0..1 << 20)];
/// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads).cpus(4);
/// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
/// let memory = builder.build(metadata.spare_capacity_mut())?;
///
/// let first = memory.alloc(Request::frames(5))?;
/// assert_eq!(memory.free_frames(), 63 * 256 - 5);
/// assert_eq!(memory.free(first), Ok(5));
/// assert_eq!(memory.free(first), Err(Error::DoubleFree(first)));
/// # Ok::<(), Error>(())
/// ```
pub struct Memory<'a, P: Platform> {
    platform: P,
    caches: PerCpu<'a, P, Cache<'a>>,
    main: MainSection<'a>,
    /// Node by node, and lowest first within a node.
    zones: &'a [ZoneCell<'a, P>],
    shared: &'a Shared<'a, P>,
}

/// A zone, and what can be known of it without its lock.
pub(crate) struct ZoneCell<'a, P: Platform> {
    pub(crate) node: NodeId,
    pub(crate) kind: ZoneKind,
    /// Its place among all zones.
    index: u16,
    advice: &'a CacheAdvice,
    populated: AtomicU8,
    /// The orders that background work is to make blocks of.
    missed: AtomicU32,
    /// The length of the ranges that start here and that tasks are emptying, called off or not.
    emptying: AtomicUsize,
    state: Locked<P, ZoneState<'a>>,
}

/// A zone with what this layer keeps for it.
pub(crate) struct ZoneState<'a> {
    zone: Zone<'a>,
    deferral: Deferral,
    /// The number of the frame from which quick compaction looks beyond the lists.
    compaction_cursor: usize,
    isolators: Isolators,
    pub(crate) locality: Locality,
}

/// Lets a task tell whether others have been at work on isolations in a zone.
#[derive(Default)]
struct Isolators {
    last: usize,
    turns: usize,
    /// Waits for their moves are cut to 1/2^n, since earlier ones were in vain.
    impatience: u32,
    outing: Option<reporting::Outing>,
}

impl Isolators {
    /// Returns a number that stays the same for as long as only `task` calls this.
    fn note(&mut self, task: usize) -> usize {
        let other = core::mem::replace(&mut self.last, task) != task;
        self.turns = self.turns.wrapping_add(other.into());
        self.turns
    }
}

/// What is needed off the fast paths.
#[repr(C)] // What the fast paths read comes first, far from what the slow path writes.
#[cfg_attr(target_pointer_width = "64", repr(align(64)))]
struct Shared<'a, P: Platform> {
    sections: Sections<'a>,
    gate: Gate,
    /// One for each zone.
    summaries: &'a [ZoneSummary],
    zoning: Zoning,
    /// For each node, every node in the order in which it is tried.
    node_order: &'a [NodeId],
    cpu_nodes: &'a [NodeId],
    nodes: usize,
    allowance: Allowance,
    top: Order,
    page_size: PageSize,
    /// The frames that were carved from the map, which must never be handed out.
    set_aside: FrameRange,
    /// The RAM that the map listed, reserved or not, by address and each with its zone.
    boot_ram: &'a [(FrameRange, usize)],
    notes: &'a [Locked<P, Notes<'a, P>>],
    in_hooks: Tasks<'a>,
    among_rivals: Link<'a, rivals::AmongRivals<'a, P>>,
    /// For each node, whether its background work has been woken.
    awake: &'a [AtomicU8],
    /// The failures of requests that could not wait for the lock of their CPU's notes.
    failed_tries: AtomicUsize,
    control: &'a Locked<P, Control>,
}

/// What changes rarely.
struct Control {
    reserves: reserves::Tuning,
    /// The pageblocks in which ranges are being added.
    adding: [Option<FrameRange>; 4],
}

impl<'a, P: Platform> ZoneCell<'a, P> {
    /// Locks it off the fast paths, which have the lock's code in line.
    #[inline(never)]
    fn lock<'g>(&'g self, platform: &'g P) -> Guard<'g, P, ZoneState<'a>> {
        self.state.lock(platform)
    }

    #[inline(always)]
    pub(crate) fn is_populated(&self) -> bool {
        self.populated.load(Ordering::Relaxed) != 0
    }

    fn set_populated(&self, populated: bool) {
        self.populated.store(populated.into(), Ordering::Relaxed);
    }

    fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self, other)
    }
}

impl<'a> Deref for ZoneState<'a> {
    type Target = Zone<'a>;

    #[inline(always)]
    fn deref(&self) -> &Zone<'a> {
        &self.zone
    }
}

impl DerefMut for ZoneState<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.zone
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// The platform that it was built with.
    #[inline]
    pub fn platform(&self) -> &P {
        &self.platform
    }

    /// The size of a page.
    #[inline]
    pub fn page_size(&self) -> PageSize {
        self.shared.page_size
    }

    /// The order of the largest block.
    #[inline]
    pub fn top_order(&self) -> Order {
        self.shared.top
    }

    /// The number of CPUs that have a cache.
    #[inline]
    pub fn cpus(&self) -> usize {
        self.caches.len()
    }

    /// The number of nodes.
    #[inline]
    pub fn nodes(&self) -> usize {
        self.shared.nodes
    }

    /// Every zone, empty ones too.
    pub(crate) fn zone_cells(&self) -> &'a [ZoneCell<'a, P>] {
        self.zones
    }

    fn zones_of(&self, node: NodeId) -> &'a [ZoneCell<'a, P>] {
        let count = self.shared.zoning.per_node();
        let first = node.index() * count;
        self.zones.get(first..first + count).unwrap_or_default()
    }

    /// The zones of `node` that have memory, from `class` down.
    #[inline(always)]
    fn local_zones(
        &self,
        node: NodeId,
        class: ZoneKind,
    ) -> impl Iterator<Item = &'a ZoneCell<'a, P>> + use<'a, P> {
        let zones = self.zones_of(node).iter().rev();
        zones.filter(move |zone| zone.kind <= class && zone.is_populated())
    }

    /// The running CPU's number, or that of the CPU which stands in for it.
    fn local_index(&self) -> usize {
        fold(self.platform.cpu().index(), self.cpus())
    }

    fn local_node(&self) -> NodeId {
        self.node_of(self.platform.cpu())
    }

    pub(crate) fn node_of(&self, cpu: CpuId) -> NodeId {
        let nodes = self.shared.cpu_nodes;
        nodes
            .get(fold(cpu.index(), nodes.len()))
            .copied()
            .unwrap_or_default()
    }

    fn zone_at(&self, frame: Frame) -> Option<&'a ZoneCell<'a, P>> {
        self.zones.get(self.shared.sections.find(frame)?.value.zone)
    }

    /// The parts of `range` that sections cover, each with its zone.
    fn zone_parts(
        &self,
        range: FrameRange,
    ) -> impl Iterator<Item = (&'a ZoneCell<'a, P>, FrameRange)> + use<'a, P> {
        let (zones, parts) = (self.zones, self.shared.sections.over(range));
        parts.filter_map(|(section, part)| Some((zones.get(section.value.zone)?, part)))
    }

    /// The same, cut into pageblocks.
    fn pieces(
        &self,
        range: FrameRange,
    ) -> impl Iterator<Item = (&'a ZoneCell<'a, P>, Piece<'a>)> + use<'a, P> {
        let (zones, pieces) = (self.zones, self.shared.sections.pieces(range));
        pieces.filter_map(|piece| Some((zones.get(piece.block.zone())?, piece)))
    }

    /// One zone's part of `range`, cut into pageblocks.
    fn pieces_of(
        &self,
        cell: &ZoneCell<'a, P>,
        range: FrameRange,
    ) -> impl Iterator<Item = Piece<'a>> + use<'a, P> {
        self.shared.sections.pieces_of(cell.index.into(), range)
    }

    #[inline]
    pub(crate) fn lock<'g>(&'g self, zone: &'g ZoneCell<'a, P>) -> Guard<'g, P, ZoneState<'a>> {
        zone.lock(&self.platform)
    }

    #[inline(never)]
    fn control(&self) -> Guard<'_, P, Control> {
        self.shared.control.lock(&self.platform)
    }
}

impl<P: Platform> fmt::Debug for Memory<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Memory")
            .field("cpus", &self.cpus())
            .field("nodes", &self.nodes())
            .field("top_order", &self.top_order())
            .finish_non_exhaustive()
    }
}
