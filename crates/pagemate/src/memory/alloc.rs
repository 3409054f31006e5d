//! Allocation while memory is plentiful: from the CPU's cache, and then from the nearest zone.

use super::Memory;
use super::allowance::StackId;
use super::cache::Cache;
use super::plan::default_class;
use crate::error::Error;
use crate::platform::Platform;
use crate::request::Request;
use crate::size::Size;
use crate::units::{Frame, NodeSet};
use crate::zone::{Caller, Mark, Owner, Reach, State};

/// How many blocks [`Memory::alloc_bulk`] takes before it lets interrupts in.
const BULK_STEP: usize = 64;

/// Hands out the block that was last pushed on a stack, and gives it `state`.
#[inline(always)]
fn pop(cache: &Cache, id: StackId, state: State) -> Option<Frame> {
    let (block, first) = cache.pop(id)?;
    block.set_state(first, state);
    Some(Frame::new(first))
}

impl<P: Platform> Memory<'_, P> {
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
        let state = State::block(request.plain, Owner::new(request.migrate_type, caller));
        if request.plain != Size::NONE
            && let Some(frame) = self.alloc_cached(state).or_else(|| self.alloc_plain(state))
        {
            return Ok(frame);
        }
        // The copy keeps the request out of memory on the paths above.
        self.alloc_planned(caller, &{ request })
    }

    /// The fast path. It never waits.
    #[inline(always)]
    pub(super) fn alloc_cached(&self, state: State) -> Option<Frame> {
        let cache = self.caches.try_local(&self.platform, &self.shared.gate)?;
        pop(&cache, StackId::serving(state), state)
    }

    /// Takes a block from this CPU's node, if a zone there is above its low watermark, or else one
    /// that was borrowed from another node.
    #[inline(never)]
    fn alloc_plain(&self, state: State) -> Option<Frame> {
        let id = StackId::serving(state);
        if let Some(cache) = self.caches.local(&self.platform, &self.shared.gate) {
            if cache.held(id).is_empty() && !self.refill(&cache, id) {
                return pop(&cache, StackId::borrowed(state)?, state);
            }
            if let Some(frame) = pop(&cache, id, state) {
                return Some(frame);
            }
        }
        self.alloc_uncached(state)
    }

    #[inline(never)]
    fn alloc_uncached(&self, state: State) -> Option<Frame> {
        let (size, owner) = (state.size(), state.owner());
        (size.order() <= self.top_order().get()).then_some(())?;
        let class = default_class(owner.migrate_type());
        self.local_zones(self.local_node(), class).find_map(|zone| {
            zone.advice.can_serve(owner.migrate_type()).then_some(())?;
            let mut zone = self.lock(zone);
            (zone.room(Mark::Low, class) >= size.frames()).then_some(())?;
            zone.alloc_block(size, owner, Reach::Whole)
        })
    }

    /// Serves any request.
    #[inline(never)]
    fn alloc_planned(&self, caller: Caller, request: &Request) -> Result<Frame, Error> {
        let mut plan = self.plan(caller, request)?;
        // Its own node comes first. Changed in place, the plan is on the stack only once.
        let nodes = core::mem::replace(&mut plan.nodes, NodeSet::only(plan.node));
        if let Some(frame) = self.attempt(&plan, Mark::Low, plan.reach()) {
            return Ok(frame);
        }
        plan.nodes = nodes;
        let frame = self.alloc_slowly(&plan, request)?;
        if self.nodes() > 1 {
            self.borrow_more(frame, State::block(request.plain, plan.want.owner));
        }
        Ok(frame)
    }

    /// Makes one allocation as `request` says for each element of `frames`: all of them, or none.
    /// Small blocks cost a lock for each batch, not for each block.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc). What `frames` then holds is unspecified.
    pub fn alloc_bulk(&self, request: Request, frames: &mut [Frame]) -> Result<(), Error> {
        let state = State::block(
            request.plain,
            Owner::new(request.migrate_type, Caller::User),
        );
        let mut done = 0;
        while done < frames.len() {
            if let Some(cache) = self.caches.local(&self.platform, &self.shared.gate) {
                for slot in frames.iter_mut().skip(done).take(BULK_STEP) {
                    let Some(frame) = pop(&cache, StackId::serving(state), state) else {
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
