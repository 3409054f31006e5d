//! Adding memory, taking it away, and moving what lies in it.

use core::ffi::{c_int, c_uint, c_void};

use pagemate::{Frame, FrameRange, NodeId};

use crate::error::{Code, Result, status};
use crate::foreign::{Room, deliver, deliver_optional, total};
use crate::frames::range;
use crate::handle::{Allocator, Pagemate};
use crate::objects::Objects;
#[cfg(feature = "policies")]
use crate::{foreign::Growing, request::Request};

/// The bytes of metadata that the heap and the engine need for `range`.
fn needs(pm: &Allocator, range: FrameRange) -> Result<[usize; 2]> {
    let for_pages = pm.pages.metadata_bytes_to_add(range)?;
    let for_heap = |heap: &dyn Objects| heap.metadata_bytes_to_add(pm.mapping.mapped(range));
    Ok([pm.heap().map_or(Ok(0), for_heap)?, for_pages])
}

/// # Safety
///
/// `metadata` leads to `bytes` that are lent. With a heap, `range` is memory at the direct map that
/// nothing else uses.
unsafe fn add(
    pm: &Allocator,
    (node, range): (NodeId, FrameRange),
    metadata: *mut c_void,
    bytes: usize,
) -> Result {
    let [for_heap, for_pages] = needs(pm, range)?;
    // SAFETY: the caller's promises are passed on.
    unsafe {
        let mut room = Room::new(metadata, bytes, total([for_heap, for_pages])?)?;
        let (for_heap, for_pages) = (room.take(for_heap)?, room.take(for_pages)?);
        let (heap, mapped) = (pm.heap().ok(), pm.mapping.mapped(range));
        // The engine goes between the heap's check and its change, so that both refuse in time. It
        // also lets only one through of two calls for the same frames. Until the heap knows them,
        // it takes its pages elsewhere.
        heap.map_or(Ok(()), |heap| heap.check_add_range(mapped))?;
        pm.pages.add_range(node, range, for_pages)?;
        heap.map_or(Ok(()), |heap| heap.add_range(mapped, for_heap))
    }
}

/// Stores in `bytes` how much metadata pagemate_add_range needs for `count` frames from `first`.
#[cfg(feature = "hotplug")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_metadata_bytes_to_add(
    pm: *const Pagemate,
    first: usize,
    count: usize,
    bytes: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        deliver(bytes, || total(needs(pm, range(first, count)?)?))
    })
}

/// Takes over `count` frames from `first` on `node`, all free, while other CPUs allocate.
/// `metadata` stays lent, unless the call is refused: that changes nothing.
#[cfg(feature = "hotplug")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_add_range(
    pm: *mut Pagemate,
    node: c_uint,
    first: usize,
    count: usize,
    metadata: *mut c_void,
    bytes: usize,
) -> c_int {
    // SAFETY: the caller vouches for both pointers, and for the memory.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        add(pm, (pm.node(node)?, range(first, count)?), metadata, bytes)
    })
}

/// As pagemate_add_range for mapped memory on node 0, which holds its own metadata at the front.
/// `base` and `length` need no alignment.
#[cfg(feature = "hotplug")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_add_region(
    pm: *mut Pagemate,
    base: *mut c_void,
    length: usize,
) -> c_int {
    // SAFETY: the caller vouches for the handle, and lends the memory.
    status(|| unsafe { add_region(Allocator::of(pm)?, base, length) })
}

unsafe fn add_region(pm: &Allocator, base: *mut c_void, length: usize) -> Result {
    if base.is_null() || base.addr().checked_add(length.saturating_sub(1)).is_none() {
        return Err(Code::BAD_ARGUMENT);
    }
    // A heap cannot use the last page of the address space.
    let length = length.min(usize::MAX - base.addr());
    let (page_size, (frame, offset)) = (pm.mapping.page_size, pm.mapping.frame_of(base));
    let end = frame.number() + (offset.saturating_add(length) >> page_size.shift());
    // A region that is given a second time has live metadata at its front, which no engine knows
    // to refuse. No allocation has this size, so nothing is freed.
    let managed =
        |number| pm.pages.free_sized(Frame::new(number), usize::MAX) != Err(Code::WILD_FREE);
    let mut front = 0;
    loop {
        let first = frame.number() + page_size.frames_for(offset.saturating_add(front));
        if first >= end {
            return Err(Room::TOO_SMALL);
        }
        let rest = FrameRange::from(first..end);
        let needed = total(needs(pm, rest)?)?;
        if needed <= front {
            let all = FrameRange::from(frame.number()..end);
            // The heap also remembers a region that is offline.
            let known = pm.heap().is_ok_and(|heap| heap.knows_any(all));
            if known || all.numbers().any(managed) {
                return Err(Code::ALREADY_MANAGED);
            }
            // SAFETY: the front and the rest are distinct parts of the memory that is lent.
            return unsafe { add(pm, (NodeId::ZERO, rest), base, front) };
        }
        front = needed;
    }
}

/// Stops managing `count` frames from `first`, after moving what is allocated there through the
/// move_frames hook. This call and the next three need PAGEMATE_ENGINE_ZONES.
#[cfg(feature = "hotplug")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_offline(pm: *mut Pagemate, first: usize, count: usize) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        let (zoned, range) = (pm.pages.zoned()?, range(first, count)?);
        pm.shrink();
        zoned.offline(range, pm).map(drop)
    })
}

/// Brings back frames that were offlined. It cannot tell them from a hole in a managed pageblock.
#[cfg(feature = "hotplug")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_online(pm: *mut Pagemate, first: usize, count: usize) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        pm.pages.zoned()?.online(range(first, count)?)
    })
}

/// Packs movable allocations together through the move_frames hook. Stores the number of frames
/// moved in `moved`, unless NULL.
#[cfg(feature = "policies")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_compact(pm: *mut Pagemate, moved: *mut usize) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        deliver_optional(moved, || Ok(pm.pages.zoned()?.compact(pm)))
    })
}

/// Moves the movable allocation at `first` to `node` through the move_frames hook. Stores its new
/// first frame in `to`, unless NULL.
#[cfg(feature = "policies")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_move_to_node(
    pm: *mut Pagemate,
    first: usize,
    node: c_uint,
    to: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        let (zoned, node) = (pm.pages.zoned()?, pm.node(node)?);
        deliver_optional(to, || {
            Ok(zoned.move_to_node(Frame::new(first), node, pm)?.number())
        })
    })
}

/// Allocates frames of PAGEMATE_REUSABLE memory for a driver, after moving what is there through the
/// move_frames hook, and stores the number of the first. `lowest` with PAGEMATE_BELOW, or
/// PAGEMATE_AT, chooses among several regions. The frames never move, and are lent again when they
/// are freed.
#[cfg(feature = "policies")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_claim_reusable(
    pm: *mut Pagemate,
    request: *const Request,
    first: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for every pointer.
    status(|| unsafe {
        let (pm, request) = (Allocator::of(pm)?, Request::read(request)?);
        let (zoned, request) = (pm.pages.zoned()?, request.translate(false)?);
        deliver(first, || {
            zoned.claim_reusable(request, pm).map(Frame::number)
        })
    })
}
