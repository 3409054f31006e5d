//! The description of a machine, as C gives it.

use core::ffi::{c_int, c_uint, c_void};
use core::mem::offset_of;

use pagemate::{MemoryMap, NodeId, PageSize, Restriction, ZoneLimits};

use crate::error::{Code, Result, status};
use crate::foreign::{Growing, array};
use crate::opaque::Pagemate;
use crate::platform::Platform;
use crate::request::{Flags, ZONES, node};

/// Engine: the buddy allocator with Linux's policies and per-CPU caches. The default.
pub const PAGEMATE_ENGINE_ZONES: c_uint = 0;
/// Engine: the textbook buddy system with a free list for each order.
pub const PAGEMATE_ENGINE_LIST: c_uint = 1;
/// Engine: the textbook buddy system over a binary tree.
pub const PAGEMATE_ENGINE_TREE: c_uint = 2;
/// Engine: the first free run that is long enough.
pub const PAGEMATE_ENGINE_FIRST_FIT: c_uint = 3;
/// Engine: the shortest free run that is long enough.
pub const PAGEMATE_ENGINE_BEST_FIT: c_uint = 4;
/// Engine: Linux's own algorithm for one zone, as a textbook engine with migrate types and CPUs.
pub const PAGEMATE_ENGINE_LINUX: c_uint = 5;

/// In a pagemate_config: frames only, so the memory need not be mapped. See pagemate_heap_build.
pub const PAGEMATE_NO_HEAP: c_uint = 0x4_000_000;

/// Cause of a shortage: a request is waiting at the min watermark.
pub const PAGEMATE_CAUSE_DIRECT: usize = 0;
/// Cause of a shortage: the zone is under its high watermark.
pub const PAGEMATE_CAUSE_BACKGROUND: usize = 1;
/// Cause of a shortage: a request would otherwise go to another node.
pub const PAGEMATE_CAUSE_NODE_LOCAL: usize = 2;

/// In a region's `reserved`: the RAM that other entries list there is lent to movable requests only,
/// until pagemate_claim_reusable takes it. The textbook engines leave it alone.
pub const PAGEMATE_REUSABLE: u32 = 0x100;

/// One entry of a memory map. Entries may be unsorted, overlapping and unaligned. A long map is
/// read much faster after pagemate_sort_regions.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Region {
    /// The first physical address.
    pub start: u64,
    /// The first address beyond.
    pub end: u64,
    /// The node of RAM.
    pub node: u32,
    /// 0 for RAM; 1 for addresses that must not be handed out, whatever other entries say; or
    /// PAGEMATE_REUSABLE.
    pub reserved: u32,
}

const _: () = assert!(size_of::<Region>() == size_of::<pagemate::Region>());

/// The map of the caller's regions.
///
/// # Safety
///
/// As for [`array`].
pub(crate) unsafe fn memory_map<'m>(
    regions: *const Region,
    count: usize,
    page_size: PageSize,
) -> Result<MemoryMap<'m>> {
    // SAFETY: the library's `Region` has this layout, and takes any bits.
    let (ours, theirs) = unsafe { (array(regions, count)?, array(regions.cast(), count)?) };
    for region in ours {
        node(region.node)?;
        if ![0, 1, PAGEMATE_REUSABLE].contains(&region.reserved) || region.end < region.start {
            return Err(Code::BAD_ARGUMENT);
        }
    }
    Ok(MemoryMap::new(theirs, page_size)?)
}

/// Sorts a memory map by start, in place. It needs no heap and no recursion.
#[cfg(feature = "_engine")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_sort_regions(regions: *mut Region, count: usize) -> c_int {
    // SAFETY: the caller vouches for the array, which `array` has found in order. The library's
    // `Region` has this layout, and takes any bits.
    status(|| unsafe {
        if !array(regions, count)?.is_empty() {
            pagemate::Region::sort(core::slice::from_raw_parts_mut(regions.cast(), count));
        }
        Ok(())
    })
}

/// Watermarks and reserves. Zero but for its size, it means Linux's defaults.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Reserves {
    /// sizeof(pagemate_reserves).
    pub struct_size: usize,
    /// The sum of the min watermarks, in KiB. By default it follows the size of memory.
    pub min_free_kbytes: usize,
    /// The least distance between the watermarks, in ten-thousandths of the zone. Default: 10.
    pub watermark_scale_factor: c_uint,
    /// For each zone from DMA up: it keeps 1/ratio of the higher zones' size from requests that
    /// could use those. Negative: nothing. Defaults: 256, 256, 32, nothing, nothing.
    pub lowmem_reserve_ratio: [c_int; 5],
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers.
unsafe impl Growing for Reserves {}

impl Reserves {
    /// The caller's reserves in the library's terms, where null means none.
    ///
    /// # Safety
    ///
    /// As for [`Growing::read`].
    pub(crate) unsafe fn translate(from: *const Self) -> Result<pagemate::Reserves> {
        // SAFETY: the caller's promise is passed on.
        let Some(given) = (unsafe { Self::read_optional(from)? }) else {
            return Ok(pagemate::Reserves::NONE);
        };
        let mut reserves = pagemate::Reserves::LINUX;
        if given.min_free_kbytes != 0 {
            reserves = reserves.min_free_kbytes(given.min_free_kbytes as u64);
        }
        if given.watermark_scale_factor != 0 {
            let factor = given.watermark_scale_factor.try_into();
            reserves = reserves.watermark_scale_factor(factor.map_err(|_| Code::BAD_SETTING)?);
        }
        for ((_, kind), ratio) in ZONES.into_iter().zip(given.lowmem_reserve_ratio) {
            if ratio != 0 {
                reserves = reserves.lowmem_reserve_ratio(kind, ratio.try_into().unwrap_or(0));
            }
        }
        Ok(reserves)
    }
}

/// What the reclaim hook is asked for. Later versions may add members.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Shortage {
    /// The bytes that this version of the library has filled in.
    pub struct_size: usize,
    /// The frames that would help.
    pub frames: usize,
    /// The node that is short.
    pub node: c_uint,
    /// Its zone, as a PAGEMATE_ZONE_ flag.
    pub zone: c_uint,
    /// A PAGEMATE_CAUSE_ value.
    pub cause: usize,
    /// What the waiting request forbids: 0, PAGEMATE_NO_FS, or that and PAGEMATE_NO_IO.
    pub restriction: usize,
}

/// What the host does when memory runs short. Any hook may be NULL. None runs under a lock, and
/// each may allocate and free. All but on_misuse need PAGEMATE_ENGINE_ZONES.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Hooks {
    /// sizeof(pagemate_hooks).
    pub struct_size: usize,
    /// The first argument of every hook.
    pub context: *mut c_void,
    /// A node has fallen to its low watermark: have a thread call pagemate_background_step. It
    /// must not block, and is the only one of these four that a caller who cannot block runs.
    pub wake: Option<unsafe extern "C" fn(context: *mut c_void, node: c_uint)>,
    /// Frees what can be spared, and returns the number of frames. The heap is shrunk before and
    /// after. It must heed the shortage's restriction.
    pub reclaim: Option<
        unsafe extern "C" fn(
            context: *mut c_void,
            pm: *mut Pagemate,
            shortage: *const Shortage,
        ) -> usize,
    >,
    /// Moves what `count` frames at `from` hold to those at `to`, and returns nonzero: the owner
    /// then holds `to`, and the allocator frees `from`. It must return 0 for an allocation that it
    /// does not know as exactly that, and may for any other reason.
    pub move_frames: Option<
        unsafe extern "C" fn(context: *mut c_void, from: usize, count: usize, to: usize) -> c_int,
    >,
    /// The last word before a request for `count` frames fails: kill a task, or add memory.
    /// Nonzero asks for another try.
    pub out_of_memory: Option<
        unsafe extern "C" fn(context: *mut c_void, pm: *mut Pagemate, count: usize) -> c_int,
    >,
    /// The heap was given a bad pointer, or found an object damaged.
    pub on_misuse:
        Option<unsafe extern "C" fn(context: *mut c_void, code: c_int, address: *const c_void)>,
    /// Nonzero: a request reclaims on its own node before it takes another's memory.
    pub reclaims_locally: usize,
    /// PAGEMATE_NO_FS if move_frames and out_of_memory keep out of the file system, and
    /// PAGEMATE_NO_IO if they do no I/O at all. Default: a request with either flag skips them.
    pub safe_under: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers and pointers that may be null.
unsafe impl Growing for Hooks {
    const FIRST_SIZE: usize = offset_of!(Self, safe_under);
}

impl Hooks {
    /// Whether the hooks that are not told of a restriction may be called under it.
    pub(crate) fn are_safe_under(&self, restriction: Restriction) -> bool {
        let strictest = Flags(self.safe_under as c_uint).restriction();
        restriction <= strictest
    }

    /// Whether any hook of the page allocator's slow path is set.
    pub(crate) fn need_zones(&self) -> bool {
        self.wake.is_some()
            || self.reclaim.is_some()
            || self.move_frames.is_some()
            || self.out_of_memory.is_some()
    }
}

/// The description of a machine. Neither it nor what it points to is needed after set-up.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Config {
    /// sizeof(pagemate_config).
    pub struct_size: usize,
    /// The memory map.
    pub regions: *const Region,
    /// Its entries.
    pub region_count: usize,
    /// A power of two, in bytes. Default: 4,096.
    pub page_size: usize,
    /// Physical address p is mapped at p + direct_map, wrapping. A multiple of the page size.
    pub direct_map: usize,
    /// The CPUs that get caches of their own. If their numbers have gaps, as APIC ids do, give one
    /// more than the highest. Default: 1.
    pub cpus: usize,
    /// Default: the threads of a hosted build; in a freestanding one, spin locks and CPU 0.
    pub platform: *const Platform,
    /// Default: none.
    pub hooks: *const Hooks,
    /// Default: none, so that every frame can be allocated. Needs PAGEMATE_ENGINE_ZONES, as do the
    /// four zone limits.
    pub reserves: *const Reserves,
    /// The bytes that the heap will have once memory has been added, by which it picks its sizes.
    pub expect_bytes: usize,
    /// The number of nodes. Default: as many as the regions and cpu_nodes name.
    pub nodes: usize,
    /// `nodes` rows of `nodes` distances, as in ACPI's SLIT. Default: all equally far.
    pub distances: *const u8,
    /// The node of each of the `cpus` CPUs. Default: node 0.
    pub cpu_nodes: *const u8,
    /// The frames that a CPU's cache moves at once, a power of two up to 64; 1 means no caches. By
    /// default it follows the size of the map.
    pub cache_batch: usize,
    /// The address where a DMA zone ends. Default: no such zone, and likewise below.
    pub dma_below: u64,
    /// The address where a DMA32 zone ends.
    pub dma32_below: u64,
    /// The address where a HighMem zone starts, and the direct map ends. Needs PAGEMATE_NO_HEAP.
    pub highmem_from: u64,
    /// The address where a Movable zone starts.
    pub movable_from: u64,
    /// The frames of the largest block, a power of two up to 2^18. Default: 1,024; 16,384 for the
    /// list; no limit for the tree.
    pub top_frames: u64,
    /// A PAGEMATE_ENGINE_ value.
    pub engine: c_uint,
    /// PAGEMATE_NO_HEAP, PAGEMATE_DEBUG, and the urgency of the heap's calls that name none.
    pub flags: c_uint,
    /// The tasks that can be inside the hooks at once, up to 65,535. A further one is served as if
    /// it could not block. Default: 16, and 4 for each CPU; raise it if the hooks sleep.
    pub tasks_in_hooks: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers and pointers that may be null.
unsafe impl Growing for Config {
    const FIRST_SIZE: usize = offset_of!(Self, tasks_in_hooks);
}

impl Config {
    pub(crate) fn zone_limits(&self) -> ZoneLimits {
        let limit = |limits, set: fn(ZoneLimits, u64) -> ZoneLimits, address| match address {
            0 => limits,
            _ => set(limits, address),
        };
        let limits = limit(ZoneLimits::NONE, ZoneLimits::dma_below, self.dma_below);
        let limits = limit(limits, ZoneLimits::dma32_below, self.dma32_below);
        let limits = limit(limits, ZoneLimits::highmem_from, self.highmem_from);
        limit(limits, ZoneLimits::movable_from, self.movable_from)
    }

    /// The distances between nodes, and the node of each CPU.
    ///
    /// # Safety
    ///
    /// Both arrays are null or as long as described, and stay as they are during `'m`.
    pub(crate) unsafe fn topology<'m>(&self) -> Result<(&'m [u8], &'m [NodeId])> {
        if self.nodes > NodeId::LIMIT || self.cpus > pagemate::CpuId::LIMIT {
            return Err(Code::LIMIT);
        }
        if !self.distances.is_null() && self.nodes == 0 {
            return Err(Code::BAD_SETTING);
        }
        let length = |first: *const u8, count| if first.is_null() { 0 } else { count };
        let cells = length(self.distances, self.nodes * self.nodes);
        let cpus = length(self.cpu_nodes, self.cpus.max(1));
        // SAFETY: the arrays are that long, and a `NodeId` is a byte that `node` accepts.
        unsafe {
            for &index in array(self.cpu_nodes, cpus)? {
                node(index.into())?;
            }
            let cpu_nodes = array(self.cpu_nodes.cast(), cpus)?;
            Ok((array(self.distances, cells)?, cpu_nodes))
        }
    }
}
