//! Every Rust block under `docs/`, as a doctest that is named after its page and line.
//!
//! A block is compiled inside `surroundings.rs`. One that starts with `use` and asserts something
//! is a whole program, and is run as well.

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/blocks.rs"));
