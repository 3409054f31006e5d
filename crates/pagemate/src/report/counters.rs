//! The reports that list named counters: zoneinfo and vmstat.
//!
//! Allocations and frees are counted where frames leave and enter a zone, so a frame that a CPU
//! reuses from its cache counts once.

use core::fmt::{self, Formatter};

use super::blocks::heading;
use crate::memory::{Memory, ReclaimCounts, ZoneCell};
use crate::platform::Platform;
use crate::request::ZoneKind;

const LISTS: [&str; 5] = [
    "inactive_anon",
    "active_anon",
    "inactive_file",
    "active_file",
    "unevictable",
];
const NUMA: [&str; 3] = ["hit", "miss", "foreign"];

fn list_sizes(counts: &ReclaimCounts) -> [usize; LISTS.len()] {
    [
        counts.inactive_anon,
        counts.active_anon,
        counts.inactive_file,
        counts.active_file,
        counts.unevictable,
    ]
}

fn reclaim_counts<'a, P: Platform>(
    memory: &Memory<'a, P>,
    zone: &ZoneCell<'a, P>,
) -> ReclaimCounts {
    let hooks = memory.hooks().filter(|_| zone.is_populated());
    hooks.map_or_else(ReclaimCounts::default, |hooks| {
        hooks.counts(zone.node, zone.kind)
    })
}

fn numa<'a, P: Platform>(memory: &Memory<'a, P>, zone: &ZoneCell<'a, P>) -> [u64; NUMA.len()] {
    let zone = memory.lock(zone);
    let locality = zone.locality;
    let hit = zone.counts.taken.saturating_sub(locality.miss);
    [hit, locality.miss, locality.foreign]
}

/// A counter line of zoneinfo, whose name has two parts.
fn counter(f: &mut Formatter, [stem, name]: [&str; 2], value: impl fmt::Display) -> fmt::Result {
    let width = 12usize.saturating_sub(stem.len());
    writeln!(f, "      {stem}{name:<width$} {value}")
}

pub(super) fn zoneinfo<P: Platform>(memory: &Memory<P>, f: &mut Formatter) -> fmt::Result {
    for node in memory.zone_cells().chunk_by(|a, b| a.node == b.node) {
        let Some(first) = node.iter().position(ZoneCell::is_populated) else {
            continue;
        };
        for (index, zone) in node.iter().enumerate() {
            heading(f, (zone.node, zone.kind))?;
            writeln!(f)?;
            if index == first {
                writeln!(f, "  per-node stats")?;
                for (list, name) in LISTS.into_iter().enumerate() {
                    let sizes = node
                        .iter()
                        .map(|zone| list_sizes(&reclaim_counts(memory, zone))[list]);
                    counter(f, ["nr_", name], sizes.fold(0, usize::saturating_add))?;
                }
            }
            one_zone(memory, node, zone, f)?;
        }
    }
    Ok(())
}

fn one_zone<'a, P: Platform>(
    memory: &Memory<'a, P>,
    node: &[ZoneCell<'a, P>],
    cell: &ZoneCell<'a, P>,
    f: &mut Formatter,
) -> fmt::Result {
    let zone = memory.lock(cell);
    let (counts, marks) = (zone.counts, *zone.marks());
    drop(zone);
    writeln!(f, "  pages free     {}", counts.free)?;
    for (name, value) in [
        ("min", marks.min),
        ("low", marks.low),
        ("high", marks.high),
        ("spanned", counts.span.len()),
        ("present", counts.present),
        ("managed", counts.managed),
    ] {
        writeln!(f, "        {name:<8} {value}")?;
    }
    write!(f, "        protection: ")?;
    for (index, class) in node.iter().enumerate() {
        let before = if index == 0 { "(" } else { ", " };
        write!(f, "{before}{}", marks.protection[class.kind as usize])?;
    }
    writeln!(f, ")")?;
    if !cell.is_populated() {
        return Ok(());
    }

    let reclaim = reclaim_counts(memory, cell);
    counter(f, ["nr_", "free_pages"], counts.free)?;
    for (name, size) in LISTS.into_iter().zip(list_sizes(&reclaim)) {
        counter(f, ["nr_zone_", name], size)?;
    }
    for (name, value) in NUMA.into_iter().zip(numa(memory, cell)) {
        counter(f, ["numa_", name], value)?;
    }
    writeln!(f, "  pagesets")?;
    let (batch, capacity) = memory.cache_sizes();
    for cpu in 0..memory.cpus() {
        writeln!(f, "    cpu: {cpu}")?;
        writeln!(
            f,
            "              count: {}",
            memory.cached_frames(cpu, cell)
        )?;
        writeln!(f, "              high:  {capacity}")?;
        writeln!(f, "              batch: {batch}")?;
        writeln!(f, "  vm stats threshold: {}", marks.drift)?;
    }
    writeln!(
        f,
        "  node_unreclaimable:  {}",
        u8::from(reclaim.unreclaimable)
    )?;
    writeln!(f, "  start_pfn:           {}", counts.span.start().number())
}

pub(super) fn vmstat<'a, P: Platform>(memory: &Memory<'a, P>, f: &mut Formatter) -> fmt::Result {
    let zones = memory.zone_cells();
    let mut line = |[stem, name]: [&str; 2], value: &dyn Fn(&ZoneCell<'a, P>) -> u64| {
        let sum = zones.iter().map(value).fold(0, u64::saturating_add);
        writeln!(f, "{stem}{name} {sum}")
    };
    let counts = |zone: &ZoneCell<'a, P>| memory.lock(zone).counts;
    let reclaim = |zone: &ZoneCell<'a, P>| reclaim_counts(memory, zone);

    line(["nr_free_pages", ""], &|zone| counts(zone).free as u64)?;
    for stem in ["nr_zone_", "nr_"] {
        for (list, name) in LISTS.into_iter().enumerate() {
            line([stem, name], &|zone| {
                list_sizes(&reclaim(zone))[list] as u64
            })?;
        }
    }
    for (index, name) in NUMA.into_iter().enumerate() {
        line(["numa_", name], &|zone| numa(memory, zone)[index])?;
    }
    // As in Linux, only HighMem is left out where the machine has no such zone.
    let highmem = zones.iter().any(|zone| zone.kind == ZoneKind::HighMem);
    let kinds = ZoneKind::ALL
        .into_iter()
        .zip(["dma", "dma32", "normal", "high", "movable"]);
    let kinds = kinds.filter(|&(kind, _)| highmem || kind != ZoneKind::HighMem);
    for (kind, name) in kinds.clone() {
        line(["pgalloc_", name], &|zone| {
            counts(zone).taken * u64::from(zone.kind == kind)
        })?;
    }
    line(["pgfree", ""], &|zone| {
        let counts = counts(zone);
        counts.taken.saturating_sub(counts.out() as u64)
    })?;
    line(["pgactivate", ""], &|zone| reclaim(zone).activated)?;
    line(["pgdeactivate", ""], &|zone| reclaim(zone).deactivated)?;
    line(["pgsteal_", "kswapd"], &|zone| {
        reclaim(zone).evicted_background
    })?;
    line(["pgsteal_", "direct"], &|zone| reclaim(zone).evicted_direct)?;
    line(["pgscan_", "kswapd"], &|zone| {
        reclaim(zone).scanned_background
    })?;
    line(["pgscan_", "direct"], &|zone| reclaim(zone).scanned_direct)?;
    line(["slabs_scanned", ""], &|zone| reclaim(zone).objects_scanned)?;

    let events = memory.events();
    for (kind, name) in kinds {
        writeln!(
            f,
            "allocstall_{name} {}",
            events.reclaim_stalls[kind as usize]
        )?;
    }
    [
        ("pageoutrun", events.wakes),
        ("oom_kill", events.oom_retries),
        ("pgmigrate_success", events.frames_moved),
        ("pgmigrate_fail", events.frames_refused),
        ("compact_stall", events.compactions),
        ("compact_fail", events.compactions_failed),
        (
            "compact_success",
            events.compactions - events.compactions_failed,
        ),
        ("compact_daemon_wake", events.background_compactions),
    ]
    .into_iter()
    .try_for_each(|(name, value)| writeln!(f, "{name} {value}"))
}
