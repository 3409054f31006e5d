//! The work that keeps requests from having to wait: reclaim up to the high watermark, and
//! compaction for the orders that requests have missed.

use super::compact::{Compaction, Depth};
use super::plan::Plan;
use super::slow::{RECLAIM_BATCH, shortage};
use super::{Cause, Hooks, Memory, Mover, ZoneCell};
use crate::atomic::Ordering::{AcqRel, Relaxed};
use crate::platform::Platform;
use crate::request::{Restriction, Urgency, ZoneKind};
use crate::units::{FrameRange, NodeId, NodeSet, Order};
use crate::zone::{Mark, Marks, Owner, Want};

/// Up to this fragmentation index a zone lacks memory rather than order, so background compaction
/// leaves it to reclaim. Linux's `extfrag_threshold`.
const FRAGMENTED: i32 = 500;
/// The least order that the index is consulted for.
const COSTLY: u32 = 4;

/// In a zone's word of missed orders, bit n stands for order n. Order 0 is never missed, so this
/// bit says that the others have not had a full compaction yet.
const FRESH: u32 = 1;

/// The free frames that a zone needs for background compaction at `order`.
fn compaction_mark(marks: &Marks, order: Order) -> usize {
    let mark = if order.get() >= COSTLY {
        marks.low
    } else {
        marks.min
    };
    mark.saturating_add(2 * order.frames())
}

/// The orders in a word of missed ones, the largest first.
fn orders(missed: u32) -> impl Iterator<Item = Order> {
    let set = (1..u32::BITS)
        .rev()
        .filter(move |order| missed >> order & 1 != 0);
    set.map(Order::saturating)
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Tells each node that the plan could use what was missed, and wakes it unless it is awake.
    #[inline(never)]
    pub(super) fn wake(&self, plan: &Plan, hooks: &dyn Hooks<P>) {
        let order = plan.want.order().min(self.top_order()).get();
        let missed = if order > 0 { 1 << order | FRESH } else { 0 };
        for node in self.nodes_for(plan) {
            let Some(cell) = self.local_zones(node, plan.class).next() else {
                continue;
            };
            // Each page under the low watermark comes here, and as a rule only reads.
            let news = cell.missed.load(Relaxed) & missed != missed;
            if news {
                cell.missed.fetch_or(missed, Relaxed);
            }
            let awake = &self.shared.awake[node.index()];
            if (news || awake.load(Relaxed) == 0) && awake.swap(1, AcqRel) == 0 {
                self.notes().events.wakes += 1;
                let _inside = self.enter_hooks();
                hooks.wake(node);
            }
        }
    }

    /// Does a share of the background work for `node`, and returns whether to call it again.
    ///
    /// It reclaims in each zone that is under its high watermark, and compacts for the orders that
    /// requests have missed. An order is remembered until a block of it is free. Call it from a
    /// thread that [`Hooks::wake`] wakes.
    pub fn background_step(&self, node: NodeId) -> bool {
        let known = (self.shared.awake.get(node.index())).map(|awake| awake.swap(0, AcqRel));
        let (Some(_), Some(hooks), Some(_inside)) = (known, self.hooks(), self.enter_hooks())
        else {
            return false;
        };
        // What a higher zone cannot do is handed down, since its requests can use the lower ones.
        let (mover, mut wanted, mut class) = (hooks.mover(), 0, ZoneKind::Dma);
        let (mut asked, mut again) = ([0; ZoneKind::ALL.len()], false);
        for cell in self.local_zones(node, ZoneKind::Movable) {
            let missed = cell.missed.swap(0, Relaxed);
            asked[cell.kind as usize] = missed;
            class = if wanted > FRESH { class } else { cell.kind };
            wanted = self.unserved(cell, class, wanted | missed);
            let largest = orders(wanted).next().filter(|_| mover.is_some());
            let more = self.reclaim_in_background(cell, hooks, largest);
            if let Some(mover) = mover {
                let full = wanted & FRESH != 0 && !more;
                let depth = if full { Depth::Full } else { Depth::Quick };
                orders(wanted).any(|order| self.compact_in_background(cell, order, mover, depth));
                wanted = self.unserved(cell, class, wanted);
            }
            again |= more;
        }
        let left = if again { wanted } else { wanted & !FRESH };
        for cell in self.zones_of(node) {
            cell.missed
                .fetch_or(asked[cell.kind as usize] & left, Relaxed);
        }
        again
    }

    /// Those of the `missed` orders for which a zone has no block that a request of `class` gets.
    fn unserved(&self, cell: &ZoneCell<'a, P>, class: ZoneKind, missed: u32) -> u32 {
        let zone = self.lock(cell);
        let room = zone.room(Mark::Min(Urgency::Normal), class);
        let served = orders(missed).filter(|&it| zone.has_spare_block(it) && room >= it.frames());
        served.fold(missed, |left, order| left & !(1 << order.get()))
    }

    /// Asks for what a zone lacks. Returns whether that has helped, but not enough.
    fn reclaim_in_background(
        &self,
        cell: &ZoneCell<'a, P>,
        hooks: &dyn Hooks<P>,
        order: Option<Order>,
    ) -> bool {
        let lacking = self.lack(cell, order);
        if lacking == 0 {
            return false;
        }
        let frames = lacking.max(RECLAIM_BATCH);
        hooks.reclaim(
            self,
            &shortage(cell, frames, Cause::Background, Restriction::None),
        );
        self.drain_nodes(NodeSet::only(cell.node));
        (1..lacking).contains(&self.lack(cell, order))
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

    /// Makes a free block of `order` if the zone has none, and returns whether it has one now.
    fn compact_in_background(
        &self,
        cell: &ZoneCell<'a, P>,
        order: Order,
        mover: &dyn Mover,
        depth: Depth,
    ) -> bool {
        let mut zone = self.lock(cell);
        if zone.has_spare_block(order) {
            return true;
        }
        if zone.counts.free < compaction_mark(zone.marks(), order) {
            return false;
        }
        let due = depth == Depth::Full || !zone.deferral.skips(order);
        drop(zone);
        let fragmented = || {
            let spare = self.free_blocks_of(cell, |it| !it.reserved);
            spare.fragmentation_index(order) > FRAGMENTED
        };
        if !due {
            return false;
        }
        let want = Want {
            count: order.frames(),
            align: order,
            boundary: None,
            within: FrameRange::ALL,
            owner: Owner::MOVABLE,
        };
        let work = Compaction::new(self, cell, mover, Mark::Min(Urgency::Normal));
        let compact = |depth| work.make_place(&want, depth).is_some();
        let made = match depth {
            Depth::Quick => (order.get() < COSTLY || fragmented()) && compact(depth),
            Depth::Full => compact(Depth::Quick) || compact(depth),
        };
        let mut zone = self.lock(cell);
        if made {
            zone.deferral.succeeded(order);
        } else {
            zone.deferral.failed(order);
        }
        drop(zone);
        self.notes().events.background_compactions += u64::from(work.tried.get());
        made
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_compaction_mark_is_linuxs() {
        let marks = Marks {
            min: 1000,
            low: 1250,
            ..Marks::NONE
        };
        let mark = |order| compaction_mark(&marks, Order::saturating(order));
        assert_eq!([3, 9].map(mark), [1016, 2274]);
    }
}
