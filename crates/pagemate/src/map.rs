//! Firmware's memory map in, clean runs of frames out.

use core::ops::Range;

use crate::error::{Error, Limit};
use crate::units::{Frame, FrameRange, NodeId, PageSize};

/// One entry of a memory map, in bytes.
///
/// So that C can lend an array of them, it is laid out as two `u64`, the start and the end, and two
/// `u32`, the node and a 1 for a reservation. Any bits make a valid value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Region {
    start: u64,
    end: u64,
    node: u32,
    reserved: u32,
}

impl Region {
    /// RAM on node 0. The end is excluded.
    pub const fn usable(bytes: Range<u64>) -> Self {
        Self::usable_on(NodeId::ZERO, bytes)
    }

    /// RAM on `node`. The end is excluded.
    pub const fn usable_on(node: NodeId, bytes: Range<u64>) -> Self {
        Self {
            start: bytes.start,
            end: bytes.end,
            node: node.index() as u32,
            reserved: 0,
        }
    }

    /// Addresses that must not be handed out, whatever other entries say of them.
    pub const fn reserved(bytes: Range<u64>) -> Self {
        Self {
            start: bytes.start,
            end: bytes.end,
            node: 0,
            reserved: 1,
        }
    }

    /// The addresses that the entry covers.
    pub const fn bytes(&self) -> Range<u64> {
        self.start..self.end
    }

    /// The node of usable RAM; `None` for a reservation.
    pub const fn node(&self) -> Option<NodeId> {
        if self.reserved == 0 {
            NodeId::new(self.node as usize)
        } else {
            None
        }
    }
}

/// A memory map as firmware gives it: unsorted, overlapping and unaligned.
///
/// A page is usable if RAM of one node covers all of it and no reservation touches it. Where the
/// RAM of two nodes overlaps, the entry that is listed first counts.
///
/// ```
/// use pagemate::{FrameRange, MemoryMap, PageSize, Region};
///
/// let regions = [Region::reserved(0x8800..0x9001), Region::usable(0x400..0x1_0000)];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
/// let runs: Vec<_> = map.runs().map(|run| run.frames).collect();
/// assert_eq!(runs, [FrameRange::from(1..8), FrameRange::from(10..16)]);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct MemoryMap<'m> {
    regions: &'m [Region],
    page_size: PageSize,
    /// A further reservation, made by [`MemoryMap::carve`].
    carved: Option<Region>,
}

impl<'m> MemoryMap<'m> {
    /// The most entries that a map can have, and the most ranges that an allocator can manage.
    pub const RANGE_LIMIT: usize = 4096;

    /// A map of `regions`, to be cut into pages of `page_size`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] with too many entries, or RAM whose frame numbers do not fit a `usize`.
    pub fn new(regions: &'m [Region], page_size: PageSize) -> Result<Self, Error> {
        if regions.len() > Self::RANGE_LIMIT {
            return Err(Error::Limit(Limit::Ranges));
        }
        let mut ram = regions.iter().filter(|region| region.node().is_some());
        if ram.any(|region| page_size.frame_at(region.end).is_none()) {
            return Err(Error::Limit(Limit::AddressWidth));
        }
        Ok(Self {
            regions,
            page_size,
            carved: None,
        })
    }

    /// The size of a page.
    pub const fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// The usable frames, sorted, each run as long as can be.
    ///
    /// With no room to sort in, a full pass takes time quadratic in the number of entries.
    pub const fn runs(&self) -> Runs<'m> {
        Runs {
            map: *self,
            position: Some(0),
            with_reserved: false,
        }
    }

    /// As [`runs`](Self::runs), but of all RAM, reserved or not.
    pub(crate) const fn present_runs(&self) -> Runs<'m> {
        Runs {
            with_reserved: true,
            ..self.runs()
        }
    }

    /// The number of usable frames.
    pub fn usable_frames(&self) -> usize {
        self.runs().map(|run| run.frames.len()).sum()
    }

    /// Takes room for `bytes` of metadata from the front of the first run that has it. Returns
    /// those frames, and the map without them.
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if no run is long enough, and [`Error::BadSetting`] if this
    /// map is itself the result of carving.
    pub fn carve(&self, bytes: usize) -> Result<(FrameRange, Self), Error> {
        if self.carved.is_some() {
            return Err(Error::BadSetting("a map can be carved only once"));
        }
        let count = self.page_size.frames_for(bytes);
        let run = self.runs().find(|run| run.frames.len() >= count);
        let run = run.ok_or(Error::MetadataTooSmall { needed: bytes })?;
        let taken = FrameRange::new(run.frames.start(), count);
        let [start, end] = [taken.start(), taken.end()].map(|at| self.page_size.address_of(at));
        let carved = Some(Region::reserved(start..end));
        Ok((taken, Self { carved, ..*self }))
    }

    /// The frames that [`carve`](Self::carve) took.
    pub(crate) fn carved(&self) -> FrameRange {
        let bytes = self.carved.map_or(0..0, |region| region.bytes());
        let shift = self.page_size.shift();
        FrameRange::from((bytes.start >> shift) as usize..(bytes.end >> shift) as usize)
    }

    /// The node of the byte at `address` if it counts, and the next address where that may change.
    fn probe(&self, address: u64, with_reserved: bool) -> (Option<NodeId>, Option<u64>) {
        let (mut node, mut reserved, mut next) = (None, false, u64::MAX);
        for region in self.regions.iter().chain(&self.carved) {
            if region.start > address {
                next = next.min(region.start);
            } else if region.end > address {
                next = next.min(region.end);
                node = node.or(region.node());
                reserved |= region.node().is_none();
            }
        }
        let node = node.filter(|_| with_reserved || !reserved);
        (node, (next > address).then_some(next))
    }
}

/// Consecutive usable frames of one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Run {
    /// The frames; never none.
    pub frames: FrameRange,
    /// The node that they belong to.
    pub node: NodeId,
}

/// The iterator of [`MemoryMap::runs`].
#[derive(Clone, Debug)]
pub struct Runs<'m> {
    map: MemoryMap<'m>,
    position: Option<u64>,
    with_reserved: bool,
}

impl Iterator for Runs<'_> {
    type Item = Run;

    fn next(&mut self) -> Option<Run> {
        loop {
            let start = self.position?;
            let (node, next) = self.map.probe(start, self.with_reserved);
            self.position = next;
            let Some(node) = node else { continue };
            let mut end = next?;
            while let (Some(same), Some(further)) = self.map.probe(end, self.with_reserved)
                && same == node
            {
                end = further;
            }
            self.position = Some(end);
            let size = self.map.page_size;
            let first = usize::try_from(start.div_ceil(size.bytes() as u64)).ok()?;
            let frames = FrameRange::from(first..size.frame_at(end).map(Frame::number)?);
            if !frames.is_empty() {
                return Some(Run { frames, node });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;

    #[test]
    fn runs_equal_a_byte_by_byte_reading() {
        let size = PageSize::new(16).unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let regions: Vec<_> = (0..rng.usize(..8))
                .map(|_| {
                    let bytes = rng.u64(..400)..rng.u64(..512);
                    match rng.usize(..4) {
                        0 => Region::reserved(bytes.start..bytes.start + rng.u64(..40)),
                        pick => Region::usable_on(NodeId::new(pick / 3).unwrap(), bytes),
                    }
                })
                .collect();
            let node_at = |byte: u64| {
                let mut over = regions.iter().filter(|r| r.bytes().contains(&byte));
                let reserved = over.clone().any(|region| region.node().is_none());
                over.next().filter(|_| !reserved)?.node()
            };
            let expected: Vec<_> = (0..32u64)
                .filter_map(|page| {
                    let node = node_at(page * 16)?;
                    let whole = (0..16).all(|byte| node_at(page * 16 + byte) == Some(node));
                    whole.then_some((page as usize, node))
                })
                .collect();
            let runs: Vec<_> = MemoryMap::new(&regions, size).unwrap().runs().collect();
            let pages = |run: &Run| run.frames.numbers().zip(core::iter::repeat(run.node));
            assert_eq!(runs.iter().flat_map(pages).collect::<Vec<_>>(), expected);
            for pair in runs.windows(2) {
                let touch = pair[0].frames.end() == pair[1].frames.start();
                assert!(!touch || pair[0].node != pair[1].node, "{regions:?}");
            }
        }
    }

    #[test]
    #[cfg(target_pointer_width = "64")]
    fn ram_may_reach_the_end_of_the_address_space() {
        let regions = [Region::usable(u64::MAX - 0x2fff..u64::MAX)];
        let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
        assert_eq!(map.usable_frames(), 2);
    }

    #[test]
    fn carving_takes_the_front_of_the_first_run_that_fits() {
        let regions = [Region::usable(0..0x1000), Region::usable(0x4000..0x9000)];
        let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
        let (taken, rest) = map.carve(0x1001).unwrap();
        assert_eq!((taken, rest.usable_frames()), (FrameRange::from(4..6), 4));
        assert!(matches!(rest.carve(1), Err(Error::BadSetting(_))));
        let needed = 0x5001;
        assert_eq!(
            map.carve(needed).err(),
            Some(Error::MetadataTooSmall { needed })
        );
    }

    #[test]
    fn too_many_entries_are_refused() {
        let regions = std::vec![Region::usable(0..1); MemoryMap::RANGE_LIMIT + 1];
        let refusal = MemoryMap::new(&regions, PageSize::SIZE_4K).err();
        assert_eq!(refusal, Some(Error::Limit(Limit::Ranges)));
    }
}
