//! `show free-lists`.

use std::collections::BTreeMap;
use std::fmt;

use super::order_and_size;
use crate::output::counted;
use crate::script::snapshot::Snapshot;

const ADDRESSES_IN_A_ROW: usize = 8;

/// The free blocks of each order that has any, or the free runs of an engine without orders.
pub(in crate::script) struct FreeLists<'v>(pub(in crate::script) &'v Snapshot<'v>);

impl fmt::Display for FreeLists<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let snapshot = self.0;
        if snapshot.free().next().is_none() {
            return writeln!(f, "nothing is free");
        }
        if snapshot.top_order.is_none() {
            return snapshot.free().try_for_each(|run| {
                let pages = counted(run.len() as u64, "page");
                writeln!(f, "{:#x?}: {pages}", snapshot.addresses(run))
            });
        }
        let mut lists = BTreeMap::<u32, Vec<String>>::new();
        for block in snapshot.free() {
            let address = format!("{:#x}", snapshot.addresses(block).start);
            lists.entry(block.len().ilog2()).or_default().push(address);
        }
        for (order, addresses) in lists {
            let label = format!("{}:", order_and_size(snapshot, order));
            for (index, row) in addresses.chunks(ADDRESSES_IN_A_ROW).enumerate() {
                let label = if index == 0 { &label } else { "" };
                writeln!(f, "{label:19} {}", row.join(" "))?;
            }
        }
        Ok(())
    }
}
