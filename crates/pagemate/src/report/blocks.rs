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

fn orders(top: Order) -> impl Iterator<Item = Order> {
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
        writeln!(f, "Page block order: {}", Order::PAGEBLOCK)?;
        writeln!(f, "Pages per block:  {}\n", Order::PAGEBLOCK.frames())?;
        write!(f, "{:<43} ", "Free pages count per migrate type at order")?;
        orders(top).try_for_each(|order| write!(f, "{order:>6} "))?;
        writeln!(f)?;
        for zone in zones.clone() {
            for (index, name) in BLOCK_TYPES.into_iter().enumerate() {
                let free = memory.free_blocks_of(zone, |it| it.block_type == Some(index));
                let (node, kind) = (zone.node, zone.kind.name());
                write!(f, "Node {node:>4}, zone {kind:>8}, type {name:>12} ")?;
                orders(top).try_for_each(|order| match free.count(order) {
                    count @ ..MOST_COUNTED => write!(f, "{count:>6} "),
                    _ => write!(f, ">{MOST_COUNTED} "),
                })?;
                writeln!(f)?;
            }
        }
        write!(f, "\n{:<23}", "Number of blocks type")?;
        BLOCK_TYPES
            .iter()
            .try_for_each(|name| write!(f, "{name:>12} "))?;
        writeln!(f)?;
        for zone in zones {
            let pageblocks = memory.pageblocks_by_type(zone);
            heading(f, (zone.node, zone.kind))?;
            pageblocks
                .iter()
                .try_for_each(|count| write!(f, " {count:>12}"))?;
            writeln!(f, " ")?;
        }
    }
    Ok(())
}
