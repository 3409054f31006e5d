//! Frames as the heap's direct map shows them.

#![allow(unsafe_code)]

use core::ops::{Deref, DerefMut};
use core::ptr::{self, NonNull};
use core::{fmt, slice};

use super::Heap;
use crate::error::Error;
use crate::frames::OwnedFrames;
use crate::request::{Place, Request};
use crate::slab::PageSource;
use crate::units::{Frame, FrameRange};

/// Frames that are freed on drop, and can be used as a slice of bytes meanwhile.
///
/// ```
/// use pagemate::heap::{Heap, HeapSettings};
/// use pagemate::{PageSize, Request, platform::Threads};
///
/// let mut region = Box::new_uninit_slice(1 << 20);
/// let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
///
/// let mut table = heap.zeroed_frames(Request::FRAME)?;
/// assert_eq!(table[..], [0; 4096]);
/// table[8] = 1;
/// let pointer = heap.pointer_to(table.start()).unwrap();
/// assert_eq!(pointer.as_ptr(), table.as_mut_ptr());
/// assert_eq!(heap.frame_of(pointer), table.start());
/// # Ok::<(), pagemate::Error>(())
/// ```
#[must_use = "the frames are freed when this is dropped"]
pub struct MappedFrames<'h, S: PageSource> {
    frames: OwnedFrames<'h, S>,
    address: usize,
    bytes: usize,
}

impl<S: PageSource> Heap<'_, S> {
    /// Where `frame` lies in the direct map, if the heap was told of it. The way back is
    /// [`frame_of`](Self::frame_of).
    pub fn pointer_to(&self, frame: Frame) -> Option<NonNull<u8>> {
        let address = self.address_of(FrameRange::new(frame, 1))?;
        NonNull::new(ptr::with_exposed_provenance_mut(address))
    }

    /// Allocates frames from the heap's source, and fills them with zeros. They are among those
    /// that the heap was told of, and do not count as its pages.
    ///
    /// # Errors
    ///
    /// As [`Memory::alloc`](crate::Memory::alloc), and [`Error::NotManaged`] for a fixed address
    /// that the heap was not told of.
    pub fn zeroed_frames(&self, request: Request) -> Result<MappedFrames<'_, S>, Error> {
        let frames = match self.mapped_frames(request) {
            Err(Error::NotManaged(stranger)) => self.search_own_ranges(request, stranger),
            outcome => outcome,
        }?;
        // SAFETY: the frames are mapped there, and were just taken.
        unsafe { frames.pointer().write_bytes(0, frames.bytes) };
        Ok(frames)
    }

    /// For a source that has more memory than the heap knows, such as `stranger`.
    #[cold]
    fn search_own_ranges(
        &self,
        request: Request,
        stranger: Frame,
    ) -> Result<MappedFrames<'_, S>, Error> {
        let mut outcome = Err(Error::NotManaged(stranger));
        let allowed = match request.place {
            Place::Anywhere => FrameRange::ALL,
            Place::Within(frames) => frames,
            Place::At(_) => return outcome,
        };
        for run in self.supply.map.runs() {
            outcome =
                outcome.or_else(|_| self.mapped_frames(request.within(run.intersection(allowed))));
        }
        outcome
    }

    /// The bytes of the result are not written yet.
    fn mapped_frames(&self, request: Request) -> Result<MappedFrames<'_, S>, Error> {
        let frames = OwnedFrames::new(self.source(), request)?;
        let address = self.address_of(frames.range());
        let bytes = request.count().checked_mul(self.page_size().bytes());
        let bytes = bytes.filter(|&bytes| isize::try_from(bytes).is_ok());
        let (address, bytes) = (address.zip(bytes)).ok_or(Error::NotManaged(frames.start()))?;
        Ok(MappedFrames {
            frames,
            address,
            bytes,
        })
    }

    /// The address of `frames`, if the heap was told of all of them.
    pub(crate) fn address_of(&self, frames: FrameRange) -> Option<usize> {
        let map = &self.supply.map;
        let known = !frames.is_empty() && map.first_known(frames) == frames;
        map.address_of(frames.start()).filter(|_| known)
    }
}

impl<'h, S: PageSource> MappedFrames<'h, S> {
    /// The first frame.
    pub fn start(&self) -> Frame {
        self.frames.start()
    }

    /// All the frames.
    pub fn range(&self) -> FrameRange {
        self.frames.range()
    }

    /// The same frames without their bytes, as when hardware is to write them.
    pub fn into_frames(self) -> OwnedFrames<'h, S> {
        self.frames
    }

    pub(crate) fn pointer(&self) -> NonNull<u8> {
        // SAFETY: no heap knows a page at address 0.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(self.address)) }
    }
}

impl<S: PageSource> Deref for MappedFrames<'_, S> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the bytes are mapped, were zeroed, and are this value's alone.
        unsafe { slice::from_raw_parts(self.pointer().as_ptr(), self.bytes) }
    }
}

impl<S: PageSource> DerefMut for MappedFrames<'_, S> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`.
        unsafe { slice::from_raw_parts_mut(self.pointer().as_ptr(), self.bytes) }
    }
}

impl<S: PageSource> fmt::Debug for MappedFrames<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MappedFrames").field(&self.range()).finish()
    }
}
