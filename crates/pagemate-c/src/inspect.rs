//! Statistics, reports and the consistency check.

use core::ffi::{c_char, c_int, c_uint};
use core::fmt;
use core::mem::MaybeUninit;

use pagemate::{FreeBlocks, Order, Report};

use crate::error::{Code, PAGEMATE_E_NOT_MANAGED, Result, number, status};
use crate::foreign::{Growing, output};
use crate::handle::{Allocator, Pagemate};
use crate::objects::Objects;
use crate::request::zone_flag;

/// Report: free blocks by zone and order. Every engine has it.
pub const PAGEMATE_REPORT_BUDDYINFO: c_uint = 0;
/// Report: the same by migrate type, and the pageblocks of each type.
pub const PAGEMATE_REPORT_PAGETYPEINFO: c_uint = 1;
/// Report: each zone's sizes, watermarks, counters and caches.
pub const PAGEMATE_REPORT_ZONEINFO: c_uint = 2;
/// Report: counters for the whole machine.
pub const PAGEMATE_REPORT_VMSTAT: c_uint = 3;
/// Report: the fragmentation index by zone and order. Every engine has it.
pub const PAGEMATE_REPORT_EXTFRAG: c_uint = 4;
/// Report: the unusable free space index by zone and order.
pub const PAGEMATE_REPORT_UNUSABLE: c_uint = 5;
/// Report: the heap's caches, on every engine.
pub const PAGEMATE_REPORT_SLABINFO: c_uint = 6;

/// The figures of the page allocator, in frames. A textbook engine has only the first two.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Stats {
    /// sizeof(pagemate_stats).
    pub struct_size: usize,
    /// Free or allocated.
    pub managed: usize,
    /// Free, in a zone or in a CPU's cache.
    pub free: usize,
    /// The free frames that are in a CPU's cache.
    pub cached: usize,
    /// The most that were ever allocated or cached, summed over the zones.
    pub peak: usize,
    /// The largest free block in any zone.
    pub largest_free: usize,
    /// Requests that were sound, and failed.
    pub failures: u64,
    /// Frames that their owners have moved.
    pub moved: u64,
}

/// The figures of the heap. The three counts of bytes add up to the bytes of held_pages.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct HeapStats {
    /// sizeof(pagemate_heap_stats).
    pub struct_size: usize,
    /// The pages of slabs and large objects.
    pub held_pages: usize,
    /// The most pages that were ever held.
    pub peak_pages: usize,
    /// The pages of large objects.
    pub large_pages: usize,
    /// The usable bytes of live objects. Each named cache keeps its own state in two.
    pub used_bytes: usize,
    /// The usable bytes of free slots.
    pub free_bytes: usize,
    /// The bytes of slabs that no object can use.
    pub overhead_bytes: usize,
    /// The allocations that found no memory.
    pub failures: usize,
    /// The bad pointers and damaged objects that were seen.
    pub misuses: usize,
}

/// One zone, in frames.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct ZoneInfo {
    /// sizeof(pagemate_zone_info).
    pub struct_size: usize,
    /// Its node.
    pub node: c_uint,
    /// Its kind, as a PAGEMATE_ZONE_ flag.
    pub kind: c_uint,
    /// Its first frame.
    pub start: usize,
    /// From there to its last, holes included.
    pub spanned: usize,
    /// Its RAM, reserved or not.
    pub present: usize,
    /// Free or allocated.
    pub managed: usize,
    /// Free, leaving out what is in the CPUs' caches.
    pub free: usize,
    /// Where ordinary requests stop.
    pub min: usize,
    /// Where background work is woken.
    pub low: usize,
    /// Where background work stops.
    pub high: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers.
unsafe impl Growing for Stats {}
// SAFETY: as above.
unsafe impl Growing for HeapStats {}
// SAFETY: as above.
unsafe impl Growing for ZoneInfo {}

/// Verifies every invariant of the pages and the heap: 0, or PAGEMATE_E_BROKEN. It reads all
/// metadata while other CPUs wait.
#[cfg(feature = "check")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_check(pm: *const Pagemate) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for the handle.
        let pm = unsafe { Allocator::of(pm)? };
        pm.pages.check()?;
        pm.heap().map_or(Ok(()), Objects::check)
    })
}

/// Fills in `stats`, whose struct_size the caller has set.
#[cfg(feature = "stats")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_get_stats(pm: *const Pagemate, stats: *mut Stats) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe { stats_of(Allocator::of(pm)?)?.write(stats) })
}

fn stats_of(pm: &Allocator) -> Result<Stats> {
    let Ok(zoned) = pm.pages.zoned() else {
        return Ok(Stats {
            managed: pm.pages.managed_frames()?,
            free: pm.pages.free_frames()?,
            ..Stats::default()
        });
    };
    let found = zoned.stats();
    Ok(Stats {
        struct_size: 0,
        managed: found.managed,
        free: found.free,
        cached: found.cached,
        peak: found.peak,
        largest_free: found.largest_free.map_or(0, Order::frames),
        failures: found.failures,
        moved: found.moved,
    })
}

/// Fills in `stats`, whose struct_size the caller has set.
#[cfg(feature = "stats")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_get_heap_stats(
    pm: *const Pagemate,
    stats: *mut HeapStats,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let found = Allocator::of(pm)?.heap()?.stats();
        let figures = HeapStats {
            struct_size: 0,
            held_pages: found.held_pages,
            peak_pages: found.peak_pages,
            large_pages: found.large_pages,
            used_bytes: found.used_bytes,
            free_bytes: found.free_bytes,
            overhead_bytes: found.overhead_bytes,
            failures: found.failures,
            misuses: found.misuses,
        };
        figures.write(stats)
    })
}

/// Fills in `info`, whose struct_size the caller has set. The zones that have memory are numbered
/// from 0; past the last comes PAGEMATE_E_NOT_MANAGED. Needs PAGEMATE_ENGINE_ZONES.
#[cfg(feature = "stats")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_get_zone_info(
    pm: *const Pagemate,
    index: usize,
    info: *mut ZoneInfo,
) -> c_int {
    // SAFETY: the caller vouches for both pointers.
    status(|| unsafe {
        let found = Allocator::of(pm)?.pages.zoned()?.zone(index);
        let found = found.ok_or(Code(PAGEMATE_E_NOT_MANAGED))?;
        let figures = ZoneInfo {
            struct_size: 0,
            node: found.node.index() as c_uint,
            kind: zone_flag(found.kind),
            start: found.span.start().number(),
            spanned: found.span.len(),
            present: found.present,
            managed: found.managed,
            free: found.free,
            min: found.min,
            low: found.low,
            high: found.high,
        };
        figures.write(info)
    })
}

/// Stores the number of free blocks of each order in `counts`, after draining the CPUs' caches. A
/// free run counts as the fewest aligned blocks of at most order `orders` - 1.
#[cfg(feature = "stats")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_get_free_blocks(
    pm: *const Pagemate,
    counts: *mut usize,
    orders: usize,
) -> c_int {
    status(|| {
        // SAFETY: the caller vouches for both pointers.
        let (pm, counts) = unsafe { (Allocator::of(pm)?, output(counts, orders)?) };
        let order = |index: usize| Order::new(index.try_into().ok()?);
        let top = orders.checked_sub(1).ok_or(Code::BAD_ARGUMENT)?;
        let (top, mut blocks) = (order(top).unwrap_or(Order::MAX), FreeBlocks::default());
        pm.pages.for_each_free(&mut |run| blocks.add(run, top))?;
        for (index, count) in counts.iter_mut().enumerate() {
            count.write(order(index).map_or(0, |order| blocks.count(order)));
        }
        Ok(())
    })
}

/// Writes a PAGEMATE_REPORT_ in the layout of Linux's file of that name, as snprintf would: cut to
/// `size` bytes with its NUL. Returns the length of the whole text, or an error.
#[cfg(feature = "reports")]
#[unsafe(no_mangle)]
pub unsafe extern "C" fn pagemate_report(
    pm: *const Pagemate,
    report: c_uint,
    buffer: *mut c_char,
    size: usize,
) -> c_int {
    number(|| {
        // SAFETY: the caller vouches for both pointers.
        let (pm, room) = unsafe { (Allocator::of(pm)?, output(buffer.cast(), size)?) };
        let mut text = Text { room, len: 0 };
        let written = write_report(pm, report, &mut text);
        let end = text.len.min(size.saturating_sub(1));
        if let Some(last) = text.room.get_mut(end) {
            last.write(0);
        }
        written.map(|()| text.len.try_into().unwrap_or(c_int::MAX))
    })
}

fn write_report(pm: &Allocator, report: c_uint, text: &mut Text) -> Result {
    let report = match report {
        PAGEMATE_REPORT_BUDDYINFO => Report::Buddyinfo,
        PAGEMATE_REPORT_PAGETYPEINFO => Report::Pagetypeinfo,
        PAGEMATE_REPORT_ZONEINFO => Report::Zoneinfo,
        PAGEMATE_REPORT_VMSTAT => Report::Vmstat,
        PAGEMATE_REPORT_EXTFRAG => Report::Extfrag,
        PAGEMATE_REPORT_UNUSABLE => Report::Unusable,
        PAGEMATE_REPORT_SLABINFO => return pm.heap()?.slabinfo(text).or(Ok(())),
        _ => return Err(Code::BAD_ARGUMENT),
    };
    pm.pages.report(report, text)
}

/// Keeps what fits, and counts the rest. It never fails.
struct Text<'a> {
    room: &'a mut [MaybeUninit<u8>],
    len: usize,
}

impl fmt::Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let rest = self.room.get_mut(self.len..).unwrap_or_default();
        for (to, byte) in rest.iter_mut().zip(text.bytes()) {
            to.write(byte);
        }
        self.len = self.len.saturating_add(text.len());
        Ok(())
    }
}
