//! Memory maps as machines give them, recognised by their content.

mod device_tree;
mod iomem;
mod log;
mod text;

use std::path::Path;

use pagemate::Region;

use crate::error::{Error, Result};
use crate::input::{Input, Lines};
use crate::layout::{Layout, RANGE_LIMIT, sorted};
use crate::output;
use crate::script::Script;
use log::{Reading, Source};

/// The most bytes that a map can have, after decompression.
const SIZE_LIMIT: u64 = 64 << 20;

/// The format of a map that is the set-up of a script.
const SCRIPT: &str = "a script";

const WHAT_IS_READ: &str = "\
A map is one of:
  a Linux boot log, from its start    journalctl -k > map.txt
  /proc/iomem, read as root           sudo cat /proc/iomem > map.txt
  a flattened device tree             sudo cat /sys/firmware/fdt > map.dtb
  the UEFI shell's memory map         memmap > map.txt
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

    /// Whether it is the set-up of a script.
    pub fn is_script(&self) -> bool {
        self.format == SCRIPT
    }

    /// Reads a map in any of the formats.
    pub fn read(input: Input<'_>) -> Result<Self> {
        let name = input.name().to_owned();
        let bytes = input.into_bytes(SIZE_LIMIT)?;
        let in_file = |cause| Error::bad_input(format_args!("{name}: {cause}"));
        let mut warnings = Vec::new();
        let (format, mut layout) = if bytes.starts_with(&device_tree::MAGIC) {
            let layout = device_tree::read(&bytes, &mut warnings).map_err(in_file)?;
            ("a device tree", layout)
        } else {
            read_text(&name, &bytes, &mut warnings)?
        };
        layout.linux_zones = true;
        if let Err(error) = layout.map() {
            // A warning may name the cause.
            let error = in_file(error.to_string());
            return Err(warnings.iter().fold(error, |all, it| all.with_advice(it)));
        }
        Ok(Self {
            name,
            format,
            layout,
            warnings,
        })
    }
}

/// The name of the format that `bytes` have, and their machine.
fn read_text(
    name: &str,
    bytes: &[u8],
    warnings: &mut Vec<String>,
) -> Result<(&'static str, Layout)> {
    let lines = || Input::new(name, bytes).map(Input::into_lines);
    let of = |regions| Layout {
        regions: sorted(regions),
        ..Layout::default()
    };
    let log = log::read(lines()?)?;
    // A report may hold both a log and /proc/iomem, which knows more than node ranges do.
    let is_ram = |region: &Region| region.node().is_some();
    let iomem = match &log {
        None => iomem::read(lines()?)?,
        Some(log) if log.has_table => None,
        Some(_) => (iomem::read(lines()?).ok().flatten()).filter(|all| all.iter().any(is_ram)),
    };
    if let Some(regions) = iomem {
        return Ok(("a copy of /proc/iomem", of(regions)));
    }
    if let Some(Reading {
        source,
        regions,
        warnings: doubts,
        ..
    }) = log
    {
        warnings.extend(doubts);
        let format = match source {
            Source::Table => "an e820 table",
            Source::NodeRanges => "a boot log's node ranges",
            Source::Efi => "a UEFI memory map",
        };
        return Ok((format, of(regions)));
    }
    match Script::read(lines()?) {
        Ok(script) => {
            let passed_over = |line| format!("line {line} was passed over as a title");
            warnings.extend(script.heading.iter().map(passed_over));
            Ok((SCRIPT, script.layout))
        }
        Err(mistake) if Script::is_meant(lines()?)? => Err(mistake),
        Err(_) => Err(not_a_map(name, lines()?)?),
    }
}

fn not_a_map(name: &str, mut lines: Lines<'_>) -> Result<Error> {
    const SIGNS: [(&[&str], &str); 3] = [
        (
            &["/dts-v1/", "#address-cells =", "device_type = \""],
            "is the source of a device tree: compile it with `dtc -O dtb -o map.dtb FILE`, after \
             `cpp -nostdinc -undef -x assembler-with-cpp` if it has #include lines",
        ),
        (
            &[
                "Linux version ",
                " kernel: ",
                "[    0.",
                "] usb ",
                "] systemd[",
            ],
            "is a kernel log, but not a memory map: the lines on memory, which come first in a \
             boot, are missing",
        ),
        (
            &["U-Boot"],
            "is a boot loader's log, not a memory map: go on to boot Linux",
        ),
    ];
    let (mut is_empty, mut likeliest) = (true, SIGNS.len());
    while let Some(line) = lines.next_line()? {
        let text = line.text();
        is_empty &= text.trim().is_empty();
        let shows = |(signs, _): &(&[&str], _)| signs.iter().any(|sign| text.contains(sign));
        likeliest = SIGNS[..likeliest]
            .iter()
            .position(shows)
            .unwrap_or(likeliest);
    }
    let cause = match SIGNS.get(likeliest) {
        Some((_, cause)) => cause,
        None if is_empty => "is empty",
        None => "is not a memory map",
    };
    Ok(Error::bad_input(format_args!("{name} {cause}")).with_advice(WHAT_IS_READ))
}

/// Appends `entry`, unless that passes the limit.
fn push<T>(entries: &mut Vec<T>, entry: T) -> Result<(), String> {
    if entries.len() >= RANGE_LIMIT {
        return Err(format!("the map passes the limit of {RANGE_LIMIT} ranges"));
    }
    entries.push(entry);
    Ok(())
}

#[cfg(test)]
mod tests;
