//! `pagemate map`.

use std::io::Write;
use std::path::PathBuf;

use clap::ValueHint;
use pagemate::Memory;
use serde::Serialize;

use super::table::{self, row};
use crate::error::{Error, Result};
use crate::layout::Layout;
use crate::machine::{self, Machine, Store};
use crate::maps::Map;
use crate::names::EngineName;
use crate::output::{self, Output, counted, grouped};
use crate::size::human;

const EXAMPLES: &str = "\
Examples:
  sudo dmesg | pagemate map -
  sudo cat /proc/iomem | pagemate map - --json
  pagemate map board.dtb";

/// The version of the JSON.
const FORMAT: u32 = 1;

/// Zones are read off a real allocator, which is set up only if it needs no more than this.
const METADATA_LIMIT: usize = 1 << 30;

/// Show the ranges, zones and watermarks of a memory map, and each engine's metadata for it
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A boot log, /proc/iomem, a flattened device tree, the UEFI shell's memmap or a script; - for
    /// standard input
    #[arg(value_hint = ValueHint::FilePath)]
    file: PathBuf,
    /// Print the usable ranges as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Debug, Serialize)]
struct Listing {
    format: u32,
    usable_pages: u64,
    ranges: Vec<UsableRange>,
}

/// Whole pages, in bytes, the end excluded.
#[derive(Debug, Serialize)]
struct UsableRange {
    start: u64,
    end: u64,
    node: usize,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let Map {
            name,
            format,
            layout,
            ..
        } = Map::open(&self.file)?;
        let usable = Listing::of(&layout)?;
        if self.json {
            return out.json_line(&usable);
        }
        let page = layout.page_size.bytes() as u64;
        writeln!(
            out,
            "Read {name} as {format}: {} usable, in {} of {}.",
            human(usable.usable_pages * page),
            counted(usable.usable_pages, "page"),
            human(page)
        )?;
        section(out, "Usable ranges", 0, &range_rows(&usable, page))?;
        match zone_rows(&layout) {
            Ok(rows) => section(
                out,
                "Zones in pages, with the watermarks of `--reserves linux`",
                2,
                &rows,
            )?,
            Err(error) => output::warn(format_args!("the zones are not shown: {error}")),
        }
        if !layout.distances.is_empty() {
            section(
                out,
                "Distances between nodes",
                1,
                &distance_rows(&layout.distances),
            )?;
        }
        let title = format!("Metadata, for {}", counted(layout.cpus as u64, "CPU"));
        section(out, &title, 1, &metadata_rows(&layout, usable.usable_pages))
    }
}

impl Listing {
    fn of(layout: &Layout) -> Result<Self> {
        let map = layout.map()?;
        let ranges = map.runs().map(|run| UsableRange {
            start: layout.page_size.address_of(run.frames.start()),
            end: layout.page_size.address_of(run.frames.end()),
            node: run.node.index(),
        });
        Ok(Self {
            format: FORMAT,
            usable_pages: map.usable_frames() as u64,
            ranges: ranges.collect(),
        })
    }
}

fn section(out: &mut Output, title: &str, left: usize, rows: &[Vec<String>]) -> Result<()> {
    writeln!(out, "\n{title}")?;
    Ok(table::write(out, left, rows)?)
}

fn range_rows(usable: &Listing, page: u64) -> Vec<Vec<String>> {
    let mut rows = vec![row!["node", "start", "end", "pages", "size"]];
    rows.extend(
        usable
            .ranges
            .iter()
            .map(|&UsableRange { start, end, node }| {
                let bytes = end - start;
                row![
                    node,
                    format!("{start:#x}"),
                    format!("{end:#x}"),
                    grouped(bytes / page),
                    human(bytes)
                ]
            }),
    );
    rows
}

fn zone_rows(layout: &Layout) -> Result<Vec<Vec<String>>> {
    let layout = Layout {
        linux_reserves: true,
        ..layout.clone()
    };
    if machine::metadata_bytes(EngineName::Zones, &layout)? > METADATA_LIMIT {
        let limit = human(METADATA_LIMIT as u64);
        return Err(Error::bad_input(format_args!(
            "working them out would take over {limit}"
        )));
    }
    let store = Store::default();
    let memory = Machine::new(EngineName::Zones, &layout, &store)?.memory();
    let mut rows = vec![row![
        "node", "zone", "spanned", "present", "managed", "min", "low", "high"
    ]];
    for zone in memory.into_iter().flat_map(Memory::zones) {
        let pages = [
            zone.span.len(),
            zone.present,
            zone.managed,
            zone.min,
            zone.low,
            zone.high,
        ];
        let mut row = row![zone.node, zone.kind.name()];
        row.extend(pages.map(|count| grouped(count as u64)));
        rows.push(row);
    }
    Ok(rows)
}

fn distance_rows(distances: &[u8]) -> Vec<Vec<String>> {
    let nodes = distances.len().isqrt();
    let mut rows = vec![row!["node"]];
    for (node, distances) in distances.chunks(nodes).enumerate() {
        rows[0].push(node.to_string());
        rows.push(row![node]);
        rows[node + 1].extend(distances.iter().map(u8::to_string));
    }
    rows
}

fn metadata_rows(layout: &Layout, pages: u64) -> Vec<Vec<String>> {
    let mut rows = vec![row!["engine", "size", "bytes a page"]];
    rows.extend(
        EngineName::ALL.map(|engine| match machine::metadata_bytes(engine, layout) {
            Ok(bytes) => row![
                engine,
                human(bytes as u64),
                format!("{:.2}", bytes as f64 / pages as f64)
            ],
            Err(_) => row![engine, "past its limits"],
        }),
    );
    rows
}
