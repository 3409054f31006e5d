//! The heap, through its public API, over every page source.

// Freeing by address is unsafe, and the tests' objects are plainly theirs.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod errand;
mod probe;
mod rig;
mod vandal;

mod caches;
mod failures;
mod faults;
mod frames;
mod from_map;
mod geometry;
mod growth;
mod interrupts;
mod kmalloc;
mod misuse;
mod nodes;
mod pressure;
mod refusals;
mod regions;
mod room;
mod scale;
mod shadow;
mod soundness;
mod terms;
mod threads;
