//! The zoned allocator as a page source.

#![allow(unsafe_code)]

use super::source::PageSource;
use crate::error::Error;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::Request;
use crate::units::{Frame, FrameRange};

// SAFETY: held frames are marked as such, and no public call frees or moves a marked frame.
unsafe impl<P: Platform> PageSource for Memory<'_, P> {
    type Platform = P;

    #[inline(always)]
    fn platform(&self) -> &P {
        Memory::platform(self)
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Error> {
        self.alloc_held(request)
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        // It refuses only what the caller has promised not to pass.
        let _ = self.free_held(pages);
    }

    unsafe fn resize_pages(&self, pages: FrameRange, count: usize) -> bool {
        self.resize_held(pages, count).is_ok()
    }
}
