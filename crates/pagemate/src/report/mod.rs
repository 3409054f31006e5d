//! Reports in the layouts of Linux's `/proc` and debugfs files, which its tools can read.

mod blocks;
mod counters;
mod linux;

use core::fmt;

use crate::engine::Engine;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::{NodeId, Order};
use crate::zone::FreeBlocks;

/// A report on a [`Memory`].
///
/// As in Linux, frames in the CPUs' caches are not shown as free; [`Memory::drain`] first to see
/// them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Report {
    /// Free blocks by zone and order.
    Buddyinfo,
    /// The same by migrate type, and the pageblocks of each type.
    Pagetypeinfo,
    /// Each zone's sizes, watermarks, counters and caches.
    Zoneinfo,
    /// Counters for the whole machine.
    Vmstat,
    /// The fragmentation index by zone and order: `extfrag/extfrag_index`.
    Extfrag,
    /// The unusable free space index by zone and order: `extfrag/unusable_index`.
    Unusable,
}

impl<P: Platform> Memory<'_, P> {
    /// The text of a report, taken when it is formatted. No lock is held while text is written.
    ///
    /// ```
    /// use pagemate::{Memory, MemoryMap, Order, PageSize, Region, Report, platform::Threads};
    ///
    /// let regions = [Region::usable(4096..16 * 4096)];
    /// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    /// let builder = builder.top_order(Order::new(2).unwrap());
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    /// let text = memory.report(Report::Buddyinfo).to_string();
    /// assert_eq!(text, "Node 0, zone   Normal      1      1      3 \n");
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn report(&self, report: Report) -> impl fmt::Display {
        crate::compat::text(move |f| match report {
            Report::Pagetypeinfo => blocks::pagetypeinfo(self, f),
            Report::Zoneinfo => counters::zoneinfo(self, f),
            Report::Vmstat => counters::vmstat(self, f),
            Report::Buddyinfo | Report::Extfrag | Report::Unusable => {
                self.zones().try_for_each(|zone| {
                    let (place, top) = ((zone.node, zone.kind), self.top_order());
                    blocks::by_order(f, report, place, &zone.free_blocks, top)
                })
            }
        })
    }
}

/// The buddyinfo of any engine, as one Normal zone, up to order 10 or that of the largest block.
pub fn buddyinfo(engine: &dyn Engine<'_>) -> impl fmt::Display + use<> {
    of_engine(engine, Report::Buddyinfo)
}

/// The fragmentation indices of any engine, laid out as its [`buddyinfo`] is.
pub fn extfrag(engine: &dyn Engine<'_>) -> impl fmt::Display + use<> {
    of_engine(engine, Report::Extfrag)
}

fn of_engine(engine: &dyn Engine<'_>, report: Report) -> impl fmt::Display + use<> {
    let mut free = FreeBlocks::default();
    engine.for_each_free(&mut |frames| free.add(frames, Order::MAX));
    let mut orders = (10..=Order::MAX.get()).map(Order::saturating);
    let top = orders
        .rfind(|&order| free.count(order) > 0)
        .unwrap_or(Order::saturating(10));
    crate::compat::text(move |f| {
        blocks::by_order(f, report, (NodeId::ZERO, ZoneKind::Normal), &free, top)
    })
}
