//! The way from an address to what the heap keeps about its page.
//!
//! Every page has an [`Entry`] of one word, which each free reads, and room for a [`Record`],
//! which is touched only if a slab ends or a large object starts there. A page is named by its
//! address.

#![allow(unsafe_code)]

use core::cell::UnsafeCell;
use core::mem::MaybeUninit;

use super::shape::Shape;
use crate::atomic::{AtomicUsize, GuardedU16, GuardedUsize, Ordering};
use crate::error::{Error, Limit};
use crate::map::joined;
use crate::raw::{Budget, Carver, NewSpan, Table};
use crate::units::{Frame, FrameRange, PageSize};

/// What a page is used for. For a page of a slab it is the address of the cache, plus the number
/// of pages that follow in the slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Entry(usize);

/// An [`Entry`], spelled out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Use {
    /// Not the heap's.
    Foreign,
    /// Not the heap's any more, and a free there is most likely a second one.
    Released,
    /// The first page of a large object.
    LargeHead,
    /// A further page of a large object.
    LargeTail,
    Slab {
        cache: usize,
        following: usize,
    },
}

impl Entry {
    pub(crate) const FOREIGN: Self = Self(0);
    pub(crate) const RELEASED: Self = Self(1);
    pub(crate) const LARGE_HEAD: Self = Self(2);
    pub(crate) const LARGE_TAIL: Self = Self(3);

    pub(super) fn slab(cache: usize, following: usize) -> Self {
        Self(cache + following)
    }

    /// The number of pages that follow in the slab, if the page belongs to `cache`.
    #[inline(always)]
    pub(super) fn following_in(self, cache: usize) -> Option<usize> {
        Some(self.0 ^ cache).filter(|&following| following < Shape::MOST_PAGES)
    }

    #[inline(always)]
    pub(crate) fn usage(self) -> Use {
        let following = self.0 % Shape::MOST_PAGES;
        match (self.0 - following, self) {
            (0, Self::RELEASED) => Use::Released,
            (0, Self::LARGE_HEAD) => Use::LargeHead,
            (0, Self::LARGE_TAIL) => Use::LargeTail,
            (0, _) => Use::Foreign,
            (cache, _) => Use::Slab { cache, following },
        }
    }
}

/// An address, and the entry of its page.
#[derive(Clone, Copy)]
pub(crate) struct Spot {
    pub(crate) entry: Entry,
    /// From the start of some page.
    offset: usize,
    page_size: PageSize,
}

impl Spot {
    /// The bytes from here to the end of the slab, if that is one of `cache`.
    #[inline(always)]
    pub(super) fn distance_to_end(self, cache: usize) -> Option<usize> {
        let shift = self.page_size.shift();
        let end = (self.offset >> shift) + self.entry.following_in(cache)? + 1;
        Some((end << shift).wrapping_sub(self.offset))
    }
}

/// The state of a slab, guarded by its cache's depot lock; or the length of a large object.
pub(super) struct Record {
    /// The last pages of its neighbours on a list, or 0. A large object keeps its pages in `next`.
    pub(super) previous: GuardedUsize,
    pub(super) next: GuardedUsize,
    /// The number of the first slot on the free chain, or 0.
    pub(super) chain: GuardedU16,
    /// The slots at the end of the slab that are free without being on the chain.
    pub(super) fresh: GuardedU16,
    /// The slots that are out of the slab: live, or cached.
    pub(super) taken: GuardedU16,
    pub(super) slots: GuardedU16,
}

impl Record {
    fn new() -> Self {
        Self {
            previous: GuardedUsize::new(0),
            next: GuardedUsize::new(0),
            chain: GuardedU16::new(0),
            fresh: GuardedU16::new(0),
            taken: GuardedU16::new(0),
            slots: GuardedU16::new(0),
        }
    }
}

/// Left unwritten at set-up, so that memory which the heap never takes costs a word a page.
#[repr(transparent)]
struct RecordCell(MaybeUninit<UnsafeCell<Record>>);

// SAFETY: a record is written only by the one holder of its page, before the page's entry tells
// anyone else of it, and is shared as atomics from then on.
unsafe impl Sync for RecordCell {}

/// The entries and records of one range.
#[derive(Clone, Copy, Default)]
struct Pages<'a> {
    start: usize,
    entries: &'a [AtomicUsize],
    records: &'a [RecordCell],
}

impl Pages<'_> {
    #[inline(always)]
    fn spot(&self, address: usize, page_size: PageSize) -> Option<Spot> {
        let offset = address.wrapping_sub(self.start);
        let entry = self.entries.get(offset >> page_size.shift())?;
        Some(Spot {
            entry: Entry(entry.load(Ordering::Acquire)),
            offset,
            page_size,
        })
    }
}

/// The entries and records of all ranges.
pub(crate) struct PageMap<'a> {
    /// The longest range that was known at set-up, which is found without a search.
    longest: Pages<'a>,
    page_size: PageSize,
    /// The bits of an address that lie within its page.
    within_page: usize,
    /// What is added to a physical address to reach the memory.
    direct_map: usize,
    ranges: Table<'a, Pages<'a>>,
}

impl<'a> PageMap<'a> {
    /// `budget`, with room for a new map of `ranges` ranges that have `pages` pages in all.
    pub(crate) fn budget(budget: Budget, ranges: usize, pages: usize) -> Budget {
        Self::budget_to_add(Table::<Pages>::budget(budget, ranges), ranges, pages)
    }

    /// `budget`, with room to [prepare](Self::prepare) such ranges.
    pub(crate) fn budget_to_add(budget: Budget, ranges: usize, pages: usize) -> Budget {
        Table::<Pages>::budget_for_spans(budget, ranges)
            .slices::<AtomicUsize>(ranges, pages)
            .slices::<RecordCell>(ranges, pages)
    }

    /// A map of the sorted `ranges`. If one of them is refused, nothing is written.
    pub(crate) fn new<I: Iterator<Item = FrameRange>>(
        page_size: PageSize,
        direct_map: usize,
        ranges: impl Fn() -> I,
        carver: &mut Carver<'a>,
    ) -> Result<Self, Error> {
        let within_page = page_size.bytes() - 1;
        if direct_map & within_page != 0 {
            return Err(Error::BadSetting("the direct map must be page-aligned"));
        }
        for frames in ranges() {
            start_of(frames, page_size, direct_map)?;
        }
        let mut map = Self {
            longest: Pages::default(),
            page_size,
            within_page,
            direct_map,
            ranges: Table::new(carver, &ranges)?,
        };
        for frames in ranges() {
            let pages = map.ranges.insert(map.prepare(frames, carver)?.1).value;
            if pages.entries.len() > map.longest.entries.len() {
                map.longest = pages;
            }
        }
        Ok(map)
    }

    /// Makes the entries and records for `frames`, which takes time and needs no lock.
    #[inline(never)]
    pub(crate) fn prepare(
        &self,
        frames: FrameRange,
        carver: &mut Carver<'a>,
    ) -> Result<PreparedRange<'a>, Error> {
        let pages = Pages {
            start: self.vacant(frames)?,
            entries: carver.slice(frames.len(), |_| AtomicUsize::new(Entry::FOREIGN.0))?,
            records: carver.slice(frames.len(), |_| RecordCell(MaybeUninit::uninit()))?,
        };
        Ok(PreparedRange(
            frames,
            NewSpan::carve(carver, frames, pages)?,
        ))
    }

    /// Callers take turns.
    pub(crate) fn insert(
        &self,
        PreparedRange(frames, span): PreparedRange<'a>,
    ) -> Result<(), Error> {
        self.vacant(frames)?;
        self.ranges.insert(span);
        Ok(())
    }

    /// The address of `frames`, if they can be added.
    pub(crate) fn vacant(&self, frames: FrameRange) -> Result<usize, Error> {
        let start = start_of(frames, self.page_size, self.direct_map)?;
        let known = self.ranges.over(frames).next();
        known.map_or(Ok(start), |(_, part)| {
            Err(Error::AlreadyManaged(part.start()))
        })
    }

    /// The frames that have entries, sorted, each run as long as can be.
    pub(crate) fn runs(&self) -> impl Iterator<Item = FrameRange> + use<'a> {
        joined(self.ranges.over(FrameRange::ALL).map(|(_, frames)| frames))
    }

    /// The pages of the longest range that was known at set-up.
    pub(super) fn longest_range(&self) -> usize {
        self.longest.entries.len()
    }

    /// The first run of `frames` that has entries, or no frames.
    #[inline(never)]
    pub(crate) fn first_known(&self, frames: FrameRange) -> FrameRange {
        let mut runs = joined(self.ranges.over(frames).map(|(_, part)| part));
        runs.next().unwrap_or((0..0).into())
    }

    /// The parts of `frames` that have no entries.
    pub(crate) fn gaps(&self, frames: FrameRange) -> impl Iterator<Item = FrameRange> + use<'a> {
        self.ranges.gaps(frames)
    }

    /// Whether all of `frames` have entries.
    pub(super) fn covers(&self, frames: FrameRange) -> bool {
        let first = self.ranges.find(frames.start());
        first.is_some_and(|span| span.frames.covers(frames) || self.gaps(frames).next().is_none())
    }

    #[inline(always)]
    pub(crate) fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// The largest alignment that frames and their addresses have in common.
    pub(crate) fn largest_alignment(&self) -> usize {
        Self::largest_alignment_at(self.direct_map)
    }

    pub(crate) fn largest_alignment_at(direct_map: usize) -> usize {
        1 << direct_map.trailing_zeros().min(usize::BITS - 1)
    }

    pub(crate) fn address_of(&self, frame: Frame) -> Option<usize> {
        let physical = frame.number().checked_mul(self.page_size.bytes())?;
        Some(physical.wrapping_add(self.direct_map))
    }

    pub(crate) fn frame_at(&self, address: usize) -> Frame {
        Frame::new(address.wrapping_sub(self.direct_map) >> self.page_size.shift())
    }

    #[inline]
    pub(crate) fn starts_page(&self, address: usize) -> bool {
        address & self.within_page == 0
    }

    /// The page that lies `count` pages after the one of `address`.
    #[inline]
    pub(crate) fn page_after(&self, address: usize, count: usize) -> usize {
        (address & !self.within_page).wrapping_add(count << self.page_size.shift())
    }

    /// The entry for any address at all.
    pub(crate) fn entry(&self, address: usize) -> Entry {
        self.spot(address).entry
    }

    /// Where `address` lies, if that is in the longest range. It makes no call, so a fast path
    /// that uses it saves no registers.
    #[inline(always)]
    pub(crate) fn spot_nearby(&self, address: usize) -> Option<Spot> {
        self.longest.spot(address, self.page_size)
    }

    /// Where `address` lies, in whichever range.
    #[inline(never)]
    fn spot_afar(&self, address: usize) -> Spot {
        let found = self.pages_afar(address);
        let spot = found.and_then(|pages| pages.spot(address, self.page_size));
        spot.unwrap_or(Spot {
            entry: Entry::FOREIGN,
            offset: 0,
            page_size: self.page_size,
        })
    }

    /// Where any address at all lies.
    #[inline(always)]
    pub(crate) fn spot(&self, address: usize) -> Spot {
        self.spot_nearby(address)
            .unwrap_or_else(|| self.spot_afar(address))
    }

    /// Gives each of `count` pages from `first` the entry that `make` returns for its place.
    ///
    /// # Safety
    ///
    /// The caller holds the pages. A slab entry names a live cache, and like
    /// [`Entry::LARGE_HEAD`] is set only once the record that it leads to has been written.
    pub(crate) unsafe fn mark(&self, first: usize, count: usize, make: impl Fn(usize) -> Entry) {
        for place in 0..count {
            if let Some((entry, _)) = self.find(self.page_after(first, place)) {
                entry.store(make(place).0, Ordering::Release);
            }
        }
    }

    /// Marks the large object at `address` as released. Of two callers only one succeeds.
    pub(crate) fn claim_large(&self, address: usize) -> bool {
        let (held, released) = (Entry::LARGE_HEAD.0, Entry::RELEASED.0);
        self.find(address).is_some_and(|(entry, _)| {
            let swapped =
                entry.compare_exchange(held, released, Ordering::AcqRel, Ordering::Relaxed);
            swapped.is_ok()
        })
    }

    /// Notes that the large object at `first` has `count` pages.
    ///
    /// # Safety
    ///
    /// The caller has the object to itself.
    pub(crate) unsafe fn set_large_pages(&self, first: usize, count: usize) {
        // SAFETY: the object's first page is the caller's.
        if let Some(record) = unsafe { self.new_record(first) } {
            record.next.set(count);
        }
    }

    /// The pages of the large object at `first`.
    ///
    /// # Safety
    ///
    /// The page is marked as [`Entry::LARGE_HEAD`], or the caller has just claimed it.
    pub(crate) unsafe fn large_pages(&self, first: usize) -> usize {
        // SAFETY: the record was written before the mark was set.
        unsafe { self.record(first) }.map_or(0, |record| record.next.get())
    }

    /// Writes a blank record for the page of `address`.
    ///
    /// # Safety
    ///
    /// The caller holds the page, and nobody else uses its record.
    pub(super) unsafe fn new_record(&self, address: usize) -> Option<&'a Record> {
        let record = UnsafeCell::raw_get(self.find(address)?.1.0.as_ptr());
        // SAFETY: the caller has the cell to itself.
        unsafe {
            record.write(Record::new());
            Some(&*record)
        }
    }

    /// The record of the page of `address`.
    ///
    /// # Safety
    ///
    /// [`new_record`](Self::new_record) has been called for it.
    #[inline]
    pub(super) unsafe fn record(&self, address: usize) -> Option<&'a Record> {
        // SAFETY: the cell is initialised.
        Some(unsafe { &*UnsafeCell::raw_get(self.find(address)?.1.0.as_ptr()) })
    }

    fn find(&self, address: usize) -> Option<(&'a AtomicUsize, &'a RecordCell)> {
        let place_in = |pages: &Pages| address.wrapping_sub(pages.start) >> self.page_size.shift();
        let mut pages = &self.longest;
        if place_in(pages) >= pages.entries.len() {
            pages = self.pages_afar(address)?;
        }
        let place = place_in(pages);
        pages.entries.get(place).zip(pages.records.get(place))
    }

    #[inline(never)]
    fn pages_afar(&self, address: usize) -> Option<&'a Pages<'a>> {
        Some(&self.ranges.find(self.frame_at(address))?.value)
    }
}

/// The entries and records of a range, ready to be [inserted](PageMap::insert).
pub(crate) struct PreparedRange<'a>(FrameRange, NewSpan<'a, Pages<'a>>);

/// The address of `frames`, if a heap can use them at `direct_map`.
#[inline(never)]
fn start_of(frames: FrameRange, page_size: PageSize, direct_map: usize) -> Result<usize, Error> {
    let last = frames.len().checked_sub(1).ok_or(Error::ZeroSize)?;
    let address = |place: usize| {
        let physical = (frames.start().number() + place).checked_mul(page_size.bytes())?;
        Some(physical.wrapping_add(direct_map))
    };
    match [0, last].map(address) {
        [Some(0), _] => Err(Error::BadSetting("a heap cannot use the page at address 0")),
        // The address behind an object has to exist, in Rust as in C.
        [_, Some(last)] if last.checked_add(page_size.bytes()).is_none() => Err(Error::BadSetting(
            "a heap cannot use the last page of the address space",
        )),
        [Some(first), Some(last)] if first <= last => Ok(first),
        _ => Err(Error::Limit(Limit::AddressWidth)),
    }
}
