//! Setting an allocator up.

use core::ffi::{c_int, c_void};
use core::ptr;

use crate::config::{Config, Region, memory_map};
use crate::error::{Code, Result, status};
use crate::foreign::{Room, deliver};
use crate::handle::{Allocator, Pagemate};
use crate::objects::HeapPlan;
use crate::plan::Plan;

/// The one-call set-up gives one more thread caches of its own for this many bytes.
const BYTES_PER_THREAD: usize = 512 << 10;
/// Without callbacks, a freestanding build cannot tell its CPUs apart.
const MOST_THREADS: usize = if cfg!(target_os = "none") { 1 } else { 64 };

/// Manages mapped memory in 4 KiB pages, with its metadata at the front. `base` and `length` need
/// no alignment. NULL if too small, and then nothing is written.
#[cfg(feature = "heap")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_create_in(base: *mut c_void, length: usize) -> *mut Pagemate {
    // SAFETY: the caller lends the memory.
    let created = unsafe { create_in(base, length) };
    created.map_or(ptr::null_mut(), Allocator::handle)
}

unsafe fn create_in(base: *mut c_void, length: usize) -> Result<&'static Allocator> {
    let start = base.expose_provenance();
    if start == 0 || start.checked_add(length.saturating_sub(1)).is_none() {
        return Err(Code::BAD_ARGUMENT);
    }
    // A heap cannot use the last page of the address space.
    let length = length.min(usize::MAX - start);
    // The metadata's own pages need no metadata, so what the whole would need is enough as a rule.
    let mut front = 0;
    loop {
        let rest = Region {
            start: (start as u64).saturating_add(front as u64),
            end: (start as u64).saturating_add(length as u64),
            node: 0,
            reserved: 0,
        };
        let config = Config {
            struct_size: size_of::<Config>(),
            regions: &raw const rest,
            region_count: 1,
            cpus: (length / BYTES_PER_THREAD).clamp(1, MOST_THREADS),
            expect_bytes: length,
            ..Config::default()
        };
        let mut needed = 0;
        let try_front = |plan: &mut Plan| {
            if plan.map.usable_frames() == 0 {
                return Err(Room::TOO_SMALL);
            }
            needed = plan.bytes()?;
            // SAFETY: the front and the map are distinct parts of the memory that is lent.
            let build = || unsafe { plan.build(&mut Room::new(base, front, needed)?) };
            (needed <= front).then(build).transpose()
        };
        // SAFETY: the one pointer in the description is good.
        if let Some(allocator) = unsafe { Plan::with(&raw const config, try_front)? } {
            return Ok(allocator);
        }
        front = needed;
    }
}

/// Stores in `bytes` how much metadata pagemate_build needs for `config`, at any alignment.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_metadata_bytes(
    config: *const Config,
    bytes: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe { deliver(bytes, || Plan::with(config, |plan| plan.bytes())) })
}

/// Sets an allocator up in `metadata`, which stays lent and lies outside the usable regions, and
/// stores it in `pm`. Every usable frame is free, and none is touched. With a heap they must be
/// mapped by the time it takes them, and neither first nor last in the address space.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_build(
    config: *const Config,
    metadata: *mut c_void,
    bytes: usize,
    pm: *mut *mut Pagemate,
) -> c_int {
    // SAFETY: the caller vouches for every pointer, and for the memory.
    status(|| unsafe {
        deliver(pm, || {
            Plan::with(config, |plan| build(plan, metadata, bytes))
        })
    })
}

/// As pagemate_build, for a kernel that has nothing else yet: the metadata takes the lowest usable
/// frames that suit, which must be mapped. With PAGEMATE_ENGINE_ZONES they lie above 16 MiB and
/// above a DMA zone, if the map has such frames.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_build_in_place(
    config: *const Config,
    pm: *mut *mut Pagemate,
) -> c_int {
    // SAFETY: the caller vouches for every pointer, and for the memory.
    status(|| unsafe { deliver(pm, || Plan::with(config, |plan| build_in_place(plan))) })
}

/// # Safety
///
/// The map's usable frames are lent.
unsafe fn build_in_place(plan: &mut Plan) -> Result<*mut Pagemate> {
    let (front, mapping) = (plan.carve()?, plan.mapping());
    if mapping.mapped(front) != front {
        return Err(Room::TOO_SMALL);
    }
    let metadata = mapping.pointer_to(front.start());
    if metadata.is_null() {
        return Err(Code::BAD_SETTING);
    }
    // SAFETY: the front is mapped, holds these bytes, and is no longer part of the map.
    unsafe { build(plan, metadata, usize::MAX) }
}

/// # Safety
///
/// As for [`Plan::build`] and [`Room::new`].
unsafe fn build(plan: &Plan, metadata: *mut c_void, bytes: usize) -> Result<*mut Pagemate> {
    // SAFETY: the caller's promises are passed on.
    unsafe { plan.build(&mut Room::new(metadata, bytes, plan.bytes()?)?) }.map(Allocator::handle)
}

/// Stores in `bytes` how much metadata pagemate_heap_build needs for these regions.
#[cfg(feature = "heap")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_heap_metadata_bytes(
    pm: *const Pagemate,
    regions: *const Region,
    region_count: usize,
    bytes: *mut usize,
) -> c_int {
    // SAFETY: the caller vouches for every pointer.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        let plan = heap_plan(pm, regions, region_count)?;
        deliver(bytes, || pm.pages.heap_bytes(plan))
    })
}

/// Gives a heap to an allocator that was built with PAGEMATE_NO_HEAP, once its memory is mapped.
/// The regions cover all of it that lies below highmem_from. `metadata` stays lent, and may be
/// pages of this allocator. No other call on `pm` may run meanwhile.
#[cfg(feature = "heap")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_heap_build(
    pm: *mut Pagemate,
    regions: *const Region,
    region_count: usize,
    metadata: *mut c_void,
    bytes: usize,
) -> c_int {
    // SAFETY: the caller vouches for every pointer, and for the memory.
    status(|| unsafe {
        let pm = Allocator::of(pm)?;
        if pm.heap().is_ok() {
            return Err(Code::ALREADY_MANAGED);
        }
        let plan = heap_plan(pm, regions, region_count)?;
        let room = &mut Room::new(metadata, bytes, pm.pages.heap_bytes(plan)?)?;
        pm.heap.set(Some(pm.pages.build_heap(plan, room)?));
        Ok(())
    })
}

unsafe fn heap_plan<'m>(
    pm: &Allocator,
    regions: *const Region,
    count: usize,
) -> Result<HeapPlan<'m>> {
    Ok(HeapPlan {
        // SAFETY: the caller vouches for the array.
        map: unsafe { memory_map(regions, count, pm.mapping.page_size)? },
        settings: pm.heap_settings,
        direct_map: pm.mapping.direct_map,
    })
}
