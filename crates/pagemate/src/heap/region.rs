//! A page allocator and a heap from nothing but regions of memory, which also hold their metadata.

#![allow(unsafe_code)]

use core::mem::MaybeUninit;

use super::region_length::{MetadataBytes, PlannedHeap, as_regions, length_for, overhead};
use super::region_source::{Bytes, RegionSource};
use super::{Heap, HeapSettings};
use crate::error::{Error, Limit};
use crate::map::MemoryMap;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::units::{FrameRange, PageSize};

impl<'a, P: Platform + Clone> Heap<'a, Memory<'a, P>> {
    /// Sets up a zoned page allocator and a heap over `region`, with all metadata at its front.
    /// A frame's number is its address divided by the page size, and [`source`](Self::source)
    /// serves pages too.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if no page would be left, with a length that will do at any
    /// address; or [`Error::Limit`]. Nothing is written then.
    pub fn in_region(
        platform: P,
        region: &'a mut [MaybeUninit<u8>],
        page_size: PageSize,
        settings: HeapSettings<'a>,
    ) -> Result<Self, Error> {
        let planned = PlannedHeap {
            platform,
            page_size: Some(page_size),
            settings,
        };
        Self::start(planned, region)
    }
}

impl<'a, S: RegionSource<'a>> Heap<'a, S> {
    /// Adds `region` to the heap and to its page allocator, with their metadata for it at its
    /// front. Other CPUs may allocate meanwhile.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if no page would be left, with a length that will do at any
    /// address; or what [`Memory::add_range`] or [`add_range`](Self::add_range) refuses. Neither
    /// has the region then, and nothing is written.
    pub fn add_region(&self, region: &'a mut [MaybeUninit<u8>]) -> Result<(), Error> {
        let frames_of = |pages: FrameRange| {
            let address = pages.start().number() << self.page_size().shift();
            FrameRange::new(self.supply.map.frame_at(address), pages.len())
        };
        let needs = |pages| self.needs_to_add(frames_of(pages));
        let ([for_pages, for_heap], pages) = divide(region, self.page_size(), &needs)?
            .ok_or_else(|| too_small(self.length_for(1)))?;
        let frames = frames_of(pages);
        self.check_add_range(frames, for_heap.len())?;
        self.source().extend(frames, for_pages)?;
        self.supply.hints.fresh_room.set(frames);
        // SAFETY: the frames are those whose direct map is the rest of the region, which is lent
        // for `'a` and was exposed.
        unsafe { self.add_range(frames, for_heap) }
    }

    /// Its steps are not inlined, so that they take turns on the stack.
    pub(super) fn start(planned: PlannedHeap<'a, S>, region: Bytes<'a>) -> Result<Self, Error> {
        let (page_size, settings) = planned.choices_for(region.len());
        let needs = |pages| planned.needs(pages, page_size, settings);
        let ([for_pages, for_heap], pages) =
            divide(region, page_size, &needs)?.ok_or_else(|| too_small(planned.length_for(1)))?;
        let regions = as_regions(pages, page_size);
        let map = MemoryMap::new(&regions, page_size)?;
        let source = S::start(planned.platform, map, settings, for_pages)?;
        let builder = Self::builder(map).settings(settings).fresh_room(pages);
        // SAFETY: the map is the rest of the region, which is lent for `'a` and was exposed.
        unsafe { builder.build(source, for_heap) }
    }

    /// The length of a further region that has `wanted` bytes in whole pages, wherever it lies.
    pub(super) fn length_for(&self, wanted: usize) -> Option<usize> {
        let needs = |frames| self.needs_to_add(frames);
        length_for(wanted, &|_| overhead(wanted, self.page_size(), &needs))
    }

    fn needs_to_add(&self, frames: FrameRange) -> MetadataBytes {
        Ok([
            self.source().bytes_to_extend(frames)?,
            self.metadata_bytes_to_add(frames)?,
        ])
    }
}

fn too_small(enough: Option<usize>) -> Error {
    let with_length = |needed| Error::MetadataTooSmall { needed };
    enough.map_or(Error::Limit(Limit::AddressWidth), with_length)
}

/// Cuts the metadata of the page allocator and of the heap from the front of `region`, and returns
/// as many pages as it can behind them, numbered by their addresses. `None` if there would be none.
fn divide<'a>(
    region: Bytes<'a>,
    page_size: PageSize,
    needs: &dyn Fn(FrameRange) -> MetadataBytes,
) -> Result<Option<([Bytes<'a>; 2], FrameRange)>, Error> {
    let (start, len) = (region.as_ptr().addr(), region.len());
    let pages_behind = |metadata: usize| {
        let first = page_size.frames_for(start.saturating_add(metadata));
        // Saturating leaves out the last page of the address space, which a heap cannot use.
        FrameRange::from(first..start.saturating_add(len) >> page_size.shift())
    };
    let all = pages_behind(0);
    // Whatever is wrong with the region as a whole is reported first.
    needs(FrameRange::new(all.start(), all.len().max(1)))?;
    // A search by halves, since a small page can cost more metadata than it would hold.
    let (mut pages, mut bytes, mut most) = (FrameRange::new(all.end(), 0), [0; 2], all.len());
    while pages.len() < most {
        let (count, end) = (most - (most - pages.len()) / 2, all.end().number());
        let tried = FrameRange::from(end - count..end);
        let [for_pages, for_heap] = needs(tried)?;
        if pages_behind(for_pages.saturating_add(for_heap)).len() >= count {
            (pages, bytes) = (tried, [for_pages, for_heap]);
        } else {
            most = count - 1;
        }
    }
    if pages.is_empty() {
        return Ok(None);
    }
    let (metadata, managed) = region.split_at_mut(bytes[0] + bytes[1]);
    managed.as_mut_ptr().expose_provenance();
    Ok(Some((metadata.split_at_mut(bytes[0]).into(), pages)))
}
