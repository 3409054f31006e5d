//! An entry of an x86 kernel's table of memory.
//!
//! ```text
//! [    0.000000] BIOS-e820: [mem 0x0000000000100000-0x0000000019fd9fff] usable
//!  BIOS-e820: 0000000000100000 - 0000000019fda000 (usable)
//! ```
//!
//! The second form is that of old kernels, and excludes its end.

use pagemate::Region;

use crate::maps::text::{bracketed, hex_pair, inclusive};

/// Who made a table. Linux prints its table again after each change, under another label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Label {
    Firmware,
    /// The kernel has split entries around the boot loader's data, and no more.
    Split,
    /// The kernel, or its command line, has changed the memory.
    Changed(&'static str),
}

const LABELS: [(&str, Label); 10] = [
    ("bios-e820", Label::Firmware),
    ("bios-e801", Label::Firmware),
    ("bios-88", Label::Firmware),
    ("xen", Label::Firmware),
    ("lguest", Label::Firmware),
    ("reserve setup_data", Label::Split),
    ("user", Label::Changed("user")),
    ("extended", Label::Changed("extended")),
    ("modified", Label::Changed("modified")),
    ("bad_ppro", Label::Changed("bad_ppro")),
];

const USABLE: [&str; 2] = ["usable", "system ram"];

/// How the other types start.
const UNUSABLE: [&str; 7] = [
    "reserved",
    "device reserved",
    "soft reserved",
    "acpi",
    "unusable",
    "persistent",
    "type ",
];

#[derive(Clone, Debug)]
pub(super) struct Entry {
    pub(super) label: Label,
    pub(super) region: Region,
    /// The type, if it is none that Linux prints. The region is then a reservation.
    pub(super) unknown_type: Option<Box<str>>,
}

/// Reads the entry in `line`. `None` if that has a gap, or no entry at all, as in a prompt.
pub(super) fn entry(line: &str) -> Result<Option<Entry>, String> {
    let labelled = line.match_indices(':').find_map(|(colon, _)| {
        let ends_in = |name| line[..colon].strip_suffix(name);
        let is_word = |before: &str| !before.ends_with(|c: char| c.is_alphabetic() || c == '_');
        let mut labels = LABELS.iter();
        let &(name, label) = labels.find(|(name, _)| ends_in(*name).is_some_and(is_word))?;
        Some((name, label, line[colon + 1..].trim_start()))
    });
    let Some((name, label, text)) = labelled else {
        return Ok(None);
    };
    let malformed = || "expected an entry like `BIOS-e820: [mem 0x0-0x9fbff] usable`".to_owned();
    // Other lines start with `user:` or `xen:` too, but not with an address after it.
    let digits = text.bytes().take_while(u8::is_ascii_hexdigit).count();
    let is_old_form = digits == 16 || name == "bios-e820" && text.starts_with(char::is_numeric);
    let (bytes, kind) = if text.starts_with("[mem") {
        let (pair, kind) = bracketed(text).ok_or_else(malformed)?;
        (inclusive(pair)?, kind)
    } else if is_old_form {
        let (range, kind) = text.split_at(text.find(['(', 't']).ok_or_else(malformed)?);
        let (start, end) = hex_pair(range).ok_or_else(malformed)?;
        let start = inclusive((start, end))?.start;
        (start..end, kind.trim_start_matches('('))
    } else {
        return Ok(None);
    };

    let is_among = |names: &[&str]| names.iter().any(|name| kind.starts_with(name));
    let (region, is_known) = if is_among(&USABLE) {
        (Region::usable(bytes), true)
    } else if USABLE.iter().any(|usable| usable.starts_with(kind)) {
        return Err("the entry is cut off before the end of its type".to_owned());
    } else {
        (Region::reserved(bytes), is_among(&UNUSABLE))
    };
    Ok(Some(Entry {
        label,
        region,
        unknown_type: (!is_known).then(|| kind.into()),
    }))
}
