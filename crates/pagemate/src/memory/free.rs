//! Freeing: into the CPU's cache where that is allowed, and otherwise into the zone.

use super::cache::{Cache, StackId};
use super::{Memory, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::units::{Frame, FrameRange, NodeId, Order};
use crate::zone::{Advice, Blocks, Caller, PAGEBLOCK_FRAMES, Pageblock, Parcel, Sections, State};

/// What a free needs to know of a section and of its zone.
pub(super) struct Locale<'a, P: Platform> {
    blocks: Blocks<'a>,
    pub(super) zone: &'a ZoneCell<'a, P>,
    advice: &'a Advice,
    node: NodeId,
}

impl<'a, P: Platform> Locale<'a, P> {
    #[inline(always)]
    fn new(blocks: Blocks<'a>, zone: &'a ZoneCell<'a, P>) -> Self {
        Self {
            blocks,
            zone,
            advice: zone.advice,
            node: zone.node,
        }
    }

    /// That of the largest section; an empty one if there is none.
    pub(super) fn largest(sections: &Sections<'a>, zones: &'a [ZoneCell<'a, P>]) -> Self {
        let all = sections.over(FrameRange::from(0..usize::MAX));
        match all.max_by_key(|(_, frames)| frames.len()) {
            Some((section, _)) => Self::new(section.value, &zones[section.value.zone]),
            None => Self::new(Blocks::default(), &zones[0]),
        }
    }
}

/// A call to free one allocation, with what was found at its first frame.
#[derive(Clone, Copy)]
struct Call<'a> {
    first: Frame,
    size: Option<usize>,
    caller: Caller,
    block: &'a Pageblock<'a>,
    state: State,
}

impl<'a> Call<'a> {
    #[inline(always)]
    fn new(block: &'a Pageblock<'a>, caller: Caller, first: Frame, size: Option<usize>) -> Self {
        Self {
            first,
            size,
            caller,
            block,
            state: block.raw_state(first.number()),
        }
    }

    /// The number of frames, if the state is that of a block.
    #[inline(always)]
    fn count(self) -> usize {
        1 << self.state.order()
    }

    #[inline(always)]
    fn is_small(self) -> bool {
        self.state.cache_class(self.caller) < State::CACHE_CLASSES
            && self.size.is_none_or(|size| size == self.count())
    }

    #[inline(always)]
    fn is_pageblock(self) -> bool {
        self.state.is_block(Order::PAGEBLOCK, self.caller)
            && self.size.is_none_or(|size| size == PAGEBLOCK_FRAMES)
    }

    /// The stack on which this CPU may keep a small block. It must be asked under the cache's
    /// lock, so that a drain which follows a change of advice misses no block.
    #[inline(always)]
    fn stack<P: Platform>(self, cache: &Cache, locale: &Locale<P>) -> Option<StackId> {
        (locale.node == cache.node).then_some(())?;
        let class = self.state.cache_class(self.caller);
        Some(StackId::new(
            class,
            self.block.advise(class, locale.advice)?,
        ))
    }

    /// Pushes the block, unless the stack is full or another CPU is freeing it too.
    #[inline(always)]
    fn keep(self, cache: &mut Cache<'a>, id: StackId) -> bool {
        let (first, block) = (self.first.number(), self.block);
        let parcel = Parcel {
            first,
            block: Some(block),
        };
        cache.push(id, parcel, || {
            block.replace_state(first, self.state, State::CLEAR)
        })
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
        match self.free_quickly(&self.home, caller, first, size) {
            Some(count) => Ok(count),
            None => self.free_anywhere(caller, first, size),
        }
    }

    /// The fast paths: a small block for which the cache has room, and a whole pageblock.
    #[inline(always)]
    fn free_quickly(
        &self,
        locale: &Locale<'a, P>,
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Option<usize> {
        let call = Call::new(locale.blocks.get(first)?, caller, first, size);
        if call.is_small() {
            return self.keep_quickly(locale, call);
        }
        (call.is_pageblock() && self.free_pageblock(locale.zone, call.block, call.state))
            .then_some(PAGEBLOCK_FRAMES)
    }

    #[inline(never)]
    fn free_pageblock(
        &self,
        zone: &ZoneCell<'a, P>,
        block: &'a Pageblock<'a>,
        state: State,
    ) -> bool {
        zone.state.lock(&self.platform).free_pageblock(block, state)
    }

    /// Frees in any section, making room in the cache if need be.
    #[inline(never)]
    fn free_anywhere(
        &self,
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Result<usize, Error> {
        let (locale, block) = self.locale_of(first).ok_or(Error::WildFree(first))?;
        let call = Call::new(block, caller, first, size);
        if call.is_small() && self.shared.batch > 1 {
            let mut cache = self.caches.local(&self.platform);
            if let Some(id) = call.stack(&cache, &locale) {
                if cache.is_full(id) {
                    let batch = cache.batch(id);
                    self.spill(&mut cache, id, batch);
                }
                if call.keep(&mut cache, id) {
                    return Ok(call.count());
                }
            }
        } else if call.is_pageblock() && self.free_pageblock(locale.zone, call.block, call.state) {
            return Ok(PAGEBLOCK_FRAMES);
        }
        self.free_to_zone((locale.zone, block), first, size, caller)
    }

    #[inline(always)]
    pub(super) fn locale_of(&self, frame: Frame) -> Option<(Locale<'a, P>, &'a Pageblock<'a>)> {
        let blocks = self.shared.sections.find(frame)?.value;
        let locale = Locale::new(blocks, self.zones.get(blocks.zone)?);
        Some((locale, blocks.get(frame)?))
    }

    /// Frees a user's block into this CPU's cache, if that takes no wait.
    pub(super) fn try_keep(
        &self,
        locale: &Locale<'a, P>,
        block: &'a Pageblock<'a>,
        first: Frame,
    ) -> Option<usize> {
        let call = Call::new(block, Caller::User, first, None);
        call.is_small().then(|| self.keep_quickly(locale, call))?
    }

    #[inline(always)]
    fn keep_quickly(&self, locale: &Locale<'a, P>, call: Call<'a>) -> Option<usize> {
        let mut cache = self.caches.try_local(&self.platform)?;
        let id = call.stack(&cache, locale)?;
        call.keep(&mut cache, id).then_some(call.count())
    }

    /// Gives the `count` oldest blocks of a stack back to their zones.
    #[inline(never)]
    pub(super) fn spill(&self, cache: &mut Cache<'a>, id: StackId, count: usize) {
        let (order, owner) = (id.state().order().into(), id.state().owner());
        cache.spill(id, count, |mut parcels| {
            while let Some(block) = parcels.first().and_then(|parcel| parcel.block)
                && let Some(zone) = self.zones.get(block.zone())
            {
                let taken = zone.state.lock(&self.platform).spill(order, owner, parcels);
                parcels = parcels.get(taken..).unwrap_or_default();
            }
        });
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
        match self.free_quickly(&self.home, Caller::User, range.start(), Some(range.len())) {
            Some(_) => Ok(()),
            None => self.free_any_range(range),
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
        self.free_frames_of(range, Caller::User)
    }

    /// Frees `range` if it is exactly one block, which takes less than freeing a run.
    fn free_block(&self, range: FrameRange) -> bool {
        let first = range.start();
        let block = self.shared.sections.pageblock(first);
        let order = block.map(|block| u32::from(block.raw_state(first.number()).order()));
        order == range.len().checked_ilog2()
            && block.is_some_and(|block| block.raw_state(first.number()).type_number() != 0)
            && self
                .free_anywhere(Caller::User, first, Some(range.len()))
                .is_ok()
    }
}
