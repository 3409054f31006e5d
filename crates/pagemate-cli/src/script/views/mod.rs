//! Snapshots as text: `show free-lists`, `show tree` and `show map`.

mod free_lists;
mod map;
mod tree;

pub(super) use free_lists::FreeLists;
pub(super) use map::Map;
pub(super) use tree::Tree;

use super::snapshot::Snapshot;
use crate::size;

/// `order 2 (16 KiB)`.
fn order_and_size(snapshot: &Snapshot<'_>, order: u32) -> String {
    let bytes = (snapshot.page_size.bytes() as u64).saturating_mul(1 << order);
    format!("order {order} ({})", size::human(bytes))
}
