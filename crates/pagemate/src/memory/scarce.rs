//! A request that its own node cannot serve above the low watermark, and what can be done for it
//! without hooks.

use super::Memory;
use super::plan::Plan;
use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Effort, Request};
use crate::units::Frame;
use crate::zone::Mark;

impl<P: Platform> Memory<'_, P> {
    #[cold]
    pub(super) fn alloc_slowly(&self, plan: &Plan, request: &Request) -> Result<Frame, Error> {
        let installed = (self.notes().installed.as_ref()).map(|it| (it.serve, it.hooks));
        let result = match installed {
            Some((serve, hooks)) => serve(self, plan, request, hooks),
            None => (self.attempt_on_other_nodes(plan))
                .or_else(|| self.attempt_at_min(plan))
                .map_or_else(|| self.alloc_unaided(plan), Ok),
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
    #[inline(never)]
    pub(super) fn alloc_unaided(&self, plan: &Plan) -> Result<Frame, Error> {
        let rivals = || self.shared.among_rivals.get();
        let last_try = || {
            // The first rival may come while this attempt runs.
            let frame = rivals().is_none().then(|| {
                let _starved = self.starve(plan);
                self.attempt_with_reserve(plan)
            });
            frame.flatten().or_else(|| rivals()?(self, plan))
        };
        let frame = (plan.effort > Effort::Opportunistic).then(last_try);
        frame.flatten().ok_or_else(|| self.why_not(plan))
    }
}
