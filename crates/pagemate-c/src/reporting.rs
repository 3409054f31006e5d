//! Telling a hypervisor of free memory.

use core::ffi::{c_int, c_void};

use pagemate::FrameRange;

use crate::error::{Code, status};
use crate::foreign::deliver_optional;
use crate::handle::{Allocator, Pagemate};

/// The most pageblocks, of 512 frames each, that one call of pagemate_report_free shows.
pub const PAGEMATE_REPORT_PAGEBLOCKS: usize = 32;

/// Consecutive frames.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Extent {
    /// The number of the first.
    pub first: usize,
    /// How many there are.
    pub count: usize,
}

/// Shows `tell` a batch of wholly free pageblocks that the host has not been told of. While it runs
/// no lock is held and nobody gets those frames, so it may have their contents discarded. If it
/// returns nonzero they count as reported until they are used, and requests prefer others. Stores
/// the number of frames reported in `reported`, unless NULL: call it until that is 0. Cached frames
/// are not seen, so call pagemate_drain first. It needs PAGEMATE_ENGINE_ZONES.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_report_free(
    pm: *mut Pagemate,
    tell: Option<
        unsafe extern "C" fn(context: *mut c_void, extents: *const Extent, count: usize) -> c_int,
    >,
    context: *mut c_void,
    reported: *mut usize,
) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let zoned = unsafe { Allocator::of(pm)? }.pages.zoned()?;
        let tell = tell.ok_or(Code::BAD_ARGUMENT)?;
        let tell = |ranges: &[FrameRange]| {
            let mut extents = [Extent { first: 0, count: 0 }; PAGEMATE_REPORT_PAGEBLOCKS];
            for (extent, range) in extents.iter_mut().zip(ranges) {
                (extent.first, extent.count) = (range.start().number(), range.len());
            }
            // SAFETY: the callback gets the arguments that its description promises.
            unsafe { tell(context, extents.as_ptr(), ranges.len()) != 0 }
        };
        let mut room = [FrameRange::from(0..0); PAGEMATE_REPORT_PAGEBLOCKS];
        // SAFETY: the caller vouches for the pointer.
        unsafe { deliver_optional(reported, || Ok(zoned.report_free(&mut room, &tell))) }
    })
}
