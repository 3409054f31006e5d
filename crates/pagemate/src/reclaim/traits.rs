//! What the host supplies to reclaim: the owner of the pages, and caches that can shrink.

use crate::page::Descriptor;
use crate::request::{Request, Restriction};
use crate::units::{Frame, FrameRange, NodeId};

/// What a page holds, which decides the list that it is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// Memory that has no file behind it, and can only be swapped out.
    Anonymous,
    /// Part of a file, in no page table.
    File,
    /// Part of a file, in some page table. Node-local reclaim leaves it alone.
    MappedFile,
    /// Anything that must stay in memory. It can still be moved.
    Unevictable,
}

/// How a page has been used since its owner was last asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Access {
    /// Not at all.
    Idle,
    /// It was used. The first such answer earns it another lap, and the second makes it active.
    Used,
    /// It was used through several mappings, or executed. It is active at once.
    Hot,
}

/// The owner of the pages on the lists, and the host's part in the slow path.
///
/// A page that is passed in is locked and has no reference, and none can be had until the call
/// returns. No lock of the library is held, and every method may allocate and free. They run inside
/// other allocations, so they must refuse rather than wait for a lock that an allocating task can
/// hold.
#[allow(unused_variables)]
pub trait Pager: Sync {
    /// Saves the page's contents if need be, and forgets it. After `true` its frames are freed;
    /// after `false` it stays, and becomes active.
    fn evict(&self, page: &Descriptor) -> bool;

    /// Reads and clears the accessed bits of the page's mappings. A host without any can set
    /// [`Flags::ACCESSED`](crate::page::Flags::ACCESSED) instead.
    fn access(&self, page: &Descriptor) -> Access {
        Access::Idle
    }

    /// Copies the page to `to`, and refers to it there from now on. After `true` its descriptor
    /// and its place on the lists follow; after `false` nothing has changed.
    fn move_page(&self, page: &Descriptor, to: Frame) -> bool {
        false
    }

    /// As [`Mover::move_frames`](crate::Mover::move_frames), for movable allocations that have no
    /// descriptor.
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        false
    }

    /// As [`Hooks::wake`](crate::Hooks::wake).
    fn wake(&self, node: NodeId) {}

    /// As [`Hooks::out_of_memory`](crate::Hooks::out_of_memory).
    fn out_of_memory(&self, request: &Request) -> bool {
        false
    }

    /// Whether the other methods may be called for a request that has this restriction. If not,
    /// only [`wake`](Self::wake) is. It is not asked about [`Restriction::None`].
    fn safe_under(&self, restriction: Restriction) -> bool {
        false
    }
}

/// A cache that gives objects up under pressure. One that knows nothing of nodes ignores them.
///
/// It is called as a [`Pager`] is, and by several tasks at once.
#[allow(unused_variables)]
pub trait Shrinker: Sync {
    /// The objects that could be freed.
    fn count(&self, node: NodeId) -> usize;

    /// Looks at that many objects, coldest first, and frees those it can. Returns the number of
    /// frames that went back to the allocator.
    fn scan(&self, node: NodeId, objects: usize) -> usize;

    /// The objects that one call is worth making for, and the most that it asks for as a rule.
    /// `usize::MAX` suits a cache that can only shrink as a whole.
    fn batch(&self) -> usize {
        128
    }

    /// The frames that could be freed, which node-local reclaim holds against its min-slab
    /// threshold.
    fn frames(&self, node: NodeId) -> usize {
        0
    }

    /// As [`Pager::safe_under`]. A cache that only frees memory should say `true`.
    fn safe_under(&self, restriction: Restriction) -> bool {
        false
    }
}

/// The reclaimer's tunables.
///
/// ```
/// use pagemate::reclaim::Tunables;
///
/// let numa = Tunables::LINUX.node_local(true).min_unmapped_percent(10);
/// assert_ne!(numa, Tunables::default());
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Tunables {
    pub(super) swap: bool,
    pub(super) node_local: bool,
    pub(super) min_unmapped_percent: u8,
    pub(super) min_slab_percent: u8,
}

impl Default for Tunables {
    fn default() -> Self {
        Self::LINUX
    }
}

impl Tunables {
    /// As one word, which can be read without a lock.
    pub(super) fn to_word(self) -> u32 {
        let [swap, node_local] = [self.swap, self.node_local].map(u8::from);
        u32::from_le_bytes([
            swap,
            node_local,
            self.min_unmapped_percent,
            self.min_slab_percent,
        ])
    }

    pub(super) fn from_word(word: u32) -> Self {
        let [swap, node_local, min_unmapped_percent, min_slab_percent] = word.to_le_bytes();
        Self {
            swap: swap != 0,
            node_local: node_local != 0,
            min_unmapped_percent,
            min_slab_percent,
        }
    }

    /// Linux's defaults, on a machine with swap.
    pub const LINUX: Self = Self {
        swap: true,
        node_local: false,
        min_unmapped_percent: 1,
        min_slab_percent: 5,
    };

    /// Whether anonymous pages are offered for eviction.
    pub const fn swap(mut self, swap: bool) -> Self {
        self.swap = swap;
        self
    }

    /// Whether a request reclaims on its own node before it takes another's memory.
    pub const fn node_local(mut self, on: bool) -> Self {
        self.node_local = on;
        self
    }

    /// Node-local reclaim evicts only while unmapped file pages exceed this share of the node.
    pub const fn min_unmapped_percent(mut self, percent: u8) -> Self {
        self.min_unmapped_percent = percent;
        self
    }

    /// Node-local reclaim shrinks caches only while they exceed this share of the node.
    pub const fn min_slab_percent(mut self, percent: u8) -> Self {
        self.min_slab_percent = percent;
        self
    }
}
