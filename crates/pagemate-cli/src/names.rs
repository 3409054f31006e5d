//! The engines and the reports, by the names that users type.

use std::fmt;

use clap::ValueEnum;
use serde::Serialize;

/// A page allocator.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum EngineName {
    /// The multi-core buddy allocator, with Linux's policies
    #[default]
    Zones,
    /// The textbook buddy system with a free list per order
    List,
    /// The textbook buddy system as a binary tree
    Tree,
    /// The lowest free run that is long enough
    FirstFit,
    /// The shortest free run that is long enough
    BestFit,
    /// Linux's own algorithm: migrate types, stealing and per-CPU lists
    Linux,
}

impl EngineName {
    /// Every engine, the default first.
    pub const ALL: [Self; 6] = [
        Self::Zones,
        Self::List,
        Self::Tree,
        Self::FirstFit,
        Self::BestFit,
        Self::Linux,
    ];

    /// Whether it has watermarks, migrate types and a cache for each CPU.
    pub fn has_linux_policies(self) -> bool {
        matches!(self, Self::Zones | Self::Linux)
    }
}

/// A report on an allocator's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum ReportName {
    /// Free blocks by order
    Buddyinfo,
    /// Free blocks and pageblocks by migrate type
    Pagetypeinfo,
    /// Each zone's size, watermarks and per-CPU caches
    Zoneinfo,
    /// The heap's object caches
    Slabinfo,
    /// Event counters
    Vmstat,
    /// Fragmentation indices by order
    Extfrag,
}

impl fmt::Display for EngineName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

impl fmt::Display for ReportName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_name(self, f)
    }
}

fn write_name(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    f.pad(value.to_possible_value().ok_or(fmt::Error)?.get_name())
}
