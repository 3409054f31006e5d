//! The buddy system as a binary tree whose nodes know the largest free block below them.
//!
//! One tree over all addresses would spend most of its nodes on holes, so each stretch of RAM has
//! its own, a [`Window`]. Every aligned block of managed frames lies within one window.

mod node;
mod window;

use core::fmt;
use core::mem::MaybeUninit;
use core::ops::Range;

use self::window::Window;
use super::blocks::{Block, Blocks, Release, State};
use super::placement::{refusal, rounded, search, within};
use super::sections::Sections;
use super::table::{Entry, Table};
use crate::engine::Engine;
use crate::error::{Broken, Error, Invariant, Limit};
use crate::map::{MemoryMap, joined};
use crate::raw::{Budget, Carver};
use crate::request::Request;
use crate::units::{Frame, FrameRange, Order};

/// A buddy allocator that keeps a complete binary tree over the frames, 16 bits a node.
///
/// Allocation rounds up to a power of two and descends to the leftmost fit. A free needs no size,
/// merges as it climbs, and stops at the first node that does not change. Both take O(log n).
///
/// ```
/// use pagemate::classic::Tree;
/// use pagemate::{Engine, FrameRange, MemoryMap, Order, PageSize, Region, Request};
///
/// let regions = [Region::usable(0..0x10_0000)];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
/// let mut bytes = Vec::<u8>::with_capacity(Tree::metadata_bytes(map)?);
/// let mut tree = Tree::new(map, Order::MAX, bytes.spare_capacity_mut())?;
///
/// let block = tree.alloc(Request::frames(50))?;
/// assert_eq!(block, FrameRange::from(0..64));
/// assert_eq!(tree.free(block.start()), Ok(64));
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Tree<'a> {
    /// By address; no two overlap.
    windows: Table<'a, Window<'a>>,
    managed: Sections<'a, ()>,
    top: Order,
    free: usize,
}

impl<'a> Tree<'a> {
    /// The bytes that [`new`](Self::new) needs for `map`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if the map is too large.
    pub fn metadata_bytes(map: MemoryMap<'_>) -> Result<usize, Error> {
        let budget = Sections::<()>::budget(&map)?;
        budget_windows(budget, windows_of(map.ranges()))
    }

    /// An allocator of the usable frames of `map`, all free, in blocks up to order `top`. The tree
    /// needs no such limit of its own: pass [`Order::MAX`] for none.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or [`Error::Limit`] if the map is too large.
    pub fn new(
        map: MemoryMap<'_>,
        top: Order,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<Self, Error> {
        let mut carver = Carver::new(metadata, Self::metadata_bytes(map)?)?;
        let managed = Sections::new(&map, &mut carver)?;
        let mut windows = Table::new();
        for frames in windows_of(map.ranges()) {
            plant(&mut windows, frames, managed.runs_in(frames), &mut carver)?;
        }
        Ok(Self {
            free: managed.frames(),
            windows,
            managed,
            top,
        })
    }

    /// As [`new`](Self::new), with the tree itself at the front of the first run of `map` that is
    /// long enough. `bytes_of` is told those frames, which are not managed, and lends their bytes.
    ///
    /// ```
    /// use std::mem::MaybeUninit;
    /// use pagemate::classic::Tree;
    /// use pagemate::{Engine, MemoryMap, Order, PageSize, Region};
    ///
    /// let mut ram = vec![MaybeUninit::uninit(); 0x10_0000];
    /// let regions = [Region::usable(0..0x10_0000)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let tree = Tree::in_place(map, Order::MAX, |frames| {
    ///     &mut ram[frames.start().number() * 4096..frames.end().number() * 4096]
    /// })?;
    /// assert_eq!(tree.free_frames(), 255);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`new`](Self::new) and [`MemoryMap::carve`].
    pub fn in_place(
        map: MemoryMap<'_>,
        top: Order,
        bytes_of: impl FnOnce(FrameRange) -> &'a mut [MaybeUninit<u8>],
    ) -> Result<Self, Error> {
        let mut bytes = Self::metadata_bytes(map)?;
        loop {
            // A run that lost its front may get other windows, and they may need more.
            let (frames, rest) = map.carve(bytes)?;
            match Self::metadata_bytes(rest)? {
                needed if needed > bytes => bytes = needed,
                _ => return Self::new(rest, top, bytes_of(frames)),
            }
        }
    }

    /// The leftmost block of `order` that is free and suits `request`.
    fn leftmost(&self, order: Order, request: &Request) -> Option<FrameRange> {
        let request = &request.aligned_to(order);
        let free = self.windows.iter().find_map(|tree| tree.leftmost(order))?;
        // The nodes know how large the free blocks are, but not where they lie.
        within(free, order.frames(), request).or_else(|| search(self, order.frames(), request))
    }

    /// Gives `frames` the state `state`, or makes them one allocation.
    fn set(&mut self, frames: FrameRange, mut state: State) {
        for (first, order) in frames.blocks(Order::MAX) {
            if let Some(window) = self.windows.find_mut(first) {
                window.set(first, order, state);
            }
            if state == State::Head {
                state = State::Tail;
            }
        }
    }

    /// The windows that are still missing for `range` to merge with its neighbours.
    fn windows_to_add(&self, range: FrameRange) -> [Option<FrameRange>; 2] {
        let is_missing = |&frames: &FrameRange| {
            let present = self.windows.find(frames.start());
            !present.is_some_and(|outer| outer.frames().covers(frames))
        };
        windows_over(self.managed.run_around(range)).map(|frames| frames.filter(is_missing))
    }
}

/// The windows for one run: the aligned power of two around it, or, if that would be mostly
/// padding, one on each side of its middle. No block of the run can cross that middle.
fn windows_over(run: FrameRange) -> [Option<FrameRange>; 2] {
    if run.is_empty() {
        return [None, None];
    }
    let Range { start, end } = run.numbers();
    let size = ((start ^ (end - 1)) + 1).next_power_of_two();
    let first = start & !(size - 1);
    if size / 4 <= run.len() && size <= Order::MAX.frames() {
        return [Some(FrameRange::from(first..first + size)), None];
    }
    let middle = first + size / 2;
    [
        middle - (middle - start).next_power_of_two()..middle,
        middle..middle + (end - middle).next_power_of_two(),
    ]
    .map(|numbers| Some(numbers.into()))
}

/// The windows for sorted `runs`, but for those that lie within the one before.
fn windows_of(runs: impl Iterator<Item = FrameRange>) -> impl Iterator<Item = FrameRange> {
    let mut last = FrameRange::from(0..0);
    runs.flat_map(windows_over)
        .flatten()
        .filter(move |&frames| {
            let new = !last.covers(frames);
            if new {
                last = frames;
            }
            new
        })
}

/// `budget`, and what it takes to plant `new` windows.
fn budget_windows(
    mut budget: Budget,
    new: impl Iterator<Item = FrameRange>,
) -> Result<usize, Error> {
    for frames in new {
        if frames.len() > Order::MAX.frames() {
            return Err(Error::Limit(Limit::ZoneSize));
        }
        budget = Table::<Window>::budget(Window::budget(budget, frames));
    }
    budget.bytes()
}

/// Builds the window over `frames`, in which `free` is free. It takes over the blocks of the
/// smaller windows within it, and their place.
fn plant<'a>(
    windows: &mut Table<'a, Window<'a>>,
    frames: FrameRange,
    free: impl Iterator<Item = FrameRange>,
    carver: &mut Carver<'a>,
) -> Result<(), Error> {
    let state = State::Free;
    let blocks = free.map(|frames| Block { frames, state });
    let blocks = blocks.chain(windows.over(frames).flat_map(Window::blocks));
    let window = Window::build(frames, blocks, carver)?;
    windows.insert(window, carver)
}

impl Blocks for Tree<'_> {
    fn block_at(&self, frame: Frame) -> Option<Block> {
        self.windows.find(frame)?.block_at(frame)
    }

    fn managed_runs(&self, among: FrameRange) -> impl Iterator<Item = FrameRange> {
        self.managed.runs_in(among)
    }
}

impl Release for Tree<'_> {
    fn release(&mut self, frames: FrameRange) {
        self.set(frames, State::Free);
        self.free += frames.len();
    }
}

impl<'a> Engine<'a> for Tree<'a> {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        let frames = match rounded(&request, self.top)? {
            Some(order) => self.leftmost(order, &request),
            None => search(self, request.count, &request),
        };
        let frames = frames.ok_or_else(|| refusal(self, &request))?;
        self.set(frames, State::Head);
        self.free -= frames.len();
        Ok(frames)
    }

    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        self.free_at(first)
    }

    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        self.free_exactly(allocation)
    }

    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        self.ensure_allocated(range)?;
        self.release(range);
        let after = self.block_at(range.end());
        if let Some(rest) = after.filter(|block| block.state == State::Tail) {
            self.set(rest.frames, State::Head);
        }
        Ok(())
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        let budget = Sections::<()>::budget_to_add(Budget::default(), range)?;
        let new = self.windows_to_add(range).into_iter().flatten();
        budget_windows(budget, new)
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        self.managed.admit(range)?;
        let mut carver = Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        let new = self.windows_to_add(range).into_iter().flatten();
        for frames in new {
            plant(&mut self.windows, frames, core::iter::empty(), &mut carver)?;
        }
        self.managed.add(range, &mut carver)?;
        self.release(range);
        Ok(())
    }

    fn free_frames(&self) -> usize {
        self.free
    }

    fn managed_frames(&self) -> usize {
        self.managed.frames()
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        let blocks = self.windows.iter().flat_map(Window::blocks);
        blocks
            .filter(|block| block.state == State::Free)
            .flat_map(|block| block.frames.blocks(self.top))
            .for_each(|(first, order)| visit(FrameRange::new(first, order.frames())));
    }

    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        joined(self.free_blocks(FrameRange::ALL)).for_each(visit);
    }

    fn check(&self) -> Result<(), Broken> {
        self.windows.iter().try_for_each(Window::check)?;
        let blocks = self.windows.iter().flat_map(Window::blocks);
        if blocks.map(|block| block.frames.len()).sum::<usize>() != self.managed_frames() {
            return Err(Invariant::ManagedCount.into());
        }
        self.check_blocks(self.free).map(drop)
    }
}

impl fmt::Debug for Tree<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tree")
            .field("top", &self.top)
            .field("managed_frames", &self.managed_frames())
            .field("free_frames", &self.free)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests;
