//! The slow path of an allocator that has hooks.

use core::cell::Cell;

use super::plan::Plan;
use super::slow::{Help, RECLAIM_BATCH};
use super::{Cause, Hooks, Memory};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Effort, Request, Urgency};
use crate::units::Frame;
use crate::zone::Mark;

impl<'a, P: Platform> Memory<'a, P> {
    /// Sets what is called when memory runs short, at any time.
    pub fn set_hooks(&self, hooks: &'a dyn Hooks<P>) {
        self.install(hooks, Self::alloc_with_hooks);
    }

    fn alloc_with_hooks(
        &self,
        plan: &Plan,
        request: &Request,
        hooks: &'a dyn Hooks<P>,
    ) -> Result<Frame, Error> {
        if !plan.fixed {
            let local = self.reclaim_locally(plan, hooks);
            if let Some(frame) = local.or_else(|| self.attempt_on_other_nodes(plan)) {
                return Ok(frame);
            }
            self.wake(plan, hooks);
            if let Some(frame) = self.attempt_at_min(plan) {
                return Ok(frame);
            }
        }
        if plan.may_wait() && self.is_in_hooks() {
            let urgency = Urgency::Reclaimer;
            let plan = &Plan { urgency, ..*plan };
            return (self.attempt_at_min(plan)).map_or_else(|| self.alloc_unaided(plan), Ok);
        }
        let Some(_inside) = plan.may_wait().then(|| self.enter_hooks()).flatten() else {
            return self.alloc_unaided(plan);
        };
        let help = Help {
            hooks: Some(hooks),
            mover: hooks.mover_for(plan.restriction),
            request: Some(request).filter(|_| !plan.fixed),
        };
        if plan.fixed {
            return self.alloc_by_moving(plan, &help);
        }
        (self.wait_for_memory(plan, &help)).ok_or_else(|| self.why_not(plan))
    }

    /// Reclaims on the plan's own node before another's memory is taken, if the hooks want that.
    #[inline(never)]
    fn reclaim_locally(&self, plan: &Plan, hooks: &dyn Hooks<P>) -> Option<Frame> {
        (self.nodes() > 1 && plan.may_wait() && !self.is_in_hooks()).then_some(())?;
        hooks.reclaims_locally().then_some(())?;
        let (plan, _inside) = (plan.local(), self.enter_hooks()?);
        let mut shortages = self.shortages(&plan, Cause::NodeLocal, RECLAIM_BATCH);
        shortages.find_map(|shortage| {
            (hooks.reclaim(self, &shortage) > 0).then(|| self.drain_nodes(plan.nodes))?;
            self.attempt(&plan, Mark::Low, plan.reach())
        })
    }

    /// Allocates at a fixed address, by moving what is there if need be.
    fn alloc_by_moving(&self, plan: &Plan, help: &Help<P>) -> Result<Frame, Error> {
        let (place, obstacle) = (plan.want.within, Cell::new(None));
        let allowed = place.len() == plan.want.count
            && (self.zone_parts(place)).all(|(cell, _)| cell.kind <= plan.class);
        let attempt = || {
            self.attempt_at_min(plan).or_else(|| {
                let mover = help.mover.filter(|_| allowed && obstacle.get().is_none())?;
                let emptied = self.evacuate(place, mover, help, plan.restriction);
                let result = emptied.and_then(|emptied| emptied.allocate(plan.want.owner));
                if let Err(error @ (Error::Immovable(_) | Error::OutOfMemory(_))) = result {
                    obstacle.set(Some(error));
                }
                result.ok()
            })
        };
        let frame = self.last_try(plan, plan.effort == Effort::Full, attempt);
        frame.ok_or_else(|| obstacle.get().unwrap_or_else(|| self.why_not(plan)))
    }
}
