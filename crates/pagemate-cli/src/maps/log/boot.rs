//! The facts of one boot, and the memory that follows from them.

use std::ops::Range;

use pagemate::{NodeId, Region};
use rangemap::{RangeMap, RangeSet};

use super::e820::Label;
use super::efi::{Descriptor, Kind, PAGE_BYTES};
use super::fact::Fact;

/// A PC's table starts at 0, or just above it in an old kernel.
const TABLE_START_LIMIT: u64 = 0x1_0000;
/// Below this, x86 kernels set pages of the table's RAM aside as they do for their own code.
const LEGACY_END: u64 = 1 << 20;

const SAVE_IT_WHOLE: &str = "Take the whole log, as `journalctl -k` gives it, or /proc/iomem";

/// Where the memory was read from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::maps) enum Source {
    Table,
    NodeRanges,
    Efi,
}

/// The memory of a boot.
#[derive(Debug)]
pub(in crate::maps) struct Reading {
    pub(in crate::maps) source: Source,
    pub(in crate::maps) regions: Vec<Region>,
    pub(in crate::maps) warnings: Vec<String>,
    /// Whether the log has an e820 table, whichever list was read.
    pub(in crate::maps) has_table: bool,
    /// The line at which the list starts.
    pub(super) line: u64,
    /// Whether there is no sign that entries are missing.
    pub(super) is_whole: bool,
}

/// Entries that the kernel printed together.
#[derive(Debug, Default)]
struct List {
    regions: Vec<Region>,
    has_heading: bool,
    is_unsorted: bool,
    first_line: u64,
    last_line: u64,
    /// The first line with an unknown type, and what is said of it.
    unknown_type: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Boot {
    tables: Vec<(Label, List)>,
    /// Whether a table's heading has come, and none of its entries yet.
    awaits_table: bool,
    memory_option: Option<Box<str>>,
    started_by_efi: bool,
    efi: EfiMap,
    reservations: Vec<Range<u64>>,
    affinities: Vec<Region>,
    zones_end: u64,
    nodes: List,
    nodes_start: Option<u64>,
}

/// UEFI's descriptors, and the signs that some are missing.
#[derive(Debug, Default)]
struct EfiMap {
    list: List,
    free_pages: u64,
    /// What the shell's summary gives for `free_pages`.
    free_total: Option<u64>,
    skips_numbers: bool,
    /// Whether the list of runtime regions has begun, which repeats some descriptors.
    ended: bool,
}

impl List {
    fn push(&mut self, line: u64, region: Region) {
        match self.regions.last() {
            None => self.first_line = line,
            Some(last) => self.is_unsorted |= region.bytes().start < last.bytes().start,
        }
        self.last_line = line;
        self.regions.push(region);
    }

    fn note_unknown(&mut self, line: u64, name: &str) {
        self.unknown_type.get_or_insert_with(|| {
            format!("line {line}: {name} is unknown, so the range counts as reserved")
        });
    }

    /// Whether `region` begins the list again, in a log that has been searched for its entries.
    fn starts_again_with(&self, region: Region) -> bool {
        self.regions.len() > 2 && self.regions[0] == region && !self.is_unsorted
    }

    fn hull(&self) -> Range<u64> {
        let ranges = self.regions.iter().map(Region::bytes);
        let hull = ranges.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        hull.unwrap_or_default()
    }

    fn reading(&self, source: Source, gap: Option<String>) -> Reading {
        Reading {
            source,
            regions: self.regions.clone(),
            has_table: source == Source::Table,
            line: self.first_line,
            is_whole: gap.is_none(),
            warnings: gap.into_iter().chain(self.unknown_type.clone()).collect(),
        }
    }
}

impl Boot {
    /// Whether `fact` belongs to the next boot.
    pub(super) fn ends_before(&self, fact: &Fact) -> bool {
        let has_nodes = !self.nodes.regions.is_empty();
        let has_lists = has_nodes || !self.tables.is_empty();
        match fact {
            Fact::Banner => has_lists || !self.efi.list.regions.is_empty(),
            Fact::TableHeading { of_firmware } => *of_firmware && has_lists,
            Fact::TableEntry(entry) if entry.label == Label::Firmware => match self.tables.last() {
                Some((Label::Firmware, table)) => table.starts_again_with(entry.region),
                _ => has_lists,
            },
            Fact::NodeHeading => has_nodes,
            Fact::NodeRange(region) => self.nodes.regions.first() == Some(region),
            Fact::Descriptor(descriptor) => {
                let again = self.efi.list.regions.first() == Some(&descriptor.region);
                // The list of runtime regions starts from mem00 too, but has no free memory.
                let is_free = descriptor.kind == Kind::Free;
                match descriptor.index {
                    Some(0) => false,
                    Some(_) => self.efi.ended && is_free && !has_lists,
                    None => again,
                }
            }
            _ => false,
        }
    }

    pub(super) fn add(&mut self, line: u64, fact: Fact) {
        match fact {
            Fact::MemoryOption(option) => self.memory_option = Some(option),
            Fact::TableHeading { .. } => self.awaits_table = true,
            Fact::TableEntry(entry) => {
                let has_heading = std::mem::take(&mut self.awaits_table);
                let same = |(label, _): &mut (Label, List)| *label == entry.label && !has_heading;
                let (label, mut table) = self.tables.pop_if(same).unwrap_or_else(|| {
                    let table = List {
                        has_heading,
                        ..List::default()
                    };
                    (entry.label, table)
                });
                table.push(line, entry.region);
                if let Some(name) = entry.unknown_type {
                    table.note_unknown(line, &format!("the type `{}`", name.escape_debug()));
                }
                self.tables.push((label, table));
            }
            Fact::StartedByEfi => self.started_by_efi = true,
            Fact::Descriptor(descriptor) => self.efi.add(line, &descriptor),
            Fact::FreeTotal(pages) => self.efi.free_total = Some(pages),
            Fact::Reservation(bytes) => self.reservations.push(bytes),
            Fact::Affinity(region) => self.affinities.push(region),
            Fact::OneNode => self.affinities.clear(),
            Fact::ZoneEnd(end) if self.nodes.regions.is_empty() => self.zones_end = end,
            Fact::NodeHeading => self.nodes.has_heading = true,
            Fact::NodeRange(region) => self.nodes.push(line, region),
            Fact::NodeStart(start) if !self.nodes.regions.is_empty() => {
                self.nodes_start = Some(self.nodes_start.unwrap_or(start).min(start));
            }
            Fact::Banner | Fact::ZoneEnd(_) | Fact::NodeStart(_) => {}
        }
    }

    /// The entries of the firmware's table; none if the log lacks it.
    pub(super) fn firmware_table(&self) -> &[Region] {
        match self.tables.first() {
            Some((Label::Firmware, table)) => &table.regions,
            _ => &[],
        }
    }

    /// The memory, if the boot lists any. The log ends at `last_line`.
    pub(super) fn reading(&self, last_line: u64) -> Option<Reading> {
        let nodes = self.node_reading(last_line);
        // Node ranges that are seen from their heading to the line after them are the last word.
        let certain = self.nodes.has_heading && self.nodes.last_line < last_line;
        let mut reading = match (self.table_reading(last_line), nodes) {
            (Some(table), Some(nodes)) => {
                let differ = certain && whole_pages(&table.regions) != whole_pages(&nodes.regions);
                if differ || nodes.is_whole && !table.is_whole {
                    return Some(Reading {
                        has_table: true,
                        ..nodes
                    });
                }
                table
            }
            (Some(table), None) => table,
            (None, Some(nodes)) => return Some(self.less_reservations(nodes)),
            (None, None) => self.efi.reading()?,
        };
        let has_nodes = certain || self.affinities.is_empty();
        let nodes = if has_nodes {
            &self.nodes.regions
        } else {
            &self.affinities
        };
        reading.regions = on_nodes(&reading.regions, nodes);
        let reservations = self.reservations.iter().cloned();
        reading.regions.extend(reservations.map(Region::reserved));

        let changed = |(label, _): &(Label, List)| *label == Label::Changed("user");
        if let Some(option) = &self.memory_option
            && !certain
            && !self.tables.iter().any(changed)
        {
            reading.warnings.push(format!(
                "the kernel was started with `{}`, but the table that it made of that is \
                 missing. {SAVE_IT_WHOLE}",
                option.escape_debug()
            ));
        }
        Some(reading)
    }

    fn table_reading(&self, last_line: u64) -> Option<Reading> {
        let has_head = |table: &List| table.has_heading || table.hull().start <= TABLE_START_LIMIT;
        let mut whole = self.tables.iter().filter(|(_, table)| has_head(table));
        let telling = whole.clone().rfind(|(label, _)| *label != Label::Split);
        let (label, table) = telling.or(whole.next()).or(self.tables.last())?;
        let firmware_end = self.firmware_table().last().map(|last| last.bytes().end);
        let stops_short = *label != Label::Firmware
            && table.last_line == last_line
            && firmware_end > Some(table.hull().end);
        let gap = if !has_head(table) {
            Some(format!(
                "the first entries of the e820 table are lost: it starts at {:#x}, and every PC \
                 has RAM below that. {SAVE_IT_WHOLE}",
                table.hull().start
            ))
        } else if stops_short {
            Some(format!(
                "the log ends with a table that stops short of the firmware's, so it may be cut \
                 off. {SAVE_IT_WHOLE}"
            ))
        } else {
            None
        };
        Some(table.reading(Source::Table, gap))
    }

    fn node_reading(&self, last_line: u64) -> Option<Reading> {
        let (nodes, hull) = (&self.nodes, self.nodes.hull());
        nodes.regions.first()?;
        let lost_head = !nodes.has_heading && self.nodes_start.is_some_and(|at| at < hull.start);
        let lost_tail = nodes.last_line == last_line && hull.end < self.zones_end;
        let end = if lost_head { "first" } else { "last" };
        let gap = (lost_head || lost_tail)
            .then(|| format!("the {end} of the node ranges are missing. {SAVE_IT_WHOLE}"));
        Some(nodes.reading(Source::NodeRanges, gap))
    }

    /// Outside x86, the node ranges include what the firmware keeps for itself.
    fn less_reservations(&self, mut reading: Reading) -> Reading {
        let kept = self.efi.list.regions.iter();
        let kept = kept.filter(|region| region.node().is_none()).copied();
        let reservations = self.reservations.iter().cloned().map(Region::reserved);
        reading.regions.extend(kept.chain(reservations));
        let is_x86 = self.nodes.hull().start <= TABLE_START_LIMIT;
        if self.started_by_efi && self.efi.list.regions.is_empty() && !is_x86 {
            let warning = "the log does not say which ranges UEFI reserves, so they count as \
                           usable; /proc/iomem does, and so does a boot with `efi=debug`";
            reading.warnings.push(warning.to_owned());
        }
        reading
    }
}

impl EfiMap {
    fn add(&mut self, line: u64, descriptor: &Descriptor) {
        let count = self.list.regions.len();
        self.ended |= descriptor.index == Some(0) && count > 0;
        if self.ended {
            return;
        }
        self.skips_numbers |= descriptor.index.is_some_and(|index| index != count);
        self.list.push(line, descriptor.region);
        let bytes = descriptor.region.bytes();
        match descriptor.kind {
            Kind::Free => {
                let pages = (bytes.end - bytes.start) / PAGE_BYTES;
                self.free_pages = self.free_pages.saturating_add(pages);
            }
            Kind::Unknown => self.list.note_unknown(line, "the type"),
            Kind::Released | Kind::Kept => {}
        }
    }

    fn reading(&self) -> Option<Reading> {
        self.list.regions.first()?;
        let listed = self.free_pages;
        let gap = match self.free_total {
            Some(total) if total != listed => Some(format!(
                "entries are missing: those listed have {listed} available pages, and the \
                 summary {total}. Save all of it with `memmap > map.txt`"
            )),
            _ if self.skips_numbers => Some(format!(
                "entries of the EFI map are missing: their numbers do not run on from mem00. \
                 {SAVE_IT_WHOLE}"
            )),
            _ => None,
        };
        Some(self.list.reading(Source::Efi, gap))
    }
}

/// The usable pages above the first MiB, whatever their nodes.
fn whole_pages(regions: &[Region]) -> RangeSet<u64> {
    let mut bytes = RangeSet::new();
    let listed = regions.iter().filter(|region| !region.bytes().is_empty());
    let (ram, reserved): (Vec<&Region>, _) = listed.partition(|region| region.node().is_some());
    bytes.extend(ram.into_iter().map(Region::bytes));
    let reserved = reserved.into_iter().map(Region::bytes);
    for range in reserved.chain(std::iter::once(0..LEGACY_END)) {
        bytes.remove(range);
    }
    let pages = |bytes: Range<u64>| bytes.start.div_ceil(PAGE_BYTES)..bytes.end / PAGE_BYTES;
    let pages = bytes.into_iter().map(pages);
    pages.filter(|pages| !pages.is_empty()).collect()
}

/// `regions`, with their RAM on the node that starts next below it, or else on the lowest.
fn on_nodes(regions: &[Region], nodes: &[Region]) -> Vec<Region> {
    let start_of = |range: &Region| Some((range.bytes().start, range.node()?));
    let mut starts: Vec<_> = nodes.iter().filter_map(start_of).collect();
    starts.sort_by_key(|&(start, _)| start);
    let mut node_at = RangeMap::new();
    node_at.insert(0..u64::MAX, starts.first().map_or(NodeId::ZERO, |it| it.1));
    for (start, node) in starts.into_iter().filter(|it| it.0 < u64::MAX) {
        node_at.insert(start..u64::MAX, node);
    }

    // Joined first, so that the parts are no more than the entries and the nodes together.
    let listed = regions.iter().filter(|region| !region.bytes().is_empty());
    let (ram, mut placed): (Vec<Region>, _) = listed.partition(|region| region.node().is_some());
    for bytes in ram.iter().map(Region::bytes).collect::<RangeSet<_>>() {
        placed.extend(node_at.overlapping(&bytes).map(|(span, &node)| {
            Region::usable_on(node, span.start.max(bytes.start)..span.end.min(bytes.end))
        }));
    }
    placed
}
