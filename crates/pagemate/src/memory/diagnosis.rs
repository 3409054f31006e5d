//! Why a request has failed.

use super::plan::Plan;
use super::{Memory, ZoneCell};
use crate::error::{Error, Scarcity};
use crate::platform::Platform;
use crate::request::Effort;
use crate::units::Order;
use crate::zone::PAGEBLOCK_FRAMES;

/// The most frames that are counted for a request that cannot wait.
const COUNTED: usize = 64 * PAGEBLOCK_FRAMES;

/// What the zones of a plan have, as far as that explains a failure.
#[derive(Default)]
pub(super) struct Findings {
    free: usize,
    /// Some zone has enough frames, and keeps them back.
    kept: bool,
    /// Some zone could spare enough.
    scattered: bool,
}

impl Findings {
    /// Adds a zone that has `free` frames where the plan may look, and can spare `room`.
    pub(super) fn add(&mut self, plan: &Plan, free: usize, room: usize) {
        self.free = self.free.saturating_add(free);
        self.kept |= free >= plan.want.count && room < plan.want.count;
        self.scattered |= free.min(room) >= plan.want.count;
    }

    pub(super) fn error(&self, plan: &Plan) -> Error {
        // Single frames are never scattered. If there is room now, they were freed too late.
        let single = plan.want.order() == Order::ZERO;
        Error::OutOfMemory(if self.free < plan.want.count || single && !self.kept {
            Scarcity::Exhausted
        } else if self.kept && (single || !self.scattered) {
            Scarcity::Watermark
        } else {
            Scarcity::Fragmented
        })
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// What stood in the way of a plan.
    #[inline(never)]
    pub(super) fn why_not(&self, plan: &Plan) -> Error {
        if plan.effort > Effort::Opportunistic
            && let Some(outing) = self.outing(plan)
        {
            return Error::Busy(outing.frame);
        }
        if plan.fixed {
            let place = plan.want.within;
            let taken = self.first_unavailable(place, plan.class);
            return Error::Occupied(taken.unwrap_or(place.start()));
        }
        let mut findings = Findings::default();
        for cell in self.zones_for(plan) {
            let room = self.lock(cell).room(plan.min(), plan.class);
            findings.add(plan, self.free_for(cell, plan), room);
        }
        findings.error(plan)
    }

    /// A zone's free frames where the plan may look: at most this many, if it cannot wait for them
    /// to be counted.
    fn free_for(&self, cell: &ZoneCell<'a, P>, plan: &Plan) -> usize {
        let counts = self.lock(cell).counts;
        let frames = plan.want.within.intersection(counts.span);
        if frames == counts.span || !plan.thorough && frames.len() > COUNTED {
            return counts.free;
        }
        self.free_within(cell, frames)
    }
}
