//! Object caches: pages cut into slots, behind per-CPU arrays of free objects.
//!
//! An object travels from its [slab](slots) through the cache's [depot](depot) into a CPU's
//! [sheaf](sheaf), and back the same way. The [page map](page_map) leads from any address to its
//! cache and slab.
//!
//! Locks are taken in this order: the list of caches, sheaves, the depot. None is held while the
//! page source, a constructor or the misuse hook runs.

mod misuse;
mod shape;
mod spans;

mod page_map;
mod source;

mod engine_source;
mod supply;
mod zoned_source;

mod sheaf;
mod slots;

mod capacity;
mod depot;

mod cache;
mod census;
#[cfg(test)]
mod tests;

pub use census::CacheInfo;
pub use engine_source::EngineSource;
pub use misuse::{CacheName, Misuse};
pub use source::PageSource;

pub(crate) use cache::{Identity, SlabCache};
pub(crate) use capacity::{Capacity, Stock};
pub(crate) use depot::Surplus;
pub(crate) use page_map::{Entry, PageMap, Spot, Use};
pub(crate) use shape::{Contents, Shape, SlabPolicy};
pub(crate) use slots::Constructor;
pub(crate) use supply::{MisuseHook, Supply, without_waiting};
