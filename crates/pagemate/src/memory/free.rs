//! Freeing: into the CPU's cache where that is allowed, and otherwise into the zone.

use super::allowance::StackId;
use super::cache::Cache;
use super::{Memory, ZoneCell};
use crate::error::Error;
use crate::platform::Platform;
use crate::units::{Frame, FrameRange, NodeId};
use crate::zone::{Blocks, CacheAdvice, Caller, Pageblock, Sections, State};

/// What a free needs to know of a zone.
pub(super) struct ZoneSummary {
    pub(super) advice: CacheAdvice,
    pub(super) node: NodeId,
}

/// The section that holds nearly all memory, whose frames are freed without the table. Where there
/// is none it is empty, since a choice between the two ways that goes now this way and now that
/// costs more than the table does.
pub(super) struct MainSection<'a>(Blocks<'a>, &'a ZoneSummary);

impl<'a> MainSection<'a> {
    pub(super) fn new(sections: &Sections<'a>, summaries: &'a [ZoneSummary]) -> Self {
        let all = sections.over(FrameRange::ALL);
        let total: usize = all.clone().map(|(_, frames)| frames.len()).sum();
        let mut main = all.filter(|(_, frames)| frames.len() >= total - total / 16);
        let blocks = main.next().map(|(it, _)| it.value).unwrap_or_default();
        Self(blocks, &summaries[blocks.zone])
    }
}

/// A call to free one block or short run, with what was found at its first frame.
#[derive(Clone, Copy)]
struct Call<'a> {
    first: usize,
    block: &'a Pageblock<'a>,
    state: State,
    class: usize,
}

impl<'a> Call<'a> {
    /// `None` if the frame is not the caller's, or the state shows another size. What is left of
    /// bad calls has a class that is never cached.
    #[inline(always)]
    fn new(
        block: &'a Pageblock<'a>,
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Option<Self> {
        let (first, state) = (first.number(), block.raw_state(first.number()));
        let class = state.class(caller);
        (class < State::CLASSES && size.is_none_or(|size| size == state.size().frames())).then_some(
            Self {
                first,
                block,
                state,
                class,
            },
        )
    }

    /// The stack on which a CPU of the block's node may keep it. It must be asked while the cache
    /// is held, so that a drain which follows a change of advice misses no block.
    #[inline(always)]
    fn stack(self, zone: &CacheAdvice) -> Option<StackId> {
        Some(StackId::new(
            self.class,
            self.block.advise(self.class, zone)?,
        ))
    }

    /// Pushes the block, unless the stack is full or another CPU is freeing it too. Returns its
    /// number of frames.
    #[inline(always)]
    fn keep(self, cache: &Cache<'a>, id: StackId) -> Option<usize> {
        let claim = || {
            self.block
                .replace_state(self.first, self.state, State::CLEAR)
        };
        (cache.push(id, (self.block, self.first), claim)).then(|| self.state.size().frames())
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
        match self.free_cached(caller, first, size) {
            Some(count) => Ok(count),
            None => self.free_anywhere(caller, first, size),
        }
    }

    /// The fast path: a block of this CPU's node for which its cache has room. It never waits.
    #[inline(always)]
    pub(super) fn free_cached(
        &self,
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Option<usize> {
        let (block, ZoneSummary { advice, node }) = if let Some(block) = self.main.0.get(first) {
            (block, self.main.1)
        } else {
            let blocks = &self.shared.sections.guess(first)?.value;
            (blocks.get(first)?, self.shared.summaries.get(blocks.zone)?)
        };
        let call = Call::new(block, caller, first, size)?;
        let cache = self.caches.try_local(&self.platform, &self.shared.gate)?;
        if block.advises_reuse(call.class, advice) && *node == cache.node {
            return call.keep(&cache, StackId::new(call.class, false));
        }
        let mut id = call.stack(advice)?;
        if *node != cache.node {
            id = Self::stack_for_guest(&cache, call, *node, id)?;
        }
        call.keep(&cache, id)
    }

    /// The stack for a block of another node, which a CPU of that node would keep on `id`.
    #[inline(always)]
    fn stack_for_guest(cache: &Cache, call: Call, node: NodeId, id: StackId) -> Option<StackId> {
        cache.has_guest(node).then_some(())?;
        if id == StackId::serving(call.state) && cache.borrows_from(node) {
            return StackId::borrowed(call.state);
        }
        Some(StackId::new(call.class, true))
    }

    /// Frees anything, making room in the cache if need be.
    #[inline(never)]
    fn free_anywhere(
        &self,
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Result<usize, Error> {
        let place = self.whereabouts(first).ok_or(Error::WildFree(first))?;
        self.free_at(place, caller, first, size)
    }

    fn free_at(
        &self,
        (zone, block): (&ZoneCell<'a, P>, &'a Pageblock<'a>),
        caller: Caller,
        first: Frame,
        size: Option<usize>,
    ) -> Result<usize, Error> {
        let call =
            Call::new(block, caller, first, size).filter(|_| self.shared.allowance.is_some());
        match call.and_then(|call| self.keep_slowly(zone, call)) {
            Some(count) => Ok(count),
            None => self.free_to_zone((zone, block), first, size, caller),
        }
    }

    #[inline(always)]
    fn keep_slowly(&self, zone: &ZoneCell<'a, P>, call: Call<'a>) -> Option<usize> {
        let cache = self.caches.local(&self.platform, &self.shared.gate)?;
        let mut id = call.stack(zone.advice)?;
        if zone.node != cache.node {
            if !cache.has_guest(zone.node) {
                self.consider_guest(&cache, zone);
                return None;
            }
            id = Self::stack_for_guest(&cache, call, zone.node, id)?;
        }
        self.relieve(&cache, id);
        call.keep(&cache, id)
    }

    /// The zone and the pageblock of a frame.
    #[inline(always)]
    pub(super) fn whereabouts(
        &self,
        frame: Frame,
    ) -> Option<(&'a ZoneCell<'a, P>, &'a Pageblock<'a>)> {
        let blocks = self.shared.sections.find(frame)?.value;
        Some((self.zones.get(blocks.zone)?, blocks.get(frame)?))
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
        match self.free_cached(Caller::User, range.start(), Some(range.len())) {
            Some(_) => Ok(()),
            None => self.free_any_range(range),
        }
    }

    #[inline(never)]
    fn free_any_range(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        if self.free_block(range) {
            return Ok(());
        }
        self.free_frames_of(range, Caller::User)
    }

    /// Frees `range` if it is exactly one block or short run, which takes less than freeing a run.
    fn free_block(&self, range: FrameRange) -> bool {
        let first = range.start();
        self.whereabouts(first).is_some_and(|(zone, block)| {
            let (state, size) = (block.raw_state(first.number()), range.len());
            state.size().frames() == size
                && state.type_number() != 0
                && (self.free_at((zone, block), Caller::User, first, Some(size))).is_ok()
        })
    }
}
