//! Allocation while memory is plentiful: from the CPU's cache, and then from the nearest zone.

use super::Memory;
use super::cache::{Cache, StackId};
use super::plan::default_class;
use crate::error::Error;
use crate::platform::Platform;
use crate::request::Request;
use crate::units::{Frame, Order};
use crate::zone::{Caller, Mark, Owner, Reach, State};

/// How many blocks [`Memory::alloc_bulk`] takes before it lets interrupts in.
const BULK_STEP: usize = 64;

/// Hands out the block that was last pushed on the stack for `state`.
#[inline(always)]
pub(super) fn pop(cache: &mut Cache, state: State) -> Option<Frame> {
    let (block, first) = cache.pop(StackId::serving(state))?;
    block.set_state(first, state);
    Some(Frame::new(first))
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Allocates exactly the frames that `request` counts, and returns the first.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], after every CPU's cache was drained and the hooks have had their
    /// turn, as far as the request allows; [`Error::Occupied`] or [`Error::Immovable`] for a fixed address; or what is wrong
    /// with the request.
    #[inline(always)]
    pub fn alloc(&self, request: Request) -> Result<Frame, Error> {
        self.alloc_as(Caller::User, request)
    }

    /// As [`alloc`](Self::alloc), but the frames are marked as a heap's, which only
    /// [`free_held`](Self::free_held) frees, and which never move.
    #[inline(always)]
    pub(crate) fn alloc_held(&self, request: Request) -> Result<Frame, Error> {
        self.alloc_as(Caller::Heap, request)
    }

    #[inline(always)]
    fn alloc_as(&self, caller: Caller, request: Request) -> Result<Frame, Error> {
        let (order, owner) = (
            request.plain_order,
            Owner::new(request.migrate_type, caller),
        );
        if order < State::CACHED_ORDERS
            && let Some(mut cache) = self.caches.try_local(&self.platform)
            && let Some(frame) = pop(&mut cache, State::block(order, owner))
        {
            return Ok(frame);
        }
        if u32::from(order) == Order::PAGEBLOCK.get()
            && let Some(frame) = self.alloc_pageblock(owner)
        {
            return Ok(frame);
        }
        match self.alloc_plain(order, owner) {
            Some(frame) => Ok(frame),
            // The copy keeps the request out of memory on the paths above.
            None => self.alloc_planned(caller, &{ request }),
        }
    }

    /// The short path of huge pages: it makes no call, and declines whatever would need one.
    #[inline(never)]
    fn alloc_pageblock(&self, owner: Owner) -> Option<Frame> {
        let zone = self.shared.first_choice.get()?;
        zone.state.try_lock(&self.platform)?.alloc_pageblock(owner)
    }

    /// Takes a block from this CPU's node, if a zone there is above its low watermark.
    #[inline(never)]
    fn alloc_plain(&self, order: u8, owner: Owner) -> Option<Frame> {
        let checked = Order::new(order.into()).filter(|&order| order <= self.shared.top)?;
        if order < State::CACHED_ORDERS && self.shared.batch > 1 {
            let mut cache = self.caches.local(&self.platform);
            return self.pop_or_refill(&mut cache, State::block(order, owner));
        }
        let class = default_class(owner.migrate_type());
        self.local_zones(self.local_node(), class).find_map(|zone| {
            let mut zone = zone.state.lock(&self.platform);
            (zone.room(Mark::Low, class) >= checked.frames()).then_some(())?;
            zone.alloc_block(checked.get(), owner, Reach::Whole)
        })
    }

    #[inline(always)]
    fn pop_or_refill(&self, cache: &mut Cache<'a>, state: State) -> Option<Frame> {
        pop(cache, state).or_else(|| {
            self.refill(cache, StackId::serving(state));
            pop(cache, state)
        })
    }

    /// Fetches a batch from the first zone of the cache's node that can spare any.
    #[inline(never)]
    fn refill(&self, cache: &mut Cache<'a>, id: StackId) {
        let (order, owner) = (id.state().order(), id.state().owner());
        let (class, batch) = (default_class(owner.migrate_type()), cache.next_batch(id));
        for zone in self.local_zones(cache.node, class) {
            let mut zone = zone.state.lock(&self.platform);
            let room = zone.room(Mark::Low, class) >> order;
            let mut most = zone.batch_for(owner, batch).min(room);
            if zone.under_drift_mark() {
                most = most.min(zone.marks().drift_under_pressure.div_ceil(1 << order));
            }
            if zone.is_starved() {
                most = most.min(1);
            }
            if most > 0 {
                cache.refill(id, most, |room| zone.refill(order.into(), owner, room));
            }
            if !cache.held(id).is_empty() {
                return;
            }
        }
    }

    /// Serves any request.
    #[inline(never)]
    fn alloc_planned(&self, caller: Caller, request: &Request) -> Result<Frame, Error> {
        let plan = self.plan(caller, request)?;
        match self.attempt(&plan.local(), Mark::Low, plan.reach()) {
            Some(frame) => Ok(frame),
            None => self.alloc_slowly(plan, request),
        }
    }

    /// Makes one allocation as `request` says for each element of `frames`: all of them, or none.
    /// Small blocks cost a lock for each batch, not for each block.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc). What `frames` then holds is unspecified.
    pub fn alloc_bulk(&self, request: Request, frames: &mut [Frame]) -> Result<(), Error> {
        let owner = Owner::new(request.migrate_type, Caller::User);
        let mut done = 0;
        while done < frames.len() {
            if request.plain_order < State::CACHED_ORDERS {
                let state = State::block(request.plain_order, owner);
                let mut cache = self.caches.local(&self.platform);
                for slot in frames.iter_mut().skip(done).take(BULK_STEP) {
                    let Some(frame) = pop(&mut cache, state) else {
                        break;
                    };
                    (*slot, done) = (frame, done + 1);
                }
            }
            let Some(slot) = frames.get_mut(done) else {
                break;
            };
            match self.alloc(request) {
                Ok(frame) => (*slot, done) = (frame, done + 1),
                Err(error) => {
                    for &frame in frames.iter().take(done) {
                        // It fails only if another CPU has freed a frame that is not its own.
                        let _ = self.free(frame);
                    }
                    return Err(error);
                }
            }
        }
        Ok(())
    }
}
