//! The heap, through its public API, over every page source.

// Freeing by address is unsafe, and the tests' objects are plainly theirs.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod rig;

mod caches;
mod kmalloc;
mod misuse;
mod pressure;
mod regions;
mod shadow;
mod threads;
