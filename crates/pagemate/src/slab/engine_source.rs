//! A textbook engine that serves a heap and callers who want pages, side by side.

#![allow(unsafe_code)]

use core::fmt;
use core::mem::MaybeUninit;

use super::source::{FirstUsableRun, PageSource, known_parts, longer};
use crate::atomic::GuardedU8;
use crate::engine::Engine;
use crate::error::{Broken, Error};
use crate::map::MemoryMap;
use crate::platform::Platform;
use crate::raw::{Budget, Carver, Guard, Locked, NewSpan, OverBudget, Table};
use crate::request::{Request, Urgency};
use crate::units::{Frame, FrameRange};

/// A bit for each frame of a range: set while a heap holds the frame.
type Marks<'a> = &'a [GuardedU8];

/// Any [`Engine`] behind a lock, as a [`PageSource`].
///
/// A shared reference to it is an [`Engine`] too, whose frees refuse the heap's frames with
/// [`Error::HeldByHeap`]. To choose the engine at run time, pass a `&mut (dyn Engine + Send)`.
///
/// ```
/// use pagemate::classic::{Fit, FitRule};
/// use pagemate::heap::{EngineSource, Heap};
/// use pagemate::{Engine, Error, MemoryMap, PageSize, Region, platform::Threads};
///
/// let mut ram = Vec::<u8>::with_capacity(1 << 20);
/// let start = ram.as_mut_ptr() as u64;
/// let regions = [Region::usable(start..start + (1 << 20))];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
///
/// let mut for_fit = Box::new_uninit_slice(Fit::metadata_bytes(map)?);
/// let mut for_marks = Box::new_uninit_slice(EngineSource::<Fit, Threads>::metadata_bytes(map)?);
/// let fit = Fit::new(map, FitRule::First, &mut for_fit)?;
/// // SAFETY: it is a classic engine over `map`, and is moved in.
/// let source = unsafe { EngineSource::new(fit, Threads, map, &mut for_marks)? };
///
/// let builder = Heap::builder(map);
/// let mut for_heap = Box::new_uninit_slice(builder.metadata_bytes()?);
/// // SAFETY: the map describes `ram`, which nothing else uses.
/// let heap = unsafe { builder.build(&source, &mut for_heap)? };
///
/// let frame = heap.frame_of(heap.alloc(64)?);
/// assert_eq!((&source).free(frame), Err(Error::HeldByHeap(frame)));
/// # Ok::<(), Error>(())
/// ```
pub struct EngineSource<'a, E, P: Platform> {
    engine: Locked<P, E>,
    /// Changed only under the engine's lock.
    marks: Table<'a, Marks<'a>>,
    platform: P,
}

impl<'a, E: Engine<'a>, P: Platform> EngineSource<'a, E, P> {
    /// The bytes that [`new`](Self::new) needs for an engine over `map`: a bit a frame.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if they do not fit the address space.
    pub fn metadata_bytes(map: MemoryMap<'_>) -> Result<usize, Error> {
        let table = Table::<Marks>::budget(Budget::default(), map.ranges().count());
        map.ranges().fold(table, budget).bytes()
    }

    /// Takes over `engine`, which manages `map`.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`].
    ///
    /// # Safety
    ///
    /// `engine` keeps the promises of [`Engine`], as the [classic](crate::classic) ones do: it never
    /// hands out a frame that is allocated, and never frees one that it was not asked to. It manages
    /// no frame outside `map`, and does not panic.
    ///
    /// Nobody frees to it except through this value. That rules out an engine which frees through a
    /// shared reference, since [`with`](Self::with) lends one: a [`Shared`](crate::classic::Shared),
    /// or a [`Memory`](crate::Memory), which is a page source by itself.
    pub unsafe fn new(
        engine: E,
        platform: P,
        map: MemoryMap<'_>,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<Self, Error> {
        let mut carver = Carver::new(metadata, Self::metadata_bytes(map)?)?;
        let marks = Table::new(&mut carver, || map.ranges())?;
        for run in map.ranges() {
            marks.insert(unmarked(run, &mut carver)?);
        }
        Ok(Self {
            engine: Locked::new(&platform, engine),
            marks,
            platform,
        })
    }

    /// Shows `look` the engine, for what only its own type can tell. The lock is held meanwhile,
    /// so `look` must not use this engine or a heap over it.
    pub fn with<R>(&self, look: impl FnOnce(&E) -> R) -> R {
        look(&self.lock())
    }

    fn lock(&self) -> Guard<'_, P, E> {
        self.engine.lock(&self.platform)
    }

    /// The frames of `range` that have a mark, each with its byte and its bit.
    fn bits(&self, range: FrameRange) -> impl Iterator<Item = (Frame, &'a GuardedU8, u8)> {
        self.marks.over(range).flat_map(|(span, part)| {
            part.numbers().filter_map(|frame| {
                let place = frame - span.frames.start().number();
                let byte = span.value.get(place / 8)?;
                Some((Frame::new(frame), byte, 1 << (place % 8)))
            })
        })
    }

    fn mark(&self, range: FrameRange, held: bool) {
        for (_, byte, bit) in self.bits(range) {
            byte.set(byte.get() & !bit | if held { bit } else { 0 });
        }
    }

    /// Locks the engine for a free of `range`, unless a heap holds part of it.
    fn lock_to_free(&self, range: FrameRange) -> Result<Guard<'_, P, E>, Error> {
        let engine = self.lock();
        // The engine itself refuses a range from the first frame on that it does not manage.
        let end = (self.marks.first_gap(range)).map_or(range.end(), FrameRange::start);
        let mut bits = self.bits((range.start().number()..end.number()).into());
        match bits.find(|(_, byte, bit)| byte.get() & bit != 0) {
            Some((frame, ..)) => Err(Error::HeldByHeap(frame)),
            None => Ok(engine),
        }
    }

    fn refuse_overlap(&self, range: FrameRange) -> Result<(), Error> {
        let known = self.marks.over(range).next();
        known.map_or(Ok(()), |(_, part)| Err(Error::AlreadyManaged(part.start())))
    }
}

fn budget(budget: Budget, range: FrameRange) -> Budget {
    Table::<Marks>::budget_for_spans(budget, 1).slice::<GuardedU8>(range.len().div_ceil(8))
}

fn unmarked<'a>(
    range: FrameRange,
    carver: &mut Carver<'a>,
) -> Result<NewSpan<'a, Marks<'a>>, OverBudget> {
    let marks = &*carver.slice(range.len().div_ceil(8), |_| GuardedU8::new(0))?;
    NewSpan::carve(carver, range, marks)
}

// SAFETY: the engine hands out each frame once, as `new` was promised. The frames are marked in
// the same hold of the lock, and every safe free looks at the marks under that lock.
unsafe impl<'a, E: Engine<'a> + Send, P: Platform> PageSource for EngineSource<'a, E, P> {
    type Platform = P;

    #[inline(always)]
    fn platform(&self) -> &P {
        &self.platform
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Error> {
        let mut engine = self.lock();
        let given = engine.alloc(request)?;
        let wanted = FrameRange::new(given.start(), request.count());
        if let Some(gap) = self.marks.first_gap(wanted) {
            engine.free_sized(given)?;
            return Err(Error::NotManaged(gap.start()));
        }
        if given.len() > wanted.len() {
            engine.free_range((wanted.end().number()..given.end().number()).into())?;
        }
        self.mark(wanted, true);
        Ok(wanted.start())
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        let mut engine = self.lock();
        // One that grew in place is several allocations to the engine.
        if engine.free_range(pages).is_ok() {
            self.mark(pages, false);
        }
    }

    unsafe fn resize_pages(&self, pages: FrameRange, count: usize) -> bool {
        let mut engine = self.lock();
        let (old, new) = (pages.end(), FrameRange::new(pages.start(), count).end());
        let change = FrameRange::from(old.min(new).number()..old.max(new).number());
        let done = if new < old {
            engine.free_range(change).is_ok()
        } else if self.marks.first_gap(change).is_none() {
            let given = engine.alloc(Request::contiguous(change.len()).at(old));
            given.is_ok_and(|given| {
                let spare = FrameRange::from(new.number()..given.end().number());
                spare.is_empty() || engine.free_range(spare).is_ok()
            })
        } else {
            false
        };
        if done {
            self.mark(change, new > old);
        }
        done
    }

    fn spare_pages(&self, _: Urgency, known: FirstUsableRun) -> usize {
        let mut sum = 0;
        self.lock().for_each_free(&mut |block| {
            sum += known_parts(known, block)
                .map(FrameRange::len)
                .sum::<usize>();
        });
        sum
    }

    fn longest_spare_run(&self, _: Urgency, known: FirstUsableRun) -> FrameRange {
        let mut longest = FrameRange::from(0..0);
        self.lock().for_each_free_run(&mut |run| {
            longest = known_parts(known, run).fold(longest, longer);
        });
        longest
    }
}

impl<'a, E: Engine<'a>, P: Platform> Engine<'a> for &EngineSource<'a, E, P> {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        self.lock().alloc(request)
    }

    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        self.lock_to_free(FrameRange::new(first, 1))?.free(first)
    }

    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        let first = FrameRange::new(allocation.start(), 1);
        self.lock_to_free(first)?.free_sized(allocation)
    }

    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        self.lock_to_free(range)?.free_range(range)
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        let engines = self.lock().metadata_bytes_to_add(range)?;
        budget(Budget::default().slice::<u8>(engines), range).bytes()
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        let needed = self.metadata_bytes_to_add(range)?;
        let own = budget(Budget::default(), range).bytes()?;
        if metadata.len() < needed {
            return Err(Error::MetadataTooSmall { needed });
        }
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        self.refuse_overlap(range)?;
        let (ours, engines) = metadata.split_at_mut(own);
        let span = unmarked(range, &mut Carver::new(ours, own)?)?;
        let mut engine = self.lock();
        self.refuse_overlap(range)?;
        engine.add_range(range, engines)?;
        self.marks.insert(span);
        Ok(())
    }

    fn free_frames(&self) -> usize {
        self.lock().free_frames()
    }

    fn managed_frames(&self) -> usize {
        self.lock().managed_frames()
    }

    /// The lock is held while `visit` runs, so it must not use this engine or a heap over it.
    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.lock().for_each_free(visit);
    }

    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.lock().for_each_free_run(visit);
    }

    fn check(&self) -> Result<(), Broken> {
        self.lock().check()
    }
}

impl<E, P: Platform> fmt::Debug for EngineSource<'_, E, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("EngineSource").finish_non_exhaustive()
    }
}
