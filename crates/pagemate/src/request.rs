//! What a caller asks for.

use core::alloc::Layout;

use crate::error::Error;
use crate::size::Size;
use crate::units::{Frame, FrameRange, NodeId, NodeSet, Order, PageSize};

/// How easily an allocation can be got out of the way. Like types share pageblocks, so that the
/// frames which can never move do not spoil every huge page.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MigrateType {
    /// Stays where it is until it is freed: page tables, stacks, most kernel objects.
    #[default]
    Unmovable = 1,
    /// Its owner can move it: user memory and the page cache.
    Movable = 2,
    /// Cannot move, but is freed under pressure: caches of inodes and names.
    Reclaimable = 3,
}

/// The kinds of zone, lowest first. A request may use its highest zone and all below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ZoneKind {
    /// Within reach of the oldest devices.
    Dma,
    /// Within reach of devices with 32-bit addresses.
    Dma32,
    /// Ordinary memory.
    Normal,
    /// Memory that the kernel does not keep mapped.
    HighMem,
    /// Memory for movable allocations only, so that it can always be offlined.
    Movable,
}

impl ZoneKind {
    /// Every kind, lowest first.
    pub(crate) const ALL: [Self; 5] = [
        Self::Dma,
        Self::Dma32,
        Self::Normal,
        Self::HighMem,
        Self::Movable,
    ];

    /// The name in Linux's reports.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Dma => "DMA",
            Self::Dma32 => "DMA32",
            Self::Normal => "Normal",
            Self::HighMem => "HighMem",
            Self::Movable => "Movable",
        }
    }
}

/// Whether a caller can wait for memory, and how far it may dip into the reserves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Urgency {
    /// May block in the hooks; stops at the min watermark. Linux's `GFP_KERNEL`.
    #[default]
    Normal,
    /// Never blocks; stops at min. `GFP_NOWAIT`.
    NoWait,
    /// May block; dips to half of min. `__GFP_HIGH`.
    High,
    /// Never blocks; dips to three eighths of min. For interrupt handlers: `GFP_ATOMIC`.
    Atomic,
    /// A task that is dying to give memory back. Never blocks; dips to half of min.
    OomVictim,
    /// The reclaimer itself. Never blocks, and ignores the watermarks. `__GFP_MEMALLOC`.
    Reclaimer,
}

impl Urgency {
    /// Whether the caller may be made to wait for reclaim, compaction and the out-of-memory hook.
    pub const fn may_block(self) -> bool {
        matches!(self, Self::Normal | Self::High)
    }
}

/// Where in the address space a request must be met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    Anywhere,
    /// Wholly among these frames.
    Within(FrameRange),
    /// Starting at this frame.
    At(Frame),
}

/// What the hooks must not do on behalf of a request, because its caller may hold their locks.
///
/// Each level forbids all that the ones before it do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Restriction {
    /// They may do anything. Linux's `GFP_KERNEL`.
    #[default]
    None,
    /// They must not call into a file system. `GFP_NOFS`.
    NoFs,
    /// Nor may they start any I/O. `GFP_NOIO`.
    NoIo,
}

/// How much a request is worth, least first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effort {
    /// Only what the zones can spare at once.
    Opportunistic,
    /// One round of compaction and reclaim.
    OneTry,
    /// Everything, and at last the out-of-memory hook.
    Full,
}

/// The lowest `count` frames of `room` that are aligned to `align`, and lie within one block of
/// order `boundary`.
#[inline]
pub(crate) fn first_fit(
    room: FrameRange,
    count: usize,
    align: Order,
    boundary: Option<Order>,
) -> Option<FrameRange> {
    let round_up = |number: usize, order: Order| {
        let mask = order.frames() - 1;
        Some(number.checked_add(mask)? & !mask)
    };
    let mut start = round_up(room.start().number(), align)?;
    if let Some(boundary) = boundary
        && start % boundary.frames() > boundary.frames().checked_sub(count)?
    {
        start = round_up(start, boundary)?;
    }
    let end = start.checked_add(count)?;
    (end <= room.end().number()).then(|| FrameRange::from(start..end))
}

/// A request for consecutive frames. By default they are unmovable and anywhere, on the running
/// CPU's node if possible, and the caller may block.
///
/// ```
/// use pagemate::{Frame, MigrateType, Order, Request};
///
/// let huge_page = Request::order(Order::PAGEBLOCK).migrate_type(MigrateType::Movable);
/// assert_eq!(huge_page.count(), 512);
///
/// let ring_buffer = Request::frames(5).below(Frame::new(0x1000));
/// assert_eq!((ring_buffer.count(), ring_buffer.alignment()), (5, Order::ZERO));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Request {
    pub(crate) count: usize,
    pub(crate) place: Place,
    pub(crate) nodes: NodeSet,
    pub(crate) align: Order,
    pub(crate) migrate_type: MigrateType,
    pub(crate) zone: Option<ZoneKind>,
    pub(crate) node: Option<NodeId>,
    pub(crate) urgency: Urgency,
    pub(crate) restriction: Restriction,
    pub(crate) effort: Effort,
    pub(crate) boundary: Option<Order>,
    /// Whether the top order does not limit the count.
    pub(crate) any_length: bool,
    /// The size, if a block or a short run anywhere would do; otherwise [`Size::NONE`].
    /// It lets the fast path decide with one comparison.
    pub(crate) plain: Size,
}

impl Request {
    /// One frame.
    pub const FRAME: Self = Self::order(Order::ZERO);

    /// A block of 2^`order` frames, aligned to its size.
    #[inline]
    pub const fn order(order: Order) -> Self {
        Self {
            count: order.frames(),
            place: Place::Anywhere,
            nodes: NodeSet::ALL,
            align: order,
            migrate_type: MigrateType::Unmovable,
            zone: None,
            node: None,
            urgency: Urgency::Normal,
            restriction: Restriction::None,
            effort: Effort::Full,
            boundary: None,
            any_length: false,
            plain: Size::of_order(order),
        }
    }

    /// `count` frames, up to a block of the top order. A power of two is aligned to itself.
    #[inline]
    pub const fn frames(count: usize) -> Self {
        let plain = Size::of(count);
        let align = match count {
            // No branch depends on which short length it is.
            ..=16 => plain.order() * (plain.code() as u32 == plain.order()) as u32,
            _ if count.is_power_of_two() => count.ilog2(),
            _ => 0,
        };
        Self {
            count,
            align: Order::saturating(align),
            plain,
            ..Self::FRAME
        }
    }

    /// `count` frames, however many, with no alignment of their own. Beyond the top order this
    /// takes a search, and may move other allocations out of the way.
    #[inline]
    pub const fn contiguous(count: usize) -> Self {
        Self {
            count,
            any_length: true,
            plain: Size::of(count),
            ..Self::FRAME
        }
    }

    /// The pages of `page_size` that hold `layout`, however many, with its alignment as that of
    /// their physical address.
    ///
    /// ```
    /// use core::alloc::Layout;
    /// use pagemate::{PageSize, Request};
    ///
    /// let ring = Layout::from_size_align(10_000, 1 << 16).unwrap();
    /// let request = Request::for_layout(ring, PageSize::SIZE_4K);
    /// assert_eq!((request.count(), request.alignment().frames()), (3, 16));
    /// ```
    #[inline]
    pub const fn for_layout(layout: Layout, page_size: PageSize) -> Self {
        let count = page_size.frames_for(layout.size());
        let Some(align) = Order::holding(page_size.frames_for(layout.align())) else {
            // Frame 0 has every alignment.
            return Self::contiguous(count).below(Frame::new(count));
        };
        if count != align.frames() {
            return Self::contiguous(count).aligned_to(align);
        }
        Self {
            any_length: true,
            ..Self::order(align)
        }
    }

    /// Also aligned to 2^`order` frames.
    #[inline]
    pub const fn aligned_to(mut self, order: Order) -> Self {
        if order.get() <= self.align.get() {
            return self;
        }
        self.align = order;
        self.particular()
    }

    /// Not crossing a multiple of 2^`order` frames, which some devices cannot reach across. It need
    /// not start at one. A request that is longer than that is refused.
    ///
    /// ```
    /// use pagemate::{Frame, FrameRange, Memory, MemoryMap, Order, PageSize, Region, Request};
    ///
    /// let regions = [Region::usable(14 * 4096..19 * 4096)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(map, pagemate::platform::Threads);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// let isa = Request::frames(3).not_crossing(Order::new(4).unwrap()); // 64 KiB
    /// assert_eq!(memory.alloc(isa), Ok(Frame::new(16)));
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    #[inline]
    pub const fn not_crossing(mut self, order: Order) -> Self {
        self.boundary = match self.boundary {
            Some(closer) if closer.get() < order.get() => Some(closer),
            _ => Some(order),
        };
        if self.plain.order() <= order.get() {
            return self;
        }
        self.particular()
    }

    /// Wholly below `limit`. Replaces [`at`](Self::at) and [`within`](Self::within).
    #[inline]
    pub const fn below(self, limit: Frame) -> Self {
        self.within(FrameRange::new(Frame::new(0), limit.number()))
    }

    /// Wholly among `frames`. Replaces [`at`](Self::at) and [`below`](Self::below).
    #[inline]
    pub const fn within(mut self, frames: FrameRange) -> Self {
        self.place = Place::Within(frames);
        self.particular()
    }

    /// Starting exactly at `first`, in whichever zone and node that is, and whatever the
    /// watermarks say. Replaces [`below`](Self::below) and [`within`](Self::within).
    ///
    /// `first` must have the request's [`alignment`](Self::alignment); one made by
    /// [`contiguous`](Self::contiguous) has none.
    #[inline]
    pub const fn at(mut self, first: Frame) -> Self {
        self.place = Place::At(first);
        self.particular()
    }

    /// Of this migrate type.
    #[inline]
    pub const fn migrate_type(mut self, migrate_type: MigrateType) -> Self {
        self.migrate_type = migrate_type;
        self
    }

    /// From a zone no higher than `kind`. The default is [`ZoneKind::Movable`] for movable
    /// requests and [`ZoneKind::Normal`] for the others, which never use the Movable zone.
    #[inline]
    pub const fn highest_zone(mut self, kind: ZoneKind) -> Self {
        self.zone = Some(kind);
        self.particular()
    }

    /// From `node` if possible, and otherwise from the nodes nearest to it.
    #[inline]
    pub const fn prefer(mut self, node: NodeId) -> Self {
        self.node = Some(node);
        self.particular()
    }

    /// From the nearest of `nodes`, and never from another.
    #[inline]
    pub const fn bind(mut self, nodes: NodeSet) -> Self {
        self.nodes = nodes;
        self.particular()
    }

    /// Preferring the members of `nodes` in turn as `offset` grows: pass the page's offset in its
    /// file or mapping, or a counter.
    pub fn interleave(self, nodes: NodeSet, offset: usize) -> Self {
        let turn = offset.checked_rem(nodes.bits().count_ones() as usize);
        match turn.and_then(|turn| nodes.iter().nth(turn)) {
            Some(node) => self.prefer(node),
            None => self,
        }
    }

    /// With this urgency.
    #[inline]
    pub const fn urgency(mut self, urgency: Urgency) -> Self {
        self.urgency = urgency;
        self
    }

    /// For a caller inside a file system: the hooks must not call into one. Linux's `GFP_NOFS`.
    ///
    /// ```
    /// use pagemate::{Request, Restriction};
    ///
    /// assert_eq!(Request::FRAME.no_fs().restriction(), Restriction::NoFs);
    /// assert_eq!(Request::FRAME.no_io().no_fs().restriction(), Restriction::NoIo);
    /// ```
    #[inline]
    pub const fn no_fs(mut self) -> Self {
        if matches!(self.restriction, Restriction::None) {
            self.restriction = Restriction::NoFs;
        }
        self
    }

    /// For a caller on the way to a disk: the hooks must start no I/O either. `GFP_NOIO`.
    #[inline]
    pub const fn no_io(mut self) -> Self {
        self.restriction = Restriction::NoIo;
        self
    }

    /// With one cheap try at compaction and reclaim, and no call of the out-of-memory hook. It
    /// suits a huge page that is nice to have. `__GFP_NORETRY`.
    #[inline]
    pub const fn no_retry(mut self) -> Self {
        if matches!(self.effort, Effort::Full) {
            self.effort = Effort::OneTry;
        }
        self
    }

    /// For a caller that has another way to go on. The request gets only what a zone can spare at
    /// once: it never blocks, drains no cache, disturbs no other CPU, and counts as no failure.
    #[inline]
    pub const fn opportunistic(mut self) -> Self {
        self.effort = Effort::Opportunistic;
        self
    }

    /// What the hooks must not do for this request.
    #[inline]
    pub const fn restriction(&self) -> Restriction {
        self.restriction
    }

    /// The number of frames asked for.
    #[inline]
    pub const fn count(&self) -> usize {
        self.count
    }

    /// The alignment that the first frame will have at least.
    #[inline]
    pub const fn alignment(&self) -> Order {
        self.align
    }

    /// Refuses a request that no state of memory could satisfy.
    pub(crate) fn validate(&self) -> Result<(), Error> {
        let fits_at = |first| {
            let place = FrameRange::new(first, self.count);
            // Frames past the last number are refused as absent ones are.
            first_fit(place, place.len(), self.align, self.boundary) == Some(place)
        };
        match self.place {
            _ if self.count == 0 => Err(Error::ZeroSize),
            _ if self.boundary.is_some_and(|it| it.frames() < self.count) => Err(
                Error::BadSetting("a request is longer than the boundary that it must not cross"),
            ),
            Place::At(first) if !fits_at(first) => Err(Error::Misaligned(first)),
            _ => Ok(()),
        }
    }

    #[inline]
    const fn particular(mut self) -> Self {
        self.plain = Size::NONE;
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn interleaving_takes_the_members_in_turn() {
        let nodes = NodeSet::from_bits(0b10_0101);
        let turn = |offset| Request::FRAME.interleave(nodes, offset).node;
        assert_eq!([0, 1, 2, 7].map(turn), [0, 2, 5, 2].map(NodeId::new));
        let nowhere = NodeSet::from_bits(0);
        assert_eq!(Request::FRAME.interleave(nowhere, 3), Request::FRAME);
    }
}
