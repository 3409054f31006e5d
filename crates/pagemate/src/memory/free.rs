//! Freeing: into the CPU's cache where that is allowed, and otherwise into the zone.

use super::Memory;
use super::cache::{Cache, StackId};
use crate::error::Error;
use crate::platform::Platform;
use crate::units::{Frame, FrameRange};
use crate::zone::{Advice, Caller, Mark, Occupant, Pageblock, Parcel, State};

/// A call to free one allocation.
#[derive(Clone, Copy)]
struct Call {
    first: Frame,
    size: Option<usize>,
    caller: Caller,
}

impl Call {
    /// The stack on which a CPU may keep the block, and the block's state.
    #[inline(always)]
    fn stack(self, block: &Pageblock, advice: &Advice) -> Option<(StackId, State)> {
        let state = block.raw_state(self.first.number());
        let class = state.cache_class(self.caller);
        if class >= State::CACHE_CLASSES || self.size.is_some_and(|size| size != 1 << state.order())
        {
            return None;
        }
        Some((StackId::new(class, block.advise(state, advice)?), state))
    }

    /// Pushes the block, unless the stack is full or another CPU is freeing it too.
    #[inline(always)]
    fn keep<'a>(
        self,
        cache: &mut Cache<'a>,
        block: &'a Pageblock<'a>,
        (id, state): (StackId, State),
    ) -> Option<usize> {
        let parcel = Parcel {
            first: self.first.number(),
            block: Some(block),
        };
        let claim = || block.replace_state(parcel.first, state, State::CLEAR);
        cache.push(id, parcel, claim).then_some(1 << state.order())
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Frees the one allocation that starts at `first`, and returns its number of frames.
    ///
    /// # Errors
    ///
    /// [`Error::DoubleFree`], [`Error::WildFree`], [`Error::InteriorFree`] or
    /// [`Error::HeldByHeap`].
    #[inline(always)]
    pub fn free(&self, first: Frame) -> Result<usize, Error> {
        self.free_as(Caller::User, first, None)
    }

    /// Frees `allocation`, which must be exactly one allocation.
    ///
    /// # Errors
    ///
    /// As [`free`](Self::free), and [`Error::WrongSize`].
    #[inline(always)]
    pub fn free_sized(&self, allocation: FrameRange) -> Result<(), Error> {
        self.free_as(Caller::User, allocation.start(), Some(allocation.len()))
            .map(drop)
    }

    /// Frees one whole allocation of [`alloc_held`](Self::alloc_held).
    #[inline(always)]
    pub(crate) fn free_held(&self, allocation: FrameRange) -> Result<(), Error> {
        self.free_as(Caller::Heap, allocation.start(), Some(allocation.len()))
            .map(drop)
    }

    #[inline(always)]
    fn free_as(&self, caller: Caller, first: Frame, size: Option<usize>) -> Result<usize, Error> {
        match self.free_nearby(Call {
            first,
            size,
            caller,
        }) {
            Ok(count) => Ok(count),
            Err(Some(block)) => self.free_to_zone(block, caller, first, size),
            Err(None) => self.free_afar(caller, first, size),
        }
    }

    /// The fast path. If it declines because the allocation is large, it names the pageblock.
    #[inline(always)]
    fn free_nearby(&self, call: Call) -> Result<usize, Option<&'a Pageblock<'a>>> {
        let mut cache = self.caches.try_local(&self.platform).ok_or(None)?;
        let (blocks, advice) = cache.near;
        let block = blocks.get(call.first).ok_or(None)?;
        let Some(stack) = call.stack(block, advice) else {
            let order = block.raw_state(call.first.number()).order();
            return Err((order >= State::CACHED_ORDERS).then_some(block));
        };
        call.keep(&mut cache, block, stack).ok_or(None)
    }

    #[inline(never)]
    fn free_to_zone(
        &self,
        block: &'a Pageblock<'a>,
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Result<usize, Error> {
        let zone = self.zones.get(block.zone()).ok_or(Error::WildFree(first))?;
        self.lock(zone).free(block, first, size, caller)
    }

    /// Frees in any section, making room in the cache if need be.
    #[inline(never)]
    fn free_afar(&self, caller: Caller, first: Frame, size: Option<usize>) -> Result<usize, Error> {
        let (call, wild) = (
            Call {
                first,
                size,
                caller,
            },
            Error::WildFree(first),
        );
        let section = self.shared.sections.find(first).ok_or(wild)?;
        let block = section.blocks.get(first).ok_or(wild)?;
        let zone = self.zones.get(section.zone).ok_or(wild)?;
        let mut cache = self.caches.local(&self.platform);
        if zone.node == cache.node {
            cache.near = (section.blocks, zone.advice);
            if let Some((id, state)) = call.stack(block, zone.advice) {
                if cache.is_full(id) {
                    let batch = cache.batch(id);
                    self.spill(&mut cache, id, batch);
                }
                if let Some(count) = call.keep(&mut cache, block, (id, state)) {
                    return Ok(count);
                }
            }
        }
        drop(cache);
        self.free_to_zone(block, caller, first, size)
    }

    /// Gives the `count` oldest blocks of a stack back to their zones.
    fn spill(&self, cache: &mut Cache<'a>, id: StackId, count: usize) {
        let (order, owner) = (id.state().order().into(), id.state().owner());
        cache.spill(id, count, |mut parcels| {
            while let Some(block) = parcels.first().and_then(|parcel| parcel.block)
                && let Some(zone) = self.zones.get(block.zone())
            {
                let taken = self.lock(zone).spill(order, owner, parcels);
                parcels = parcels.get(taken..).unwrap_or_default();
            }
        });
    }

    /// Empties every CPU's cache into the zones. It happens by itself before a request fails; call
    /// it when a CPU goes down, or for reports that show every free frame.
    pub fn drain(&self) {
        for slot in self.caches.slots().iter().filter(|_| self.shared.batch > 1) {
            let mut cache = slot.lock(&self.platform);
            for id in StackId::all() {
                self.spill(&mut cache, id, usize::MAX);
            }
        }
    }

    /// Frees any run of allocated frames: part of one allocation, or several. What remains of an
    /// allocation before the run, and what remains after it, is each an allocation of its own.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`]; or [`Error::DoubleFree`], [`Error::WildFree`] or [`Error::HeldByHeap`]
    /// with the first frame that is not the caller's to free.
    #[inline]
    pub fn free_range(&self, range: FrameRange) -> Result<(), Error> {
        let (first, size, caller) = (range.start(), Some(range.len()), Caller::User);
        match self.free_nearby(Call {
            first,
            size,
            caller,
        }) {
            Ok(_) => Ok(()),
            Err(_) => self.free_any_range(range),
        }
    }

    #[inline(never)]
    fn free_any_range(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        if range.len().is_power_of_two() && self.free_block(range) {
            return Ok(());
        }
        let gap = self.shared.sections.first_gap(range);
        let covered = range.start().number()..gap.map_or(range.end(), FrameRange::start).number();
        for (zone, part) in self.zone_parts(covered.into()) {
            self.lock(zone).prepare_range(part, Caller::User)?;
        }
        if let Some(gap) = gap {
            return Err(Error::WildFree(gap.start()));
        }
        self.zone_parts(range)
            .try_for_each(|(zone, part)| self.lock(zone).free_range(part, Caller::User))
    }

    /// Frees `range` if it is exactly one block, which takes less than freeing a run.
    fn free_block(&self, range: FrameRange) -> bool {
        let first = range.start();
        let block = self
            .shared
            .sections
            .find(first)
            .and_then(|at| at.blocks.get(first));
        let order = block.map(|block| u32::from(block.raw_state(first.number()).order()));
        order == range.len().checked_ilog2()
            && block.is_some_and(|block| block.raw_state(first.number()).type_number() != 0)
            && self
                .free_afar(Caller::User, first, Some(range.len()))
                .is_ok()
    }

    /// Changes the length of an allocation of [`alloc_held`](Self::alloc_held) in place. Growing
    /// needs the frames after it to be free, and stops at the low watermark.
    pub(crate) fn resize_held(&self, allocation: FrameRange, count: usize) -> Result<(), Error> {
        let (first, resized) = (
            allocation.start(),
            FrameRange::new(allocation.start(), count),
        );
        let cell = self.zone_at(first).ok_or(Error::WildFree(first))?;
        let mut zone = self.lock(cell);
        let owner = match zone.occupant(first) {
            Occupant::Allocation(frames, owner) if frames == allocation => owner,
            _ => return Err(Error::DoubleFree(first)),
        };
        let [old, new] = [allocation, resized].map(|frames| frames.end().number());
        if new < old {
            return zone.free_range((new..old).into(), Caller::Heap);
        }
        let extra = FrameRange::from(old..new);
        let allowed = zone.room(Mark::Low, cell.kind) >= extra.len();
        let grown = extra.is_empty() || allowed && zone.extend(extra, owner, Caller::Heap);
        grown.then_some(()).ok_or(Error::Occupied(extra.start()))
    }
}
