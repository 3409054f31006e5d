//! Compaction: making a place for a request by moving what is there, within its zone.
//!
//! A quick compaction tries a few places that are cheap to empty, and is put off while that keeps
//! failing. A full one tries every place.

use core::cell::Cell;

use super::isolation::{Isolation, Obstacle};
use super::plan::Plan;
use super::{Memory, Mover, ZoneCell};
use crate::platform::Platform;
use crate::units::{Frame, FrameRange};
use crate::zone::{Mark, PAGEBLOCK_FRAMES, Pageblock, Reach, Want, Zone};

/// The places that a quick compaction tries in a zone.
const PLACES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Depth {
    Quick,
    Full,
}

/// The work of making one place in one zone.
pub(super) struct Compaction<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    cell: &'g ZoneCell<'a, P>,
    mover: &'g dyn Mover,
    /// What the zone keeps for more urgent callers meanwhile.
    mark: Mark,
    /// Whether any place was tried.
    pub(super) tried: Cell<bool>,
    /// Whether any owner has refused.
    pub(super) refused: Cell<bool>,
}

impl<P: Platform> Memory<'_, P> {
    /// Direct compaction: empties a place for the plan and allocates it, so that nobody else can.
    pub(super) fn compact_for(
        &self,
        plan: &Plan,
        mover: &dyn Mover,
        depth: Depth,
    ) -> Option<Frame> {
        let (want, order) = (&plan.want, plan.want.order());
        self.zones_for(plan).find_map(|cell| {
            let mut zone = self.lock(cell);
            let due = zone.room(plan.min(), plan.class) >= want.count
                && want.fit(zone.counts.span).is_some()
                && (depth == Depth::Full || !zone.deferral.skips(order));
            drop(zone);
            due.then_some(())?;
            let work = Compaction::new(self, cell, mover, plan.min());
            let emptied = work.make_place(want, depth);
            let frame = emptied.and_then(|place| place.allocate(want.owner).ok());
            match frame {
                Some(_) => {
                    self.lock(cell).deferral.succeeded(order);
                    self.count_locality(plan, cell);
                }
                None if depth == Depth::Quick && work.refused.get() => {
                    self.lock(cell).deferral.failed(order);
                }
                None => {}
            }
            let events = &mut self.notes().events;
            events.compactions += u64::from(work.tried.get());
            events.compactions_failed += u64::from(work.tried.get() && frame.is_none());
            frame
        })
    }
}

impl<'g, 'a, P: Platform> Compaction<'g, 'a, P> {
    pub(super) fn new(
        memory: &'g Memory<'a, P>,
        cell: &'g ZoneCell<'a, P>,
        mover: &'g dyn Mover,
        mark: Mark,
    ) -> Self {
        Self {
            memory,
            cell,
            mover,
            mark,
            tried: Cell::new(false),
            refused: Cell::new(false),
        }
    }

    /// Isolates and empties a place for `want`.
    pub(super) fn make_place(&self, want: &Want, depth: Depth) -> Option<Isolation<'g, 'a, P>> {
        match depth {
            Depth::Quick => self.make_place_quickly(want),
            Depth::Full => self.make_place_anywhere(want),
        }
    }

    /// An occupant of several frames may itself need a place to be made.
    #[inline(never)]
    fn make_place_anywhere(&self, want: &Want) -> Option<Isolation<'g, 'a, P>> {
        let hopeless = Cell::new(usize::MAX);
        self.try_every_place(want, |plan| {
            let refuge = self.refuge(plan);
            if refuge.is_some() || plan.want.count >= hopeless.get() {
                return refuge;
            }
            let place = self.try_every_place(&plan.want, |plan| self.refuge(plan));
            let refuge = place.and_then(|place| place.allocate(plan.want.owner).ok());
            refuge.or_else(|| {
                hopeless.set(plan.want.count);
                None
            })
        })
    }

    #[inline(never)]
    fn make_place_quickly(&self, want: &Want) -> Option<Isolation<'g, 'a, P>> {
        let mut places = (0..PLACES).map_while(|turn| {
            let forgive = || turn == 0 && self.memory.lock(self.cell).forget_refusals();
            (self.cheapest_place(want)).or_else(|| forgive().then(|| self.cheapest_place(want))?)
        });
        places.find_map(|place| self.try_place(place, |plan| self.refuge(plan)).ok())
    }

    /// Allocates a new place for an occupant from the zone's free frames.
    #[inline(never)]
    fn refuge(&self, plan: &Plan) -> Option<Frame> {
        (self.memory).attempt_in_own_zone(self.cell, plan, self.mark, Reach::LastResort)
    }

    /// Isolates and empties `place`, or says after which frame another place could do better.
    fn try_place(
        &self,
        place: FrameRange,
        refuge: impl Fn(&Plan) -> Option<Frame>,
    ) -> Result<Isolation<'g, 'a, P>, usize> {
        self.tried.set(true);
        let first = place.start().number();
        let mut isolation = self
            .memory
            .isolate(place, self.mark)
            .map_err(|_| first + 1)?;
        match isolation.empty(self.mover, |_, plan| refuge(plan)) {
            Ok(()) => Ok(isolation),
            Err(Obstacle::Stays(frames)) => {
                self.refused.set(true);
                Err(frames.end().number())
            }
            Err(Obstacle::Homeless(frames)) => Err(frames.end().number()),
            Err(Obstacle::Rival(_)) => Err(first + 1),
        }
    }

    /// Goes up the zone, past each allocation that stays, until a place has been emptied.
    fn try_every_place(
        &self,
        want: &Want,
        refuge: impl Fn(&Plan) -> Option<Frame>,
    ) -> Option<Isolation<'g, 'a, P>> {
        let (memory, cell) = (self.memory, self.cell);
        let territories = memory.lock(cell).territories(want);
        for mut rest in territories {
            let movable = |zone: &Zone, block: &Pageblock| zone.movable(block);
            while memory.lock(cell).room(self.mark, cell.kind) >= want.count
                && let Some(place) = memory.first_place(cell, want, rest, movable)
            {
                match self.try_place(place, &refuge) {
                    Ok(isolation) => return Some(isolation),
                    Err(next) => rest = rest.intersection((next..usize::MAX).into()),
                }
            }
        }
        None
    }

    /// The frames for `want` that are cheapest to empty, away from owners who refused before.
    #[inline(never)]
    fn cheapest_place(&self, want: &Want) -> Option<FrameRange> {
        let (memory, cell) = (self.memory, self.cell);
        if want.order().frames() > PAGEBLOCK_FRAMES {
            return self.cheapest_stretch(want);
        }
        let zone = memory.lock(cell);
        let (listed, cursor) = (zone.cheapest_listed(want), zone.compaction_cursor);
        let [high, low] = zone.territories(want);
        drop(zone);
        listed.or_else(|| {
            let around = [cursor..usize::MAX, 0..cursor].map(|it| high.intersection(it.into()));
            let stretches = around.into_iter().chain([low]);
            let mut pieces = stretches.flat_map(|frames| memory.pieces_of(cell, frames));
            pieces.find_map(|piece| {
                let mut zone = memory.lock(cell);
                let place = zone.cheapest_in(piece.block, want)?;
                zone.compaction_cursor = piece.frames().start().number();
                Some(place)
            })
        })
    }

    /// The best place over several pageblocks, by their counts alone.
    #[inline(never)]
    fn cheapest_stretch(&self, want: &Want) -> Option<FrameRange> {
        let (memory, cell) = (self.memory, self.cell);
        let cost = |frames| {
            let pieces = memory.pieces_of(cell, frames);
            pieces.map(|it| (it.frames(), memory.lock(cell).cost_to_clear(it.block)))
        };
        let length = want.count.checked_next_multiple_of(PAGEBLOCK_FRAMES)?;
        let territories = memory.lock(cell).territories(want);
        territories.into_iter().find_map(|territory| {
            let mut best: Option<(usize, FrameRange)> = None;
            let (mut window, mut used) = (FrameRange::from(0..0), 0usize);
            for (frames, in_use) in cost(territory) {
                if in_use.is_none() || frames.start() != window.end() {
                    (window, used) = (FrameRange::from(0..0), 0);
                }
                let Some(in_use) = in_use else { continue };
                (window, used) = (window.hull(frames), used + in_use);
                while window.len() > length
                    && let Some((oldest, in_use)) = cost(window).next()
                {
                    window = FrameRange::from(oldest.end().number()..window.end().number());
                    used = used.saturating_sub(in_use.unwrap_or(0));
                }
                if best.is_none_or(|(least, _)| used < least) {
                    best = want.fit(window).map(|place| (used, place)).or(best);
                }
            }
            best.map(|(_, place)| place)
        })
    }
}
