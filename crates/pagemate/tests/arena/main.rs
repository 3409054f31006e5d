//! The arena and the observing wrapper, through their public API.

// Freeing by address is unsafe, and the tests' objects are plainly theirs.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod rig;
mod shadow;

mod growth;
mod misuse;
mod observed;
mod random;
mod space;
mod threads;
