//! Page descriptors: flags, a reference count and a lock for each allocation that wants them.
//!
//! A *page* here is one allocation of any size that was made through [`Pages`].

mod word;

mod descriptor;
mod handle;

pub use descriptor::{Descriptor, Flags};
pub(crate) use handle::Seized;
pub use handle::{Page, PageLock};

use core::fmt;
use core::mem::MaybeUninit;

use crate::error::Error;
use crate::memory::Memory;
use crate::platform::Sleep;
use crate::raw::{Budget, Carver, Locked, NewSpan, Table};
use crate::request::Request;
use crate::units::{Frame, FrameRange};
use descriptor::Record;
use word::Wake;

/// The table of descriptors for a [`Memory`]. It lives in the bytes that are lent for it: 40 a
/// frame on 64-bit targets, and none for holes.
///
/// ```
/// use pagemate::page::{Flags, Pages};
/// use pagemate::{Memory, MemoryMap, PageSize, Region, Request, platform::Threads};
///
/// let regions = [Region::usable(0..64 * 4096)];
/// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
/// let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
/// let memory = builder.build(&mut metadata)?;
/// let mut table = Box::new_uninit_slice(Pages::metadata_bytes(&memory)?);
/// let pages = Pages::new(&memory, &mut table)?;
///
/// let page = pages.alloc(Request::frames(4))?;
/// let shared = pages.get(page.frame())?;
/// page.set_flags(Flags::DIRTY);
/// drop(page);
/// assert_eq!((shared.flags(), memory.free_frames()), (Flags::DIRTY, 60));
/// drop(shared);
/// assert_eq!(memory.free_frames(), 64);
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Pages<'a, P: Sleep> {
    memory: &'a Memory<'a, P>,
    table: Table<'a, &'a [Record]>,
    /// A power of two of them. Each page hashes to one.
    queues: &'a [P::Queue],
    /// Admits one caller at a time to add to the table.
    adding: Locked<P, ()>,
}

/// The number of wait queues for this many frames, by Linux's rule.
fn queues_for(frames: usize) -> usize {
    (frames / 256).clamp(4, 4096).next_power_of_two()
}

/// `budget`, with room for the records of `frames`.
fn with_section(budget: Budget, frames: FrameRange) -> Budget {
    Table::<&[Record]>::budget_for_spans(budget, 1).slice::<Record>(frames.len())
}

impl<'a, P: Sleep> Pages<'a, P> {
    /// The bytes that [`new`](Self::new) needs for `memory` as it is now.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if they are more than the address space holds.
    pub fn metadata_bytes(memory: &Memory<'a, P>) -> Result<usize, Error> {
        Self::budget(memory).bytes()
    }

    pub(crate) fn budget(memory: &Memory<'a, P>) -> Budget {
        let records = memory.extents().fold(Budget::default(), with_section);
        let records = Table::<&[Record]>::budget(records, memory.extents().count());
        let queues = queues_for(memory.managed_frames());
        records.slice::<P::Queue>(queues).slice::<Self>(1)
    }

    /// Sets the table up in `metadata`.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or as [`metadata_bytes`](Self::metadata_bytes).
    pub fn new(
        memory: &'a Memory<'a, P>,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<&'a Self, Error> {
        let carver = &mut Carver::new(metadata, Self::metadata_bytes(memory)?)?;
        Self::carve(memory, carver)
    }

    pub(crate) fn carve(
        memory: &'a Memory<'a, P>,
        carver: &mut Carver<'a>,
    ) -> Result<&'a Self, Error> {
        let queues = queues_for(memory.managed_frames());
        let queues = carver.slice(queues, |_| P::Queue::default())?;
        let table = Table::new(carver, || memory.extents())?;
        let pages = &*carver.one(Self {
            memory,
            table,
            queues,
            adding: Locked::new(memory.platform(), ()),
        })?;
        for frames in memory.extents() {
            pages.cover(frames, carver)?;
        }
        Ok(pages)
    }

    /// The bytes that [`add_range`](Self::add_range) needs for `range`.
    ///
    /// # Errors
    ///
    /// As [`metadata_bytes`](Self::metadata_bytes).
    pub fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        let gaps = self.table.gaps(range);
        gaps.fold(Budget::default(), with_section).bytes()
    }

    /// Makes descriptors for the frames of `range` that have none, while other CPUs use the table.
    /// Call it before the range is added to the [`Memory`].
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`], or as [`metadata_bytes`](Self::metadata_bytes);
    /// [`Error::AlreadyManaged`] if another call is adding the same frames.
    pub fn add_range(
        &self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        let carver = &mut Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        self.cover(range, carver)
    }

    /// Writes the descriptors that `range` lacks. Only linking them in takes the lock.
    fn cover(&self, range: FrameRange, carver: &mut Carver<'a>) -> Result<(), Error> {
        for gap in self.table.gaps(range) {
            let records = &*carver.slice(gap.len(), |_| Record::new())?;
            let span = NewSpan::carve(carver, gap, records)?;
            let _turn = self.adding.lock(self.memory.platform());
            if let Some((_, taken)) = self.table.over(gap).next() {
                return Err(Error::AlreadyManaged(taken.start()));
            }
            self.table.insert(span);
        }
        Ok(())
    }

    /// The allocator that the pages come from.
    pub fn memory(&self) -> &'a Memory<'a, P> {
        self.memory
    }

    /// Allocates a page with one reference and no flag.
    ///
    /// # Errors
    ///
    /// As [`Memory::alloc`]; [`Error::NotManaged`] if it gave a frame that has no descriptor; or
    /// [`Error::Occupied`] if it gave the frames of a page that was freed with references left,
    /// which then has them back.
    pub fn alloc(&'a self, request: Request) -> Result<Page<'a, P>, Error> {
        let first = self.memory.alloc(request)?;
        let descriptor = self.vacant(first);
        if descriptor.as_ref().err() == Some(&Error::NotManaged(first)) {
            self.memory.free(first)?;
        }
        let descriptor = descriptor?;
        descriptor.record.prepare(request.count(), Flags::NONE, 0);
        descriptor.record.word.publish();
        Ok(Page {
            pages: self,
            descriptor,
        })
    }

    /// A further reference to the page that starts at `frame`.
    ///
    /// # Errors
    ///
    /// [`Error::NoPage`]; [`Error::InTransit`], after which the caller releases its own locks,
    /// [waits](Self::wait), and looks the page up again; or [`Error::Limit`].
    pub fn get(&'a self, frame: Frame) -> Result<Page<'a, P>, Error> {
        let descriptor = self.descriptor(frame).ok_or(Error::NoPage(frame))?;
        descriptor.record.word.get(frame)?;
        Ok(Page {
            pages: self,
            descriptor,
        })
    }

    /// Drops a reference that [`Page::into_frame`] kept, and returns whether the page was freed.
    ///
    /// # Errors
    ///
    /// [`Error::DoubleFree`] if it has no reference; [`Error::NoPage`] if it has no descriptor.
    pub fn put(&self, frame: Frame) -> Result<bool, Error> {
        self.release(&self.descriptor(frame).ok_or(Error::NoPage(frame))?)
    }

    /// Sleeps while the page at `frame` is locked or in transit. It needs no reference.
    pub fn wait(&self, frame: Frame) {
        if let Some(page) = self.descriptor(frame) {
            while page.record.word.is_locked() {
                self.sleep(&page);
            }
        }
    }

    /// Whether a page starts at `frame`.
    pub(crate) fn has_page(&self, frame: Frame) -> bool {
        let page = self.descriptor(frame);
        page.is_some_and(|page| !page.record.word.is_vacant())
    }

    pub(crate) fn descriptor(&self, first: Frame) -> Option<Descriptor<'a>> {
        let section = self.table.find(first)?;
        let index = first.number() - section.frames.start().number();
        let record = section.value.get(index)?;
        Some(Descriptor { first, record })
    }

    /// The descriptor for a page that is about to start at `first`.
    fn vacant(&self, first: Frame) -> Result<Descriptor<'a>, Error> {
        let descriptor = self.descriptor(first).ok_or(Error::NotManaged(first))?;
        let vacant = descriptor.record.word.is_vacant();
        vacant.then_some(descriptor).ok_or(Error::Occupied(first))
    }

    fn release(&self, page: &Descriptor) -> Result<bool, Error> {
        let Some(wake) = page.record.word.put(page.first)? else {
            return Ok(false);
        };
        self.wake(page, wake);
        self.memory.free_sized(page.frames())?;
        Ok(true)
    }

    fn queue(&self, page: &Descriptor) -> &P::Queue {
        let hash = (page.first.number() as u32).wrapping_mul(0x9e37_79b9) >> 20;
        &self.queues[hash as usize & (self.queues.len() - 1)]
    }

    /// Sleeps once, unless the page is unlocked. Pages share queues, so the caller looks again.
    fn sleep(&self, page: &Descriptor) {
        let unlocked = || !page.record.word.enlist();
        self.memory.platform().sleep(self.queue(page), &unlocked);
    }

    fn wake(&self, page: &Descriptor, Wake(due): Wake) {
        if due {
            self.memory.platform().wake_all(self.queue(page));
        }
    }
}

impl<P: Sleep> fmt::Debug for Pages<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pages")
            .field("queues", &self.queues.len())
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_table_is_sized_as_linuxs() {
        let frames = [0, 1024, 1280, 262_144, 1 << 30];
        assert_eq!(frames.map(queues_for), [4, 4, 8, 1024, 4096]);
    }

    #[test]
    fn a_record_has_the_documented_size() {
        assert_eq!(size_of::<Record>(), 16 + 3 * size_of::<usize>());
    }
}
