//! One try at the free frames of a plan's zones: from their lists, or else by a search.

use super::plan::Plan;
use super::{Memory, ZoneCell};
use crate::platform::Platform;
use crate::request::Urgency;
use crate::units::{Frame, FrameRange};
use crate::zone::{Finder, Mark, Mask, Pageblock, Reach, Want, Zone};

impl<'a, P: Platform> Memory<'a, P> {
    /// Tries each zone that the plan allows once.
    #[inline(never)]
    pub(super) fn attempt(&self, plan: &Plan, mark: Mark, reach: Reach) -> Option<Frame> {
        if plan.fixed {
            return self.attempt_fixed(plan);
        }
        self.zones_for(plan).find_map(|cell| {
            let frame = self.attempt_in(cell, plan, mark, reach)?;
            self.count_locality(plan, cell);
            Some(frame)
        })
    }

    /// The same at the plan's min watermark.
    pub(super) fn attempt_at_min(&self, plan: &Plan) -> Option<Frame> {
        self.attempt(plan, plan.min(), plan.reach())
    }

    /// The same, and then with the Reserve.
    pub(super) fn attempt_with_reserve(&self, plan: &Plan) -> Option<Frame> {
        self.attempt_at_min(plan).or_else(|| {
            let reserved = |cell| self.lock(cell).marks().reserve_blocks > 0;
            let further = plan.reach() < Reach::LastResort && self.zones_for(plan).any(reserved);
            further.then(|| self.attempt(plan, plan.min(), Reach::LastResort))?
        })
    }

    /// No watermark applies to a fixed address, and it may cross zones and nodes.
    fn attempt_fixed(&self, plan: &Plan) -> Option<Frame> {
        let (place, limit) = (plan.want.within, Mark::Min(Urgency::Reclaimer));
        let taken = place.len() == plan.want.count
            && self.first_unavailable(place, plan.class).is_none()
            && self.claim(
                place,
                plan.want.owner,
                (limit, plan.class),
                Reach::LastResort,
            );
        taken.then_some(place.start())
    }

    /// Allocates the target of a move in the zone that the occupant is in. The frames stay in that
    /// zone, so what it keeps from requests for higher ones does not apply.
    pub(super) fn attempt_in_own_zone(
        &self,
        cell: &ZoneCell<'a, P>,
        plan: &Plan,
        mark: Mark,
        reach: Reach,
    ) -> Option<Frame> {
        let class = cell.kind;
        self.attempt_in(cell, &Plan { class, ..*plan }, mark, reach)
    }

    /// Tries one zone.
    fn attempt_in(
        &self,
        cell: &ZoneCell<'a, P>,
        plan: &Plan,
        mark: Mark,
        reach: Reach,
    ) -> Option<Frame> {
        let mut zone = self.lock(cell);
        (zone.room(mark, plan.class) >= plan.want.count).then_some(())?;
        let listed = zone.alloc(&plan.want, reach);
        if listed.is_some() || !zone.is_worth_searching(&plan.want) {
            return listed;
        }
        drop(zone);
        self.search(cell, plan, mark, reach)
    }

    /// Looks in a few windows, and then everywhere if the request may take that long.
    #[inline(never)]
    fn search(
        &self,
        cell: &ZoneCell<'a, P>,
        plan: &Plan,
        mark: Mark,
        reach: Reach,
    ) -> Option<Frame> {
        let want = &plan.want;
        let stretches = self.lock(cell).stretches(want, plan.thorough);
        for &(mut rest) in &stretches {
            let usable = |zone: &Zone, block: &Pageblock| zone.usable(block, reach);
            while let Some(place) = self.first_place(cell, want, rest, usable) {
                if self.claim(place, want.owner, (mark, plan.class), reach) {
                    self.lock(cell).search_on_from(place.start());
                    return Some(place.start());
                }
                (self.lock(cell).room(mark, plan.class) >= want.count).then_some(())?;
                rest = rest.intersection((place.start().number() + 1..usize::MAX).into());
            }
        }
        None
    }

    /// The lowest place for `want` among the `usable` ones of `frames` in one zone. The lock is
    /// held for one pageblock at a time, so the place may be gone by the time it is known.
    #[inline(never)]
    pub(super) fn first_place(
        &self,
        cell: &ZoneCell<'a, P>,
        want: &Want,
        frames: FrameRange,
        usable: impl Fn(&Zone, &Pageblock) -> Mask,
    ) -> Option<FrameRange> {
        let mut finder = Finder::new(want);
        self.pieces_of(cell, frames).find_map(|piece| {
            let mask = usable(&self.lock(cell), piece.block);
            finder.see(piece.frames(), mask)
        })
    }

    /// Notes that a plan was served by `used`, if that is a zone of another node.
    #[inline]
    pub(super) fn count_locality(&self, plan: &Plan, used: &ZoneCell<'a, P>) {
        if used.node != plan.node {
            crate::compat::cold_path();
            let frames = plan.want.count as u64;
            self.lock(used).locality.miss += frames;
            self.count_foreign(plan.node, plan.class, frames);
        }
    }
}
