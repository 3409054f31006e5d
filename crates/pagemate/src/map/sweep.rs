//! Reading the entries of one kind by rising address, with no room to sort them in.
//!
//! The longest stretch of the list in which they are sorted is read with a cursor. The entries
//! before and after it are searched, but only when the sweep has passed an edge of one of them.

use core::ops::Range;

use super::Region;
use crate::units::NodeId;

/// The kinds are read apart, so that each needs to be sorted only among its like.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Ram,
    Reserved,
    Reusable,
}

impl Kind {
    /// The addresses of `region`, if it is of this kind and has any.
    fn bytes(self, region: &Region) -> Option<Range<u64>> {
        let kind = match region.node() {
            Some(_) => Self::Ram,
            None if region.is_reusable() => Self::Reusable,
            None => Self::Reserved,
        };
        Some(region.bytes()).filter(|bytes| kind == self && !bytes.is_empty())
    }
}

/// The ends of the stretch of a list that has the most entries of one kind sorted by start.
/// Set-up has many of these on its stack, so they are small; later entries count as unsorted.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sorted(u32, u32);

impl Sorted {
    #[inline(never)]
    pub(super) fn find(regions: &[Region], kind: Kind) -> Self {
        let (mut sorted, mut most) = ((0, 0), 0u32);
        let (mut first, mut count, mut floor) = (0, 0, 0);
        for (index, region) in (0..u32::MAX).zip(regions) {
            if let Some(bytes) = kind.bytes(region) {
                if bytes.start < floor {
                    (first, count) = (index, 0);
                }
                (count, floor) = (count + 1, bytes.start);
            }
            if count >= most {
                (sorted, most) = ((first, index + 1), count);
            }
        }
        Self(sorted.0, sorted.1)
    }

    pub(super) const fn sweep(self) -> Sweep {
        Sweep {
            sorted: self,
            cursor: self.0 as usize,
            stray: NO_ENTRY,
            strays_until: 0,
        }
    }
}

/// An index that no list has.
const NO_ENTRY: usize = usize::MAX;

/// A pass over the entries of one kind. Set-up has several on a small stack, so it holds no list.
#[derive(Clone, Debug)]
pub(super) struct Sweep {
    sorted: Sorted,
    /// The first entry of the sorted stretch that the sweep has not left behind.
    cursor: usize,
    /// The first entry outside that stretch that covers the addresses up to `strays_until`.
    stray: usize,
    strays_until: u64,
}

impl Sweep {
    /// The node of the first entry that covers `address`, and the next address where that may
    /// change. Reservations read as node 0. No call asks for a lower address than the one before.
    #[inline(never)]
    pub(super) fn at(
        &mut self,
        regions: &[Region],
        kind: Kind,
        address: u64,
    ) -> (Option<NodeId>, u64) {
        let (first, end) = (self.sorted.0 as usize, self.sorted.1 as usize);
        let ahead = |index: usize| {
            let bytes = kind.bytes(regions.get(index)?)?;
            (bytes.end > address).then_some(bytes)
        };
        if address >= self.strays_until {
            (self.stray, self.strays_until) = (NO_ENTRY, u64::MAX);
            for index in (0..first).chain(end..regions.len()) {
                if let Some(bytes) = ahead(index) {
                    let covers = bytes.start <= address;
                    let edge = if covers { bytes.end } else { bytes.start };
                    self.strays_until = self.strays_until.min(edge);
                    self.stray = self.stray.min(if covers { index } else { NO_ENTRY });
                }
            }
        }
        let (mut covering, mut until) = (self.stray, self.strays_until);
        while self.cursor < end {
            let Some(bytes) = ahead(self.cursor) else {
                self.cursor += 1;
                continue;
            };
            if bytes.start <= address {
                covering = covering.min(self.cursor);
                until = until.min(bytes.end);
            } else {
                until = until.min(bytes.start);
            }
            break;
        }
        let region = regions.get(covering);
        (region.map(|it| it.node().unwrap_or_default()), until)
    }
}
