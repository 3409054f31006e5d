//! From the description of a machine to an allocator in lent bytes.

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::ptr;

use pagemate::classic::{Fit, FitRule, Linux, LinuxBuilder, List, Tree};
use pagemate::heap::{HeapSettings, Misuse};
use pagemate::{
    Builder, Engine, FrameRange, Memory, MemoryMap, NodeId, Order, PageSize, ZoneLimits,
};

use crate::config::{self, Config, Hooks, PAGEMATE_NO_HEAP, Reserves};
use crate::error::{Code, Result};
use crate::foreign::{Context, Growing, Room, Sealed, total};
use crate::handle::{Allocator, Mapping};
use crate::objects::HeapPlan;
use crate::pages::{Host, Pages, Textbook};
use crate::parts::{self, need};
use crate::platform::{Callbacks, Platform};
use crate::request::{Flags, PAGEMATE_DEBUG, PAGEMATE_NO_FS, PAGEMATE_NO_IO};

/// Evaluates `$call` with `$host` as the platform's type. Each is compiled by itself, so that a
/// program's threads pay nothing for the callbacks that a kernel needs.
macro_rules! on_host {
    ($plan:expr, |$host:ident| $call:expr) => {
        match $plan.config.platform.is_null() {
            #[cfg(not(target_os = "none"))]
            true => {
                type $host = pagemate::platform::Threads;
                $call
            }
            _ => {
                type $host = Callbacks;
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
    Linux,
}

/// A [`Config`] that has been validated, and whose pointers are good during `'m`.
///
/// A boot stack is small. So what the pointers lead to is read when it is needed, and each step
/// that has large values is a function of its own.
pub(crate) struct Plan<'m> {
    pub(crate) map: MemoryMap<'m>,
    config: Config,
    kind: Kind,
    top: Order,
}

impl<'m> Plan<'m> {
    /// What `work` makes of the plan for `config`.
    ///
    /// # Safety
    ///
    /// `config` and the pointers in it are null, or lead to what they describe during `'m`.
    #[inline(always)]
    pub(crate) unsafe fn with<R>(
        config: *const Config,
        work: impl FnOnce(&mut Self) -> Result<R>,
    ) -> Result<R> {
        // SAFETY: the caller's promise is passed on.
        match &mut unsafe { Self::read(config) } {
            Ok(plan) => plan.validate().and_then(|()| work(plan)),
            Err(code) => Err(*code),
        }
    }

    #[inline(never)]
    unsafe fn read(config: *const Config) -> Result<Self> {
        // SAFETY: the caller vouches for every pointer.
        let config = unsafe { Config::read(config)? };
        let page_size = match config.page_size {
            0 => PageSize::SIZE_4K,
            bytes => PageSize::new(bytes).ok_or(Code::BAD_SETTING)?,
        };
        let (kind, top) = engine_of(&config)?;
        Ok(Self {
            // SAFETY: as above.
            map: unsafe { config::memory_map(config.regions, config.region_count, page_size)? },
            config,
            kind,
            top,
        })
    }

    #[inline(never)]
    fn validate(&self) -> Result {
        let _ = self.heap_settings()?;
        self.platform()?
            .as_ref()
            .map_or(Ok(()), Platform::validate)?;
        let _ = (self.topology()?, self.reserves()?);
        u16::try_from(self.config.tasks_in_hooks).map_err(|_| Code::LIMIT)?;
        let hooks = self.hooks()?;
        let needs_zones = hooks.need_zones()
            || self.config.zone_limits() != ZoneLimits::NONE
            || !self.config.reserves.is_null();
        need(!needs_zones || self.kind == Kind::Zones)?;
        need(!hooks.need_zones() || parts::POLICIES)?;
        if hooks.safe_under & !((PAGEMATE_NO_FS | PAGEMATE_NO_IO) as usize) != 0 {
            return Err(Code::BAD_ARGUMENT);
        }
        let mapping = self.mapping();
        let aligned = mapping.direct_map.is_multiple_of(mapping.page_size.bytes());
        if !aligned || self.has_heap() && mapping.end.is_some() {
            return Err(Code::BAD_SETTING);
        }
        Ok(())
    }

    pub(crate) fn mapping(&self) -> Mapping {
        let page_size = self.map.page_size();
        let highmem = Some(self.config.highmem_from).filter(|&address| address != 0);
        Mapping {
            page_size,
            direct_map: self.config.direct_map,
            end: highmem.and_then(|address| page_size.frame_at(address)),
        }
    }

    fn platform(&self) -> Result<Option<Platform>> {
        // SAFETY: a plan's pointers are good.
        unsafe { Platform::read_optional(self.config.platform) }
    }

    fn hooks(&self) -> Result<Hooks> {
        // SAFETY: a plan's pointers are good.
        Ok(unsafe { Hooks::read_optional(self.config.hooks)? }.unwrap_or_default())
    }

    fn reserves(&self) -> Result<pagemate::Reserves> {
        // SAFETY: a plan's pointers are good.
        unsafe { Reserves::translate(self.config.reserves) }
    }

    fn topology(&self) -> Result<(&'m [u8], &'m [NodeId])> {
        // SAFETY: a plan's pointers are good.
        unsafe { self.config.topology() }
    }

    fn has_heap(&self) -> bool {
        parts::HEAP && self.config.flags & PAGEMATE_NO_HEAP == 0
    }

    fn heap_settings(&self) -> Result<HeapSettings<'static>> {
        let mut flags = Flags(self.config.flags & !PAGEMATE_NO_HEAP);
        let settings = HeapSettings::new()
            .cpus(self.config.cpus.max(1))
            .expect_bytes(self.config.expect_bytes)
            .debug(flags.take(PAGEMATE_DEBUG))
            .urgency(flags.urgency().unwrap_or_default());
        flags.finish().map(|()| settings)
    }

    /// Takes room for the metadata out of the map, where the engine would put its own. Returns its
    /// frames.
    #[inline(never)]
    pub(crate) fn carve(&mut self) -> Result<FrameRange> {
        let (whole, mut bytes) = (self.map, self.bytes()?);
        // What is left can need more than the whole did, where a range is cut differently.
        loop {
            let front = self.set_aside(&whole, bytes)?;
            let needed = self.bytes()?;
            if needed <= bytes {
                return Ok(front);
            }
            bytes = needed;
        }
    }

    #[inline(never)]
    fn set_aside(&mut self, whole: &MemoryMap<'m>, bytes: usize) -> Result<FrameRange> {
        let front;
        (front, self.map) = match self.kind {
            Kind::Zones if parts::ZONES => self.config.zone_limits().carve(*whole, bytes)?,
            _ if parts::TEXTBOOK => whole.carve(bytes)?,
            _ => return Err(Code::UNSUPPORTED),
        };
        Ok(front)
    }

    /// The bytes that [`build`](Self::build) needs.
    #[inline(never)]
    pub(crate) fn bytes(&self) -> Result<usize> {
        let own = Room::bytes_for::<Allocator>() + bytes_like(&misuse_hook(&Hooks::default()));
        total([own, on_host!(self, |P| self.bytes_on::<P>())?])
    }

    fn bytes_on<P: Host>(&self) -> Result<usize> {
        let heap = self.has_heap().then(|| self.heap_settings()).transpose()?;
        let heap = heap.map(|settings| self.heap_plan(settings));
        let engine = match self.kind {
            Kind::Zones if parts::ZONES => {
                return total([
                    Room::bytes_for::<Memory<P>>(),
                    self.zones_bytes::<P>()?,
                    heap.map_or(Ok(0), HeapPlan::bytes::<Memory<P>>)?,
                ]);
            }
            Kind::List if parts::LIST => {
                [Room::bytes_for::<List>(), List::metadata_bytes(self.map)?]
            }
            Kind::Tree if parts::TREE => {
                [Room::bytes_for::<Tree>(), Tree::metadata_bytes(self.map)?]
            }
            Kind::Fit(_) if parts::FIT => {
                [Room::bytes_for::<Fit>(), Fit::metadata_bytes(self.map)?]
            }
            Kind::Linux if parts::LINUX => [
                Room::bytes_for::<Linux<P>>(),
                self.linux::<P>().metadata_bytes()?,
            ],
            _ => return Err(Code::UNSUPPORTED),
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
        let allocator = on_host!(self, |P| self.build_on::<P>(room))?;
        if self.has_heap() {
            // SAFETY: the caller vouches for the memory.
            unsafe { self.build_heap(allocator, room)? };
        }
        allocator.seal.set(Allocator::seal(allocator));
        Ok(allocator)
    }

    #[inline(never)]
    unsafe fn build_heap(&self, allocator: &Allocator, room: &mut Room) -> Result {
        let plan = self.heap_plan(allocator.heap_settings);
        // SAFETY: the caller's promise is passed on.
        let heap = unsafe { allocator.pages.build_heap(plan, room)? };
        allocator.heap.set(Some(heap));
        Ok(())
    }

    fn build_on<P: Host>(&self, room: &mut Room) -> Result<&'static Allocator> {
        if self.kind != Kind::Zones {
            need(parts::TEXTBOOK)?;
            return self.allocator(self.build_textbook::<P>(room)?, room);
        }
        need(parts::ZONES)?;
        let (metadata, place) = (room.take(self.zones_bytes::<P>()?)?, room.place()?);
        let memory = self.build_zones::<P>(metadata, place)?;
        let allocator = self.allocator(P::zones(memory), room)?;
        if parts::POLICIES {
            memory.set_hooks(allocator);
        }
        Ok(allocator)
    }

    fn host<P: Host>(&self) -> P {
        P::new(self.platform().ok().flatten().unwrap_or_default())
    }

    #[inline(never)]
    fn zones_bytes<P: Host>(&self) -> Result<usize> {
        Ok(self.builder::<P>().metadata_bytes()?)
    }

    #[inline(never)]
    fn build_zones<P: Host>(
        &self,
        metadata: &'static mut [MaybeUninit<u8>],
        place: &'static mut MaybeUninit<Memory<'static, P>>,
    ) -> Result<&'static Memory<'static, P>> {
        Ok(place.write(self.builder().build(metadata)?))
    }

    #[inline(never)]
    fn build_textbook<P: Host>(&self, room: &mut Room) -> Result<Pages> {
        let engine = match self.kind {
            Kind::Linux if parts::LINUX => self.linux_engine::<P>(room)?,
            _ => self.textbook_engine(room)?,
        };
        let metadata = room.take(Textbook::<P>::metadata_bytes(self.map)?)?;
        // SAFETY: the engine is the library's own.
        let shared = unsafe { Textbook::new(engine, self.host(), self.map, metadata)? };
        Ok(P::textbook(room.put(shared)?))
    }

    #[inline(never)]
    fn textbook_engine(
        &self,
        room: &mut Room,
    ) -> Result<&'static mut (dyn Engine<'static> + Send)> {
        let map = self.map;
        Ok(match self.kind {
            Kind::List if parts::LIST => {
                let metadata = room.take(List::metadata_bytes(map)?)?;
                room.put(List::new(map, self.top, metadata)?)?
            }
            Kind::Tree if parts::TREE => {
                let metadata = room.take(Tree::metadata_bytes(map)?)?;
                room.put(Tree::new(map, self.top, metadata)?)?
            }
            Kind::Fit(rule) if parts::FIT => {
                let metadata = room.take(Fit::metadata_bytes(map)?)?;
                room.put(Fit::new(map, rule, metadata)?)?
            }
            _ => return Err(Code::UNSUPPORTED),
        })
    }

    #[inline(never)]
    fn linux_engine<P: Host>(
        &self,
        room: &mut Room,
    ) -> Result<&'static mut (dyn Engine<'static> + Send)> {
        let builder = self.linux::<P>();
        let metadata = room.take(builder.metadata_bytes()?)?;
        Ok(room.put(builder.build(metadata)?)?)
    }

    fn linux<P: Host>(&self) -> LinuxBuilder<'m, P> {
        let builder = Linux::builder(self.map, self.host());
        builder.cpus(self.config.cpus.max(1)).top_order(self.top)
    }

    /// An allocator that has neither a heap nor a seal yet.
    #[inline(never)]
    fn allocator(&self, pages: Pages, room: &mut Room) -> Result<&'static Allocator> {
        let (hooks, mut heap_settings) = (self.hooks()?, self.heap_settings()?);
        if parts::HEAP {
            heap_settings = heap_settings.on_misuse(room.put(misuse_hook(&hooks))?);
        }
        Ok(room.put(Allocator {
            seal: Cell::new(0),
            heap: Cell::new(None),
            pages,
            mapping: self.mapping(),
            top: self.top,
            hooks,
            heap_settings,
        })?)
    }

    /// The parts that can be refused have been validated.
    #[inline(never)]
    fn builder<P: Host>(&self) -> Builder<'m, P> {
        let config = &self.config;
        let (distances, cpu_nodes) = self.topology().unwrap_or_default();
        let builder = Memory::builder(self.map, self.host())
            .cpus(config.cpus.max(1))
            .nodes(config.nodes.max(1))
            .top_order(self.top)
            .zones(config.zone_limits())
            .reserves(self.reserves().unwrap_or(pagemate::Reserves::NONE))
            .distances(distances)
            .cpu_nodes(cpu_nodes);
        let builder = match config.tasks_in_hooks {
            0 => builder,
            tasks => builder.tasks_in_hooks(tasks as u16),
        };
        match config.cache_batch {
            0 => builder,
            frames => builder.cache_batch(frames),
        }
    }

    fn heap_plan(&self, settings: HeapSettings<'static>) -> HeapPlan<'m> {
        HeapPlan {
            map: self.map,
            settings,
            direct_map: self.config.direct_map,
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
        config::PAGEMATE_ENGINE_LINUX => (Kind::Linux, Order::new(10)),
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
