//! A request that its own node cannot serve above the low watermark, and what can be done for it
//! without hooks.

use super::Memory;
use super::plan::Plan;
use crate::atomic::{Ordering, pause};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Effort, Request};
use crate::units::Frame;
use crate::zone::Mark;

/// How often a last try is made again because other tasks were emptying ranges meanwhile.
const RIVALRIES: usize = 1024;
/// How often it looks whether they have finished. Such a task may be asleep, or the one that it has
/// interrupted, so it cannot wait for ever.
const LOOKS: usize = 1 << 24;

impl<P: Platform> Memory<'_, P> {
    #[cold]
    pub(super) fn alloc_slowly(&self, plan: Plan, request: &Request) -> Result<Frame, Error> {
        let installed = (self.notes().installed.as_ref()).map(|it| (it.serve, it.hooks));
        let result = match installed {
            Some((serve, hooks)) => serve(self, plan, request, hooks),
            None => (self.attempt_on_other_nodes(&plan))
                .or_else(|| self.attempt_at_min(&plan))
                .map_or_else(|| self.alloc_unaided(&plan), Ok),
        };
        if result.is_err() && plan.effort > Effort::Opportunistic {
            self.notes().events.failures += 1;
        }
        result
    }

    pub(super) fn attempt_on_other_nodes(&self, plan: &Plan) -> Option<Frame> {
        (self.nodes() > 1 && !plan.fixed).then(|| self.attempt(plan, Mark::Low, plan.reach()))?
    }

    /// Ends a request that has failed at the min watermark, and for which no hook can be called.
    pub(super) fn alloc_unaided(&self, plan: &Plan) -> Result<Frame, Error> {
        let attempt = || self.attempt_with_reserve(plan);
        let insist = plan.may_wait() && plan.effort == Effort::Full && !self.is_in_hooks();
        let frame =
            (plan.effort > Effort::Opportunistic).then(|| self.last_try(plan, insist, attempt));
        frame.flatten().ok_or_else(|| self.why_not(plan))
    }

    /// Runs `attempt` while no frame that the plan could use hides in a CPU's cache. To `insist`
    /// is to take back those that other tasks have isolated too, and to wait for their moves, each of
    /// which holds a target.
    pub(super) fn last_try(
        &self,
        plan: &Plan,
        insist: bool,
        attempt: impl Fn() -> Option<Frame>,
    ) -> Option<Frame> {
        let (_starved, mut looks) = (self.starve(plan), LOOKS);
        for _ in 0..RIVALRIES {
            let before = insist.then(|| self.turns_of_isolators(plan));
            if let Some(frame) = attempt() {
                return Some(frame);
            }
            let before = before?;
            let rivals = self.call_off_isolations(plan)
                || self.wait_for_moves(plan, &mut looks)
                || self.turns_of_isolators(plan) != before;
            rivals.then_some(())?;
        }
        None
    }

    /// Waits until no task is emptying a range in the plan's zones. Returns whether any was, and has
    /// finished before the `looks` ran out.
    #[inline(never)]
    fn wait_for_moves(&self, plan: &Plan, looks: &mut usize) -> bool {
        let before = *looks;
        for cell in self.zones_for(plan) {
            while *looks > 0 && cell.emptying.load(Ordering::Acquire) > 0 {
                *looks -= 1;
                pause();
            }
        }
        (1..before).contains(looks)
    }

    /// A number that changes when another task starts or ends an isolation in the plan's zones.
    #[inline(never)]
    fn turns_of_isolators(&self, plan: &Plan) -> usize {
        let task = self.platform.task();
        let turns = (self.zones_for(plan)).map(|cell| self.lock(cell).isolators.note(task));
        turns.fold(0, usize::wrapping_add)
    }

    /// Frees what is isolated where the plan could use it. Returns whether there was any.
    #[inline(never)]
    fn call_off_isolations(&self, plan: &Plan) -> bool {
        let mut any = false;
        for cell in self.zones_for(plan) {
            let counts = self.lock(cell).counts;
            // Frames outside its limits still count towards the watermark of a request.
            let frames = if plan.fixed {
                plan.want.within
            } else {
                counts.span
            };
            for piece in self
                .pieces_of(cell, frames)
                .take_while(|_| counts.isolated > 0)
            {
                any |= self.lock(cell).call_off(piece.block);
            }
        }
        any
    }
}
