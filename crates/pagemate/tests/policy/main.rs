//! The zoned allocator's policies, and its behaviour among threads and interrupts.

mod host;
mod rig;

mod compaction;
mod failures;
mod grouping;
mod hotplug;
mod interrupts;
mod kernel;
mod pages;
mod reclaim;
mod reports;
mod reserves;
mod shrinkers;
mod slow_path;
mod threads;
mod vectors;
mod zones;
