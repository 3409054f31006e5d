//! The page allocator of Linux 6.0, for one zone.
//!
//! This file has the way of a request. It goes to a CPU's lists (`cpu`), which are filled from the
//! buddy system (`zone`), whose types take from each other when they run dry (`steal`). `marks` has
//! the formulas.

mod marks;
mod zone;

mod cpu;
mod steal;

mod builder;
mod engine;

use super::blocks::{Release, State};
use super::placement::{refusal, rounded, search};
use super::rings::End;
use crate::error::{Error, Scarcity};
use crate::platform::Platform;
use crate::request::{MigrateType, Place, Request, Urgency};
use crate::units::{Frame, FrameRange, Order};
use builder::Tunables;
use cpu::{CpuLists, Slot};
use marks::{CpuLimits, Marks};
use zone::Zone;

pub use builder::LinuxBuilder;
pub(crate) use zone::Type;

const PAGEBLOCK: usize = Order::PAGEBLOCK.frames();
const DEFAULT_TOP: Order = Order::saturating(10);

/// The page allocator of Linux 6.0, for one zone and without reclaim or compaction.
///
/// It is [`List`](super::List) with a free list for each migrate type as well as each order. Every
/// pageblock has a type, whose lists get the blocks that are freed there. A type that runs dry
/// steals the largest block of another, and the pageblock with it if it can. Small blocks and huge
/// pages pass through lists that each CPU keeps, and merge only when they leave those.
///
/// Unlike Linux, it empties the CPUs' lists before any request fails, and counts and shows their
/// frames as free.
///
/// ```
/// use pagemate::classic::Linux;
/// use pagemate::platform::Threads;
/// use pagemate::{Engine, FrameRange, MemoryMap, MigrateType, PageSize, Region, Request};
///
/// let regions = [Region::usable(0..64 << 20)];
/// let builder = Linux::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads).cpus(2);
/// let mut bytes = Vec::<u8>::with_capacity(builder.metadata_bytes()?);
/// let mut linux = builder.build(bytes.spare_capacity_mut())?;
///
/// let movable = Request::FRAME.migrate_type(MigrateType::Movable);
/// assert_eq!(linux.alloc(movable)?, FrameRange::from(0..1));
/// // No pageblock is Unmovable yet, so this steals the largest free block.
/// assert_eq!(linux.alloc(Request::FRAME)?, FrameRange::from(1024..1025));
/// assert_eq!(linux.alloc(movable)?, FrameRange::from(1..2));
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Linux<'a, P> {
    pub(crate) zone: Zone<'a>,
    pub(crate) cpus: &'a mut [CpuLists],
    pub(crate) limits: CpuLimits,
    /// All 0 unless requests are held to them.
    pub(crate) marks: Marks,
    /// What thefts have added to every mark.
    pub(crate) boost: usize,
    tunables: Tunables,
    platform: P,
}

impl<P: Platform> Linux<'_, P> {
    /// Returns what every CPU keeps to the buddy system, and tells how many frames that was.
    pub fn drain(&mut self) -> usize {
        let cpus = self.cpus.iter_mut();
        cpus.map(|cpu| cpu.drain(&mut self.zone)).sum()
    }

    fn serve(&mut self, request: Request) -> Result<FrameRange, Error> {
        let order = rounded(&request, self.zone.top)?;
        let sized = order.map_or(request, |order| Request {
            count: order.frames(),
            ..request.aligned_to(order)
        });
        let kind = self.type_of(&request);
        loop {
            if let Some(frames) = self.attempt(order, kind, &sized) {
                return Ok(frames);
            }
            if !self.make_room(kind, request.urgency) {
                return Err(match refusal(self, &request) {
                    error @ Error::OutOfMemory(Scarcity::Exhausted) => error,
                    _ if self.is_held_back(order, &sized) => {
                        Error::OutOfMemory(Scarcity::Watermark)
                    }
                    error => error,
                });
            }
        }
    }

    /// A zone with no room for a pageblock of each type keeps no types apart.
    fn type_of(&self, request: &Request) -> Type {
        match request.migrate_type {
            _ if self.zone.pages.frames() < Type::ALL.len() * PAGEBLOCK => Type::Unmovable,
            MigrateType::Unmovable => Type::Unmovable,
            MigrateType::Movable => Type::Movable,
            MigrateType::Reclaimable => Type::Reclaimable,
        }
    }

    /// One try at a block of `order`, or without one at the exact frames.
    fn attempt(
        &mut self,
        order: Option<Order>,
        kind: Type,
        request: &Request,
    ) -> Option<FrameRange> {
        if self.tunables.watermarks {
            let min = self.marks.min + self.boost;
            let floor = marks::floor(min, self.zone.high_atomic, request.urgency);
            self.zone
                .free
                .checked_sub(floor)?
                .checked_sub(request.count)?;
        }
        let Some(order) = order else {
            let frames = search(&self.zone, request.count, request)?;
            self.drain();
            self.zone.take_exactly(frames, kind);
            return Some(frames);
        };
        let high_atomic = order > Order::ZERO && request.urgency == Urgency::Atomic;
        let entitled = high_atomic || order > Order::ZERO && request.urgency == Urgency::OomVictim;
        let reserved = entitled.then(|| self.zone.take(order, Type::HighAtomic, request));
        let is_plain = request.place == Place::Anywhere && request.align == order;
        let first = match (reserved.flatten(), Slot::of(order, kind)) {
            (Some(first), _) => first,
            (None, Some(slot)) if is_plain => self.take_from_cpu(slot, order, kind)?,
            (None, _) => self.take_from_zone(order, kind, request)?,
        };
        self.zone.hold(first, order, kind, State::Head);
        if high_atomic {
            self.zone.reserve(first);
        }
        Some(FrameRange::new(Frame::new(first), order.frames()))
    }

    fn take_from_cpu(&mut self, slot: Slot, order: Order, kind: Type) -> Option<usize> {
        let cpu = self.cpu();
        if self.cpus[cpu].is_empty(slot) {
            for _ in 0..self.limits.refill(order.frames()) {
                let Some(first) = self.take_from_zone(order, kind, &Request::order(order)) else {
                    break;
                };
                self.cpus[cpu].push(&mut self.zone, slot, first, End::Back);
            }
        }
        self.cpus[cpu].alloc(&mut self.zone, slot)
    }

    fn take_from_zone(&mut self, order: Order, kind: Type, request: &Request) -> Option<usize> {
        self.zone.take(order, kind, request).or_else(|| {
            if self.zone.steal(order, kind, request)? < Order::PAGEBLOCK {
                self.boost = marks::boosted(self.boost, self.zone.pages.frames(), self.marks.high);
            }
            self.zone.take(order, kind, request)
        })
    }

    /// What is left of the slow path with nothing to reclaim: one step, if there is any to take. A
    /// caller that would wait for reclaim sees the boost end, and then the reserve given up.
    fn make_room(&mut self, kind: Type, urgency: Urgency) -> bool {
        let waits = urgency.may_block() || !self.tunables.watermarks;
        self.drain() > 0
            || waits && (core::mem::take(&mut self.boost) > 0 || self.zone.unreserve(kind))
    }

    /// Whether there are frames for a request that has failed.
    fn is_held_back(&self, order: Option<Order>, request: &Request) -> bool {
        let is_listed = |order| Type::ALL.map(|it| self.zone.find(order, it, request).is_some());
        self.tunables.watermarks
            && match order {
                Some(order) => self
                    .zone
                    .orders_from(order)
                    .flat_map(is_listed)
                    .any(|it| it),
                None => search(&self.zone, request.count, request).is_some(),
            }
    }

    fn cpu(&self) -> usize {
        self.platform.cpu().index() % self.cpus.len()
    }
}

#[cfg(test)]
mod tests;

impl<P: Platform> Release for Linux<'_, P> {
    /// Frees the allocated blocks that make up `frames`, each as its pageblock's type.
    fn release(&mut self, frames: FrameRange) {
        let (mut first, cpu) = (frames.start().number(), self.cpu());
        while frames.contains(Frame::new(first))
            && let Some((order, _)) = self.zone.pages.page(first).block
        {
            match Slot::of(order, self.zone.type_at(first)) {
                Some(slot) => self.cpus[cpu].free(&mut self.zone, slot, first, self.limits),
                None => self.zone.give_back(first, order, End::Front),
            }
            first += order.frames();
        }
    }
}
