//! Object caches: pages cut into slots, behind per-CPU arrays of free objects.
//!
//! An object travels from its [slab](slots) through the cache's [depot](depot) into a CPU's
//! [sheaf](sheaf), and back the same way. The [page map](page_map) leads from any address to its
//! cache and slab.
//!
//! Locks are taken in this order: the list of caches, sheaves, the depot. None is held while the
//! page source, a constructor or the misuse hook runs.

mod misuse;
mod misuse_log;
mod shape;
mod terms;

mod page_map;
mod source;

mod engine_source;
mod free_runs;
mod search;
mod zoned_source;

mod held_pages;
mod supply;

mod resize;

mod sheaf;
mod slots;

mod capacity;
mod depot;

mod cache;
mod family;

mod census;
#[cfg(test)]
mod tests;

pub use census::CacheInfo;
pub use engine_source::EngineSource;
pub use misuse::{CacheName, Misuse};
pub use source::PageSource;
pub use terms::Terms;

pub(crate) use cache::{ALL_CPUS, Identity, SlabCache};
pub(crate) use capacity::{CacheArrays, Capacity, Cpus};
pub(crate) use depot::Surplus;
pub(crate) use misuse_log::MisuseHook;
pub(crate) use page_map::{Entry, PageMap, Spot, Use};
pub(crate) use search::{Need, Purpose};
pub(crate) use shape::{Contents, Shape, SlabPolicy};
pub(crate) use slots::Constructor;
pub(crate) use supply::Supply;
