//! A descriptor of UEFI's memory map, as Linux or the UEFI shell prints it.
//!
//! ```text
//! efi: mem02: [Conventional|  |WB|WT|WC|UC] range=[0x0000000000100000-0x00000000007fffff] (7MB)
//! EFI: mem02: type=7, attr=0xf, range=[0x0000000000100000-0x0000000000800000) (7MB)
//! efi:   0x000040000000-0x000043ffffff [Conventional|  |WB|  |  |  ]
//! Available  0000000000100000-00000000007FFFFF 0000000000000700 000000000000000F
//! MemoryMap,"Available","100000","7FFFFF","700","F"
//! ```

use std::ops::Range;

use pagemate::Region;

use crate::maps::text::{after, hex, hex_pair, inclusive};

pub(super) const PAGE_BYTES: u64 = 4096;

// The attributes that decide whether Linux uses memory.
const WRITE_BACK: u64 = 0x8;
const SPECIAL_PURPOSE: u64 = 0x4_0000;

/// What a type of memory means once the firmware has handed over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Free,
    /// The loader's and the boot services' memory, which the kernel takes over.
    Released,
    Kept,
    Unknown,
}

/// How the names of the types start, without their blanks and underscores.
const NAMES: [(Kind, &str); 3] = [
    (Kind::Free, "conventional available"),
    (Kind::Released, "loader boot bscode bsdata unaccepted"),
    (
        Kind::Kept,
        "reserved osreserved oem runtime rtcode rtdata unusable acpi mmio memmap memport \
         memorymapped pal persistent",
    ),
];

#[derive(Clone, Debug)]
pub(super) struct Descriptor {
    /// Its place in the list, where that is printed.
    pub(super) index: Option<usize>,
    pub(super) kind: Kind,
    pub(super) region: Region,
}

impl Descriptor {
    /// `attributes` is `None` if they are not shown.
    fn new(kind: Kind, bytes: Range<u64>, attributes: Option<u64>) -> Self {
        let is_plain = |bits| bits & (WRITE_BACK | SPECIAL_PURPOSE) == WRITE_BACK;
        let usable = matches!(kind, Kind::Free | Kind::Released) && attributes.is_none_or(is_plain);
        Self {
            index: None,
            kind,
            region: if usable {
                Region::usable(bytes)
            } else {
                Region::reserved(bytes)
            },
        }
    }
}

/// Reads the descriptor in `line`, if there is one.
pub(super) fn descriptor(line: &str) -> Result<Option<Descriptor>, String> {
    let numbered = after(line, "efi: mem").and_then(|rest| rest.split_once(':'));
    if let Some((index, rest)) = numbered
        && let Ok(index) = index.parse()
    {
        // Linux drops such an entry.
        if rest.ends_with("(invalid)") {
            return Ok(None);
        }
        let malformed = "expected an entry like `efi: mem01: [Conventional|WB] range=[0x0-0xfff]`";
        let descriptor = of_x86(rest).ok_or(malformed)?;
        let index = Some(index);
        return Ok(Some(Descriptor {
            index,
            ..descriptor
        }));
    }
    match of_arm(line) {
        Some(descriptor) => Ok(Some(descriptor)),
        None => of_shell(line),
    }
}

/// The free pages, if `line` is that line of the shell's summary.
pub(super) fn free_total(line: &str) -> Option<u64> {
    let rest = after(line, "available")?.trim_start().strip_prefix(':')?;
    let (count, _) = rest.split_once(" pages")?;
    count.replace([',', ' '], "").parse().ok()
}

fn of_x86(text: &str) -> Option<Descriptor> {
    let (description, range) = text.split_once("range=[")?;
    let close = range.find([']', ')'])?;
    let (start, end) = hex_pair(&range[..close])?;
    let bytes = inclusive((start, end)).ok()?;
    let excludes_end = range[close..].starts_with(')');
    Some(described(
        description,
        if excludes_end { start..end } else { bytes },
    ))
}

fn of_arm(line: &str) -> Option<Descriptor> {
    let (before, description) = line.rsplit_once(" [")?;
    let (prefix, range) = before.rsplit_once(' ').unwrap_or(("", before));
    let is_range = range.starts_with("0x") && range.len() >= 29 && !prefix.ends_with("memattr:");
    let bytes = inclusive(hex_pair(range).filter(|_| is_range)?).ok()?;
    let descriptor = described(description, bytes);
    (descriptor.kind != Kind::Unknown || prefix.ends_with("efi:")).then_some(descriptor)
}

/// Reads `[Boot Data|RUN|WB]`, `[type=7|attr=0xf]` or `type=7, attr=0xf,`.
fn described(description: &str, bytes: Range<u64>) -> Descriptor {
    let description = description.trim_matches([' ', '[', ']', ',', '*']);
    let mut parts = description.split(['|', ',']).map(str::trim);
    let name = parts.next().unwrap_or_default();
    let kind = match name.strip_prefix("type=").map(str::parse::<u32>) {
        Some(Ok(7)) => Kind::Free,
        Some(Ok(1..=4 | 15)) => Kind::Released,
        Some(Ok(_)) => Kind::Kept,
        _ => named(name),
    };
    let bits = parts.map(|part| match part {
        "wb" => WRITE_BACK,
        "sp" => SPECIAL_PURPOSE,
        _ => part.strip_prefix("attr=").and_then(hex).unwrap_or(0),
    });
    Descriptor::new(kind, bytes, bits.reduce(|all, bit| all | bit))
}

fn of_shell(line: &str) -> Result<Option<Descriptor>, String> {
    if let Some(fields) = after(line, "memorymap,\"") {
        let fields: Vec<_> = fields.trim_end_matches('"').split("\",\"").collect();
        let [name, start, end, _, attributes] = fields[..] else {
            return Err("the line of `memmap -sfo` is cut off".to_owned());
        };
        let bytes = hex(start).zip(hex(end)).map(inclusive).transpose()?;
        return Ok(bytes.map(|bytes| Descriptor::new(named(name), bytes, hex(attributes))));
    }
    let is_range = |word: &str| word.len() == 33 && word.as_bytes()[16] == b'-';
    let mut pairs = line.split(' ').zip(line.split(' ').skip(1)).enumerate();
    let Some((at, (name, range))) = pairs.find(|(_, (_, word))| is_range(word)) else {
        return Ok(None);
    };
    let Some(bytes) = hex_pair(range).and_then(|pair| inclusive(pair).ok()) else {
        return Ok(None);
    };
    let mut numbers = line.split(' ').skip(at + 2);
    let (pages, attributes) = (numbers.next(), numbers.next());
    // A vendor's type is shown as its number.
    let kind = hex(name).map_or_else(|| named(name), |_| Kind::Kept);
    let adds_up = pages.and_then(hex) == Some((bytes.end - bytes.start) / PAGE_BYTES);
    let is_entry = adds_up || name.starts_with(char::is_alphabetic) && named(name) != Kind::Unknown;
    let attributes = attributes.filter(|word| word.len() == 16).and_then(hex);
    Ok(is_entry.then(|| Descriptor::new(kind, bytes, attributes)))
}

fn named(name: &str) -> Kind {
    let name = name.replace([' ', '_'], "");
    let fits = |starts: &str| starts.split(' ').any(|start| name.starts_with(start));
    let known = NAMES.iter().find(|(_, starts)| fits(starts));
    known.map_or(Kind::Unknown, |&(kind, _)| kind)
}
