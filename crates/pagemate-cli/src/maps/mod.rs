//! Memory maps as machines give them, recognised by their content.

mod device_tree;
mod e820;
mod iomem;

use std::ops::Range;
use std::path::Path;

use pagemate::Region;

use crate::error::{Error, Result};
use crate::input::{Input, Lines};
use crate::layout::{Layout, RANGE_LIMIT};
use crate::output;
use crate::script::{Script, setup};

/// The most bytes that a map can have, after decompression.
const SIZE_LIMIT: u64 = 64 << 20;

const WHAT_IS_READ: &str = "\
A map is one of:
  a boot log with BIOS-e820: lines    sudo dmesg > map.txt
  /proc/iomem, read as root           sudo cat /proc/iomem > map.txt
  a flattened device tree             sudo cat /sys/firmware/fdt > map.dtb
  a script's ram and reserve lines    echo 'ram 0x100000..0x8000000' > map.txt";

/// A memory map that has been read. Its layout has usable pages, and keeps within the limits.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Map {
    /// What messages call the input.
    pub name: String,
    /// What kind of map it was, as a noun with its article.
    pub format: &'static str,
    /// The machine that it describes, with Linux's zones.
    pub layout: Layout,
    /// What it says that could not be honoured.
    pub warnings: Vec<String>,
}

impl Map {
    /// Reads the file at `path`, or standard input for `-`, and prints the warnings.
    pub fn open(path: &Path) -> Result<Self> {
        let map = Self::read(Input::open(path)?)?;
        for warning in &map.warnings {
            output::warn(format_args!("{}: {warning}", map.name));
        }
        Ok(map)
    }

    /// Reads a map in any of the formats.
    pub fn read(input: Input<'_>) -> Result<Self> {
        let name = input.name().to_owned();
        let bytes = input.into_bytes(SIZE_LIMIT)?;
        let lines = || Input::new(&*name, &bytes[..]).map(Input::into_lines);
        let in_file = |cause| Error::bad_input(format_args!("{name}: {cause}"));
        let mut warnings = Vec::new();

        let (format, mut layout) = if bytes.starts_with(&device_tree::MAGIC) {
            (
                "a device tree",
                device_tree::read(&bytes, &mut warnings).map_err(in_file)?,
            )
        } else if let Some(regions) = e820::read(lines()?)? {
            (
                "an e820 table",
                Layout {
                    regions,
                    ..Layout::default()
                },
            )
        } else if let Some(regions) = iomem::read(lines()?)? {
            (
                "a copy of /proc/iomem",
                Layout {
                    regions,
                    ..Layout::default()
                },
            )
        } else if has_setup(lines()?)? {
            let script = Script::read(lines()?)?;
            let passed_over = |line| format!("line {line} was passed over as a title");
            warnings.extend(script.heading.iter().map(passed_over));
            ("a script", script.layout)
        } else {
            return Err(not_a_map(&name, &bytes));
        };
        layout.linux_zones = true;
        layout.sort_regions();
        layout.map().map_err(|error| in_file(error.to_string()))?;
        Ok(Self {
            name,
            format,
            layout,
            warnings,
        })
    }
}

/// Whether any of `lines` starts like a script's set-up.
fn has_setup(mut lines: Lines<'_>) -> Result<bool> {
    while let Some(line) = lines.next_line()? {
        if setup::apply(&line.text(), &mut Layout::default()) != Ok(false) {
            return Ok(true);
        }
    }
    Ok(false)
}

fn not_a_map(name: &str, bytes: &[u8]) -> Error {
    let cause = if bytes.trim_ascii().is_empty() {
        "is empty"
    } else if memchr::memmem::find(bytes, b"/dts-v1/").is_some() {
        "is the source of a device tree: compile it with `dtc -O dtb`"
    } else {
        "is not a memory map"
    };
    Error::bad_input(format_args!("{name} {cause}")).with_advice(WHAT_IS_READ)
}

/// Appends `region`, unless that passes the limit.
fn push(regions: &mut Vec<Region>, region: Region) -> Result<(), String> {
    if regions.len() == RANGE_LIMIT {
        return Err(format!("the map passes the limit of {RANGE_LIMIT} ranges"));
    }
    regions.push(region);
    Ok(())
}

/// Reads `START-END` in hexadecimal, with or without `0x` and blanks.
fn hex_pair(text: &str) -> Option<(u64, u64)> {
    let hex = |text: &str| {
        let text = text.trim();
        u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok()
    };
    // A word processor turns the hyphen into a dash.
    let (start, end) = text.split_once(['-', '\u{2013}'])?;
    Some((hex(start)?, hex(end)?))
}

/// The addresses from `first` to `last`, both included.
fn inclusive((first, last): (u64, u64)) -> Result<Range<u64>, String> {
    if last < first {
        return Err(format!(
            "the range ends at {last:#x}, before its start at {first:#x}"
        ));
    }
    Ok(first..last.saturating_add(1))
}

/// `text` in lower case, with single spaces between its words and none around them.
fn normalised(text: &str) -> String {
    text.split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .to_ascii_lowercase()
}

#[cfg(test)]
mod tests;
