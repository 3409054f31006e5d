//! What the host does when memory runs short.

use super::Memory;
use crate::platform::Platform;
use crate::request::{Request, Restriction, ZoneKind};
use crate::units::{Frame, FrameRange, NodeId};

/// The owner of movable allocations.
///
/// A closure of the method's signature is one.
pub trait Mover {
    /// Moves what `from` holds to as many frames at `to`, which are allocated for the purpose.
    ///
    /// After `true` the owner holds `to`, and the allocator frees `from`. After `false` nothing has
    /// changed. The owner must refuse an allocation that it does not know as exactly `from`, since
    /// another CPU may just have made or freed it, and may refuse for any reason. A block keeps
    /// its natural alignment; no other wish of the first request is remembered.
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool;
}

impl<F: Fn(FrameRange, Frame) -> bool> Mover for F {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        self(from, to)
    }
}

/// The host's part in the slow path. Every method is optional.
///
/// None is called under a lock, and each may allocate and free. Only [`wake`](Self::wake) is called
/// for a caller that cannot block. A request from inside a hook that could block counts as
/// [`Urgency::Reclaimer`](crate::Urgency::Reclaimer), so the others never nest.
///
/// ```
/// use std::sync::Mutex;
/// use pagemate::{Frame, Hooks, Memory, MemoryMap, PageSize, Region, Request, Shortage};
/// use pagemate::platform::Threads;
///
/// struct Cache(Mutex<Vec<Frame>>);
///
/// impl Hooks<Threads> for Cache {
///     fn reclaim(&self, memory: &Memory<Threads>, _: &Shortage) -> usize {
///         let spare = self.0.lock().unwrap().pop();
///         spare.map_or(0, |frame| memory.free(frame).unwrap())
///     }
/// }
///
/// let cache = Cache(Mutex::default());
/// let regions = [Region::usable(0..8 * 4096)];
/// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
/// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
/// let memory = builder.build(metadata.spare_capacity_mut())?;
/// memory.set_hooks(&cache);
/// for _ in 0..100 {
///     let frame = memory.alloc(Request::FRAME)?;
///     cache.0.lock().unwrap().push(frame);
/// }
/// assert_eq!(cache.0.lock().unwrap().len(), 8);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[allow(unused_variables)]
pub trait Hooks<P: Platform>: Sync {
    /// `node` has fallen to its low watermark: have a thread call
    /// [`background_step`](Memory::background_step). It must not block, and is not called again
    /// for the node before that step.
    fn wake(&self, node: NodeId) {}

    /// Frees what can be spared in one zone, and returns the number of frames. It must heed the
    /// shortage's [`restriction`](Shortage::restriction).
    fn reclaim(&self, memory: &Memory<'_, P>, shortage: &Shortage) -> usize {
        0
    }

    /// Whether a request should reclaim on its own node before it takes another's memory.
    fn reclaims_locally(&self) -> bool {
        false
    }

    /// Whom to ask when pages have to move. Without one there is no direct or background
    /// compaction.
    fn mover(&self) -> Option<&dyn Mover> {
        None
    }

    /// The same for a request that has this restriction. By default a restricted request moves
    /// nothing, since a mover may need the file system.
    fn mover_for(&self, restriction: Restriction) -> Option<&dyn Mover> {
        self.mover().filter(|_| restriction == Restriction::None)
    }

    /// The last word before `request` fails, once reclaim frees nothing more and compaction has
    /// tried every place: kill a task, or add memory. `true` asks for another try.
    fn out_of_memory(&self, memory: &Memory<'_, P>, request: &Request) -> bool {
        false
    }

    /// The reclaimer's figures for one zone, for the reports.
    fn counts(&self, node: NodeId, zone: ZoneKind) -> ReclaimCounts {
        ReclaimCounts::default()
    }
}

/// What [`Hooks::reclaim`] is asked for: a zone is low, and the host should free frames there.
///
/// No allocation need have failed. One that has tells its caller why with a
/// [`Scarcity`](crate::Scarcity), and a heap that wants a new region asks with a
/// [`Shortfall`](crate::heap::Shortfall).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shortage {
    /// The node that is short.
    pub node: NodeId,
    /// The zone of that node.
    pub zone: ZoneKind,
    /// The frames that would help.
    pub frames: usize,
    /// Who asks.
    pub cause: Cause,
    /// What the waiting request forbids.
    pub restriction: Restriction,
}

/// Why reclaim runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A request is waiting at the min watermark.
    Direct,
    /// The zone is under its high watermark.
    Background,
    /// A request would otherwise go to another node.
    NodeLocal,
}

/// A reclaimer's figures for one zone: frames on each list now, and events since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReclaimCounts {
    /// Anonymous frames that are next to be evicted.
    pub inactive_anon: usize,
    /// Anonymous frames in use.
    pub active_anon: usize,
    /// File frames that are next to be evicted.
    pub inactive_file: usize,
    /// File frames in use.
    pub active_file: usize,
    /// Frames that must stay.
    pub unevictable: usize,
    /// Frames looked at for a waiting request.
    pub scanned_direct: u64,
    /// Frames looked at in the background.
    pub scanned_background: u64,
    /// Frames evicted for a waiting request.
    pub evicted_direct: u64,
    /// Frames evicted in the background.
    pub evicted_background: u64,
    /// Frames moved to an active list.
    pub activated: u64,
    /// Frames moved to an inactive list.
    pub deactivated: u64,
    /// Objects that shrinkers were asked to look at.
    pub objects_scanned: u64,
    /// Whether reclaim has given up on the zone.
    pub unreclaimable: bool,
}
