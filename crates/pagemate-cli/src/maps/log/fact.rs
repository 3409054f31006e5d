//! What a line of a boot log says about memory. Whatever a logger puts before it is passed over.

use std::ops::Range;

use pagemate::{NodeId, Region};

use super::{e820, efi};
use crate::maps::text::{after, bracketed, hex, hex_pair, inclusive, memory_option};
use crate::size;

#[derive(Clone, Debug)]
pub(super) enum Fact {
    /// The kernel's first words.
    Banner,
    /// An option of the command line that changes the memory.
    MemoryOption(Box<str>),
    TableHeading {
        of_firmware: bool,
    },
    TableEntry(e820::Entry),
    StartedByEfi,
    Descriptor(efi::Descriptor),
    /// The UEFI shell's sum of the free pages.
    FreeTotal(u64),
    /// A region of the device tree that the page allocator never gets.
    Reservation(Range<u64>),
    /// ACPI's node for these addresses.
    Affinity(Region),
    /// The kernel has set the firmware's nodes aside.
    OneNode,
    /// The end of a zone.
    ZoneEnd(u64),
    NodeHeading,
    /// Memory that the kernel found, on its node.
    NodeRange(Region),
    /// The lowest address of a node.
    NodeStart(u64),
}

impl Fact {
    /// Reads `line`, which is normalised.
    pub(super) fn of(line: &str) -> Result<Option<Self>, String> {
        if let Some(entry) = e820::entry(line)? {
            return Ok(Some(Self::TableEntry(entry)));
        }
        if let Some(descriptor) = efi::descriptor(line)? {
            return Ok(Some(Self::Descriptor(descriptor)));
        }
        if let Some(fact) = node_fact(line)? {
            return Ok(Some(fact));
        }
        let has = |marks: &[&str]| marks.iter().any(|mark| line.contains(mark));
        Ok(if has(&["linux version ", "booting linux on "]) {
            Some(Self::Banner)
        } else if let Some(options) = after(line, "command line: ") {
            memory_option(options).map(|option| Self::MemoryOption(option.into()))
        } else if has(&["physical ram map"]) {
            let of_firmware = has(&["bios-provided"]);
            Some(Self::TableHeading { of_firmware })
        } else if has(&["early memory node", "early memory pfn", "active pfn ranges"]) {
            Some(Self::NodeHeading)
        } else if has(&["faking a node", "faking node", "srat not used"]) {
            Some(Self::OneNode)
        } else if has(&["efi: efi v"]) {
            Some(Self::StartedByEfi)
        } else {
            (reservation(line).map(Self::Reservation))
                .or_else(|| zone_end(line).map(Self::ZoneEnd))
                .or_else(|| efi::free_total(line).map(Self::FreeTotal))
        })
    }

    /// The start of an entry in a list that the kernel prints by rising address.
    pub(super) fn listed_at(&self) -> Option<u64> {
        match self {
            Self::TableEntry(e820::Entry { region, .. }) | Self::NodeRange(region) => {
                Some(region.bytes().start)
            }
            _ => None,
        }
    }
}

/// ```text
///   node   0: [mem 0x0000000040000000-0x0000000047ffffff]
///     0: 0x00000100 -> 0x0007ffd0
/// Initmem setup node 0 [mem 0x0000000040000000-0x00000008ffffffff]
/// ACPI: SRAT: Node 1 PXM 1 [mem 0x180000000-0x27fffffff]
/// SRAT: Node 1 PXM 1 180000000-280000000
/// ```
fn node_fact(line: &str) -> Result<Option<Fact>, String> {
    let on_node = |number: &str, bytes| {
        let number = number.parse().ok()?;
        let past_limit = || format!("node {number} is past the limit of {} nodes", NodeId::LIMIT);
        let node = NodeId::new(number).ok_or_else(past_limit);
        Some(node.map(|node| Region::usable_on(node, bytes)))
    };
    if let Some((number, frames)) = frame_range(line) {
        return Ok(on_node(number, frames).transpose()?.map(Fact::NodeRange));
    }
    let split = line.rsplit_once("node ");
    let Some((before, (number, rest))) = split.and_then(|(a, b)| Some((a, b.split_once(' ')?)))
    else {
        return Ok(None);
    };
    if before.ends_with("initmem setup ") {
        let span = bracketed(rest).filter(|&((_, last), _)| last != 0 && last != u64::MAX);
        return Ok(span.map(|((first, _), _)| Fact::NodeStart(first)));
    }
    if before.ends_with("srat: ") {
        let range = rest.splitn(3, ' ').nth(2).unwrap_or_default();
        let old_form = || hex_pair(range.split(' ').next()?).map(|(start, end)| start..end);
        let bytes = bracketed(range).and_then(|(pair, _)| inclusive(pair).ok());
        let bytes = bytes.or_else(old_form).filter(|bytes| !bytes.is_empty());
        let region = bytes.and_then(|bytes| on_node(number, bytes));
        return Ok(region.transpose()?.map(Fact::Affinity));
    }
    // Other messages have words before `node`; a logger's prefix ends in punctuation or a digit.
    let starts_message =
        !before.trim_end().ends_with(char::is_alphabetic) || before.ends_with("kernel ");
    match number.strip_suffix(':') {
        Some(number) if starts_message && rest.starts_with("[m") => {
            let malformed = "expected a range like `node 0: [mem 0x1000-0x9efff]`";
            let (pair, _) = bracketed(rest).ok_or(malformed)?;
            let region = on_node(number, inclusive(pair)?);
            Ok(region.transpose()?.map(Fact::NodeRange))
        }
        _ => Ok(None),
    }
}

/// The node and the bytes of `0: 0x00000100 -> 0x0007ffd0`, as kernels before 3.5 count frames.
fn frame_range(line: &str) -> Option<(&str, Range<u64>)> {
    let mut words = line.rsplit(' ');
    let address = |word: &str| {
        let frame = word.strip_prefix("0x").map_or(word.parse().ok(), hex)?;
        frame.checked_mul(4096)
    };
    let end = address(words.next()?)?;
    words.next().filter(|&arrow| arrow == "->")?;
    let start = address(words.next()?)?;
    let number = words.next()?.strip_suffix(':')?;
    let starts_message = words
        .next()
        .is_none_or(|word| !word.ends_with(char::is_alphabetic));
    (starts_message && number.len() <= 2 && start < end).then_some((number, start..end))
}

/// ```text
/// OF: reserved mem: 0x0000000080000000..0x000000008003ffff (256 KiB) nomap non-reusable sbi
/// Reserved memory: created DMA memory pool at 0x00000000a0000000, size 1 MiB
/// ```
fn reservation(line: &str) -> Option<Range<u64>> {
    if let Some(rest) = after(line, "created dma memory pool at ") {
        let (start, size) = rest.split_once(", size ")?;
        let start = hex(start)?;
        return Some(start..start.checked_add(size::parse(size).ok()?)?);
    }
    let (range, rest) = after(line, "of: reserved mem: ")?.split_once(' ')?;
    let (first, last) = range.split_once("..")?;
    let bytes = inclusive((hex(first)?, hex(last)?)).ok();
    bytes.filter(|_| !rest.contains(" map reusable"))
}

/// `Normal [mem 0x0000000100000000-0x00000008ffffffff]`
fn zone_end(line: &str) -> Option<u64> {
    let mut zones = ["dma ", "dma32 ", "normal ", "highmem "].into_iter();
    let ((_, last), _) = zones.find_map(|zone| bracketed(after(line, zone)?))?;
    last.checked_add(1)
}
