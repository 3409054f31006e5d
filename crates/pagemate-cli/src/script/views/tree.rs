//! `show tree`.

use std::fmt;

use pagemate::{FrameRange, Order};

use super::order_and_size;
use crate::script::snapshot::{Segment, Snapshot, Use};

/// Memory, halved until each part is used for one thing. On a buddy system these are its splits.
pub(in crate::script) struct Tree<'v>(pub(in crate::script) &'v Snapshot<'v>);

impl fmt::Display for Tree<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Some(first), Some(last)) = (self.0.segments.first(), self.0.segments.last()) else {
            return writeln!(f, "no memory is managed");
        };
        let (low, high) = (
            first.frames.start().number(),
            last.frames.end().number() - 1,
        );
        let size = ((low ^ high) + 1).next_power_of_two();
        let root = low & !(size - 1);
        self.node(f, (root..root + size).into(), "")
    }
}

impl Tree<'_> {
    /// Writes the rest of the line of `block`, and below it the lines of its halves.
    fn node(&self, f: &mut fmt::Formatter<'_>, block: FrameRange, indent: &str) -> fmt::Result {
        let label = order_and_size(self.0, block.len().ilog2());
        write!(f, "{label} at {:#x}: ", self.0.addresses(block).start)?;
        let segments = self.0.within(block);
        match segments {
            [] => return writeln!(f, "hole"),
            [one] if one.frames.intersection(block) == block => {
                return f.write_str(&describe(one.used_for));
            }
            _ => {}
        }
        match largest_free(segments, block) {
            Some(order) => writeln!(f, "split, largest free order {order}")?,
            None => writeln!(f, "split, nothing free")?,
        }
        let lower = FrameRange::new(block.start(), block.len() / 2);
        let upper = FrameRange::new(lower.end(), lower.len());
        for (half, branch, below) in [(lower, "├─ ", "│  "), (upper, "└─ ", "   ")] {
            write!(f, "{indent}{branch}")?;
            self.node(f, half, &format!("{indent}{below}"))?;
        }
        Ok(())
    }
}

fn describe(used_for: Use<'_>) -> String {
    match used_for {
        Use::Free => "free\n".into(),
        Use::Held(binding, _) => format!("held by {}\n", binding.name),
        Use::Heap => "held by the heap\n".into(),
    }
}

fn largest_free(segments: &[Segment<'_>], block: FrameRange) -> Option<Order> {
    let free = segments.iter().filter(|s| s.used_for == Use::Free);
    free.flat_map(|segment| segment.frames.intersection(block).blocks(Order::MAX))
        .map(|(_, order)| order)
        .max()
}
