//! Compaction: making large blocks by emptying the places that are cheapest to empty.

use super::migrate::{Isolation, Refuge};
use super::plan::Plan;
use super::{Hooks, Memory, Mover, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::Urgency;
use crate::units::{Frame, FrameRange, Order};
use crate::zone::{Mark, Marks, Owner, PAGEBLOCK_FRAMES, Want};

/// The places that one compaction tries in a zone.
const PLACES: usize = 4;
/// A full compaction takes pageblocks in bands of this many frames in use, emptiest band first.
const BAND: usize = 32;
/// Up to this fragmentation index a zone lacks memory rather than order, so background compaction
/// leaves it to reclaim. Linux's `extfrag_threshold`.
const FRAGMENTED: i32 = 500;
/// The least order that the index is consulted for.
const COSTLY: u32 = 4;

/// The free frames that a zone needs for background compaction at `order`.
pub(super) fn compaction_mark(marks: &Marks, order: Order) -> usize {
    let mark = if order.get() >= COSTLY {
        marks.low
    } else {
        marks.min
    };
    mark.saturating_add(2 * order.frames())
}

/// Makes a zone skip more and more requests while compaction keeps failing there.
#[derive(Clone, Copy, Debug)]
pub(super) struct Deferral {
    considered: u8,
    shift: u8,
    failed_order: u32,
}

impl Default for Deferral {
    fn default() -> Self {
        Self {
            considered: 0,
            shift: 0,
            failed_order: u32::MAX,
        }
    }
}

impl Deferral {
    fn skips(&mut self, order: Order) -> bool {
        if order.get() < self.failed_order {
            return false;
        }
        self.considered = (self.considered + 1).min(1 << self.shift);
        self.considered < 1 << self.shift
    }

    fn failed(&mut self, order: Order) {
        (self.considered, self.shift) = (0, (self.shift + 1).min(6));
        self.failed_order = self.failed_order.min(order.get());
    }

    fn succeeded(&mut self, order: Order) {
        (self.considered, self.shift) = (0, 0);
        self.failed_order = self.failed_order.max(order.get() + 1);
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Packs the movable allocations of every zone into as few pageblocks as can be, and returns
    /// the number of frames moved. The emptiest pageblocks are emptied first, into the fullest.
    ///
    /// ```
    /// use pagemate::{Memory, MemoryMap, MigrateType, Order, PageSize, Region, Request};
    ///
    /// let regions = [Region::usable(0..4 << 20)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(map, pagemate::platform::Threads);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// let mut pages = [pagemate::Frame::new(0); 1024];
    /// memory.alloc_bulk(Request::FRAME.migrate_type(MigrateType::Movable), &mut pages)?;
    /// for &page in pages.iter().step_by(2) {
    ///     memory.free(page)?;
    /// }
    /// assert!(memory.alloc(Request::order(Order::PAGEBLOCK)).is_err());
    ///
    /// // A kernel would copy the page and update its page tables here.
    /// assert_eq!(memory.compact(&|_from, _to| true), 256);
    /// assert!(memory.alloc(Request::order(Order::PAGEBLOCK)).is_ok());
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn compact(&self, mover: &dyn Mover) -> usize {
        let _inside = self.enter_hooks();
        self.drain();
        let zones = self.zones.iter().filter(|zone| zone.is_populated());
        zones.map(|zone| self.compact_zone(zone, mover)).sum()
    }

    fn compact_zone(&self, cell: &ZoneCell<'a, P>, mover: &dyn Mover) -> usize {
        let zone = self.lock(cell);
        let (span, mut gaps) = (zone.counts.span, zone.scattered_frames());
        drop(zone);
        let mut frames = 0;
        for band in (0..PAGEBLOCK_FRAMES).step_by(BAND) {
            for (_, piece) in self.pieces(span).filter(|(zone, _)| zone.is(cell)) {
                // Emptying a pageblock uses up its own gaps, and another for each frame in use.
                if gaps < PAGEBLOCK_FRAMES {
                    break;
                }
                let cost = self.lock(cell).cost_to_empty(piece.block);
                if cost.is_some_and(|cost| (band..band + BAND).contains(&cost))
                    && let Some(mut isolation) = self.borrow(cell, piece.frames())
                {
                    let emptied = isolation.empty(mover).is_ok();
                    gaps -= if emptied { PAGEBLOCK_FRAMES } else { 0 };
                    frames += isolation.moved;
                }
            }
        }
        let loose = self.lock(cell).loosest_end();
        if let Some(mut isolation) = loose.and_then(|frames| self.borrow(cell, frames)) {
            isolation.thin_out(mover);
            frames += isolation.moved;
        }
        frames
    }

    /// Isolates `frames` for a while, unless the zone would be under its min watermark meanwhile.
    fn borrow(&self, cell: &ZoneCell<'a, P>, frames: FrameRange) -> Option<Isolation<'_, 'a, P>> {
        let room = self.lock(cell).room(Mark::Min(Urgency::Normal), cell.kind);
        (room >= frames.len()).then(|| self.isolate(frames, Refuge::Gaps).ok())?
    }

    /// Direct compaction: empties a place for the plan and allocates it, so that nobody else can.
    pub(super) fn compact_for(&self, plan: &Plan, mover: &dyn Mover) -> Option<Frame> {
        let want = &plan.want;
        self.zones_for(plan).find_map(|cell| {
            let room = self.lock(cell).room(Mark::Min(plan.urgency), plan.class);
            (room >= want.count).then_some(())?;
            let frames = self
                .make_room(cell, want, mover, Some(plan.urgency))?
                .into_frames();
            Some(self.lock(cell).alloc_isolated(frames, want.owner))
        })
    }

    /// Makes a free block of `order`, if the zone has none and fragmentation is the reason. Returns
    /// whether it has one now.
    pub(super) fn compact_in_background(
        &self,
        cell: &ZoneCell<'a, P>,
        order: Order,
        mover: &dyn Mover,
    ) -> bool {
        let zone = self.lock(cell);
        if zone.has_spare_block(order) {
            return true;
        }
        let due = zone.counts.free >= compaction_mark(zone.marks(), order)
            && (order.get() < COSTLY
                || zone.spare_blocks().fragmentation_index(order) > FRAGMENTED);
        drop(zone);
        let want = Want {
            count: order.frames(),
            align: order,
            boundary: None,
            within: FrameRange::ALL,
            owner: Owner::MOVABLE,
        };
        due && self.make_room(cell, &want, mover, None).is_some()
    }

    /// Isolates and empties the cheapest place for `want`, for a `waiting` request or else in the
    /// background.
    fn make_room(
        &self,
        cell: &ZoneCell<'a, P>,
        want: &Want,
        mover: &dyn Mover,
        waiting: Option<Urgency>,
    ) -> Option<Isolation<'_, 'a, P>> {
        let (order, urgency) = (want.order(), waiting.unwrap_or_default());
        if self.lock(cell).deferral.skips(order) {
            return None;
        }
        let (mut tried, mut refused) = (false, false);
        let mut places = (0..PLACES).map_while(|turn| {
            let zone = self.lock(cell);
            let again = || (turn == 0 && zone.forget_refusals()).then(|| zone.cheapest_place(want));
            zone.cheapest_place(want).or_else(|| again()?)
        });
        let emptied = places.find_map(|place| {
            tried = true;
            let mut isolation = self.isolate(place, Refuge::Zone(urgency)).ok()?;
            let result = isolation.empty(mover);
            refused |= matches!(result, Err(Error::Immovable(_)));
            result.is_ok().then_some(isolation)
        });
        match emptied {
            Some(_) => self.lock(cell).deferral.succeeded(order),
            None if refused => self.lock(cell).deferral.failed(order),
            None => {}
        }
        let events = &mut self.control().events;
        if waiting.is_none() {
            events.background_compactions += u64::from(tried);
        } else {
            events.compactions += u64::from(tried);
            events.compactions_failed += u64::from(tried && emptied.is_none());
        }
        emptied
    }

    /// Allocates at a fixed address by moving what is there. No error means that it was not tried.
    pub(super) fn alloc_by_moving(
        &self,
        plan: &Plan,
        hooks: &'a dyn Hooks<P>,
    ) -> Result<Frame, Option<Error>> {
        let (frames, mover) = (plan.want.within, hooks.mover().ok_or(None)?);
        let cell = self.zone_at(frames.start()).ok_or(None)?;
        let one_zone = self.zone_parts(frames).all(|(zone, _)| zone.is(cell));
        if !one_zone || cell.kind > plan.class || frames.len() < plan.want.count {
            return Err(None);
        }
        let mut isolation = self
            .isolate(frames, Refuge::Anywhere(Some(hooks)))
            .map_err(|_| None)?;
        isolation.empty(mover)?;
        let frames = isolation.into_frames();
        Ok(self.lock(cell).alloc_isolated(frames, plan.want.owner))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_compaction_mark_is_linuxs() {
        let marks = Marks {
            min: 1000,
            low: 1250,
            ..Marks::NONE
        };
        let mark = |order| compaction_mark(&marks, Order::saturating(order));
        assert_eq!([3, 9].map(mark), [1016, 2274]);
    }

    #[test]
    fn each_failure_doubles_the_wait_as_in_linux() {
        let mut deferral = Deferral::default();
        let skipped = [(); 7].map(|()| {
            deferral.failed(Order::PAGEBLOCK);
            assert!(!deferral.skips(Order::ZERO));
            (0..100)
                .take_while(|_| deferral.skips(Order::PAGEBLOCK))
                .count()
        });
        assert_eq!(skipped, [1, 3, 7, 15, 31, 63, 63]);
        deferral.failed(Order::PAGEBLOCK);
        deferral.succeeded(Order::PAGEBLOCK);
        assert!(!deferral.skips(Order::PAGEBLOCK));
    }
}
