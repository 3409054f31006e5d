//! The allocators that courses teach, in safe Rust, each behind [`Engine`](crate::Engine).
//!
//! | Engine | Gives | Allocate | Free | Bytes a frame |
//! |---|---|---|---|---|
//! | [`List`] | the smallest sufficient block, halved to a power of two | O(1) | O(1) a merge | 3 words |
//! | [`Tree`] | the leftmost block of a power of two | O(log n) | O(log n) | 4, and padding |
//! | [`Fit`] | the exact count, from the first or the best free run | O(n) | O(n) | 3 words |
//! | [`Linux`] | a block as `List` does, from lists for each migrate type and each CPU | O(1) a batch | O(1) a batch | 3 words |
//!
//! They are values with a single owner; [`Shared`] puts any of them under a lock. They know no
//! zones or nodes, and only `Linux` knows migrate types and CPUs. On the buddy systems, a request
//! with a fixed address or one made by [`Request::contiguous`](crate::Request::contiguous) is not
//! rounded up.

// What the engines have in common.
mod blocks;
mod placement;
mod rings;
mod sections;
mod table;

mod fit;
mod linux;
mod list;
mod shared;
mod tree;

#[cfg(test)]
mod testing;

pub use fit::{Fit, FitRule};
pub(crate) use linux::Type as ListType;
pub use linux::{Linux, LinuxBuilder};
pub use list::List;
pub use shared::Shared;
pub use tree::Tree;
