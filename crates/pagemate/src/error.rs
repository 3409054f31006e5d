//! Why a call was refused, and what a consistency check found.

use core::fmt;

use crate::units::{CpuId, Frame, NodeId, Order};

/// Why a call was refused. A refused call has changed nothing, unless its documentation says so.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The request cannot be met, even with every CPU's cache drained.
    OutOfMemory(Scarcity),
    /// A request or a range of no frames.
    ZeroSize,
    /// The size or the alignment exceeds the largest block.
    TooLarge {
        /// The allocator's top order.
        top: Order,
    },
    /// A fixed address contradicts the alignment or the boundary of the request.
    Misaligned(Frame),
    /// A frame at the fixed address is in use, or is not managed.
    Occupied(Frame),
    /// The frame is free already.
    DoubleFree(Frame),
    /// The allocator does not manage the frame.
    WildFree(Frame),
    /// The frame lies inside an allocation, and is not its first.
    InteriorFree(Frame),
    /// The size given is not that of the allocation.
    WrongSize {
        /// The number of frames that the allocation has.
        allocated: usize,
    },
    /// The frame belongs to a heap, and only that heap can free it.
    HeldByHeap(Frame),
    /// The frame to be added is managed already, or was carved from the map for metadata.
    AlreadyManaged(Frame),
    /// The frame lies outside managed memory.
    NotManaged(Frame),
    /// The frame to be added lies in a pageblock of another zone or node.
    ForeignPageblock(Frame),
    /// The frame is in the way: it is not movable, or its owner refused to move it.
    Immovable(Frame),
    /// Another task is emptying, adding or reporting the same pageblock, or needed its frames. Try again.
    Busy(Frame),
    /// A call that must not wait found a lock held. Nothing has changed.
    LockBusy,
    /// No page that has a descriptor starts at the frame.
    NoPage(Frame),
    /// The page is being evicted or moved. Wait for it, and look it up again.
    InTransit(Frame),
    /// The allocator was not set up with this node.
    NoSuchNode(NodeId),
    /// Too few bytes were lent for metadata.
    MetadataTooSmall {
        /// The number of bytes that would do.
        needed: usize,
    },
    /// A setting contradicts itself or another one.
    BadSetting(&'static str),
    /// One of the library's limits was passed.
    Limit(Limit),
    /// This engine cannot serve such a request.
    Unsupported,
    /// A heap was given a bad pointer.
    Misuse {
        /// What is wrong with it.
        kind: MisuseKind,
        /// The pointer.
        address: usize,
    },
}

/// How a caller has broken a heap's rules.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum MisuseKind {
    /// The pointer lies in no page that the heap holds.
    ForeignPointer,
    /// The pointer lies in the heap, but not at the start of an object.
    InteriorPointer,
    /// The object is free already.
    DoubleFree,
    /// The object does not belong to the cache that it was given to.
    WrongCache,
    /// The bytes just before or after the object were overwritten.
    RedZone,
    /// The object was written to while it was free.
    UseAfterFree,
}

impl fmt::Display for MisuseKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::ForeignPointer => "foreign pointer",
            Self::InteriorPointer => "pointer into an object",
            Self::DoubleFree => "double free",
            Self::WrongCache => "object of another cache",
            Self::RedZone => "red zone overwritten",
            Self::UseAfterFree => "write after free",
        })
    }
}

/// Why an allocation failed: the reason inside [`Error::OutOfMemory`], which its caller gets.
///
/// Two types with like names go to callbacks instead, while there is still time to help: a
/// [`Shortage`](crate::Shortage) asks for frames to be freed, and a
/// [`Shortfall`](crate::heap::Shortfall) for more memory to be added. For an
/// [`Arena`](crate::heap::Arena), which has no frames, read "bytes" below.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scarcity {
    /// Too few frames are free where the request may look.
    Exhausted,
    /// Enough frames are free, but they do not lie together as the request needs.
    ///
    /// A request that cannot block, or is opportunistic, has no time to count. If it may look at
    /// only a part of a zone, and that part spans more than 32,768 frames, all of the zone's free
    /// frames are taken to lie there. It may then get this in place of `Exhausted`.
    Fragmented,
    /// Enough frames are free, but they are reserved for more urgent callers.
    Watermark,
}

/// A limit of the library.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// From 1 to 1,024 CPUs.
    Cpus,
    /// From 1 to 64 nodes.
    Nodes,
    /// The number of ranges. Nothing limits it, so no call gives this.
    Ranges,
    /// At most 16 TiB, and 2^32 frames, in a zone.
    ZoneSize,
    /// Fewer than 2^28 references to a page.
    References,
    /// At most 64 shrinkers.
    Shrinkers,
    /// A top order of at most 18.
    TopOrder,
    /// Frame numbers and the size of the metadata must fit a `usize`.
    AddressWidth,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::OutOfMemory(scarcity) => write!(f, "out of memory: {scarcity}"),
            Self::ZeroSize => f.write_str("the size is zero"),
            Self::TooLarge { top } => write!(f, "too large: the top order is {top}"),
            Self::Misaligned(frame) => write!(f, "{frame} lacks the alignment asked for"),
            Self::Occupied(frame) => write!(f, "{frame} is in use or not managed"),
            Self::DoubleFree(frame) => write!(f, "double free: {frame} is free already"),
            Self::WildFree(frame) => write!(f, "wild free: {frame} is not managed"),
            Self::InteriorFree(frame) => {
                write!(f, "interior free: {frame} lies inside an allocation")
            }
            Self::WrongSize { allocated } => {
                write!(f, "wrong size: the allocation has {allocated} frames")
            }
            Self::HeldByHeap(frame) => write!(f, "{frame} is held by a heap"),
            Self::AlreadyManaged(frame) => write!(f, "{frame} is managed already"),
            Self::NotManaged(frame) => write!(f, "{frame} is not managed"),
            Self::ForeignPageblock(frame) => {
                write!(f, "{frame} lies in a pageblock of another zone or node")
            }
            Self::Immovable(frame) => write!(f, "{frame} is in use and cannot be moved"),
            Self::Busy(frame) => write!(f, "another task is at work on the pageblock of {frame}"),
            Self::NoPage(frame) => write!(f, "no page with a descriptor starts at {frame}"),
            Self::InTransit(frame) => write!(f, "{frame} is being evicted or moved"),
            Self::NoSuchNode(node) => write!(f, "there is no node {node}"),
            Self::LockBusy => f.write_str("a lock is held, and the call must not wait for it"),
            Self::MetadataTooSmall { needed } => {
                write!(f, "too little room for metadata: {needed} bytes are needed")
            }
            Self::BadSetting(rule) => write!(f, "bad setting: {rule}"),
            Self::Limit(limit) => write!(f, "past a limit: {limit}"),
            Self::Unsupported => f.write_str("this engine cannot serve such a request"),
            Self::Misuse { kind, address } => write!(f, "{kind} at {address:#x}"),
        }
    }
}

impl core::error::Error for Error {}

impl fmt::Display for Scarcity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Exhausted => "too few frames are free",
            Self::Fragmented => "the free frames do not lie together",
            Self::Watermark => "the free frames are reserved for more urgent callers",
        })
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Cpus => write!(f, "from 1 to {} CPUs", CpuId::LIMIT),
            Self::Nodes => write!(f, "from 1 to {} nodes", NodeId::LIMIT),
            Self::Ranges => f.write_str("too many ranges"),
            Self::ZoneSize => f.write_str("at most 16 TiB and 2^32 frames in a zone"),
            Self::References => f.write_str("fewer than 2^28 references to a page"),
            Self::Shrinkers => f.write_str("at most 64 shrinkers"),
            Self::TopOrder => f.write_str("a top order of at most 18"),
            Self::AddressWidth => f.write_str("frame numbers and metadata must fit a usize"),
        }
    }
}

/// What a `check` found wrong: the allocator's metadata is damaged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Broken {
    /// The invariant that does not hold.
    pub invariant: Invariant,
    /// Where it does not hold, if that is one place.
    pub frame: Option<Frame>,
}

/// A rule that an allocator's metadata obeys between calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Invariant {
    /// Every stored count of free frames equals the frames that are free.
    FreeCount,
    /// The stored count of managed frames equals the frames that are managed.
    ManagedCount,
    /// A pageblock's count of frames that cannot move is right, and its type agrees with it.
    PinnedCount,
    /// Every stored largest free order is that of the largest free block.
    LargestOrder,
    /// Every list is linked both ways, ends, and holds just what belongs on it.
    Lists,
    /// No two free buddies are left unmerged.
    Merged,
    /// Every block starts at a multiple of its size.
    Aligned,
    /// Every frame is exactly one of free, cached, allocated and absent.
    OneOwner,
    /// Every frame's record is well formed.
    FrameState,
    /// A slab's counts agree with its free chain, and its red zones and poison are intact.
    Slab,
    /// A cache's totals equal the sums over its slabs.
    ObjectCount,
    /// Every object is exactly one of live, cached and free in its slab.
    OneHolder,
}

impl Invariant {
    /// This invariant, broken at `frame`.
    pub(crate) const fn at(self, frame: Frame) -> Broken {
        Broken {
            invariant: self,
            frame: Some(frame),
        }
    }
}

impl From<Invariant> for Broken {
    fn from(invariant: Invariant) -> Self {
        Self {
            invariant,
            frame: None,
        }
    }
}

impl fmt::Display for Broken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.invariant {
            Invariant::FreeCount => "a count of free frames is wrong",
            Invariant::ManagedCount => "the count of managed frames is wrong",
            Invariant::PinnedCount => "a pageblock's pinned count or type is wrong",
            Invariant::LargestOrder => "a largest free order is wrong",
            Invariant::Lists => "a list is damaged",
            Invariant::Merged => "free buddies are not merged",
            Invariant::Aligned => "a block is not aligned to its size",
            Invariant::OneOwner => "a frame has no owner, or two",
            Invariant::FrameState => "a frame's record is malformed",
            Invariant::Slab => "a slab's free chain, red zones or poison are damaged",
            Invariant::ObjectCount => "a cache's count of slabs or objects is wrong",
            Invariant::OneHolder => "an object is free twice",
        })?;
        self.frame.map_or(Ok(()), |frame| write!(f, " at {frame}"))
    }
}

impl core::error::Error for Broken {}
