//! The arena, through its public API.

// Freeing by address is unsafe, and the tests' objects are plainly theirs.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod shadow;

mod random;
