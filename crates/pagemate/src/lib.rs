//! A physical memory manager for kernels, hypervisors and firmware: a buddy page allocator with
//! Linux's policies, and a SLUB heap on top.
//!
//! | To | Start at |
//! |---|---|
//! | give a kernel pages and `Box` in one call | [`heap::GlobalHeap::init_from_map`] |
//! | allocate pages on any number of CPUs | [`Memory`], built from a [`MemoryMap`] |
//! | say which pages | [`Request`] |
//! | fit it to a kernel's CPUs, interrupts and locks | [`platform`] |
//! | have a global allocator, `kmalloc` or object caches | [`heap`] |
//! | turn on zones and watermarks | [`ZoneLimits`], [`Reserves`] |
//! | make room when memory is short | [`Hooks`], [`Mover`], [`reclaim`] |
//! | count references to pages, and lock them | [`page`] |
//! | work with boot loaders, page-table crates and drivers | [`interop`] |
//! | study or teach the textbook allocators | [`classic`] |
//!
//! An allocator is a value over metadata that its caller lends. The library needs no heap, never
//! recurses, and answers bad input with an [`Error`], not a panic.
//!
//! The default feature `std` adds only the platform for threads.

#![no_std]
#![cfg_attr(
    not(test),
    deny(
        clippy::expect_used,
        clippy::float_arithmetic,
        clippy::panic,
        clippy::unreachable,
        clippy::unwrap_used
    )
)]

#[cfg(any(feature = "std", test))]
extern crate std;

// The layers, from the bottom. Each uses only those listed before it.

mod size;
mod units;

mod atomic;
mod compat;
mod error;

pub mod platform;

mod raw;

mod map;
mod request;

mod engine;

pub mod classic;

mod zone;

mod memory;

pub mod page;

pub mod reclaim;

pub mod report;

mod slab;

mod frames;

pub mod heap;

pub mod interop;

pub use engine::Engine;
pub use error::{Broken, Error, Invariant, Limit, Scarcity};
pub use frames::OwnedFrames;
pub use map::{MemoryMap, Region, Run, Runs};
pub use memory::{
    Builder, Cause, Hooks, Memory, Mover, ReclaimCounts, Reserves, Shortage, Stats, ZoneInfo,
    ZoneLimits,
};
pub use report::Report;
pub use request::{MigrateType, Request, Restriction, Urgency, ZoneKind};
pub use units::{CpuId, Frame, FrameRange, NodeId, NodeSet, Order, PageSize};
pub use zone::FreeBlocks;

#[cfg(all(doctest, feature = "std"))]
#[doc = include_str!(concat!("../", env!("CARGO_PKG_README")))]
struct Readme;
