//! The reports that count free blocks by order.

use core::fmt::{self, Formatter};

use super::Report;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{NodeId, Order};
use crate::zone::{BLOCK_TYPES, FreeBlocks};

/// Where Linux stops counting a free list in pagetypeinfo.
const MOST_COUNTED: usize = 100_000;

pub(super) fn orders(top: Order) -> impl Iterator<Item = Order> {
    (0..=top.get()).map(Order::saturating)
}

pub(super) fn heading(f: &mut Formatter, (node, kind): (NodeId, ZoneKind)) -> fmt::Result {
    write!(f, "Node {node}, zone {:>8}", kind.name())
}

/// One zone's line of buddyinfo, or of one of the indices.
pub(super) fn by_order(
    f: &mut Formatter,
    report: Report,
    place: (NodeId, ZoneKind),
    free: &FreeBlocks,
    top: Order,
) -> fmt::Result {
    heading(f, place)?;
    for order in orders(top) {
        let index = match report {
            Report::Extfrag => free.fragmentation_index(order),
            Report::Unusable => free.unusable_index(order),
            _ => {
                write!(f, " {:>6}", free.count(order))?;
                continue;
            }
        };
        let (sign, size) = (if index < 0 { "-" } else { "" }, index.unsigned_abs());
        write!(f, " {sign}{}.{:03}", size / 1000, size % 1000)?;
    }
    writeln!(f, " ")
}

pub(super) fn pagetypeinfo<P: Platform>(memory: &Memory<P>, f: &mut Formatter) -> fmt::Result {
    let top = memory.top_order();
    for node in memory.zone_cells().chunk_by(|a, b| a.node == b.node) {
        let zones = node.iter().filter(|zone| zone.is_populated());
        if zones.clone().next().is_none() {
            continue;
        }
        free_lists_header(f, top)?;
        for zone in zones.clone() {
            for (index, name) in BLOCK_TYPES.into_iter().enumerate() {
                let free = memory.free_blocks_of(zone, |it| it.block_type == Some(index));
                let counts = orders(top).map(|order| free.count(order));
                free_lists_row(f, (zone.node, zone.kind), name, counts)?;
            }
        }
        pageblocks_header(f, &BLOCK_TYPES)?;
        for zone in zones {
            pageblocks_row(f, (zone.node, zone.kind), &memory.pageblocks_by_type(zone))?;
        }
    }
    Ok(())
}

pub(super) fn free_lists_header(f: &mut Formatter, top: Order) -> fmt::Result {
    writeln!(f, "Page block order: {}", Order::PAGEBLOCK)?;
    writeln!(f, "Pages per block:  {}\n", Order::PAGEBLOCK.frames())?;
    write!(f, "{:<43} ", "Free pages count per migrate type at order")?;
    orders(top).try_for_each(|order| write!(f, "{order:>6} "))?;
    writeln!(f)
}

pub(super) fn free_lists_row(
    f: &mut Formatter,
    (node, kind): (NodeId, ZoneKind),
    name: &str,
    mut counts: impl Iterator<Item = usize>,
) -> fmt::Result {
    write!(
        f,
        "Node {node:>4}, zone {:>8}, type {name:>12} ",
        kind.name()
    )?;
    counts.try_for_each(|count| match count {
        ..MOST_COUNTED => write!(f, "{count:>6} "),
        _ => write!(f, ">{MOST_COUNTED} "),
    })?;
    writeln!(f)
}

pub(super) fn pageblocks_header(f: &mut Formatter, names: &[&str]) -> fmt::Result {
    write!(f, "\n{:<23}", "Number of blocks type")?;
    names.iter().try_for_each(|name| write!(f, "{name:>12} "))?;
    writeln!(f)
}

pub(super) fn pageblocks_row(
    f: &mut Formatter,
    place: (NodeId, ZoneKind),
    counts: &[usize],
) -> fmt::Result {
    heading(f, place)?;
    counts
        .iter()
        .try_for_each(|count| write!(f, " {count:>12}"))?;
    writeln!(f, " ")
}
