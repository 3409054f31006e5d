//! Which zone an address belongs to.

use crate::error::Error;
use crate::map::{MemoryMap, Run};
use crate::request::ZoneKind;
use crate::units::{Frame, FrameRange, NodeId, PageSize};

const KINDS: usize = ZoneKind::ALL.len();

/// Where Linux ends its DMA zone and its DMA32 zone on x86-64.
pub(super) const DMA_LIMITS: [u64; 2] = [16 << 20, 4 << 30];

/// The number of the frame at which the memory ends that is given out last. Kernels need it to
/// start other CPUs, and for ISA DMA.
pub(super) fn low_memory_end(page_size: PageSize) -> usize {
    // Its pageblocks are filed anew in one hold of a lock, which tiny pages would make too long.
    page_size.frames_for(DMA_LIMITS[0] as usize).min(1 << 15)
}

/// The addresses at which one zone ends and the next begins, on every node.
///
/// ```
/// use pagemate::ZoneLimits;
///
/// let limits = ZoneLimits::NONE.dma_below(16 << 20).dma32_below(4 << 30);
/// assert_eq!(limits.movable_from(u64::MAX), ZoneLimits::LINUX);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct ZoneLimits {
    dma: Option<u64>,
    dma32: Option<u64>,
    highmem: Option<u64>,
    movable: Option<u64>,
}

impl ZoneLimits {
    /// With a Movable zone, if `map` has reusable memory for one.
    pub(super) fn for_map(mut self, map: &MemoryMap<'_>) -> Self {
        if self.movable.is_none() && map.has_reusable() {
            self.movable = Some(u64::MAX);
        }
        self
    }

    /// All memory is Normal.
    pub const NONE: Self = Self {
        dma: None,
        dma32: None,
        highmem: None,
        movable: None,
    };

    /// Those of Linux on x86-64: DMA below 16 MiB, DMA32 below 4 GiB, Normal, and an empty Movable.
    pub const LINUX: Self = Self::NONE
        .dma_below(DMA_LIMITS[0])
        .dma32_below(DMA_LIMITS[1])
        .movable_from(u64::MAX);

    /// With a DMA zone that ends at `address`.
    pub const fn dma_below(mut self, address: u64) -> Self {
        self.dma = Some(address);
        self
    }

    /// With a DMA32 zone that ends at `address`.
    pub const fn dma32_below(mut self, address: u64) -> Self {
        self.dma32 = Some(address);
        self
    }

    /// With a `HighMem` zone that starts at `address`.
    pub const fn highmem_from(mut self, address: u64) -> Self {
        self.highmem = Some(address);
        self
    }

    /// With a Movable zone that starts at `address`.
    pub const fn movable_from(mut self, address: u64) -> Self {
        self.movable = Some(address);
        self
    }

    /// As [`MemoryMap::carve`], but above 16 MiB and above the DMA zone, and below `HighMem` and
    /// Movable, as far as the map has such frames. [`Builder::build_in_place`] does it by itself.
    ///
    /// [`Builder::build_in_place`]: crate::Builder::build_in_place
    ///
    /// ```
    /// use pagemate::{MemoryMap, PageSize, Region, ZoneLimits};
    ///
    /// let regions = [Region::usable(0..1 << 30)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let (frames, _rest) = ZoneLimits::NONE.dma_below(64 << 20).carve(map, 8192)?;
    /// assert_eq!(frames.numbers(), 0x4000..0x4002);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`MemoryMap::carve`]; [`Error::BadSetting`] if the limits do not ascend.
    pub fn carve(
        self,
        map: MemoryMap<'_>,
        bytes: usize,
    ) -> Result<(FrameRange, MemoryMap<'_>), Error> {
        let zoning = Zoning::new(&self, map.page_size())?;
        let (dma_end, end) = (
            zoning.frames_of(ZoneKind::Dma).end(),
            zoning.frames_of(ZoneKind::Normal).end(),
        );
        let (dma_end, low_end) = (dma_end.number(), low_memory_end(map.page_size()));
        let mut starts = [dma_end.max(low_end), dma_end, low_end, 0].into_iter();
        let start =
            starts.find(|&start| map.room_for(bytes, (start..end.number()).into()).is_some());
        map.carve_within(
            bytes,
            start.map_or(FrameRange::ALL, |it| (it..end.number()).into()),
        )
    }
}

/// The kinds of zone that every node has, lowest first, each with its frames.
///
/// Zones are numbered node by node, and within a node in this order.
#[derive(Clone, Copy, Debug)]
pub(super) struct Zoning {
    /// The frame at which each kind starts, and then the end. A kind that is absent has no frames.
    edges: [usize; KINDS + 1],
    kinds: [ZoneKind; KINDS],
    count: usize,
}

impl Zoning {
    #[inline(never)]
    pub(super) fn new(limits: &ZoneLimits, page_size: PageSize) -> Result<Self, Error> {
        let or_top = |address: Option<u64>| Some(address.unwrap_or(u64::MAX));
        let ends = [
            limits.dma,
            limits.dma32,
            or_top(limits.highmem.or(limits.movable)),
            limits.highmem.and(or_top(limits.movable)),
            limits.movable.and(or_top(None)),
        ];
        let mut zoning = Self {
            edges: [0; KINDS + 1],
            kinds: ZoneKind::ALL,
            count: 0,
        };
        let mut address = 0;
        for (index, end) in ends.iter().enumerate() {
            if let Some(end) = *end {
                if end < address {
                    return Err(Error::BadSetting("zone limits must ascend"));
                }
                zoning.kinds[zoning.count] = ZoneKind::ALL[index];
                (zoning.count, address) = (zoning.count + 1, end);
            }
            let frame = page_size.frame_at(address).filter(|_| address < u64::MAX);
            zoning.edges[index + 1] = frame.map_or(usize::MAX, Frame::number);
        }
        Ok(zoning)
    }

    #[inline(always)]
    pub(super) fn per_node(&self) -> usize {
        self.count
    }

    /// The frames of the zones of `kind`.
    pub(super) fn frames_of(&self, kind: ZoneKind) -> FrameRange {
        FrameRange::from(self.edges[kind as usize]..self.edges[kind as usize + 1])
    }

    /// The node and the kind of the zone with this number.
    pub(super) fn place(&self, zone: usize) -> (NodeId, ZoneKind) {
        let node = NodeId::new(zone / self.count).unwrap_or_default();
        (node, self.kinds[zone % self.count])
    }

    /// Cuts `frames` of `node` at the limits.
    pub(super) fn split(&self, node: NodeId, frames: FrameRange) -> impl Iterator<Item = Part> {
        let mut rest = Run {
            frames,
            node,
            reusable: false,
        };
        core::iter::from_fn(move || self.split_off(&mut rest))
    }

    /// Takes the frames of one zone off the front of `run`.
    #[inline(never)]
    pub(super) fn split_off(&self, run: &mut Run) -> Option<Part> {
        let zones = self.kinds.iter().map(|&kind| self.frames_of(kind));
        let (mut index, mut bounds) =
            (zones.enumerate()).find(|(_, it)| it.end() > run.frames.start())?;
        if run.reusable {
            // The Movable zone takes it wherever it lies, and not a frame more.
            (index, bounds) = (self.count - 1, run.frames);
        }
        let (frames, zone) = (
            run.frames.intersection(bounds),
            run.node.index() * self.count + index,
        );
        run.frames = FrameRange::from(frames.end().number()..run.frames.end().number());
        (!frames.is_empty()).then_some(Part {
            frames,
            zone,
            bounds,
        })
    }
}

/// Frames of one zone.
#[derive(Clone, Copy, Debug)]
pub(super) struct Part {
    pub(super) frames: FrameRange,
    pub(super) zone: usize,
    /// Where frames of that zone can lie.
    pub(super) bounds: FrameRange,
}

/// Refuses a zone of more than 16 TiB or 2^32 frames.
pub(super) fn check_zone_size(frames: u64, page_size: PageSize) -> Result<(), Error> {
    if frames > (1 << 32) || frames > (1 << 44) >> page_size.shift() {
        return Err(Error::Limit(crate::error::Limit::ZoneSize));
    }
    Ok(())
}
