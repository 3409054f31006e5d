//! Pages, heap and hooks from a machine's memory map, in one call.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;
use core::ops::Range;
use core::{ptr, slice};

use super::global::SET_UP_ALREADY;
use super::region_source::RegionSource;
use super::{GlobalHeap, Heap, HeapSettings};
use crate::error::{Error, Limit};
use crate::map::{Listing, MemoryMap, Region};
use crate::memory::{Memory, ZoneLimits};
use crate::platform::Platform;
use crate::units::{FrameRange, PageSize};

type Pages<P> = Memory<'static, P>;

impl<P: Platform + Clone> GlobalHeap<P> {
    /// Sets up the page allocator and the heap over a whole machine, with this value's
    /// [settings](Self::settings) and [page size](Self::page_size). Physical address p is mapped at
    /// p + `direct_map`, wrapping.
    ///
    /// `regions` is read as a [`MemoryMap`] is, and may be of any length. It is walked several
    /// times. The metadata comes out of the map, from above 16 MiB if it can. The first and the last
    /// page of the address space are left out. The heap gives its spare slabs back before a request
    /// for pages fails, if that may block; [`Memory::set_hooks`] puts other hooks in its place.
    ///
    /// ```
    /// use pagemate::{Region, Request, heap::GlobalHeap, platform::Threads};
    ///
    /// static HEAP: GlobalHeap<Threads> = GlobalHeap::new(Threads);
    ///
    /// let ram = Box::leak(Box::<[u8]>::new_uninit_slice(9 << 20));
    /// let direct_map = ram.as_mut_ptr().expose_provenance().next_multiple_of(4096);
    /// let regions = [Region::usable(0..8 << 20), Region::reserved(0..1 << 20)];
    /// // SAFETY: `ram` stands in for the machine's memory, and nothing else uses it.
    /// unsafe { HEAP.init_from_map(regions, direct_map)? };
    ///
    /// let heap = HEAP.get().unwrap();
    /// assert!(heap.source().alloc(Request::FRAME)?.number() >= 256);
    /// assert!(heap.frame_of(heap.alloc(100)?).number() < 2048);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if no run of usable pages holds the metadata;
    /// [`Error::BadSetting`] if the heap has memory already or `direct_map` is not page-aligned; or
    /// [`Error::Limit`]. Usable memory may have been written to, and the call can be made again.
    ///
    /// # Safety
    ///
    /// Every usable page can be read and written at the direct map for the rest of the program, and
    /// nothing else uses it: the kernel's image, its stack, its page tables and whatever `regions`
    /// reads from are reserved or not listed. Every clone of the iterator gives the same entries.
    pub unsafe fn init_from_map<I>(
        &'static self,
        regions: I,
        direct_map: usize,
    ) -> Result<(), Error>
    where
        I: IntoIterator<Item: Into<Region>, IntoIter: Clone>,
    {
        self.get().map_or(Ok(()), |_| Err(SET_UP_ALREADY))?;
        let (regions, planned) = (regions.into_iter(), self.planned());
        let mapping = Mapping::new(direct_map, planned.page_size.unwrap_or(PageSize::SIZE_4K))?;
        let walk = |visit: &mut dyn FnMut(Region)| {
            regions.clone().for_each(|region| visit(region.into()));
            mapping.ends().into_iter().for_each(visit);
        };
        // SAFETY: the caller's promise is passed on, and only one call at a time gets in here.
        self.set_up(|| unsafe {
            let regions = store(Listing(&walk), mapping)?;
            start(planned.platform, regions, mapping, planned.settings)
        })?;
        if let Some(heap) = self.if_ready() {
            heap.source().set_reclaim_hook(heap);
        }
        Ok(())
    }
}

/// Where physical memory is seen.
#[derive(Clone, Copy)]
struct Mapping {
    offset: usize,
    page_size: PageSize,
}

impl Mapping {
    fn new(offset: usize, page_size: PageSize) -> Result<Self, Error> {
        if offset & (page_size.bytes() - 1) != 0 {
            return Err(Error::BadSetting("the direct map must be page-aligned"));
        }
        Ok(Self { offset, page_size })
    }

    /// The first and the last page of the address space, which a heap cannot use.
    fn ends(self) -> [Region; 2] {
        [0, self.page_size.bytes().wrapping_neg()].map(|address| {
            let physical = address.wrapping_sub(self.offset) as u64;
            Region::reserved(physical..physical + 1)
        })
    }

    /// The physical addresses `bytes`, as they are mapped.
    ///
    /// # Safety
    ///
    /// They are whole usable pages, and the caller's alone while it uses the result.
    unsafe fn slice<T>(self, bytes: Range<u64>) -> Result<&'static mut [MaybeUninit<T>], Error> {
        usize::try_from(bytes.end - 1).map_err(|_| Error::Limit(Limit::AddressWidth))?;
        let start = (bytes.start as usize).wrapping_add(self.offset);
        let count = (bytes.end - bytes.start) as usize / size_of::<T>();
        // SAFETY: usable pages are mapped, and do not lie at address 0.
        Ok(unsafe { slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(start), count) })
    }
}

/// Copies the map into its own RAM, and sorts it. A last entry is added, which reserves the copy.
///
/// # Safety
///
/// As [`GlobalHeap::init_from_map`]. The result is used only until a page is allocated.
#[inline(never)]
unsafe fn store(listing: Listing, mapping: Mapping) -> Result<&'static [Region], Error> {
    let mut count = 0_usize;
    listing.each(&mut |_| count += 1);
    let needed = (count + 1).saturating_mul(size_of::<Region>());
    let place = listing.room_for(needed, mapping.page_size);
    let place = place.ok_or(Error::MetadataTooSmall { needed })?;
    // SAFETY: the place is usable and holds that many entries, which are written before they are
    // seen as such.
    let regions = unsafe {
        let room = mapping.slice(place.clone())?;
        room.fill(MaybeUninit::new(Region::reserved(place)));
        slice::from_raw_parts_mut(room.as_mut_ptr().cast::<Region>(), count + 1)
    };
    let listed = &mut regions[..count];
    let mut slots = listed.iter_mut();
    listing.each(&mut |region| slots.next().into_iter().for_each(|slot| *slot = region));
    Region::sort(listed);
    Ok(regions)
}

/// # Safety
///
/// As [`GlobalHeap::init_from_map`], with what [`store`] has returned.
unsafe fn start<P: Platform + Clone + 'static>(
    platform: P,
    stored: &[Region],
    mapping: Mapping,
    settings: HeapSettings<'static>,
) -> Result<Heap<'static, Pages<P>>, Error> {
    let (map, settings, for_pages) = plan(&platform, stored, mapping, settings)?;
    let (taken, address) = (map.carved(), |frame| mapping.page_size.address_of(frame));
    // SAFETY: these frames are carved out for good, and lie apart from the stored map. The others
    // are as the caller has promised.
    unsafe {
        let metadata = mapping.slice(address(taken.start())..address(taken.end()))?;
        let (for_pages, for_heap) = metadata.split_at_mut(for_pages);
        let source = Pages::start(platform, map, settings, for_pages)?;
        let builder = Heap::builder(map).settings(settings);
        builder.direct_map(mapping.offset).build(source, for_heap)
    }
}

/// Returns the map with all metadata carved from it, the settings for its size, and the page
/// allocator's share of the metadata. The pages of the stored map stay in, and so start out free.
#[inline(never)]
fn plan<'m, P: Platform + Clone + 'static>(
    platform: &P,
    stored: &'m [Region],
    Mapping { offset, page_size }: Mapping,
    settings: HeapSettings<'static>,
) -> Result<(MemoryMap<'m>, HeapSettings<'static>, usize), Error> {
    let listed = stored.split_last().map_or(stored, |(_, listed)| listed);
    let whole = MemoryMap::new(listed, page_size)?;
    let usable = whole.usable_frames().saturating_mul(page_size.bytes());
    let settings = settings.expect_bytes(settings.expected_bytes.max(usable));
    let (mut map, mut taken) = (whole, FrameRange::from(0..0));
    // Carving can split a run, which then needs a little more.
    loop {
        let for_pages = Pages::bytes_to_start(platform, map, settings)?;
        let builder = Heap::<Pages<P>>::builder(map).settings(settings);
        let bytes = for_pages.saturating_add(builder.direct_map(offset).metadata_bytes()?);
        if page_size.frames_for(bytes) <= taken.len() {
            return Ok((map, settings, for_pages));
        }
        (taken, _) = ZoneLimits::NONE.carve(MemoryMap::new(stored, page_size)?, bytes)?;
        (_, map) = whole.carve_within(bytes, taken)?;
    }
}
