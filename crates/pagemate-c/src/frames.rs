//! Pages by frame number, which need no mapping.

use core::ffi::{c_int, c_uint};

use pagemate::{Error, Frame, FrameRange};

use crate::config::Reserves;
use crate::error::{Code, Result, in_place, number, status};
use crate::foreign::{Growing, deliver, deliver_optional};
use crate::handle::{Allocator, Pagemate};
use crate::request::Request;

/// `count` frames from `first`, unless they are none or run past the last frame number.
pub(crate) fn range(first: usize, count: usize) -> Result<FrameRange> {
    match first.checked_add(count) {
        _ if count == 0 => Err(Error::ZeroSize.into()),
        Some(end) => Ok((first..end).into()),
        None => Err(Code::BAD_ARGUMENT),
    }
}

/// Allocates exactly the frames that `request` counts, on any engine, and stores the number of the
/// first. A frame's number is its physical address divided by the page size.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_frames_alloc(
    pm: *mut Pagemate,
    request: *const Request,
    first: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for every pointer.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        if Request::is_one_frame(request) {
            return deliver(first, || pm.alloc_frame().map(Frame::number));
        }
        alloc(pm, request, first)
    })
}

#[inline(never)]
unsafe fn alloc(pm: &Allocator, request: *const Request, first: *mut usize) -> Result {
    // SAFETY: the caller vouches for both pointers.
    unsafe {
        let request = Request::read(request);
        let request = in_place(&request)?;
        deliver(first, || pm.alloc(request).map(Frame::number))
    }
}

/// Frees the one allocation that starts at `first`. Stores its length in `count`, unless NULL.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_frames_free(
    pm: *mut Pagemate,
    first: usize,
    count: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        deliver_optional(count, || pm.pages.free(Frame::new(first)))
    })
}

/// As pagemate_frames_alloc, for a handler that may have interrupted the allocator, such as that of
/// a non-maskable interrupt. It never waits for a lock, calls no hook and does not shrink the heap.
/// PAGEMATE_E_BUSY means that nothing has changed. Needs PAGEMATE_ENGINE_ZONES.
#[cfg(feature = "zones")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_frames_try_alloc(
    pm: *mut Pagemate,
    request: *const Request,
    first: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for every pointer.
    status(|| unsafe {
        let (pm, request) = (Allocator::of(pm)?, Request::read(request)?);
        let request = request.translate(request.count <= pm.top.frames())?;
        deliver(first, || {
            pm.pages.zoned()?.try_alloc(&request).map(Frame::number)
        })
    })
}

/// As pagemate_frames_free, for the same handlers. After PAGEMATE_E_BUSY the frames are still yours.
#[cfg(feature = "zones")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_frames_try_free(
    pm: *mut Pagemate,
    first: usize,
    count: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let zoned = Allocator::of(pm)?.pages.zoned()?;
        deliver_optional(count, || zoned.try_free(Frame::new(first)))
    })
}

/// Frees `count` frames from `first`, which must be exactly one allocation.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_frames_free_sized(
    pm: *mut Pagemate,
    first: usize,
    count: usize,
) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        pm.pages.free_sized(range(first, count)?.start(), count)
    })
}

/// Frees any run of allocated frames: part of one allocation, or several. What remains before the
/// run, and what remains after it, is each an allocation of its own.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_frames_free_range(
    pm: *mut Pagemate,
    first: usize,
    count: usize,
) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        pm.pages.free_range(range(first, count)?)
    })
}

/// The exact number of free pages, those in the CPUs' caches included. Empty slabs count once
/// pagemate_shrink has returned them.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_free_page_count(pm: *const Pagemate) -> usize {
    // SAFETY: the caller vouches for the handle.
    let pm = unsafe { Allocator::of(pm) };
    let count = pm.and_then(|pm| pm.pages.free_frames());
    count.unwrap_or(0)
}

/// Empties every CPU's cache of frames, for reports that show them free.
#[cfg(feature = "zones")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_drain(pm: *mut Pagemate) {
    // SAFETY: the caller vouches for the handle.
    if let Ok(zoned) = unsafe { Allocator::of(pm) }.and_then(|pm| pm.pages.zoned()) {
        zoned.drain();
    }
}

/// Empties one CPU's caches of objects and frames, as when it goes offline. Returns 0, or
/// PAGEMATE_E_BUSY if the platform's fence_others has failed.
#[cfg(feature = "policies")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_drain_cpu(pm: *mut Pagemate, cpu: usize) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let reached = unsafe { Allocator::of(pm)? }.drain_cpu(pagemate::CpuId::new(cpu));
        Ok(reached.then_some(()).ok_or(pagemate::Error::LockBusy)?)
    })
}

/// Changes the watermarks and reserves; NULL means none. Needs PAGEMATE_ENGINE_ZONES.
#[cfg(feature = "policies")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_set_reserves(
    pm: *mut Pagemate,
    reserves: *const Reserves,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let zoned = Allocator::of(pm)?.pages.zoned()?;
        zoned.set_reserves(Reserves::translate(reserves)?);
        Ok(())
    })
}

/// Does a share of the reclaim and compaction that the wake hook has asked for. Returns 1 if it
/// should be called again, 0 if not, or an error. Needs PAGEMATE_ENGINE_ZONES.
#[cfg(feature = "policies")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_background_step(pm: *mut Pagemate, node: c_uint) -> c_int {
    let step = || {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        Ok(pm.pages.zoned()?.background_step(pm.node(node)?).into())
    };
    number(step)
}
