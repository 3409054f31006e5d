//! Allocating and freeing without ever waiting for a lock, for handlers that can interrupt a holder.

use super::allowance::StackId;
use super::diagnosis::Findings;
use super::plan::Plan;
use super::{Memory, Ordering, ZoneCell, ZoneState};
use crate::error::Error;
use crate::platform::Platform;
use crate::raw::Guard;
use crate::request::{Effort, Request, Urgency};
use crate::units::{Frame, FrameRange};
use crate::zone::{Caller, Mark, PAGEBLOCK_FRAMES, Reach, State};

/// The longest run that is taken or given back in one hold of a lock.
const LONGEST: usize = 32 * PAGEBLOCK_FRAMES;

const TOO_LONG: Error =
    Error::BadSetting("without waiting, a run has at most 16384 frames and lies in one zone");

impl<'a, P: Platform> Memory<'a, P> {
    /// As [`alloc`](Self::alloc), for a handler that may have interrupted the allocator, such as
    /// that of a non-maskable interrupt. It never waits for a lock, calls no hook, and searches
    /// at most 64 pageblocks. The request's urgency says how far under min it may go. Where CPUs
    /// [own](Platform::owns_cpu) their caches, it leaves those of the others alone.
    ///
    /// ```
    /// use pagemate::{Error, Memory, MemoryMap, PageSize, Region, Request, platform::Threads};
    ///
    /// let regions = [Region::usable(0..4 << 20)];
    /// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// let frame = memory.try_alloc(Request::FRAME)?;
    /// assert_eq!(memory.try_free(frame), Ok(1));
    /// assert_eq!(memory.try_free(frame), Err(Error::DoubleFree(frame)));
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::LockBusy`], which changes nothing, except that on a full machine some caches may have
    /// been drained; [`Error::BadSetting`] for a fixed run of more than 16,384 frames or in two
    /// zones; or as [`alloc`](Self::alloc).
    pub fn try_alloc(&self, request: Request) -> Result<Frame, Error> {
        let plan = self.plan(Caller::User, &request)?;
        if let Some(frame) = self.alloc_cached(State::block(request.plain, plan.want.owner)) {
            return Ok(frame);
        }
        let mut result = self.try_zones(&plan);
        let ran_out = |it: &Result<_, _>| {
            matches!(
                it,
                Err(Error::OutOfMemory(_) | Error::Occupied(_) | Error::Busy(_))
            )
        };
        if ran_out(&result) && plan.effort > Effort::Opportunistic {
            let drained = self.try_drain(&plan);
            result = self.try_zones(&plan);
            if ran_out(&result) {
                drained?;
                self.shared.failed_tries.fetch_add(1, Ordering::Relaxed);
            }
        }
        result
    }

    fn try_lock<'g>(
        &'g self,
        cell: &'g ZoneCell<'a, P>,
    ) -> Result<Guard<'g, P, ZoneState<'a>>, Error> {
        cell.state.try_lock(&self.platform).ok_or(Error::LockBusy)
    }

    /// Tries each zone above its low watermark, then above min, and then with its Reserve.
    fn try_zones(&self, plan: &Plan) -> Result<Frame, Error> {
        let want = &plan.want;
        if plan.fixed {
            return self.try_fixed(plan);
        }
        let (mut busy, mut findings) = (Ok(()), Findings::default());
        let last = plan.reach().max(Reach::LastResort);
        let turns = [
            (Mark::Low, plan.reach()),
            (plan.min(), plan.reach()),
            (plan.min(), last),
        ];
        for (turn, (mark, reach)) in turns.into_iter().enumerate() {
            for cell in self.zones_for(plan) {
                let Ok(mut zone) = self.try_lock(cell) else {
                    busy = Err(Error::LockBusy);
                    continue;
                };
                let room = zone.room(mark, plan.class);
                if room >= want.count
                    && let Some(frame) = zone
                        .alloc(want, reach)
                        .or_else(|| zone.alloc_nearby(want, reach))
                {
                    drop(zone);
                    self.try_count_locality(plan, cell);
                    return Ok(frame);
                }
                if turn == turns.len() - 1 {
                    let reachable = want.within.intersection(zone.counts.span).len();
                    findings.add(plan, zone.counts.free.min(reachable), room);
                    if let Some(outing) = zone.isolators.outing {
                        busy = busy.and(Err(Error::Busy(outing.frame)));
                    }
                }
            }
        }
        busy.and(Err(findings.error(plan)))
    }

    /// A count whose zone is busy is left out.
    fn try_count_locality(&self, plan: &Plan, used: &ZoneCell<'a, P>) {
        if used.node == plan.node {
            return;
        }
        let wanted = self.local_zones(plan.node, plan.class).next();
        let frames = plan.want.count as u64;
        if let Ok(mut zone) = self.try_lock(used) {
            zone.locality.miss += frames;
        }
        if let Some(Ok(mut zone)) = wanted.map(|cell| self.try_lock(cell)) {
            zone.locality.foreign += frames;
        }
    }

    fn try_fixed(&self, plan: &Plan) -> Result<Frame, Error> {
        let place = plan.want.within;
        let occupied = Error::Occupied(place.start());
        let cell = self.only_zone(place)?.ok_or(occupied)?;
        let mut zone = self.try_lock(cell)?;
        let taken = self
            .pieces(place)
            .find_map(|(_, piece)| zone.first_not_free(piece));
        let served = place.len() == plan.want.count
            && cell.kind <= plan.class
            && zone.room(Mark::Min(Urgency::Reclaimer), plan.class) >= place.len()
            && zone.take(place, place, plan.want.owner, Reach::LastResort);
        served
            .then_some(place.start())
            .ok_or(taken.map_or(occupied, Error::Occupied))
    }

    /// The zone of a run that is short enough for one hold of its lock.
    fn only_zone(&self, run: FrameRange) -> Result<Option<&'a ZoneCell<'a, P>>, Error> {
        let first = self.zone_at(run.start());
        let short = run.len() <= LONGEST && first.is_none_or(|cell| self.lies_in(run, cell));
        short.then_some(first).ok_or(TOO_LONG)
    }

    /// Empties the caches that may hold frames of the plan's nodes, as far as that takes no wait.
    fn try_drain(&self, plan: &Plan) -> Result<(), Error> {
        let visit = self.shared.gate.visit_without_waiting(&self.platform);
        let caches = self.caches.values().enumerate();
        let results = caches
            .filter(|(_, it)| it.may_hold(plan.nodes))
            .map(|(cpu, seen)| {
                for id in StackId::all() {
                    for _ in seen.held(id) {
                        let Some(cache) = self.caches.try_visit(&visit, cpu) else {
                            return Ok(());
                        };
                        let cache = cache.ok_or(Error::LockBusy)?;
                        let oldest = cache.held(id).get(..1).unwrap_or_default();
                        if let Some(cell) = self.zone_of_first(oldest) {
                            self.try_lock(cell)?.spill(id.state(), oldest, &mut 1);
                            cache.remove(id, 1);
                        }
                    }
                }
                Ok(())
            });
        results.fold(Ok(()), Result::and)
    }

    /// As [`free`](Self::free), for the same handlers as [`try_alloc`](Self::try_alloc).
    ///
    /// # Errors
    ///
    /// [`Error::LockBusy`], after which the caller still holds the frames; [`Error::BadSetting`]
    /// for a run of more than 16,384 frames or in two zones; or as [`free`](Self::free).
    pub fn try_free(&self, first: Frame) -> Result<usize, Error> {
        if let Some(count) = self.free_cached(Caller::User, first, None) {
            return Ok(count);
        }
        let (cell, block) = self.whereabouts(first).ok_or(Error::WildFree(first))?;
        let mut zone = self.try_lock(cell)?;
        if let Some(count) = zone.free(block, first, None, Caller::User)? {
            return Ok(count);
        }
        drop(zone);
        let run = self.measure_run(block, first, None)?;
        self.only_zone(run)?;
        let mut zone = self.try_lock(cell)?;
        (self.pieces(run)).try_for_each(|(_, piece)| zone.free_piece(piece, Caller::User))?;
        Ok(run.len())
    }
}
