//! Whether waiting for memory is getting anywhere, judged by the zones and not by what hooks say.

use super::Memory;
use super::plan::Plan;
use crate::platform::Platform;
use crate::units::NodeSet;

/// The rounds of reclaim in a row in which frames may come back and be taken again at once. It
/// cannot be seen whether other tasks take them, or a hook that only pretends.
const PATIENCE: usize = 4096;
/// The same for the out-of-memory hook.
const TRUST: usize = 32;
/// What that hook loses of it when no frame comes back at all.
const IDLE_OOM_CALL: usize = 8;

/// What a step has brought.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Outcome {
    Nothing,
    /// Frames came back and were taken again.
    Taken,
    /// Fewer frames are in use than ever before, or more are free for the plan. Neither can go on
    /// for ever.
    Gain,
}

/// What the zones of some nodes hold.
#[derive(Clone, Copy, Default)]
struct Sample {
    in_use: u64,
    /// The free frames of the zones that the plan may use.
    usable: u64,
    /// All that ever came back.
    returned: u64,
}

impl Sample {
    const WORST: Self = Self {
        in_use: u64::MAX,
        usable: 0,
        returned: 0,
    };
}

pub(super) struct Progress<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    plan: &'g Plan,
    /// Those of the plan at first, since most requests are served in their first round.
    nodes: NodeSet,
    /// The best figures so far, and the frames returned when the step started.
    best: Sample,
    patience: usize,
    trust: usize,
}

impl<'g, 'a, P: Platform> Progress<'g, 'a, P> {
    pub(super) fn new(memory: &'g Memory<'a, P>, plan: &'g Plan) -> Self {
        Self {
            memory,
            plan,
            nodes: plan.nodes,
            best: Sample::WORST,
            patience: PATIENCE,
            trust: TRUST,
        }
    }

    /// Call it before a hook, so that nothing else is taken for the hook's work.
    pub(super) fn start_step(&mut self) {
        self.outcome();
    }

    /// Whether another round is worth it. `claimed` is whether the hook has said that it helped.
    pub(super) fn reclaim_helps(&mut self, claimed: bool) -> bool {
        let outcome = self.outcome();
        let unseen = self.nodes != NodeSet::ALL;
        if unseen {
            (self.nodes, self.best) = (NodeSet::ALL, Sample::WORST);
        }
        self.patience = self.patience.saturating_sub(1);
        outcome == Outcome::Gain
            || claimed && self.patience > 0 && (unseen || outcome == Outcome::Taken)
    }

    pub(super) fn trusts_oom_hook(&self) -> bool {
        self.trust > 0
    }

    /// Call it after the out-of-memory hook has asked for another try.
    pub(super) fn judge_oom_hook(&mut self) {
        let lost = match self.outcome() {
            Outcome::Gain => 0,
            Outcome::Taken => 1,
            Outcome::Nothing => IDLE_OOM_CALL,
        };
        self.trust = self.trust.saturating_sub(lost);
    }

    /// What has changed since this was last asked.
    #[inline(never)]
    fn outcome(&mut self) -> Outcome {
        let (now, best) = (self.sample(), self.best);
        self.best = Sample {
            in_use: now.in_use.min(best.in_use),
            usable: now.usable.max(best.usable),
            returned: now.returned,
        };
        if now.in_use < best.in_use || now.usable > best.usable {
            (self.patience, self.trust) = (PATIENCE, TRUST);
            Outcome::Gain
        } else if now.returned != best.returned {
            Outcome::Taken
        } else {
            Outcome::Nothing
        }
    }

    fn sample(&self) -> Sample {
        let (memory, plan) = (self.memory, self.plan);
        memory.drain_local();
        let mut sample = Sample::default();
        for cell in memory
            .zones
            .iter()
            .filter(|it| self.nodes.contains(it.node))
        {
            let counts = memory.lock(cell).counts;
            let usable = plan.allows(cell);
            sample.in_use += counts.out() as u64;
            sample.usable += if usable { counts.free as u64 } else { 0 };
            sample.returned = sample.returned.wrapping_add(counts.returned());
        }
        sample
    }
}
