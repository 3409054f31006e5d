//! The choice of pages to evict: passes of growing size over one zone's lists.

use super::lists::{List, Place};
use super::{Access, Reclaimer, Tunables};
use crate::memory::{Cause, Shortage};
use crate::page::{Descriptor, Flags, Seized};
use crate::platform::Sleep;
use crate::units::PageSize;

/// The first priority. A pass covers 1/2^priority of a list.
const GENTLEST: u32 = 12;
/// Where node-local reclaim starts, as in Linux.
const NODE_LOCAL: u32 = 4;
/// The frames scanned on one list before the other has its turn.
const BATCH: usize = 32;

/// The frames of a list of `size` that one pass covers.
const fn pass_length(size: usize, priority: u32) -> usize {
    size >> priority
}

/// How many times larger than its inactive list an active list may be: Linux's `inactive_ratio`.
fn inactive_ratio(gibibytes: u64) -> u64 {
    (10 * gibibytes).isqrt().max(1)
}

fn inactive_is_low(inactive: usize, active: usize, page_size: PageSize) -> bool {
    let (inactive, active) = (inactive as u64, active as u64);
    let gibibytes = (inactive + active) >> (30 - page_size.shift());
    inactive.saturating_mul(inactive_ratio(gibibytes)) < active
}

/// Which pages a pass leaves alone.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Skip {
    Used,
    Active,
    None,
}

/// One call to reclaim in one zone.
pub(super) struct Scan<'r, 'a, P: Sleep> {
    reclaimer: &'r Reclaimer<'a, P>,
    zone: usize,
    shortage: &'r Shortage,
    tunables: Tunables,
    freed: usize,
}

impl<'r, 'a, P: Sleep> Scan<'r, 'a, P> {
    /// Reclaims until the shortage is met or the priorities run out, and returns the frames freed.
    pub(super) fn run(
        reclaimer: &'r Reclaimer<'a, P>,
        zone: usize,
        shortage: &'r Shortage,
    ) -> usize {
        let mut scan = Self {
            reclaimer,
            zone,
            shortage,
            tunables: reclaimer.tunables(),
            freed: 0,
        };
        let first = match shortage.cause {
            Cause::NodeLocal => NODE_LOCAL,
            _ => GENTLEST,
        };
        let mut given_up = reclaimer.is_unreclaimable(zone);
        for priority in (0..=first).rev() {
            scan.evict(priority, Skip::Used);
            scan.shrink(priority);
            given_up = given_up && scan.freed == 0;
            if scan.is_done() || given_up && shortage.cause == Cause::Background {
                break;
            }
        }
        // Any page is better lost than the request, once every idle one has gone.
        for skip in [Skip::Active, Skip::None] {
            if shortage.cause == Cause::Direct && !scan.is_done() {
                scan.evict(0, skip);
            }
        }
        scan.freed
    }

    fn is_done(&self) -> bool {
        self.freed >= self.shortage.frames
    }

    fn is_local(&self) -> bool {
        self.shortage.cause == Cause::NodeLocal
    }

    /// Whether `frames` are more than `percent` of the node.
    fn exceeds(&self, frames: usize, percent: u8) -> bool {
        let managed = self.reclaimer.managed_on(self.shortage.node) as u64;
        frames as u64 > managed * u64::from(percent) / 100
    }

    fn shrink(&mut self, priority: u32) {
        let shrinkers = &self.reclaimer.shrinkers;
        let platform = self.reclaimer.memory().platform();
        if self.is_local()
            && !self.exceeds(
                shrinkers.frames(platform, self.shortage),
                self.tunables.min_slab_percent,
            )
        {
            return;
        }
        // A shrinker knows nothing of zones, and only what it frees in this one ends the shortage.
        let (reclaimer, zone) = (self.reclaimer, self.zone);
        let before = reclaimer.returned(zone);
        let (objects, frames) = shrinkers.pass(platform, self.shortage, priority);
        if objects > 0 {
            reclaimer.memory().drain_local();
            reclaimer.lists(zone).events.objects_scanned += objects;
            let here = reclaimer
                .returned(zone)
                .wrapping_sub(before)
                .min(frames as u64);
            self.freed = self.freed.saturating_add(here as usize);
        }
    }

    /// One pass over the file pages and the anonymous ones, a batch of each in turn.
    fn evict(&mut self, priority: u32, skip: Skip) {
        if self
            .reclaimer
            .pager_for(self.shortage.restriction)
            .is_none()
        {
            return;
        }
        if self.is_local() {
            let unmapped = self.reclaimer.unmapped_on(self.shortage.node);
            if !self.exceeds(unmapped, self.tunables.min_unmapped_percent) {
                return;
            }
        }
        let swap = self.tunables.swap && !self.is_local();
        let mut passes = [(List::InactiveFile, 0), (List::InactiveAnon, 0)];
        for (list, length) in passes.iter_mut().take(1 + usize::from(swap)) {
            self.age(*list, priority, skip == Skip::None);
            *length = pass_length(self.reclaimer.lists(self.zone).frames(*list), priority);
        }
        while passes.iter().any(|&(_, left)| left > 0) {
            for (list, left) in &mut passes {
                let rest = left.saturating_sub(BATCH);
                while *left > rest {
                    if self.is_done() {
                        return;
                    }
                    let frames = self.visit(*list, skip != Skip::Used);
                    *left = left.saturating_sub(frames.unwrap_or(*left));
                }
            }
        }
    }

    /// Demotes the oldest active pages while `inactive` is too short, or all of them.
    fn age(&self, inactive: List, priority: u32, all: bool) {
        let (reclaimer, active) = (self.reclaimer, inactive.with_activity(true));
        let page_size = reclaimer.memory().page_size();
        let mut left = pass_length(reclaimer.lists(self.zone).frames(active), priority);
        while left > 0 {
            let mut lists = reclaimer.lists(self.zone);
            let due =
                all || inactive_is_low(lists.frames(inactive), lists.frames(active), page_size);
            let Some(page) = due.then(|| lists.turn(active)).flatten() else {
                return;
            };
            left = left.saturating_sub(page.frames().len());
            let Some(seized) = reclaimer.pages.seize(page.frame()) else {
                lists.set_active(&page, false);
                continue;
            };
            drop(lists);
            // Asking clears the accessed bits, so that only a later use brings the page back.
            if self.access(&seized) < Access::Hot || all {
                reclaimer.lists(self.zone).set_active(&seized, false);
            }
        }
    }

    fn access(&self, page: &Descriptor) -> Access {
        let flagged = page.clear_flags(Flags::ACCESSED).contains(Flags::ACCESSED);
        let least = if flagged { Access::Used } else { Access::Idle };
        self.reclaimer.pager.access(page).max(least)
    }

    /// Deals with the oldest page of an inactive list, and returns its number of frames.
    fn visit(&mut self, list: List, even_if_used: bool) -> Option<usize> {
        let reclaimer = self.reclaimer;
        let mut lists = reclaimer.lists(self.zone);
        let page = lists.turn(list)?;
        let (place, frames) = (Place::of(&page)?, page.frames().len());
        match self.shortage.cause {
            Cause::Background => lists.events.scanned_background += frames as u64,
            _ => lists.events.scanned_direct += frames as u64,
        }
        // Node-local reclaim passes pages over that others could evict.
        if !self.is_local() {
            lists.in_vain = lists.in_vain.saturating_add(frames);
        } else if !place.unmapped_file {
            return Some(frames);
        }
        let Some(page) = reclaimer.pages.seize(page.frame()) else {
            return Some(frames);
        };
        drop(lists);
        let access = self.access(&page);
        if access == Access::Idle || even_if_used {
            self.offer(page);
        } else if access == Access::Used && !place.seen {
            let mut lists = reclaimer.lists(self.zone);
            let marked = Place::of(&page).map(|place| Place {
                seen: true,
                ..place
            });
            lists.record(&page, marked);
        } else {
            reclaimer.lists(self.zone).set_active(&page, true);
        }
        Some(frames)
    }

    /// Asks the owner to evict a page, and frees it if so.
    fn offer(&mut self, page: Seized<'_, 'a, P>) {
        let (reclaimer, frames) = (self.reclaimer, page.frames());
        if !reclaimer.pager.evict(&page) {
            return reclaimer.lists(self.zone).set_active(&page, true);
        }
        let mut lists = reclaimer.lists(self.zone);
        lists.remove(&page);
        lists.in_vain = 0;
        match self.shortage.cause {
            Cause::Background => lists.events.evicted_background += frames.len() as u64,
            _ => lists.events.evicted_direct += frames.len() as u64,
        }
        drop(lists);
        page.vacate();
        if reclaimer.memory().free_sized(frames).is_ok() {
            self.freed = self.freed.saturating_add(frames.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_inactive_ratio_is_linuxs() {
        let gibibytes = [0, 1, 4, 10, 100, 1024];
        assert_eq!(gibibytes.map(inactive_ratio), [1, 3, 6, 10, 31, 101]);
    }

    #[test]
    fn pages_are_demoted_only_past_the_ratio() {
        assert!(!inactive_is_low(262_144, 786_432, PageSize::SIZE_4K));
        assert!(inactive_is_low(131_072, 917_504, PageSize::SIZE_4K));
    }

    #[test]
    fn each_priority_doubles_the_pass() {
        let lengths = [12, 6, 0].map(|priority| pass_length(1_000_000, priority));
        assert_eq!(lengths, [244, 15_625, 1_000_000]);
    }
}
