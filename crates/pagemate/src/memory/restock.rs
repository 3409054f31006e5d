//! Between a CPU's cache and the zones: filling a stack that is empty, and relieving a full one.

use super::allowance::{MAX_BATCH, Role, StackId};
use super::cache::Cache;
use super::plan::default_class;
use super::{Memory, ZoneCell, ZoneState};
use crate::platform::Platform;
use crate::units::Frame;
use crate::zone::{Mark, State};

/// Larger blocks are cached only while they are in demand, since they keep pageblocks from emptying.
/// A stack of them grows when they have missed so often, with few batches of small ones between.
const IN_DEMAND: u8 = 32;
/// Frames of another node are cached once about so many have been freed.
const ADMIT_EVERY: u8 = 16;
/// Where room is short, a stack of small blocks takes some from another at one wish in this many.
const TRADE_EVERY: u8 = 64;
/// Blocks in no more pageblocks than this are cheap to give back, however many.
const CLOSE_TOGETHER: usize = 2;
/// The blocks that leave a cache in one step of a trade or a drain.
pub(super) const STEP: usize = 16;

impl<'a, P: Platform> Memory<'a, P> {
    /// Fetches a batch from the first zone of the cache's node that can spare any. Returns false if
    /// none can; true also if the stack has no room.
    #[inline(always)]
    pub(super) fn refill(&self, cache: &Cache<'a>, id: StackId) -> bool {
        let (migrate_type, mut batch) = (id.state().owner().migrate_type(), None);
        // The advice of a zone that has no memory, or none for this type, says so.
        for zone in self.zones_of(cache.node).iter().rev() {
            if zone.advice.can_serve(migrate_type) && self.refill_from(cache, id, zone, &mut batch)
            {
                return true;
            }
        }
        false
    }

    /// Returns whether there is no more to do. `batch` is worked out once for all zones.
    #[inline(never)]
    fn refill_from(
        &self,
        cache: &Cache<'a>,
        id: StackId,
        zone: &ZoneCell<'a, P>,
        batch: &mut Option<usize>,
    ) -> bool {
        let batch = *batch.get_or_insert_with(|| self.next_batch(cache, id));
        batch == 0 || fetch(cache, id, batch, &mut zone.state.lock(&self.platform)) > 0
    }

    /// Notes that the slow path has served a plain request with `frame`. If that is another node's,
    /// the next requests are likely to be too, so this CPU borrows a batch there.
    #[inline(never)]
    pub(super) fn borrow_more(&self, frame: Frame, state: State) -> Option<()> {
        let (id, lender) = (StackId::borrowed(state)?, self.zone_at(frame)?);
        let cache = self.caches.local(&self.platform, &self.shared.gate)?;
        (lender.node != cache.node && cache.held(id).is_empty()).then_some(())?;
        let batch = self.next_batch(&cache, id);
        let mut zone = self.lock(lender);
        cache.admit_guest(lender.node);
        cache.borrow_from(lender.node);
        let frames = (fetch(&cache, id, batch, &mut zone) * state.size().frames()) as u64;
        zone.locality.miss += frames;
        drop(zone);
        let class = default_class(state.owner().migrate_type());
        self.count_foreign(cache.node, class, frames);
        Some(())
    }

    /// Notes that a frame of another node's `zone` could not be cached.
    #[cold]
    pub(super) fn consider_guest(&self, cache: &Cache<'a>, zone: &ZoneCell<'a, P>) {
        if cache.count_wish().is_multiple_of(ADMIT_EVERY) {
            let _locked = self.lock(zone);
            cache.admit_guest(zone.node);
        }
    }

    /// How many blocks to fetch for a stack that has run empty.
    fn next_batch(&self, cache: &Cache<'a>, id: StackId) -> usize {
        self.grow(cache, id);
        cache.next_batch(id, false)
    }

    /// Makes room for one more block on a stack, if that can be done.
    #[inline(always)]
    pub(super) fn relieve(&self, cache: &Cache<'a>, id: StackId) {
        let held = cache.held(id).len();
        if held == cache.room(id) && !self.grow(cache, id) && held > 0 {
            let leaving = id.role() == Role::Leaving;
            self.spill(
                cache,
                id,
                if leaving {
                    held
                } else {
                    cache.next_batch(id, true)
                },
            );
        }
    }

    /// Gives a stack more room if it should have that. Returns whether any stack has changed.
    #[inline(always)]
    fn grow(&self, cache: &Cache<'a>, id: StackId) -> bool {
        if id.is_at_once() {
            cache.cool();
            if id.role() == Role::Serving && cache.works_in_bursts() {
                return self.deepen(cache, id);
            }
        }
        !cache.is_grown(id) && self.grow_slowly(cache, id)
    }

    #[cold]
    fn deepen(&self, cache: &Cache<'a>, id: StackId) -> bool {
        let (room, allowance) = (cache.room(id), self.shared.allowance);
        let wanted = allowance.utmost_depth(id).saturating_sub(room).min(room);
        let granted = wanted.min(cache.spare_room(id));
        if granted > 0 {
            cache.resize(id, room + granted, allowance);
        }
        granted > 0
    }

    #[inline(never)]
    fn grow_slowly(&self, cache: &Cache<'a>, id: StackId) -> bool {
        let allowance = self.shared.allowance;
        let depth = allowance.depth(id);
        let (room, wish) = (cache.room(id), cache.count_wish());
        let at_once = id.is_at_once();
        if depth == 0
            || id.size().order() > self.top_order().get()
            || !at_once && !cache.warm(IN_DEMAND)
        {
            return false;
        }
        let wanted = if at_once {
            depth
        } else {
            depth.min(2 * room.max(2))
        } - room;
        let short = (!at_once || wish.is_multiple_of(TRADE_EVERY)) && cache.spare_room(id) < wanted;
        let donor = short.then(|| cache.next_donor(id)).flatten();
        if let Some(donor) = donor {
            let (room, held) = (cache.room(donor), cache.held(donor).len());
            let kept = (room / 2).max(held.saturating_sub(STEP));
            self.spill(cache, donor, held.saturating_sub(kept));
            cache.resize(donor, kept, allowance);
        }
        let granted = wanted.min(cache.spare_room(id));
        if granted > 0 {
            cache.resize(id, room + granted, allowance);
        }
        granted > 0 || donor.is_some()
    }

    /// Gives the `count` oldest blocks of a stack back to their zones. Of small ones, more
    /// than a batch go only if they lie close together, so that no call takes long.
    #[inline(never)]
    pub(super) fn spill(&self, cache: &Cache<'a>, id: StackId, count: usize) {
        let all = cache.held(id).get(..count).unwrap_or_default();
        let batch = if id.is_small() {
            self.shared.allowance.batch
        } else {
            count
        };
        let mut done = 0;
        for (end, mut visits) in [
            (if count > batch { count } else { 0 }, CLOSE_TOGETHER),
            (count.min(batch.max(STEP)), MAX_BATCH - CLOSE_TOGETHER),
        ] {
            while let Some(rest) = all.get(done..end).filter(|_| visits > 0)
                && let Some(zone) = self.zone_of_first(rest)
            {
                done += zone
                    .state
                    .lock(&self.platform)
                    .spill(id.state(), rest, &mut visits);
            }
        }
        cache.remove(id, done);
    }

    #[inline(always)]
    pub(super) fn zone_of_first(
        &self,
        parcels: &[crate::zone::Parcel<'a>],
    ) -> Option<&'a ZoneCell<'a, P>> {
        self.zones.get(parcels.first()?.block()?.zone())
    }
}

/// Moves up to `batch` blocks from a zone onto a stack, as far as the zone can spare them. Returns
/// how many.
#[inline(never)]
fn fetch<'a>(cache: &Cache<'a>, id: StackId, batch: usize, zone: &mut ZoneState<'a>) -> usize {
    let (state, order) = (id.state(), id.size().order());
    let room = zone.room(Mark::Low, default_class(state.owner().migrate_type())) >> order;
    let mut most = zone.batch_for(state.owner(), batch).min(room);
    if zone.under_drift_mark() {
        most = most.min(zone.marks().drift_under_pressure.div_ceil(1 << order));
    }
    if zone.is_starved() {
        most = most.min(usize::from(id.role() == Role::Serving));
    }
    if most == 0 {
        return 0;
    }
    cache.refill(id, most, |parcels| zone.refill(state, parcels))
}
