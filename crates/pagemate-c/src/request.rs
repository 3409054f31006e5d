//! Flags, and requests for frames.

use core::ffi::c_uint;
use core::mem::offset_of;

use pagemate::heap::Terms;
use pagemate::{Frame, MigrateType, NodeId, NodeSet, Order, Restriction, Urgency, ZoneKind};

use crate::error::{Code, PAGEMATE_E_NO_SUCH_NODE, PAGEMATE_E_TOO_LARGE, Result};
use crate::foreign::{Growing, checked};
use crate::parts;

/// Migrate type: the owner can move it, through the move_frames hook. Default: unmovable.
pub const PAGEMATE_MOVABLE: c_uint = 0x1;
/// Migrate type: it cannot move, but is freed under pressure.
pub const PAGEMATE_RECLAIMABLE: c_uint = 0x2;

/// Highest zone: within reach of the oldest devices. Default: Normal, or Movable if movable.
pub const PAGEMATE_ZONE_DMA: c_uint = 0x10;
/// Highest zone: within reach of devices with 32-bit addresses.
pub const PAGEMATE_ZONE_DMA32: c_uint = 0x20;
/// Highest zone: ordinary memory.
pub const PAGEMATE_ZONE_NORMAL: c_uint = 0x40;
/// Highest zone: memory that the kernel does not keep mapped.
pub const PAGEMATE_ZONE_HIGHMEM: c_uint = 0x80;
/// Highest zone: memory for movable allocations only.
pub const PAGEMATE_ZONE_MOVABLE: c_uint = 0x100;

/// Urgency: never blocks in a hook. Default: may block, and stops at the min watermark.
pub const PAGEMATE_NO_WAIT: c_uint = 0x1000;
/// Urgency: may block, and dips to half of min.
pub const PAGEMATE_HIGH: c_uint = 0x2000;
/// Urgency: never blocks, and dips to three eighths of min. For interrupt handlers.
pub const PAGEMATE_ATOMIC: c_uint = 0x4000;
/// Urgency: a task that is dying to give memory back. Never blocks, and dips to half of min.
pub const PAGEMATE_OOM_VICTIM: c_uint = 0x8000;
/// Urgency: the reclaimer itself. Never blocks, and ignores the watermarks.
pub const PAGEMATE_RECLAIMER: c_uint = 0x10000;

/// Fills the memory with zeros. For the calls that return a pointer.
pub const PAGEMATE_ZEROED: c_uint = 0x100_000;
/// Any run of frames will do: a power of two need not be aligned to itself.
pub const PAGEMATE_CONTIGUOUS: c_uint = 0x200_000;
/// In a pagemate_request: wholly below `frame`.
pub const PAGEMATE_BELOW: c_uint = 0x400_000;
/// In a pagemate_request: starting exactly at `frame`.
pub const PAGEMATE_AT: c_uint = 0x800_000;
/// In a pagemate_request: from `node` if possible, and otherwise from the nodes nearest to it.
pub const PAGEMATE_PREFER: c_uint = 0x1_000_000;
/// For a cache or a whole heap: red zones, poison, and every double free caught.
pub const PAGEMATE_DEBUG: c_uint = 0x2_000_000;

/// Restriction: the caller holds a lock of the file system, so the hooks must keep out of that.
pub const PAGEMATE_NO_FS: c_uint = 0x200;
/// Restriction: the hooks must start no I/O either.
pub const PAGEMATE_NO_IO: c_uint = 0x400;
/// Restriction: one cheap try at compaction and reclaim, and no call of out_of_memory.
pub const PAGEMATE_NO_RETRY: c_uint = 0x20000;
/// Restriction: only what can be spared at once. It never blocks, disturbs no other CPU, and
/// counts as no failure. For a caller that has another way to go on.
pub const PAGEMATE_OPPORTUNISTIC: c_uint = 0x40000;

/// Applies the restrictions among `$flags` to a request or to a heap's terms.
macro_rules! restrict {
    ($flags:expr, $value:expr) => {{
        let value = match $flags.restriction() {
            Restriction::None => $value,
            Restriction::NoFs => $value.no_fs(),
            _ => $value.no_io(),
        };
        match [PAGEMATE_OPPORTUNISTIC, PAGEMATE_NO_RETRY].map(|flag| $flags.take(flag)) {
            [true, _] => value.opportunistic(),
            [_, true] => value.no_retry(),
            _ => value,
        }
    }};
}

const MIGRATE_TYPES: [(c_uint, MigrateType); 2] = [
    (PAGEMATE_MOVABLE, MigrateType::Movable),
    (PAGEMATE_RECLAIMABLE, MigrateType::Reclaimable),
];

pub(crate) const ZONES: [(c_uint, ZoneKind); 5] = [
    (PAGEMATE_ZONE_DMA, ZoneKind::Dma),
    (PAGEMATE_ZONE_DMA32, ZoneKind::Dma32),
    (PAGEMATE_ZONE_NORMAL, ZoneKind::Normal),
    (PAGEMATE_ZONE_HIGHMEM, ZoneKind::HighMem),
    (PAGEMATE_ZONE_MOVABLE, ZoneKind::Movable),
];

const URGENCIES: [(c_uint, Urgency); 5] = [
    (PAGEMATE_NO_WAIT, Urgency::NoWait),
    (PAGEMATE_HIGH, Urgency::High),
    (PAGEMATE_ATOMIC, Urgency::Atomic),
    (PAGEMATE_OOM_VICTIM, Urgency::OomVictim),
    (PAGEMATE_RECLAIMER, Urgency::Reclaimer),
];

/// Flags that have not been read yet. Each call reads those that it knows, one of a group, and
/// refuses what is left.
pub(crate) struct Flags(pub(crate) c_uint);

impl Flags {
    pub(crate) fn take(&mut self, flag: c_uint) -> bool {
        let set = self.0 & flag != 0;
        self.0 &= !flag;
        set
    }

    fn one_of<T: Copy>(&mut self, group: &[(c_uint, T)]) -> Option<T> {
        let found = group.iter().find(|&&(flag, _)| self.take(flag));
        found.map(|&(_, meaning)| meaning)
    }

    pub(crate) fn zone(&mut self) -> Option<ZoneKind> {
        self.one_of(&ZONES)
    }

    pub(crate) fn urgency(&mut self) -> Option<Urgency> {
        self.one_of(&URGENCIES)
    }

    pub(crate) fn restriction(&mut self) -> Restriction {
        match [PAGEMATE_NO_IO, PAGEMATE_NO_FS].map(|flag| self.take(flag)) {
            [true, _] => Restriction::NoIo,
            [_, true] => Restriction::NoFs,
            _ => Restriction::None,
        }
    }

    /// A heap's `usual` terms with this urgency and these restrictions, if there are no other flags.
    pub(crate) fn terms(mut self, usual: Terms) -> Result<Terms> {
        let terms = self.urgency().map_or(usual, |it| usual.urgency(it));
        let terms = restrict!(self, terms);
        self.finish().map(|()| terms)
    }

    pub(crate) fn finish(self) -> Result {
        (self.0 == 0).then_some(()).ok_or(Code::BAD_ARGUMENT)
    }
}

pub(crate) fn zone_flag(kind: ZoneKind) -> c_uint {
    let found = ZONES.iter().find(|&&(_, other)| other == kind);
    found.map_or(0, |&(flag, _)| flag)
}

pub(crate) fn restriction_flags(restriction: Restriction) -> c_uint {
    match restriction {
        Restriction::None => 0,
        Restriction::NoFs => PAGEMATE_NO_FS,
        _ => PAGEMATE_NO_FS | PAGEMATE_NO_IO,
    }
}

/// The order of `frames`, which must be a power of two.
fn order_of(frames: usize) -> Result<Order> {
    if !frames.is_power_of_two() {
        return Err(Code::BAD_ARGUMENT);
    }
    Order::holding(frames).ok_or(Code(PAGEMATE_E_TOO_LARGE))
}

pub(crate) fn node(index: c_uint) -> Result<NodeId> {
    NodeId::new(index as usize).ok_or(Code(PAGEMATE_E_NO_SUCH_NODE))
}

/// A request for consecutive frames.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C)]
pub struct Request {
    /// sizeof(pagemate_request).
    pub struct_size: usize,
    /// The number of frames. A power of two up to the top order is aligned to itself.
    pub count: usize,
    /// Also aligned to this many frames, a power of two.
    pub align: usize,
    /// The frame that PAGEMATE_AT or PAGEMATE_BELOW means.
    pub frame: usize,
    /// A bit for each node that may serve it. Default: all.
    pub bind: u64,
    /// The node that PAGEMATE_PREFER means.
    pub node: c_uint,
    /// At most one migrate type, zone and urgency; restrictions; PAGEMATE_CONTIGUOUS;
    /// PAGEMATE_PREFER; and PAGEMATE_AT or PAGEMATE_BELOW.
    pub flags: c_uint,
    /// The run crosses no multiple of this many frames, a power of two. Default: no such limit.
    pub boundary: usize,
    /// The lowest frame that it may have. Not with PAGEMATE_AT.
    pub lowest: usize,
}

// SAFETY: it is `repr(C)`, starts with its size, and holds numbers.
unsafe impl Growing for Request {
    const FIRST_SIZE: usize = offset_of!(Self, boundary);
}

impl Request {
    pub(crate) const ONE_FRAME: &Self = &Self {
        struct_size: size_of::<Self>(),
        count: 1,
        align: 0,
        frame: 0,
        bind: 0,
        node: 0,
        flags: 0,
        boundary: 0,
        lowest: 0,
    };

    /// Whether the caller's request means [`ONE_FRAME`](Self::ONE_FRAME), found without a copy.
    ///
    /// # Safety
    ///
    /// As for [`Growing::read`].
    #[inline(always)]
    pub(crate) unsafe fn is_one_frame(theirs: *const Self) -> bool {
        // SAFETY: the struct starts with its size, and is borrowed only if that is ours.
        checked(theirs).is_ok_and(|theirs| unsafe {
            theirs.cast::<usize>().read() == size_of::<Self>() && {
                let it = theirs.as_ref();
                it.count == 1
                    && it.flags == 0
                    && it.bind == 0
                    && it.align | it.boundary | it.lowest == 0
            }
        })
    }

    /// Whether it would fail without a call of the reclaim hook.
    pub(crate) fn skips_the_hooks(&self) -> bool {
        let cannot_block =
            PAGEMATE_NO_WAIT | PAGEMATE_ATOMIC | PAGEMATE_OOM_VICTIM | PAGEMATE_RECLAIMER;
        !parts::POLICIES || self.flags & (cannot_block | PAGEMATE_AT) != 0
    }

    /// The same in the library's terms. It is a block's request if `as_block` and the flags allow.
    pub(crate) fn translate(&self, as_block: bool) -> Result<pagemate::Request> {
        let mut flags = Flags(self.flags);
        let mut request = if flags.take(PAGEMATE_CONTIGUOUS) || !as_block {
            pagemate::Request::contiguous(self.count)
        } else {
            pagemate::Request::frames(self.count)
        };
        if self.align != 0 {
            request = request.aligned_to(order_of(self.align)?);
        }
        if self.boundary != 0 {
            request = request.not_crossing(order_of(self.boundary)?);
        }
        if self.lowest != 0 {
            request = request.within((self.lowest..usize::MAX).into());
        }
        if self.bind != 0 {
            request = request.bind(NodeSet::from_bits(self.bind));
        }
        if flags.0 == 0 {
            return Ok(request);
        }
        request = request
            .migrate_type(flags.one_of(&MIGRATE_TYPES).unwrap_or_default())
            .urgency(flags.urgency().unwrap_or_default());
        request = restrict!(flags, request);
        if let Some(kind) = flags.zone() {
            request = request.highest_zone(kind);
        }
        if flags.take(PAGEMATE_PREFER) {
            request = request.prefer(node(self.node)?);
        }
        if self.lowest == 0 && flags.take(PAGEMATE_AT) {
            request = request.at(Frame::new(self.frame));
        } else if flags.take(PAGEMATE_BELOW) {
            request = request.within((self.lowest..self.frame).into());
        }
        flags.finish().map(|()| request)
    }
}
