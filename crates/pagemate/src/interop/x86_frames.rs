//! Frames of all three sizes for the `x86_64` crate.

#![allow(unsafe_code)]

use core::alloc::Layout;

use x86_64::PhysAddr;
use x86_64::structures::paging::{FrameAllocator, FrameDeallocator, PageSize, PhysFrame};

use crate::heap::GlobalHeap;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::Request;
use crate::units::FrameRange;

/// Pass `&mut &memory`. The frames are held as [`OwnedFrames`](crate::OwnedFrames) are, so only
/// `deallocate_frame` frees them.
// SAFETY: no safe call frees or moves a held frame, so none is handed out twice.
unsafe impl<P: Platform, S: PageSize> FrameAllocator<S> for &Memory<'_, P> {
    #[inline]
    fn allocate_frame(&mut self) -> Option<PhysFrame<S>> {
        let (bytes, page_size) = (S::SIZE as usize, self.page_size());
        let request = Request::for_layout(Layout::from_size_align(bytes, bytes).ok()?, page_size);
        let frames = self.alloc_owned(request).ok()?;
        let address = PhysAddr::try_new(page_size.address_of(frames.start())).ok()?;
        let _ = frames.into_raw();
        Some(PhysFrame::containing_address(address))
    }
}

/// It also takes a frame from [`Memory::alloc`]. One that is not exactly an allocation, such as a
/// page table of the boot loader's, is ignored.
impl<P: Platform, S: PageSize> FrameDeallocator<S> for &Memory<'_, P> {
    #[inline]
    unsafe fn deallocate_frame(&mut self, frame: PhysFrame<S>) {
        let page_size = self.page_size();
        if let Some(first) = page_size.frame_at(frame.start_address().as_u64()) {
            let frames = FrameRange::new(first, page_size.frames_for(S::SIZE as usize));
            let _ = self.free_held(frames).or_else(|_| self.free_sized(frames));
        }
    }
}

/// Pass `&mut &HEAP`, which gives the frames of its page allocator.
// SAFETY: the page allocator keeps the promise.
unsafe impl<P: Platform + Clone, S: PageSize> FrameAllocator<S> for &GlobalHeap<P> {
    #[inline]
    fn allocate_frame(&mut self) -> Option<PhysFrame<S>> {
        self.get()?.source().allocate_frame()
    }
}

impl<P: Platform + Clone, S: PageSize> FrameDeallocator<S> for &GlobalHeap<P> {
    #[inline]
    unsafe fn deallocate_frame(&mut self, frame: PhysFrame<S>) {
        if let Some(heap) = self.get() {
            // SAFETY: the caller's promise is passed on.
            unsafe { heap.source().deallocate_frame(frame) }
        }
    }
}
