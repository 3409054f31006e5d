//! Setting up a heap over a page source, and telling it of more memory.

#![allow(unsafe_code)]

use core::marker::PhantomData;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use super::classes::Classes;
use super::registry::Registry;
use super::{Heap, HeapSettings, Plan};
use crate::atomic::AtomicUsize;
use crate::error::Error;
use crate::map::MemoryMap;
use crate::raw::{Budget, Carver};
use crate::slab::{PageMap, PageSource, SlabPolicy, Supply};
use crate::units::{Frame, FrameRange};

/// The description of a heap, from [`Heap::builder`]: ask for the size of its metadata, then lend
/// the bytes.
///
/// ```
/// use pagemate::heap::{Heap, HeapSettings};
/// use pagemate::{Memory, MemoryMap, PageSize, Region, platform::Threads};
///
/// let mut ram = Vec::<u8>::with_capacity(8 << 20);
/// let start = ram.as_mut_ptr() as u64;
/// let regions = [Region::usable(start..start + (8 << 20))];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
///
/// let pages = Memory::builder(map, Threads).cpus(2);
/// let mut for_pages = Box::new_uninit_slice(pages.metadata_bytes()?);
/// let memory = pages.build(&mut for_pages)?;
///
/// let builder = Heap::builder(map).settings(HeapSettings::new().cpus(2));
/// let mut for_heap = Box::new_uninit_slice(builder.metadata_bytes()?);
/// // SAFETY: the map describes `ram`, which nothing else uses.
/// let heap = unsafe { builder.build(&memory, &mut for_heap)? };
///
/// heap.alloc(100_000)?;
/// assert_eq!(memory.managed_frames() - memory.free_frames(), 25);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct HeapBuilder<'a, 'm, S> {
    map: MemoryMap<'m>,
    settings: HeapSettings<'a>,
    direct_map: usize,
    fresh_room: FrameRange,
    source: PhantomData<fn(S)>,
}

impl<'a, S: PageSource> HeapBuilder<'a, '_, S> {
    /// With these settings.
    pub fn settings(mut self, settings: HeapSettings<'a>) -> Self {
        self.settings = settings;
        self
    }

    /// Says that physical address p is mapped at p + `offset`, wrapping. The default is 0.
    ///
    /// It must be a multiple of the page size. A stricter alignment than its own has to be asked
    /// for, and needs a free run that is longer by that alignment.
    pub fn direct_map(mut self, offset: usize) -> Self {
        self.direct_map = offset;
        self
    }

    /// Says that nobody else has a use for `frames`, so that large objects may start at the front.
    pub(super) fn fresh_room(mut self, frames: FrameRange) -> Self {
        self.fresh_room = frames;
        self
    }

    /// The bytes that [`build`](Self::build) needs: 32 a page on a 64-bit CPU, of which it writes 8,
    /// and the size classes with their per-CPU arrays.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] with no CPU or too many, or more memory than the address space holds.
    pub fn metadata_bytes(&self) -> Result<usize, Error> {
        Ok(self.plan_and_bytes()?.1)
    }

    /// Makes the heap. It takes no page yet, and never uses one that it has not been told of.
    ///
    /// # Errors
    ///
    /// As [`metadata_bytes`](Self::metadata_bytes); [`Error::MetadataTooSmall`];
    /// [`Error::BadSetting`] if the direct map is not page-aligned, or puts a page first or last
    /// in the address space.
    ///
    /// # Safety
    ///
    /// `source` counts in the map's page size. For `'a`, every frame of the map that it hands out
    /// is memory that can be read and written at the direct map, and that nothing else uses. If
    /// that memory is a Rust allocation, its provenance is exposed, as `pointer as usize` does.
    ///
    /// Safe calls can make the source hand out any frame that it does not manage yet, or that was
    /// allocated from it. So leave out of the map what the heap must never have, and see that
    /// nobody frees frames which are still in use, such as those of `metadata`.
    #[inline(never)]
    pub unsafe fn build(
        self,
        source: S,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<Heap<'a, S>, Error> {
        let (plan, bytes) = self.plan_and_bytes()?;
        let carver = &mut Carver::new(metadata, bytes)?;
        let ranges = || self.map.ranges();
        let map = PageMap::new(self.map.page_size(), self.direct_map, ranges, carver)?;
        Ok(Heap {
            classes: Classes::new(&source, plan, self.align(), carver)?,
            terms: self.settings.terms,
            plan,
            registry: Registry::new(source.platform()),
            supply: Supply::new(source, map, self.settings.hook, self.fresh_room),
            large_pages: AtomicUsize::new(0),
            failures: AtomicUsize::new(0),
        })
    }

    #[inline(never)]
    fn plan_and_bytes(&self) -> Result<(Plan<'a>, usize), Error> {
        let (mut ranges, mut pages) = (0, 0);
        for range in self.map.ranges() {
            (ranges, pages) = (ranges + 1, pages + range.len());
        }
        let plan = self.plan(pages)?;
        let classes = Classes::<S::Platform>::budget(plan, self.align());
        Ok((plan, PageMap::budget(classes, ranges, pages).bytes()?))
    }

    fn align(&self) -> usize {
        PageMap::largest_alignment_at(self.direct_map)
    }

    fn plan(&self, pages: usize) -> Result<Plan<'a>, Error> {
        let (settings, page_size) = (self.settings, self.map.page_size());
        let memory = pages
            .saturating_mul(page_size.bytes())
            .max(settings.expected_bytes);
        let mut cpus = settings.cpus_for(memory)?;
        if cpus.count > 1 {
            cpus.nodes = self
                .map
                .runs()
                .fold(1, |nodes, run| nodes.max(run.node.index() + 1));
        }
        Ok(Plan {
            policy: SlabPolicy::new(page_size, memory),
            memory,
            cpus,
            debug: settings.debug,
        })
    }
}

impl<'a, S: PageSource> Heap<'a, S> {
    /// Starts to describe a heap whose source hands out the frames of `map`.
    pub fn builder(map: MemoryMap<'_>) -> HeapBuilder<'a, '_, S> {
        HeapBuilder {
            map,
            settings: HeapSettings::new(),
            direct_map: 0,
            fresh_room: (0..0).into(),
            source: PhantomData,
        }
    }

    /// The bytes that [`add_range`](Self::add_range) needs for `range`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if the range is too large.
    pub fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        PageMap::budget_to_add(Budget::default(), 1, range.len()).bytes()
    }

    /// Says whether [`add_range`](Self::add_range) would take `range` with this many bytes of
    /// metadata, and changes nothing.
    ///
    /// # Errors
    ///
    /// As [`add_range`](Self::add_range).
    pub fn check_add_range(&self, range: FrameRange, metadata_bytes: usize) -> Result<(), Error> {
        match self.metadata_bytes_to_add(range)? {
            needed if needed > metadata_bytes => Err(Error::MetadataTooSmall { needed }),
            _ => self.supply.map.vacant(range).map(drop),
        }
    }

    /// The parts of `range` that the heap has not been told of, lowest first.
    pub fn unknown_parts(&self, range: FrameRange) -> impl Iterator<Item = FrameRange> {
        self.supply.map.gaps(range)
    }

    /// Tells the heap of more frames, before or after they are added to the source. For both or
    /// neither to have them, [check](Self::check_add_range) here, add them there, and then here.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`], [`Error::AlreadyManaged`], [`Error::MetadataTooSmall`],
    /// [`Error::BadSetting`] for the first or last page of the address space, or [`Error::Limit`].
    ///
    /// # Safety
    ///
    /// What [`HeapBuilder::build`] demands of the map's frames holds for these.
    pub unsafe fn add_range(
        &self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        let carver = &mut Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        let tables = self.supply.map.prepare(range, carver)?;
        let insert = || self.supply.map.insert(tables);
        self.registry.exclusively(self.supply.platform(), insert)
    }

    /// The frame that lies behind `pointer` in the direct map.
    pub fn frame_of(&self, pointer: NonNull<u8>) -> Frame {
        self.supply.map.frame_at(pointer.addr().get())
    }
}
