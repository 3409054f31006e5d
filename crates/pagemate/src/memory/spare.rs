//! The slow path of an allocator whose only hook gives back what it can spare.

use super::plan::Plan;
use super::{Cause, Hooks, Memory, Shortage};
use crate::error::Error;
use crate::platform::Platform;
use crate::request::Request;
use crate::units::Frame;

impl<'a, P: Platform> Memory<'a, P> {
    /// As [`set_hooks`](Self::set_hooks), for hooks whose `reclaim` frees all that it can at once
    /// and never allocates. A request calls nothing else, so compaction is not linked.
    pub(crate) fn set_reclaim_hook(&self, hooks: &'a dyn Hooks<P>) {
        self.install(hooks, Self::alloc_after_reclaim);
    }

    fn alloc_after_reclaim(
        &self,
        plan: &Plan,
        _: &Request,
        hooks: &'a dyn Hooks<P>,
    ) -> Result<Frame, Error> {
        let plentiful = self.attempt_on_other_nodes(plan);
        if let Some(frame) = plentiful.or_else(|| self.attempt_at_min(plan)) {
            return Ok(frame);
        }
        if plan.may_wait() {
            let shortage = Shortage {
                node: plan.node,
                zone: plan.class,
                frames: plan.want.count,
                cause: Cause::Direct,
                restriction: plan.restriction,
            };
            hooks.reclaim(self, &shortage);
        }
        self.alloc_unaided(plan)
    }
}
