//! The concurrent code under every schedule with a few preemptions, by `.ci/steps/loom`.
//!
//! The library's atomics and guarded values are loom's here, so an access that no lock orders fails
//! as a race, and a lost wake-up as a deadlock.

#![cfg(loom)]
#![allow(unsafe_code)]

mod platform;

mod frames;
mod heap;
