//! What the charts show.

use pagemate::MigrateType;
use serde::Serialize;

use crate::trace::Occupancy;

/// What a page is used for. Those later in the list are harder to get out of the way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Kind {
    Free,
    Movable,
    Reclaimable,
    Unmovable,
}

impl From<MigrateType> for Kind {
    fn from(migrate_type: MigrateType) -> Self {
        match migrate_type {
            MigrateType::Movable => Self::Movable,
            MigrateType::Reclaimable => Self::Reclaimable,
            _ => Self::Unmovable,
        }
    }
}

/// A number of pages for each [`Kind`].
pub(super) type PagesByKind = [u64; 4];

/// The figures of one moment.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Point {
    pages: PagesByKind,
    pinned: u64,
    minimum: u64,
    /// The pinned gigantic blocks.
    gigantic: u64,
    /// The free blocks of each order, up to the highest that has any.
    orders: Vec<u64>,
}

impl Point {
    pub(super) fn new(pages: PagesByKind, occupancy: Occupancy, orders: &[u64]) -> Self {
        let highest = orders.iter().rposition(|&count| count > 0);
        Self {
            pages,
            pinned: occupancy.pinned_blocks,
            minimum: occupancy.pinned_blocks_minimum(),
            gigantic: occupancy.pinned_gigantic_blocks,
            orders: orders[..highest.map_or(0, |order| order + 1)].to_vec(),
        }
    }
}
