//! Taking back memory that was lent to movable requests: Linux's CMA.

use core::cell::Cell;

use super::diagnosis::Findings;
use super::plan::Plan;
use super::slow::Help;
use super::{Memory, Mover, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Effort, MigrateType, Request, Urgency, ZoneKind};
use crate::units::Frame;
use crate::zone::{Caller, Mark, Occupant, Owner, Pageblock, Reach, Zone};

impl<'a, P: Platform> Memory<'a, P> {
    /// Allocates frames of [reusable](crate::Region::reusable) memory for a driver, and returns
    /// the first. They never move, and are lent again when they are freed.
    ///
    /// `request` gives their count, alignment and boundary; [`Request::within`] chooses among
    /// several regions, and must name one if a Movable zone lies beside them. Free frames are
    /// taken if any suit. Otherwise a request that may block has `mover` empty the lowest place
    /// whose owners agree. The occupants go to any zone, after reclaim if there are hooks.
    ///
    /// ```
    /// use std::cell::Cell;
    /// use pagemate::{Memory, MemoryMap, MigrateType, PageSize, Region, Request};
    ///
    /// let regions = [Region::usable(0..64 << 20), Region::reusable(32 << 20..36 << 20)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(map, pagemate::platform::Threads);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// let page = Cell::new(memory.alloc(Request::FRAME.migrate_type(MigrateType::Movable))?);
    /// assert!((0x2000..0x2400).contains(&page.get().number()));
    /// let follow = |_from, to| {
    ///     page.set(to);
    ///     true
    /// };
    /// let buffer = memory.claim_reusable(Request::contiguous(0x400), &follow)?;
    /// assert_eq!(buffer.number(), 0x2000);
    /// assert!(!(0x2000..0x2400).contains(&page.get().number()));
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Immovable`] with the last page whose owner refused; [`Error::OutOfMemory`] if other
    /// claims leave no place, or the occupants have nowhere to go; [`Error::BadSetting`] if there is
    /// no reusable memory where the request may go; or what is wrong with the request. Pages that
    /// have moved stay where they went.
    pub fn claim_reusable(&self, request: Request, mover: &dyn Mover) -> Result<Frame, Error> {
        let mut plan = self.plan(Caller::User, &request.migrate_type(MigrateType::Movable))?;
        (plan.class, plan.want.owner, plan.fixed) = (ZoneKind::Movable, Owner::UNMOVABLE, false);
        if let Some(limit) = request.zone.and_then(|zone| self.end_of(zone)) {
            plan.want.within = plan.want.within.intersection((0..limit).into());
        }
        let reaches = |cell| self.pieces_of(cell, plan.want.within).next().is_some();
        if !self.lenders(&plan).any(reaches) {
            return Err(Error::BadSetting("the request reaches no reusable memory"));
        }
        if let Some(frame) = self.claim_free(&plan) {
            return Ok(frame);
        }
        let (help, _inside) = self.enter_to_move(mover);
        let obstacle = Cell::new(None);
        let attempt = || {
            self.claim_free(&plan).or_else(|| {
                (plan.may_wait() && obstacle.get().is_none()).then_some(())?;
                let by_moving = |cell| self.claim_by_moving(cell, &plan, &help, &obstacle);
                self.lenders(&plan).find_map(by_moving)
            })
        };
        let insist = plan.may_wait() && plan.effort == Effort::Full;
        let frame = self.last_try(&plan, insist, attempt);
        let frame = frame.ok_or_else(|| obstacle.get().unwrap_or_else(|| self.why_no_claim(&plan)));
        frame.inspect_err(|error| self.count_failure(error))
    }

    /// The number of the frame at which the addresses of a zone end, if it is one for devices.
    fn end_of(&self, zone: ZoneKind) -> Option<usize> {
        let own = self.shared.zoning.frames_of(zone);
        (zone < ZoneKind::Normal && !own.is_empty()).then(|| own.end().number())
    }

    /// The zones that hold the reusable memory of a plan's nodes.
    fn lenders(&self, plan: &Plan) -> impl Iterator<Item = &'a ZoneCell<'a, P>> {
        self.zones_for(plan)
            .filter(|cell| cell.kind == ZoneKind::Movable)
    }

    /// Takes the lowest place that is free. No watermark applies, since the memory is the driver's.
    #[inline(never)]
    fn claim_free(&self, plan: &Plan) -> Option<Frame> {
        let (want, limit) = (&plan.want, (Mark::Min(Urgency::Reclaimer), plan.class));
        self.lenders(plan).find_map(|cell| {
            let mut rest = want.within.intersection(self.lock(cell).counts.span);
            let usable = |zone: &Zone, block: &Pageblock| zone.usable(block, Reach::LastResort);
            loop {
                let place = self.first_place(cell, want, rest, usable)?;
                if self.claim(place, want.owner, limit, Reach::LastResort) {
                    return Some(place.start());
                }
                rest = rest.intersection((place.start().number() + 1..usize::MAX).into());
            }
        })
    }

    /// Goes up a zone, past each allocation that stays, until a place has been emptied.
    #[inline(never)]
    fn claim_by_moving(
        &self,
        cell: &ZoneCell<'a, P>,
        plan: &Plan,
        help: &Help<P>,
        obstacle: &Cell<Option<Error>>,
    ) -> Option<Frame> {
        let mut rest = plan.want.within.intersection(self.lock(cell).counts.span);
        let movable = |zone: &Zone, block: &Pageblock| zone.movable(block);
        loop {
            let place = self.first_place(cell, &plan.want, rest, movable)?;
            let emptied = self.evacuate(place, help.mover?, help, plan.restriction);
            let next = match emptied.and_then(|emptied| emptied.allocate(plan.want.owner)) {
                Ok(first) => return Some(first),
                Err(error @ Error::OutOfMemory(_)) => {
                    obstacle.set(Some(error));
                    return None;
                }
                Err(error @ Error::Immovable(frame)) => {
                    obstacle.set(Some(error));
                    match self.occupant(frame) {
                        Occupant::Allocation(frames, _) => frames.end().number(),
                        _ => 0,
                    }
                }
                Err(_) => 0,
            };
            rest = rest.intersection((next.max(place.start().number() + 1)..usize::MAX).into());
        }
    }

    /// Why no place could even be tried.
    fn why_no_claim(&self, plan: &Plan) -> Error {
        if let Some(outing) = self.outing(plan) {
            return Error::Busy(outing.frame);
        }
        let mut findings = Findings::default();
        for cell in self.lenders(plan) {
            findings.add(plan, self.free_within(cell, plan.want.within), usize::MAX);
        }
        findings.error(plan)
    }
}
