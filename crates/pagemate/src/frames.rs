//! Frames that have an owner, and are freed when it drops them.

#![allow(unsafe_code)]

use core::fmt;
use core::mem::ManuallyDrop;

use crate::error::Error;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::Request;
use crate::slab::PageSource;
use crate::units::{Frame, FrameRange};

/// One allocation of frames, which is freed on drop and in no other way: [`Memory::free`] answers
/// [`Error::HeldByHeap`], and compaction never moves it.
///
/// ```
/// use pagemate::{Memory, MemoryMap, PageSize, Region, Request, platform::Threads};
///
/// let regions = [Region::usable(0..16 * 4096)];
/// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
/// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
/// let memory = builder.build(metadata.spare_capacity_mut())?;
///
/// let stack = memory.alloc_owned(Request::frames(5))?;
/// assert_eq!((stack.range().len(), memory.free_frames()), (5, 11));
/// drop(stack);
/// assert_eq!(memory.free_frames(), 16);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[must_use = "the frames are freed when this is dropped"]
pub struct OwnedFrames<'s, S: PageSource> {
    source: &'s S,
    range: FrameRange,
}

impl<P: Platform> Memory<'_, P> {
    /// As [`alloc`](Self::alloc), with a handle that frees the frames.
    ///
    /// # Errors
    ///
    /// As [`alloc`](Self::alloc).
    #[inline]
    pub fn alloc_owned(&self, request: Request) -> Result<OwnedFrames<'_, Self>, Error> {
        OwnedFrames::new(self, request)
    }
}

impl<'s, S: PageSource> OwnedFrames<'s, S> {
    #[inline]
    pub(crate) fn new(source: &'s S, request: Request) -> Result<Self, Error> {
        let range = FrameRange::new(source.take_pages(request)?, request.count());
        Ok(Self { source, range })
    }

    /// The first frame.
    pub fn start(&self) -> Frame {
        self.range.start()
    }

    /// All the frames.
    pub fn range(&self) -> FrameRange {
        self.range
    }

    /// Gives up the handle and keeps the frames allocated, as for a page table's entry.
    #[must_use = "only `from_raw` can free the frames"]
    pub fn into_raw(self) -> FrameRange {
        ManuallyDrop::new(self).range
    }

    /// Takes back what [`into_raw`](Self::into_raw) gave up.
    ///
    /// # Safety
    ///
    /// `range` is what that call returned for frames of `source`, and is taken back only once.
    pub unsafe fn from_raw(source: &'s S, range: FrameRange) -> Self {
        Self { source, range }
    }
}

impl<S: PageSource> Drop for OwnedFrames<'_, S> {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the range is one whole allocation from this source, which only this value has.
        unsafe { self.source.return_pages(self.range) }
    }
}

impl<S: PageSource> fmt::Debug for OwnedFrames<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("OwnedFrames").field(&self.range).finish()
    }
}
