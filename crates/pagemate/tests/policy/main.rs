//! The zoned allocator's policies, and its behaviour among threads and interrupts.

mod host;
mod rig;

mod caches;
mod compaction;
mod exclusive;
mod failures;
mod gigantic;
mod grouping;
mod hotplug;
mod interrupts;
mod kernel;
mod machines;
mod oracle;
mod pages;
mod progress;
mod reclaim;
mod refusals;
mod reporting;
mod reports;
mod reserves;
mod reusable;
mod shrinkers;
mod slow_path;
mod stalls;
mod threads;
mod vectors;
mod zones;
