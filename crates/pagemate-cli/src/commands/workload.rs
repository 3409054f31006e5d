//! The arguments that `replay` and `compare` share: a trace, and the machine to replay it on.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use clap::{ValueEnum, ValueHint};

use crate::error::{Error, Result};
use crate::maps::Map;
use crate::replay::{MemorySource, Setup};
use crate::trace::Trace;
use crate::{output, size};

#[derive(Debug, clap::Args)]
pub(super) struct Workload {
    /// Text from tracefs, `trace-cmd report` or `perf script`, plain, gzip or zstd; - for standard
    /// input [default: the built-in trace]
    #[arg(value_hint = ValueHint::FilePath)]
    trace: Option<PathBuf>,
    /// The size of memory, like 512M [default: the 2 MiB blocks that the trace touches]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory: Option<u64>,
    /// Take ranges, zones and nodes from a memory map, as `pagemate map` reads it
    #[arg(long, value_name = "FILE", conflicts_with = "memory", value_hint = ValueHint::FilePath)]
    map: Option<PathBuf>,
    /// The pages that the engines zones and linux hold back for urgent requests [default: none]
    #[arg(long, value_name = "RULES", value_enum, ignore_case = true)]
    reserves: Option<Reserves>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Reserves {
    /// Every page can be allocated
    None,
    /// Linux's zones, watermarks and lowmem reserves
    Linux,
}

impl Workload {
    /// Reads the machine first, so that a mistake in it does not wait for a long trace.
    pub(super) fn load(&self) -> Result<(Trace, Setup)> {
        if self.trace.as_deref() == Some(Path::new("-")) && self.trace == self.map {
            return Err(Error::bad_input(
                "the trace and the map cannot both be standard input",
            ));
        }
        let map = self.map.as_deref().map(Map::open).transpose()?;
        // A device tree counts its CPUs too, but nobody wrote that for this replay.
        let is_script = map.as_ref().is_some_and(Map::is_script);
        let setup = Setup {
            memory: match (map, self.memory) {
                (Some(map), _) => MemorySource::Map(map.layout),
                (None, Some(bytes)) => MemorySource::sized(bytes)?,
                (None, None) => MemorySource::Trace,
            },
            linux_reserves: self.reserves == Some(Reserves::Linux),
            ..Setup::default()
        };
        let trace = self
            .trace
            .as_deref()
            .map_or_else(Trace::built_in, Trace::open)?;
        for warning in trace.flaws.warnings() {
            output::warn(format_args!("{}: {warning}", trace.name));
        }
        if let MemorySource::Map(layout) = &setup.memory {
            if trace.has_only_objects() {
                no_effect(
                    "--map",
                    "the trace has only objects, whose memory --memory sets",
                );
            } else {
                if layout.linux_reserves && self.reserves == Some(Reserves::None) {
                    no_effect("--reserves none", "the map says `reserves linux`");
                }
                if is_script && ![1, trace.cpus].contains(&layout.cpus) {
                    no_effect("--map: `cpus`", "a replay has the CPUs of its trace");
                }
            }
        }
        Ok((trace, setup))
    }

    /// The files that are read.
    pub(super) fn inputs(&self) -> Vec<&Path> {
        self.trace
            .iter()
            .chain(&self.map)
            .map(PathBuf::as_path)
            .collect()
    }
}

/// Warns that `flag` changes nothing.
pub(super) fn no_effect(flag: &str, reason: impl Display) {
    output::warn(format_args!("{flag} has no effect: {reason}"));
}
