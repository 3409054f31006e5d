//! Allocation when memory is short, and the background work that keeps it from being so.

use super::compact::compaction_mark;
use super::plan::Plan;
use super::{Cause, Hooks, Memory, Shortage, ZoneCell};
use crate::error::{Error, Scarcity};
use crate::platform::Platform;
use crate::request::{Request, Urgency, ZoneKind};
use crate::units::{Frame, NodeId, Order};
use crate::zone::{Mark, Occupant, Reach};

/// The rounds of reclaim and compaction before the out-of-memory hook is asked.
const ROUNDS: usize = 16;
/// How often the out-of-memory hook is asked for one request.
const LAST_WORDS: usize = 4;
/// The fewest frames that reclaim is asked for, so that it is not needed again at once.
const RECLAIM_BATCH: usize = 32;

/// The running task's stay inside the hooks, which ends when this is dropped.
pub(super) struct InHooks<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    slot: usize,
}

impl<P: Platform> Drop for InHooks<'_, '_, P> {
    fn drop(&mut self) {
        if let Some(slot) = self.memory.control().in_hooks.get_mut(self.slot) {
            *slot = None;
        }
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Sets what is called when memory runs short, at any time.
    pub fn set_hooks(&self, hooks: &'a dyn Hooks<P>) {
        self.control().hooks = Some(hooks);
    }

    pub(crate) fn hooks(&self) -> Option<&'a dyn Hooks<P>> {
        self.control().hooks
    }

    fn is_in_hooks(&self) -> bool {
        let task = Some(self.platform.task());
        self.control().in_hooks.contains(&task)
    }

    /// Notes that the running task is about to call hooks, unless too many tasks are doing so.
    pub(super) fn enter_hooks(&self) -> Option<InHooks<'_, 'a, P>> {
        let task = self.platform.task();
        let mut control = self.control();
        let slot = control.in_hooks.iter().position(Option::is_none)?;
        control.in_hooks[slot] = Some(task);
        Some(InHooks { memory: self, slot })
    }

    /// Notes that the running task is about to call a mover. Returns the hooks too, if it may call
    /// them as well.
    pub(super) fn enter_to_move(&self) -> (Option<&'a dyn Hooks<P>>, Option<InHooks<'_, 'a, P>>) {
        let nested = self.is_in_hooks();
        let inside = self.enter_hooks();
        (self.hooks().filter(|_| !nested && inside.is_some()), inside)
    }

    /// Serves a request that its own node cannot serve above the low watermark.
    #[cold]
    pub(super) fn alloc_slowly(&self, mut plan: Plan, request: &Request) -> Result<Frame, Error> {
        let hooks = self.hooks();
        if hooks.is_some() && plan.urgency.may_block() && self.is_in_hooks() {
            plan.urgency = Urgency::Reclaimer;
        }
        let blocking = hooks.filter(|_| plan.urgency.may_block());
        if self.nodes() > 1 {
            let local = blocking.and_then(|hooks| self.reclaim_locally(&plan, hooks));
            if let Some(frame) = local.or_else(|| self.attempt(&plan, Mark::Low, plan.reach())) {
                return Ok(frame);
            }
        }
        if let Some(hooks) = hooks.filter(|_| !plan.fixed) {
            self.wake(&plan, hooks);
        }
        if let Some(frame) = self.attempt_at_min(&plan, plan.reach()) {
            return Ok(frame);
        }
        let result = match blocking.and_then(|hooks| Some((hooks, self.enter_hooks()?))) {
            Some((hooks, _inside)) if plan.fixed => self.alloc_by_moving(&plan, hooks),
            Some((hooks, _inside)) => self.alloc_with_hooks(&plan, hooks, request).ok_or(None),
            None => self.last_resort(&plan).ok_or(None),
        };
        result.map_err(|error| {
            self.control().events.failures += 1;
            error.unwrap_or_else(|| self.why_not(&plan))
        })
    }

    /// Tries at the min watermark, and again with the CPUs' caches drained. Other CPUs can fill
    /// theirs again at once, so the last try holds them all; by then that is brief.
    pub(super) fn attempt_at_min(&self, plan: &Plan, reach: Reach) -> Option<Frame> {
        let attempt = || self.attempt(plan, Mark::Min(plan.urgency), reach);
        attempt().or_else(|| {
            (self.shared.batch > 1).then(|| self.drain())?;
            attempt().or_else(|| self.while_drained(attempt))
        })
    }

    fn last_resort(&self, plan: &Plan) -> Option<Frame> {
        let further = plan.reach() < Reach::LastResort;
        further.then(|| self.attempt(plan, Mark::Min(plan.urgency), Reach::LastResort))?
    }

    /// Compacts and reclaims while that seems to help, then asks the out-of-memory hook.
    fn alloc_with_hooks(
        &self,
        plan: &Plan,
        hooks: &dyn Hooks<P>,
        request: &Request,
    ) -> Option<Frame> {
        let retry = || self.attempt_at_min(plan, plan.reach());
        let compact = || self.compact_for(plan, hooks.mover()?);
        for last_words in 0..=LAST_WORDS {
            let frame = compact()
                .or_else(|| self.reclaim_until(plan, hooks, || retry().or_else(compact)))
                .or_else(|| self.last_resort(plan));
            if frame.is_some() || last_words == LAST_WORDS {
                return frame;
            }
            hooks.out_of_memory(self, request).then_some(())?;
            self.control().events.last_words += 1;
            if let Some(frame) = retry() {
                return Some(frame);
            }
        }
        None
    }

    /// Reclaims directly until `retry` succeeds, nothing is freed, or the rounds are over. Each
    /// round asks for more, since other CPUs take their share of what is freed.
    pub(super) fn reclaim_until(
        &self,
        plan: &Plan,
        hooks: &dyn Hooks<P>,
        retry: impl Fn() -> Option<Frame>,
    ) -> Option<Frame> {
        for round in 1..=ROUNDS {
            self.control().events.reclaim_stalls[plan.class as usize] += 1;
            let freed = self.reclaim(plan, hooks, Cause::Direct, round * RECLAIM_BATCH);
            let frame = retry();
            if frame.is_some() || freed == 0 {
                return frame;
            }
        }
        None
    }

    /// Asks zone after zone for `least` frames or more, until one has freed them all.
    fn reclaim(&self, plan: &Plan, hooks: &dyn Hooks<P>, cause: Cause, least: usize) -> usize {
        let mark = match cause {
            Cause::NodeLocal => Mark::Low,
            _ => Mark::Min(plan.urgency),
        };
        let mut freed = 0usize;
        for cell in self.zones_for(plan) {
            let zone = self.lock(cell);
            let needed = zone
                .marks()
                .floor(mark, plan.class)
                .saturating_add(plan.want.count);
            let counts = zone.counts;
            drop(zone);
            if needed > counts.managed || counts.span.intersection(plan.want.within).is_empty() {
                continue;
            }
            let frames = needed
                .saturating_sub(counts.free)
                .max(plan.want.count)
                .max(least);
            let found = hooks.reclaim(self, &shortage(cell, frames, cause));
            freed = freed.saturating_add(found);
            if found >= frames {
                break;
            }
        }
        freed
    }

    fn reclaim_locally(&self, plan: &Plan, hooks: &dyn Hooks<P>) -> Option<Frame> {
        let _inside = self.enter_hooks()?;
        let wanted = !plan.fixed && hooks.reclaims_locally();
        if !wanted || self.reclaim(&plan.local(), hooks, Cause::NodeLocal, RECLAIM_BATCH) == 0 {
            return None;
        }
        self.drain();
        self.attempt(&plan.local(), Mark::Low, plan.reach())
    }

    /// Wakes the background work of each node that the plan could use, unless it is awake.
    fn wake(&self, plan: &Plan, hooks: &dyn Hooks<P>) {
        let order = plan.want.order().min(self.top_order());
        for zone in self.zones_for(plan) {
            let mut control = self.control();
            let Some(woken) = control.woken.get_mut(zone.node.index()) else {
                continue;
            };
            let asleep = woken.is_none();
            *woken = (*woken).max(Some(order));
            control.events.wakes += u64::from(asleep);
            drop(control);
            if asleep {
                let _inside = self.enter_hooks();
                hooks.wake(zone.node);
            }
        }
    }

    /// Does a share of the background work for `node`, and returns whether to call it again.
    ///
    /// It reclaims in each zone that is under its high watermark, and compacts for the largest
    /// order that a request has missed. Call it from a thread that [`Hooks::wake`] wakes.
    pub fn background_step(&self, node: NodeId) -> bool {
        let woken = self.control().woken.get_mut(node.index()).map(Option::take);
        let (Some(order), Some(hooks), Some(_inside)) = (woken, self.hooks(), self.enter_hooks())
        else {
            return false;
        };
        let mut wanted = order.filter(|&it| it > Order::ZERO).zip(hooks.mover());
        let mut again = false;
        for cell in self.local_zones(node, ZoneKind::Movable) {
            wanted = wanted.filter(|&(order, _)| !self.lock(cell).has_spare_block(order));
            let lack = || self.lack(cell, wanted.map(|(order, _)| order));
            let lacking = lack();
            if lacking > 0 {
                let frames = lacking.max(RECLAIM_BATCH);
                hooks.reclaim(self, &shortage(cell, frames, Cause::Background));
                self.drain();
                again |= (1..lacking).contains(&lack());
            }
            wanted =
                wanted.filter(|&(order, mover)| !self.compact_in_background(cell, order, mover));
        }
        again
    }

    /// The frames that a zone lacks to its high watermark, or to the room that compaction for
    /// `order` needs. Where CPUs could hide enough frames to matter, their caches are counted too.
    fn lack(&self, cell: &ZoneCell<'a, P>, order: Option<Order>) -> usize {
        let zone = self.lock(cell);
        let to_compact = order.map(|order| compaction_mark(zone.marks(), order));
        // A zone that would have to be half emptied is not worth it.
        let to_compact = to_compact.filter(|&mark| mark <= zone.counts.managed / 2);
        let goal = zone.marks().high.max(to_compact.unwrap_or(0));
        let lacking = goal.saturating_sub(zone.counts.free);
        let careful = lacking > 0 && zone.under_drift_mark();
        drop(zone);
        let cached = (0..self.cpus()).filter(|_| careful);
        lacking.saturating_sub(cached.map(|cpu| self.cached_frames(cpu, cell)).sum())
    }

    /// What stood in the way of a plan.
    pub(super) fn why_not(&self, plan: &Plan) -> Error {
        if plan.fixed {
            return Error::Occupied(self.first_unavailable(plan));
        }
        let (mut free, mut kept, mut scattered) = (0usize, false, false);
        for zone in self.zones_for(plan) {
            let zone = self.lock(zone);
            let within = zone.free_within(plan.want.within);
            let room = zone.room(Mark::Min(plan.urgency), plan.class);
            free = free.saturating_add(within);
            kept |= within >= plan.want.count && room < plan.want.count;
            scattered |= within.min(room) >= plan.want.count;
        }
        // Single frames are never scattered. If there is room now, they were freed too late.
        let single = plan.want.order() == Order::ZERO;
        Error::OutOfMemory(if free < plan.want.count || single && !kept {
            Scarcity::Exhausted
        } else if kept && (single || !scattered) {
            Scarcity::Watermark
        } else {
            Scarcity::Fragmented
        })
    }

    /// The first frame at a fixed address that is in use, absent, or in another zone.
    fn first_unavailable(&self, plan: &Plan) -> Frame {
        let first = plan.want.within.start();
        let Some(cell) = self.zone_at(first) else {
            return first;
        };
        let mut frames = plan.want.within.numbers().map(Frame::new);
        let taken = frames.find(|&frame| self.lock(cell).occupant(frame) != Occupant::Nobody);
        taken.unwrap_or(first)
    }
}

fn shortage<P: Platform>(zone: &ZoneCell<P>, frames: usize, cause: Cause) -> Shortage {
    Shortage {
        node: zone.node,
        zone: zone.kind,
        frames,
        cause,
    }
}
