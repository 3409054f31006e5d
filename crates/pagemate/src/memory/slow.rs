//! The loop in which a request that may block waits for memory.

use super::compact::Depth;
use super::plan::Plan;
use super::progress::Progress;
use super::{Cause, Hooks, Memory, Mover, Shortage, ZoneCell};
use crate::platform::Platform;
use crate::request::{Effort, Request, Restriction};
use crate::units::Frame;
use crate::zone::Mark;

/// The fewest frames that reclaim is asked for, so that it is not needed again at once.
pub(super) const RECLAIM_BATCH: usize = 32;

/// Who can help a plan.
pub(super) struct Help<'h, P: Platform> {
    pub(super) hooks: Option<&'h dyn Hooks<P>>,
    pub(super) mover: Option<&'h dyn Mover>,
    /// What the out-of-memory hook is told. The target of a move has none: it is not worth a task's
    /// life, nor another task's isolated frames.
    pub(super) request: Option<&'h Request>,
}

impl<P: Platform> Memory<'_, P> {
    /// Serves a plan that has failed at the min watermark, if memory can be had at all.
    pub(super) fn wait_for_memory(&self, plan: &Plan, help: &Help<P>) -> Option<Frame> {
        let compact = |depth| self.compact_for(plan, help.mover?, depth);
        let reserve = || self.attempt_with_reserve(plan);
        let everything = || reserve().or_else(|| compact(Depth::Full)).or_else(reserve);
        let (mut progress, mut batch) = (Progress::new(self, plan), RECLAIM_BATCH);
        loop {
            // What is free now, or can be made so cheaply.
            if let Some(frame) = self.retry(plan).or_else(|| compact(Depth::Quick)) {
                return Some(frame);
            }

            // Reclaim, for as long as frames come back.
            progress.start_step();
            let (frame, claimed) = self.reclaim_for(plan, help.hooks, batch);
            if frame.is_some() || plan.effort < Effort::Full {
                let frame = frame.or_else(|| claimed.then(|| compact(Depth::Quick))?);
                return frame.or_else(|| self.last_try(plan, false, reserve));
            }
            if progress.reclaim_helps(claimed) {
                // Other CPUs take their share of what is freed.
                batch = batch.saturating_add(batch / 2);
                continue;
            }

            // The Reserve, any place that can be emptied, and what other tasks have set aside.
            let outing = self.outing(plan);
            if let Some(frame) = self.last_try(plan, help.request.is_some(), everything) {
                return Some(frame);
            }

            // Memory is truly out, unless a report would not end.
            (outing.is_none() || outing != self.outing(plan)).then_some(())?;
            progress.start_step();
            if !progress.trusts_oom_hook() || !help.hooks?.out_of_memory(self, help.request?) {
                return None;
            }
            self.notes().events.oom_retries += 1;
            progress.judge_oom_hook();
        }
    }

    /// Tries at the min watermark, and again with the CPUs' caches drained.
    #[inline(never)]
    fn retry(&self, plan: &Plan) -> Option<Frame> {
        self.attempt_at_min(plan).or_else(|| {
            self.shared
                .allowance
                .is_some()
                .then(|| self.drain_nodes(plan.nodes))?;
            self.attempt_at_min(plan)
        })
    }

    /// Asks zone after zone for `least` frames or more, until the plan is served. Also returns
    /// whether the hook says that it freed any.
    #[inline(never)]
    fn reclaim_for(
        &self,
        plan: &Plan,
        hooks: Option<&dyn Hooks<P>>,
        least: usize,
    ) -> (Option<Frame>, bool) {
        let Some(hooks) = hooks else {
            return (None, false);
        };
        self.notes().events.reclaim_stalls[plan.class as usize] += 1;
        let mut claimed = false;
        let frame = self
            .shortages(plan, Cause::Direct, least)
            .find_map(|shortage| {
                claimed |= hooks.reclaim(self, &shortage) > 0;
                self.retry(plan)
            });
        (frame, claimed)
    }

    /// What each zone that could ever serve the plan lacks for it, and at least `least`.
    pub(super) fn shortages(
        &self,
        plan: &Plan,
        cause: Cause,
        least: usize,
    ) -> impl Iterator<Item = Shortage> {
        let mark = if cause == Cause::NodeLocal {
            Mark::Low
        } else {
            plan.min()
        };
        self.zones_for(plan).filter_map(move |cell| {
            let zone = self.lock(cell);
            let (floor, counts) = (zone.marks().floor(mark, plan.class), zone.counts);
            drop(zone);
            let needed = floor.saturating_add(plan.want.count);
            let could_serve = needed <= counts.managed && plan.want.fit(counts.span).is_some();
            let lacking = needed.saturating_sub(counts.free).max(plan.want.count);
            let frames = lacking.max(least.min(counts.managed.max(RECLAIM_BATCH)));
            could_serve.then(|| shortage(cell, frames, cause, plan.restriction))
        })
    }
}

pub(super) fn shortage<P: Platform>(
    cell: &ZoneCell<P>,
    frames: usize,
    cause: Cause,
    restriction: Restriction,
) -> Shortage {
    Shortage {
        node: cell.node,
        zone: cell.kind,
        frames,
        cause,
        restriction,
    }
}
