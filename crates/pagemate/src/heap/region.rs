//! A page allocator and a heap from nothing but regions of memory, which also hold their metadata.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;

use super::region_source::{Bytes, RegionSource};
use super::{Heap, HeapSettings};
use crate::error::Error;
use crate::map::{MemoryMap, Region};
use crate::memory::Memory;
use crate::platform::Platform;
use crate::units::{Frame, FrameRange, Order, PageSize};

/// The bytes of metadata that the page allocator and the heap need for some pages.
type Needs = Result<[usize; 2], Error>;

impl<'a, P: Platform + Clone> Heap<'a, Memory<'a, P>> {
    /// Sets up a zoned page allocator and a heap over `region`, with all metadata at its front.
    /// A frame's number is its address divided by the page size, and [`source`](Self::source)
    /// serves pages too.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if no page would be left, and then nothing is written; or
    /// [`Error::Limit`].
    pub fn in_region(
        platform: P,
        region: &'a mut [MaybeUninit<u8>],
        page_size: PageSize,
        settings: HeapSettings<'a>,
    ) -> Result<Self, Error> {
        Self::start(platform, region, page_size, settings)
    }
}

impl<'a, S: RegionSource<'a>> Heap<'a, S> {
    /// Adds `region` to the heap and to its page allocator, with their metadata for it at its
    /// front. Other CPUs may allocate meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if no page would be left, and then nothing is written; or what
    /// [`Memory::add_range`] refuses.
    pub fn add_region(&self, region: &'a mut [MaybeUninit<u8>]) -> Result<(), Error> {
        let needs = |pages| self.needs_to_add(pages);
        let ([for_pages, for_heap], pages) = divide(region, self.page_size(), needs)?;
        let address = pages.start().number() << self.page_size().shift();
        let frames = FrameRange::new(self.supply.map.frame_at(address), pages.len());
        // SAFETY: the frames are those whose direct map is the rest of the region, which is lent
        // for `'a` and was exposed.
        unsafe { self.add_range(frames, for_heap)? };
        self.source().extend(frames, for_pages)
    }

    pub(super) fn start(
        platform: S::Platform,
        region: Bytes<'a>,
        page_size: PageSize,
        settings: HeapSettings<'a>,
    ) -> Result<Self, Error> {
        let settings = settings.expect_bytes(region.len().max(settings.expected_bytes));
        let needs = |pages| Self::needs_to_start(&platform, pages, page_size, settings);
        let ([for_pages, for_heap], pages) = divide(region, page_size, needs)?;
        let regions = as_regions(pages, page_size);
        let map = MemoryMap::new(&regions, page_size)?;
        let source = S::start(platform, map, settings.cpus_for(0)?, for_pages)?;
        // SAFETY: the map is the rest of the region, which is lent for `'a` and was exposed.
        unsafe {
            Self::builder(map)
                .settings(settings)
                .build(source, for_heap)
        }
    }

    pub(super) fn needs_to_start(
        platform: &S::Platform,
        pages: FrameRange,
        page_size: PageSize,
        settings: HeapSettings<'a>,
    ) -> Needs {
        let regions = as_regions(pages, page_size);
        let map = MemoryMap::new(&regions, page_size)?;
        let for_pages = S::bytes_to_start(platform, map, settings.cpus_for(0)?)?;
        let heap = Self::builder(map).settings(settings);
        Ok([for_pages, heap.metadata_bytes()?])
    }

    pub(super) fn needs_to_add(&self, pages: FrameRange) -> Needs {
        Ok([
            self.source().bytes_to_extend(pages)?,
            self.metadata_bytes_to_add(pages)?,
        ])
    }
}

/// The length of a region that has `wanted` bytes in whole pages beside its metadata, wherever it
/// lies. `page_size` and `needs` are told the length under consideration.
pub(super) fn length_for(
    wanted: usize,
    page_size: impl Fn(usize) -> PageSize,
    needs: impl Fn(usize, FrameRange) -> Needs,
) -> Option<usize> {
    let mut length = wanted;
    loop {
        let page_size = page_size(length);
        // Metadata is largest for pages that only just reach into one more pageblock.
        let first = Frame::new(Order::PAGEBLOCK.frames() - 1);
        let pages = FrameRange::new(first, page_size.frames_for(length).checked_add(1)?);
        let [for_pages, for_heap] = needs(length, pages).ok()?;
        let parts = [for_pages, for_heap, page_size.bytes().checked_mul(3)?];
        let enough = parts.into_iter().try_fold(wanted, usize::checked_add)?;
        if enough <= length {
            return Some(length);
        }
        length = enough.checked_add(enough / 32)?;
    }
}

/// Cuts the metadata of the page allocator and of the heap from the front of `region`, and returns
/// the pages behind them.
fn divide(
    region: Bytes<'_>,
    page_size: PageSize,
    needs: impl Fn(FrameRange) -> Needs,
) -> Result<([Bytes<'_>; 2], FrameRange), Error> {
    let (start, len) = (region.as_ptr().addr(), region.len());
    let pages_behind = |metadata: usize| {
        let first = page_size.frames_for(start.saturating_add(metadata));
        // Saturating leaves out the last page of the address space, which a heap cannot use.
        FrameRange::from(first..start.saturating_add(len) >> page_size.shift())
    };
    let all = pages_behind(0);
    let (mut pages, mut guesses) = (FrameRange::new(all.start(), all.len().max(1)), 0);
    // The first guess pays for the metadata's own pages too, so the second leaves more. From then
    // on pages are given up until the rest is paid for.
    loop {
        let [for_pages, for_heap] = needs(pages)?;
        let metadata = for_pages.saturating_add(for_heap);
        let rest = pages_behind(metadata);
        if rest.is_empty() {
            let needed = metadata.saturating_add(2 * page_size.bytes());
            return Err(Error::MetadataTooSmall { needed });
        }
        if guesses >= 2 && rest.len() >= pages.len() {
            let (metadata, managed) = region.split_at_mut(metadata);
            managed.as_mut_ptr().expose_provenance();
            return Ok((metadata.split_at_mut(for_pages).into(), pages));
        }
        (pages, guesses) = (rest, guesses + 1);
    }
}

fn as_regions(pages: FrameRange, page_size: PageSize) -> [Region; 1] {
    [Region::usable(
        page_size.address_of(pages.start())..page_size.address_of(pages.end()),
    )]
}
