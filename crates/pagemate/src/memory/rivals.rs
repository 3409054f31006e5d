//! The last try of a request while other tasks hold free frames back, to empty a range or to
//! report them. A program in which no task does that does not link it.

use super::Memory;
use super::plan::Plan;
use crate::atomic::{Ordering, pause};
use crate::platform::Platform;
use crate::request::Effort;
use crate::units::Frame;

/// How often a last try is made again because other tasks were emptying ranges meanwhile.
const RIVALRIES: usize = 1024;
/// How often it looks at most whether they have finished. Such a task may be asleep, or the one that
/// it has interrupted, so it cannot wait for ever.
const LOOKS: usize = 1 << 22;

pub(super) type AmongRivals<'a, P> = fn(&Memory<'a, P>, &Plan) -> Option<Frame>;

impl<'a, P: Platform> Memory<'a, P> {
    /// Called before a task holds free frames back, so that requests without hooks wait for it.
    pub(super) fn become_a_rival(&self) {
        if self.shared.among_rivals.get().is_none() {
            let last_try = &const { Self::last_try_unaided as AmongRivals<'a, P> };
            self.shared.among_rivals.set(Some(last_try));
        }
    }

    fn last_try_unaided(&self, plan: &Plan) -> Option<Frame> {
        let insist = plan.may_wait() && plan.effort == Effort::Full && !self.is_in_hooks();
        self.last_try(plan, insist, || self.attempt_with_reserve(plan))
    }

    /// Runs `attempt` while no frame that the plan could use hides in a CPU's cache or is out to be
    /// reported. To `insist` is to take back those that other tasks have isolated too, and to wait for
    /// their moves, each of which holds a target.
    pub(super) fn last_try(
        &self,
        plan: &Plan,
        insist: bool,
        attempt: impl Fn() -> Option<Frame>,
    ) -> Option<Frame> {
        let _starved = self.starve(plan);
        for _ in 0..RIVALRIES {
            let before = insist.then(|| self.situation(plan));
            let reporting = self.outing(plan).is_some();
            if let Some(frame) = attempt() {
                return Some(frame);
            }
            if reporting {
                self.wait_for_reports(plan).then_some(())?;
                continue;
            }
            let before = before?;
            let rivals = self.call_off_isolations(plan)
                || self.wait_for_moves(plan)
                || self.situation(plan) != before;
            rivals.then_some(())?;
        }
        None
    }

    /// Waits for the tasks that are emptying ranges in a zone, if their targets may be all that the
    /// plan lacks there. Returns whether they have finished.
    #[inline(never)]
    fn wait_for_moves(&self, plan: &Plan) -> bool {
        self.zones_for(plan).filter(|_| !plan.fixed).any(|cell| {
            let emptying = || cell.emptying.load(Ordering::Acquire);
            let zone = self.lock(cell);
            let lacking = (plan.want.count).saturating_sub(zone.room(plan.min(), plan.class));
            let impatience = zone.isolators.impatience;
            drop(zone);
            if !(1..=emptying()).contains(&lacking) {
                return false;
            }
            let finished = (0..LOOKS >> impatience).any(|_| {
                pause();
                emptying() == 0
            });
            // Where waiting is of no use, as without preemption, it soon costs next to nothing.
            self.lock(cell).isolators.impatience = if finished {
                impatience.saturating_sub(1)
            } else {
                (impatience + 4).min(14)
            };
            finished
        })
    }

    /// A number that changes when another task works on an isolation in the plan's zones, and how
    /// many of those have room for it.
    #[inline(never)]
    fn situation(&self, plan: &Plan) -> (usize, usize) {
        let task = self.platform.task();
        self.zones_for(plan).fold((0, 0), |(turns, roomy), cell| {
            let mut zone = self.lock(cell);
            let has_room = zone.room(plan.min(), plan.class) >= plan.want.count;
            (
                zone.isolators.note(task).wrapping_add(turns),
                roomy + usize::from(has_room),
            )
        })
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
