//! How long a region must be to hold its own metadata, and what a first region can afford.

use super::region_source::RegionSource;
use super::{Heap, HeapSettings};
use crate::error::Error;
use crate::map::{MemoryMap, Region};
use crate::units::{Frame, FrameRange, PageSize};

/// Metadata for memory that is only expected may take up to this share of the first region.
const SHARE_FOR_METADATA: usize = 4;
/// If it would take more, plans are tried for this many times the region, and then ever less.
const MOST_HOPE: usize = 64;
/// Pages are made smaller until memory has this many, and the first region half as many.
const FEWEST_PAGES: usize = 128;

/// The bytes of metadata that the page allocator and the heap need for some pages.
pub(super) type MetadataBytes = Result<[usize; 2], Error>;

/// What is known of a heap before its first region is.
pub(super) struct PlannedHeap<'a, S: RegionSource<'a>> {
    pub(super) platform: S::Platform,
    pub(super) page_size: Option<PageSize>,
    pub(super) settings: HeapSettings<'a>,
}

impl<'a, S: RegionSource<'a>> PlannedHeap<'a, S> {
    /// The page size and the settings of a heap that starts in `length` bytes. They suit the
    /// memory that is expected, as far as the region can afford that.
    #[inline(never)]
    pub(super) fn choices_for(&self, length: usize) -> (PageSize, HeapSettings<'a>) {
        let mut memory = self.settings.expected_bytes.max(length);
        let page_size = self.page_size_for(memory.min(length.saturating_mul(2)));
        loop {
            let settings = self.settings.expect_bytes(memory);
            let needs = |pages| self.needs(pages, page_size, settings);
            let is_affordable = |bytes| bytes <= length / SHARE_FOR_METADATA;
            if memory == length || overhead(length, page_size, &needs).is_some_and(is_affordable) {
                return (page_size, settings);
            }
            memory = (memory / 2).clamp(length, length.saturating_mul(MOST_HOPE));
        }
    }

    #[inline(never)]
    pub(super) fn needs(
        &self,
        pages: FrameRange,
        page_size: PageSize,
        settings: HeapSettings<'a>,
    ) -> MetadataBytes {
        let regions = as_regions(pages, page_size);
        let map = MemoryMap::new(&regions, page_size)?;
        let for_pages = S::bytes_to_start(&self.platform, map, settings)?;
        let heap = Heap::<S>::builder(map).settings(settings);
        Ok([for_pages, heap.metadata_bytes()?])
    }

    /// The length of a first region that has `wanted` bytes in whole pages, wherever it lies.
    #[inline(never)]
    pub(super) fn length_for(&self, wanted: usize) -> Option<usize> {
        length_for(wanted, &|length| {
            let (page_size, settings) = self.choices_for(length);
            overhead(wanted, page_size, &|pages| {
                self.needs(pages, page_size, settings)
            })
        })
    }

    /// As [`length_for`](Self::length_for), and long enough to afford all that is expected.
    pub(super) fn ample_length_for(&self, wanted: usize) -> Option<usize> {
        let (mut length, expected) = (self.length_for(wanted)?, self.settings.expected_bytes);
        loop {
            let (page_size, settings) = self.choices_for(length);
            let is_as_hoped = page_size.bytes() >= self.page_size_for(expected).bytes();
            if is_as_hoped && settings.expected_bytes >= expected {
                return Some(length);
            }
            length = length.checked_mul(2)?;
        }
    }

    fn page_size_for(&self, memory: usize) -> PageSize {
        let fitting = PageSize::new(1 << (memory / FEWEST_PAGES).clamp(256, 4096).ilog2());
        self.page_size.or(fitting).unwrap_or(PageSize::SIZE_4K)
    }
}

/// The length of a region that has `wanted` bytes beside their [`overhead`], which may depend on
/// that length.
pub(super) fn length_for(
    wanted: usize,
    overhead: &dyn Fn(usize) -> Option<usize>,
) -> Option<usize> {
    let mut length = wanted;
    loop {
        let enough = wanted.checked_add(overhead(length)?)?;
        if enough <= length {
            return Some(length);
        }
        length = enough.checked_add(enough / 32)?;
    }
}

/// The most that `length` bytes of pages cost beside themselves, in metadata and in parts of pages.
///
/// The zones need most for pages that only just reach across a great boundary, and the tree for
/// those in the middle of a far larger block. Both are tried high up, where no frame is likely to
/// have metadata already.
pub(super) fn overhead(
    length: usize,
    page_size: PageSize,
    needs: &dyn Fn(FrameRange) -> MetadataBytes,
) -> Option<usize> {
    let pages = page_size.frames_for(length).checked_add(1)?;
    let high = (1_usize << (usize::BITS - 3) >> page_size.shift()).max(1);
    let middle = (2 * high).checked_add((pages + 1).checked_next_power_of_two()?)?;
    let [one, other] = [high, middle].map(|edge| {
        let [for_pages, for_heap] = needs(FrameRange::new(Frame::new(edge - 1), pages)).ok()?;
        for_pages.checked_add(for_heap)
    });
    // A page is lost at each end, and one to rounding.
    (one?.max(other?)).checked_add(page_size.bytes().checked_mul(3)?)
}

pub(super) fn as_regions(pages: FrameRange, page_size: PageSize) -> [Region; 1] {
    [Region::usable(
        page_size.address_of(pages.start())..page_size.address_of(pages.end()),
    )]
}
