//! The reports of the engine that runs Linux's own algorithm.

use core::fmt::{self, Formatter};

use super::{Report, blocks};
use crate::classic::{Linux, ListType};
use crate::engine::Engine;
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange, NodeId};
use crate::zone::FreeBlocks;

const PLACE: (NodeId, ZoneKind) = (NodeId::ZERO, ZoneKind::Normal);
const NAMES: [&str; ListType::ALL.len()] = ["Unmovable", "Movable", "Reclaimable", "HighAtomic"];

impl<P: Platform> Linux<'_, P> {
    /// The text of a report, as of one Normal zone; `None` for [`Report::Vmstat`], since the engine
    /// counts no events. As in Linux, frames on the CPUs' lists are not shown as free;
    /// [`drain`](Self::drain) first to see them.
    pub fn report(&self, report: Report) -> Option<impl fmt::Display> {
        let text = crate::compat::text(move |f| match report {
            Report::Pagetypeinfo => self.pagetypeinfo(f),
            Report::Zoneinfo => self.zoneinfo(f),
            _ => blocks::by_order(f, report, PLACE, &self.listed_blocks(), self.zone.top),
        });
        (report != Report::Vmstat).then_some(text)
    }

    fn listed_blocks(&self) -> FreeBlocks {
        let mut free = FreeBlocks::default();
        for order in blocks::orders(self.zone.top) {
            let count = ListType::ALL.map(|kind| self.zone.count(order, kind));
            let frames = count.iter().sum::<usize>() * order.frames();
            free.add(FrameRange::new(Frame::new(0), frames), order);
        }
        free
    }

    fn pagetypeinfo(&self, f: &mut Formatter) -> fmt::Result {
        blocks::free_lists_header(f, self.zone.top)?;
        for (kind, name) in ListType::ALL.into_iter().zip(NAMES) {
            let counts = blocks::orders(self.zone.top).map(|order| self.zone.count(order, kind));
            blocks::free_lists_row(f, PLACE, name, counts)?;
        }
        let mut pageblocks = [0; NAMES.len()];
        (self.zone.pageblocks()).for_each(|kind| pageblocks[kind as usize] += 1);
        blocks::pageblocks_header(f, &NAMES)?;
        blocks::pageblocks_row(f, PLACE, &pageblocks)
    }

    fn zoneinfo(&self, f: &mut Formatter) -> fmt::Result {
        let (span, managed) = (self.zone.span(), self.managed_frames());
        blocks::heading(f, PLACE)?;
        writeln!(f, "\n  pages free     {}", self.zone.free)?;
        for (name, value) in [
            ("boost", self.boost),
            ("min", self.marks.min + self.boost),
            ("low", self.marks.low + self.boost),
            ("high", self.marks.high + self.boost),
            ("spanned", span.len()),
            ("present", managed),
            ("managed", managed),
        ] {
            writeln!(f, "        {name:<8} {value}")?;
        }
        writeln!(f, "        protection: (0)")?;
        writeln!(f, "      nr_free_pages {}\n  pagesets", self.zone.free)?;
        for (index, cpu) in self.cpus.iter().enumerate() {
            writeln!(f, "    cpu: {index}")?;
            let limits = self.limits;
            for (name, value) in [
                ("count:", cpu.count),
                ("high:", limits.high),
                ("batch:", limits.batch),
            ] {
                writeln!(f, "              {name:<6} {value}")?;
            }
        }
        writeln!(f, "  start_pfn:           {}", span.start().number())
    }
}
