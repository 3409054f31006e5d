//! A physical memory manager for kernels, hypervisors and firmware.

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

mod units;

mod atomic;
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

pub mod heap;

pub use engine::Engine;
pub use error::{Broken, Error, Invariant, Limit, Scarcity};
pub use map::{MemoryMap, Region, Run, Runs};
pub use memory::{
    Builder, Cause, Hooks, Memory, Mover, ReclaimCounts, Reserves, Shortage, Stats, ZoneInfo,
    ZoneLimits,
};
pub use report::Report;
pub use request::{MigrateType, Request, Urgency, ZoneKind};
pub use units::{CpuId, Frame, FrameRange, NodeId, NodeSet, Order, PageSize};
pub use zone::FreeBlocks;
