//! The allocator traits of `ArceOS`.
//!
//! Their safe methods take bare addresses, so the promises are made to the constructors.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};
use core::slice;

use ax_allocator::{AllocError, AllocResult, BaseAllocator, ByteAllocator, PageAllocator};

use crate::error::Error;
use crate::heap::Arena;
use crate::map::{MemoryMap, Region};
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::Request;
use crate::units::{Frame, FrameRange, NodeId, PageSize};

const PAGE: PageSize = PageSize::SIZE_4K;

/// A `PageAllocator` of 4 KiB pages: a [`Memory`] that keeps its metadata in the regions that it is
/// given. An `init` that fails leaves it with no pages; `add_memory` does the same and says why.
#[derive(Debug)]
pub struct AxPageAllocator<P: Platform + 'static> {
    platform: P,
    memory: Option<Memory<'static, P>>,
}

impl<P: Platform + Clone> AxPageAllocator<P> {
    /// An allocator with no memory yet.
    ///
    /// # Safety
    ///
    /// Every region that it is given can be written for the rest of the program, and is its alone.
    pub const unsafe fn new(platform: P) -> Self {
        let memory = None;
        Self { platform, memory }
    }

    /// The page allocator, for its reports. A frame's number is its address divided by 4 KiB.
    pub fn memory(&self) -> Option<&Memory<'static, P>> {
        self.memory.as_ref()
    }

    fn add(&mut self, frames: FrameRange) -> Result<(), Error> {
        // SAFETY: `new` was promised the region, and these frames of it are never handed out.
        let lend = |frames: FrameRange| unsafe {
            bytes_at(
                frames.start().number() * PAGE.bytes(),
                frames.len() * PAGE.bytes(),
            )
        };
        let Some(memory) = &self.memory else {
            let regions = [Region::usable(
                PAGE.address_of(frames.start())..PAGE.address_of(frames.end()),
            )];
            let builder = Memory::builder(MemoryMap::new(&regions, PAGE)?, self.platform.clone());
            self.memory = Some(builder.build_in_place(lend)?);
            return Ok(());
        };
        memory.check_add_range(NodeId::ZERO, frames, usize::MAX)?;
        let needed = memory.metadata_bytes_to_add(frames)?;
        let metadata = FrameRange::new(frames.start(), PAGE.frames_for(needed));
        if metadata.len() >= frames.len() {
            return Err(Error::MetadataTooSmall { needed });
        }
        let rest = FrameRange::from(metadata.end().number()..frames.end().number());
        memory.add_range(rest, lend(metadata))
    }

    fn take(&self, count: usize, align: usize, at: Option<Frame>) -> AllocResult<usize> {
        let size = count
            .checked_mul(PAGE.bytes())
            .filter(|_| align >= PAGE.bytes());
        let layout = size.and_then(|size| Layout::from_size_align(size, align).ok());
        let request = Request::for_layout(layout.ok_or(AllocError::InvalidParam)?, PAGE);
        let memory = self.memory().ok_or(AllocError::NoMemory)?;
        let first = memory.alloc(at.map_or(request, |first| request.at(first)));
        Ok(first.map_err(refusal)?.number() * PAGE.bytes())
    }
}

impl<P: Platform + Clone> BaseAllocator for AxPageAllocator<P> {
    fn init(&mut self, start: usize, size: usize) {
        let _ = self.add_memory(start, size);
    }

    fn add_memory(&mut self, start: usize, size: usize) -> AllocResult {
        let end = start.checked_add(size).ok_or(AllocError::InvalidParam)?;
        let frames = FrameRange::from(PAGE.frames_for(start).max(1)..end / PAGE.bytes());
        self.add(frames).map_err(refusal)
    }
}

impl<P: Platform + Clone> PageAllocator for AxPageAllocator<P> {
    const PAGE_SIZE: usize = PAGE.bytes();

    fn alloc_pages(&mut self, count: usize, align: usize) -> AllocResult<usize> {
        self.take(count, align, None)
    }

    fn alloc_pages_at(&mut self, base: usize, count: usize, align: usize) -> AllocResult<usize> {
        if !base.is_multiple_of(PAGE.bytes()) {
            return Err(AllocError::InvalidParam);
        }
        self.take(count, align, Some(Frame::new(base / PAGE.bytes())))
    }

    /// As with a bitmap, any allocated pages can be freed, a part of an allocation too.
    fn dealloc_pages(&mut self, address: usize, count: usize) {
        if let Some(memory) = self.memory() {
            let frames = FrameRange::new(Frame::new(address / PAGE.bytes()), count);
            let _ = (memory.free_sized(frames)).or_else(|_| memory.free_range(frames));
        }
    }

    fn total_pages(&self) -> usize {
        self.memory().map_or(0, Memory::managed_frames)
    }

    fn used_pages(&self) -> usize {
        self.total_pages() - self.available_pages()
    }

    fn available_pages(&self) -> usize {
        self.memory().map_or(0, Memory::free_frames)
    }
}

/// A `ByteAllocator`: an [`Arena`], which suits the small regions that `ArceOS` feeds it.
#[derive(Debug)]
pub struct AxByteAllocator<P: Platform>(Arena<P>);

impl<P: Platform> AxByteAllocator<P> {
    /// An allocator with no memory yet.
    ///
    /// # Safety
    ///
    /// Every region that it is given can be written for the rest of the program, and is its alone.
    /// `dealloc` is given only its live objects, which are not used again.
    pub const unsafe fn new(platform: P) -> Self {
        Self(Arena::new(platform))
    }
}

impl<P: Platform> BaseAllocator for AxByteAllocator<P> {
    fn init(&mut self, start: usize, size: usize) {
        let _ = self.add_memory(start, size);
    }

    fn add_memory(&mut self, start: usize, size: usize) -> AllocResult {
        if start == 0 || isize::try_from(size).is_err() || start.checked_add(size).is_none() {
            return Err(AllocError::InvalidParam);
        }
        // SAFETY: `new` was promised the region.
        match self.0.add_region(unsafe { bytes_at(start, size) }) {
            Err(Error::BadSetting(_)) => Err(AllocError::MemoryOverlap),
            outcome => outcome.map_err(refusal),
        }
    }
}

impl<P: Platform> ByteAllocator for AxByteAllocator<P> {
    fn alloc(&mut self, layout: Layout) -> AllocResult<NonNull<u8>> {
        let layout = Layout::from_size_align(layout.size().max(1), layout.align());
        let layout = layout.map_err(|_| AllocError::InvalidParam)?;
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { self.0.alloc(layout) }).ok_or(AllocError::NoMemory)
    }

    fn dealloc(&mut self, object: NonNull<u8>, _: Layout) {
        // SAFETY: `new` was promised a live object.
        let _ = unsafe { self.0.free(object) };
    }

    fn total_bytes(&self) -> usize {
        self.0.total_bytes()
    }

    fn used_bytes(&self) -> usize {
        self.total_bytes() - self.available_bytes()
    }

    fn available_bytes(&self) -> usize {
        self.0.free_bytes()
    }
}

fn refusal(error: Error) -> AllocError {
    match error {
        Error::OutOfMemory(_) | Error::Occupied(_) => AllocError::NoMemory,
        Error::AlreadyManaged(_) => AllocError::MemoryOverlap,
        _ => AllocError::InvalidParam,
    }
}

/// # Safety
///
/// These bytes can be written, and are the caller's alone for the rest of the program.
unsafe fn bytes_at(start: usize, size: usize) -> &'static mut [MaybeUninit<u8>] {
    // SAFETY: the caller's promise is passed on.
    unsafe { slice::from_raw_parts_mut(ptr::with_exposed_provenance_mut(start), size) }
}
