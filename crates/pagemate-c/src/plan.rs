//! From the description of a machine to an allocator in lent bytes.

use core::cell::Cell;
use core::ptr;

use pagemate::classic::{Fit, FitRule, List, Tree};
use pagemate::heap::{HeapSettings, Misuse};
use pagemate::{
    Builder, Engine, FrameRange, Memory, MemoryMap, NodeId, Order, PageSize, ZoneLimits,
};

use crate::config::{self, Config, Hooks, PAGEMATE_NO_HEAP, Reserves};
use crate::error::{Code, Result};
use crate::foreign::{Context, Growing, Room, Sealed, total};
use crate::handle::{Allocator, Mapping};
use crate::objects::HeapPlan;
use crate::pages::{Pages, Textbook};
use crate::platform::{Callbacks, Platform};
use crate::request::{Flags, PAGEMATE_DEBUG, PAGEMATE_NO_FS, PAGEMATE_NO_IO};

/// The library's trait, for a platform that borrows nothing.
trait Host: pagemate::platform::Platform + Copy + 'static {}

impl<P: pagemate::platform::Platform + Copy + 'static> Host for P {}

/// Evaluates `$call` with `$host` as the platform of `$plan`. Each is compiled by itself, so that a
/// program's threads pay nothing for the callbacks that a kernel needs.
macro_rules! on_host {
    ($plan:expr, |$host:ident| $call:expr) => {
        match $plan.platform {
            #[cfg(not(target_os = "none"))]
            None => {
                let $host = pagemate::platform::Threads;
                $call
            }
            platform => {
                let $host = Callbacks(platform.unwrap_or_default());
                $call
            }
        }
    };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Zones,
    List,
    Tree,
    Fit(FitRule),
}

/// A [`Config`] that has been read and validated.
pub(crate) struct Plan<'m> {
    pub(crate) map: MemoryMap<'m>,
    pub(crate) mapping: Mapping,
    kind: Kind,
    top: Order,
    cpus: usize,
    nodes: usize,
    cache_batch: usize,
    tasks_in_hooks: u16,
    limits: ZoneLimits,
    reserves: pagemate::Reserves,
    distances: &'m [u8],
    cpu_nodes: &'m [NodeId],
    platform: Option<Platform>,
    hooks: Hooks,
    with_heap: bool,
    heap_settings: HeapSettings<'static>,
}

impl<'m> Plan<'m> {
    /// # Safety
    ///
    /// `config` and the pointers in it are null, or lead to what they describe during `'m`.
    #[inline(never)]
    pub(crate) unsafe fn read(config: *const Config) -> Result<Self> {
        // SAFETY: the caller vouches for every pointer.
        let config = unsafe { Config::read(config)? };
        let page_size = match config.page_size {
            0 => PageSize::SIZE_4K,
            bytes => PageSize::new(bytes).ok_or(Code::BAD_SETTING)?,
        };
        let (kind, top) = engine_of(&config)?;
        let mut flags = Flags(config.flags);
        let with_heap = !flags.take(PAGEMATE_NO_HEAP);
        let heap_settings = HeapSettings::new()
            .cpus(config.cpus.max(1))
            .expect_bytes(config.expect_bytes)
            .debug(flags.take(PAGEMATE_DEBUG))
            .urgency(flags.urgency().unwrap_or_default());
        flags.finish()?;
        let highmem = Some(config.highmem_from).filter(|&address| address != 0);
        // SAFETY: the caller vouches for every pointer.
        let plan = unsafe {
            let (distances, cpu_nodes) = config.topology()?;
            Self {
                map: config::memory_map(config.regions, config.region_count, page_size)?,
                mapping: Mapping {
                    page_size,
                    direct_map: config.direct_map,
                    end: highmem.and_then(|address| page_size.frame_at(address)),
                },
                kind,
                top,
                cpus: config.cpus.max(1),
                nodes: config.nodes.max(1),
                cache_batch: config.cache_batch,
                tasks_in_hooks: config.tasks_in_hooks.try_into().map_err(|_| Code::LIMIT)?,
                limits: config.zone_limits(),
                reserves: Reserves::translate(config.reserves)?,
                distances,
                cpu_nodes,
                platform: Platform::read_optional(config.platform)?,
                hooks: Hooks::read_optional(config.hooks)?.unwrap_or_default(),
                with_heap,
                heap_settings,
            }
        };
        plan.validate().map(|()| plan)
    }

    fn validate(&self) -> Result {
        self.platform.as_ref().map_or(Ok(()), Platform::validate)?;
        let needs_zones = self.hooks.need_zones()
            || self.limits != ZoneLimits::NONE
            || self.reserves != pagemate::Reserves::NONE;
        if needs_zones && self.kind != Kind::Zones {
            return Err(Code::UNSUPPORTED);
        }
        if self.hooks.safe_under & !((PAGEMATE_NO_FS | PAGEMATE_NO_IO) as usize) != 0 {
            return Err(Code::BAD_ARGUMENT);
        }
        let mapping = &self.mapping;
        let aligned = mapping.direct_map.is_multiple_of(mapping.page_size.bytes());
        if !aligned || self.with_heap && mapping.end.is_some() {
            return Err(Code::BAD_SETTING);
        }
        Ok(())
    }

    /// Sets `bytes` of `map` aside for the metadata, where the engine would put its own.
    pub(crate) fn carve(
        &self,
        map: MemoryMap<'m>,
        bytes: usize,
    ) -> Result<(FrameRange, MemoryMap<'m>)> {
        Ok(match self.kind {
            Kind::Zones => self.limits.carve(map, bytes)?,
            _ => map.carve(bytes)?,
        })
    }

    /// The bytes that [`build`](Self::build) needs.
    pub(crate) fn bytes(&self) -> Result<usize> {
        let own = Room::bytes_for::<Allocator>() + bytes_like(&misuse_hook(&self.hooks));
        total([own, on_host!(self, |host| self.bytes_on(host))?])
    }

    fn bytes_on<P: Host>(&self, host: P) -> Result<usize> {
        let heap = self.with_heap.then(|| self.heap_plan(self.heap_settings));
        let engine = match self.kind {
            Kind::Zones => {
                return total([
                    Room::bytes_for::<Memory<P>>(),
                    self.builder(host).metadata_bytes()?,
                    heap.map_or(Ok(0), HeapPlan::bytes::<Memory<P>>)?,
                ]);
            }
            Kind::List => [Room::bytes_for::<List>(), List::metadata_bytes(self.map)?],
            Kind::Tree => [Room::bytes_for::<Tree>(), Tree::metadata_bytes(self.map)?],
            Kind::Fit(_) => [Room::bytes_for::<Fit>(), Fit::metadata_bytes(self.map)?],
        };
        total([
            total(engine)?,
            Room::bytes_for::<Textbook<P>>(),
            Textbook::<P>::metadata_bytes(self.map)?,
            heap.map_or(Ok(0), HeapPlan::bytes::<Textbook<P>>)?,
        ])
    }

    /// # Safety
    ///
    /// With a heap, the map's usable frames are memory at the direct map that nothing else uses.
    pub(crate) unsafe fn build(&self, room: &mut Room) -> Result<&'static Allocator> {
        let allocator = on_host!(self, |host| match self.kind {
            Kind::Zones => self.build_zones(host, room),
            _ => self.build_textbook(host, room),
        })?;
        if self.with_heap {
            let plan = self.heap_plan(allocator.heap_settings);
            // SAFETY: the caller vouches for the memory.
            let heap = unsafe { allocator.pages.build_heap(plan, room)? };
            allocator.heap.set(Some(heap));
        }
        allocator.seal.set(Allocator::seal(allocator));
        Ok(allocator)
    }

    #[inline(never)]
    fn build_zones<P: Host>(&self, host: P, room: &mut Room) -> Result<&'static Allocator> {
        let builder = self.builder(host);
        let metadata = room.take(builder.metadata_bytes()?)?;
        let memory = &*room.put(builder.build(metadata)?)?;
        let allocator = self.allocator(memory, room)?;
        memory.set_hooks(allocator);
        Ok(allocator)
    }

    #[inline(never)]
    fn build_textbook<P: Host>(&self, host: P, room: &mut Room) -> Result<&'static Allocator> {
        let engine = self.textbook_engine(room)?;
        let metadata = room.take(Textbook::<P>::metadata_bytes(self.map)?)?;
        // SAFETY: the engine is the library's own.
        let shared = unsafe { Textbook::new(engine, host, self.map, metadata)? };
        self.allocator(room.put(shared)?, room)
    }

    #[inline(never)]
    fn textbook_engine(
        &self,
        room: &mut Room,
    ) -> Result<&'static mut (dyn Engine<'static> + Send)> {
        let map = self.map;
        Ok(match self.kind {
            Kind::Zones => return Err(Code::UNSUPPORTED),
            Kind::List => {
                let metadata = room.take(List::metadata_bytes(map)?)?;
                room.put(List::new(map, self.top, metadata)?)?
            }
            Kind::Tree => {
                let metadata = room.take(Tree::metadata_bytes(map)?)?;
                room.put(Tree::new(map, self.top, metadata)?)?
            }
            Kind::Fit(rule) => {
                let metadata = room.take(Fit::metadata_bytes(map)?)?;
                room.put(Fit::new(map, rule, metadata)?)?
            }
        })
    }

    /// An allocator that has neither a heap nor a seal yet.
    fn allocator(&self, pages: &'static dyn Pages, room: &mut Room) -> Result<&'static Allocator> {
        let on_misuse = room.put(misuse_hook(&self.hooks))?;
        Ok(room.put(Allocator {
            seal: Cell::new(0),
            heap: Cell::new(None),
            pages,
            mapping: self.mapping,
            top: self.top,
            hooks: self.hooks,
            heap_settings: self.heap_settings.on_misuse(on_misuse),
        })?)
    }

    fn builder<P: Host>(&self, host: P) -> Builder<'m, P> {
        let builder = Memory::builder(self.map, host)
            .cpus(self.cpus)
            .nodes(self.nodes)
            .top_order(self.top)
            .zones(self.limits)
            .reserves(self.reserves)
            .distances(self.distances)
            .cpu_nodes(self.cpu_nodes);
        let builder = match self.tasks_in_hooks {
            0 => builder,
            tasks => builder.tasks_in_hooks(tasks),
        };
        match self.cache_batch {
            0 => builder,
            frames => builder.cache_batch(frames),
        }
    }

    fn heap_plan(&self, settings: HeapSettings<'static>) -> HeapPlan<'m> {
        HeapPlan {
            map: self.map,
            settings,
            direct_map: self.mapping.direct_map,
        }
    }
}

/// The engine that `config` names, and its top order.
fn engine_of(config: &Config) -> Result<(Kind, Order)> {
    let (kind, usual) = match config.engine {
        config::PAGEMATE_ENGINE_ZONES => (Kind::Zones, Order::new(10)),
        config::PAGEMATE_ENGINE_LIST => (Kind::List, Some(List::DEFAULT_TOP)),
        config::PAGEMATE_ENGINE_TREE => (Kind::Tree, Some(Order::MAX)),
        config::PAGEMATE_ENGINE_FIRST_FIT => (Kind::Fit(FitRule::First), Some(Order::MAX)),
        config::PAGEMATE_ENGINE_BEST_FIT => (Kind::Fit(FitRule::Best), Some(Order::MAX)),
        _ => return Err(Code::BAD_SETTING),
    };
    let top = match config.top_frames {
        0 => usual,
        frames if frames.is_power_of_two() => Order::new(frames.ilog2()),
        _ => return Err(Code::BAD_SETTING),
    };
    Ok((kind, top.ok_or(Code::LIMIT)?))
}

fn misuse_hook(hooks: &Hooks) -> impl Fn(&Misuse) + Sync + use<> {
    let (hook, context) = (hooks.on_misuse, Context::new(hooks.context));
    move |misuse| {
        if let Some(hook) = hook {
            let address = ptr::with_exposed_provenance(misuse.address);
            // SAFETY: the hook gets the arguments that its description promises.
            unsafe { hook(context.get(), Code::from(*misuse).0, address) }
        }
    }
}

/// The room for a value whose type has no name.
fn bytes_like<T>(_: &T) -> usize {
    Room::bytes_for::<T>()
}
