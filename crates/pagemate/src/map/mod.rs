//! Firmware's memory map in, clean runs of frames out.

mod listing;
mod region;
mod sweep;
#[cfg(test)]
mod tests;

pub(crate) use listing::Listing;
pub use region::Region;

use core::iter::Peekable;

use crate::error::{Error, Limit};
use crate::units::{Frame, FrameRange, NodeId, PageSize};
use sweep::{Kind, Sorted, Sweep};

/// A memory map as firmware gives it: unsorted, overlapping and unaligned.
///
/// A page is usable if RAM of one node covers all of it and no reservation touches it. Where the
/// RAM of two nodes overlaps, the entry that is listed first counts.
///
/// A map can have any number of entries. It is read in linear time if its RAM is listed by rising
/// start and so are its reservations, however the two are mixed. A few entries out of order at
/// either end cost little; a map in no order takes quadratic time, so [sort](Region::sort) a long
/// one first.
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
    ram: Sorted,
    reservations: Sorted,
    reusable: Sorted,
    page_size: PageSize,
    /// A further reservation, made by [`MemoryMap::carve`].
    carved: FrameRange,
    was_carved: bool,
}

impl<'m> MemoryMap<'m> {
    /// A number of entries that is still read in good time when they are in no order. Longer maps
    /// are accepted too.
    pub const RANGE_LIMIT: usize = 4096;

    /// A map of `regions`, to be cut into pages of `page_size`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] for RAM whose frame numbers do not fit a `usize`.
    pub fn new(regions: &'m [Region], page_size: PageSize) -> Result<Self, Error> {
        let mut ram = regions.iter().filter(|region| region.node().is_some());
        if ram.any(|region| page_size.frame_at(region.bytes().end).is_none()) {
            return Err(Error::Limit(Limit::AddressWidth));
        }
        Ok(Self {
            regions,
            ram: Sorted::find(regions, Kind::Ram),
            reservations: Sorted::find(regions, Kind::Reserved),
            reusable: Sorted::find(regions, Kind::Reusable),
            page_size,
            carved: NO_FRAMES,
            was_carved: false,
        })
    }

    /// The size of a page.
    pub const fn page_size(&self) -> PageSize {
        self.page_size
    }

    /// The usable frames, sorted, each run as long as can be. [Reusable](Region::reusable) ones are
    /// not among them.
    pub const fn runs(&self) -> Runs<'m> {
        self.runs_of(Scope::Usable)
    }

    /// The same with the reusable frames: all that a [`Memory`](crate::Memory) manages.
    pub const fn runs_with_reusable(&self) -> Runs<'m> {
        self.runs_of(Scope::Reusable)
    }

    #[inline(never)]
    pub(crate) const fn runs_of(&self, scope: Scope) -> Runs<'m> {
        Runs {
            scope,
            regions: self.regions,
            reusable: self.reusable.sweep(),
            ram: self.ram.sweep(),
            reservations: self.reservations.sweep(),
            carved: if matches!(scope, Scope::Present) {
                NO_FRAMES
            } else {
                self.carved
            },
            page_size: self.page_size,
            position: 0,
        }
    }

    /// The usable frames, whatever their nodes: sorted, each range as long as can be.
    pub(crate) fn ranges(&self) -> impl Iterator<Item = FrameRange> + Clone + use<'m> {
        joined(self.runs().map(|run| run.frames))
    }

    /// Whether any entry is a reusable one.
    pub(crate) fn has_reusable(&self) -> bool {
        self.regions.iter().any(Region::is_reusable)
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
        self.carve_within(bytes, FrameRange::ALL)
    }

    /// As [`carve`](Self::carve), from the lowest place in `within` that has the room.
    ///
    /// ```
    /// use pagemate::{FrameRange, MemoryMap, PageSize, Region};
    ///
    /// let regions = [Region::usable(0..64 << 20)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let above_16_mib = FrameRange::from(0x1000..usize::MAX);
    /// let (taken, rest) = map.carve_within(5000, above_16_mib)?;
    /// assert_eq!((taken, rest.runs().count()), (FrameRange::from(0x1000..0x1002), 2));
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// As [`carve`](Self::carve).
    pub fn carve_within(
        &self,
        bytes: usize,
        within: FrameRange,
    ) -> Result<(FrameRange, Self), Error> {
        if self.was_carved {
            return Err(Error::BadSetting("a map can be carved only once"));
        }
        let room = self.room_for(bytes, within);
        let mut rest = *self;
        rest.carved = room.ok_or(Error::MetadataTooSmall { needed: bytes })?;
        rest.was_carved = true;
        Ok((rest.carved, rest))
    }

    /// The lowest frames in `within` that hold `bytes`.
    #[inline(never)]
    pub(crate) fn room_for(&self, bytes: usize, within: FrameRange) -> Option<FrameRange> {
        let count = self.page_size.frames_for(bytes);
        let mut parts = self.runs().map(|run| run.frames.intersection(within));
        let part = parts.find(|part| part.len() >= count.max(1))?;
        Some(FrameRange::new(part.start(), count))
    }

    /// The frames that [`carve`](Self::carve) took.
    pub(crate) const fn carved(&self) -> FrameRange {
        self.carved
    }
}

const NO_FRAMES: FrameRange = FrameRange::new(Frame::new(0), 0);

/// Sorted `ranges`, with those that touch made one.
pub(crate) fn joined<I: Iterator<Item = FrameRange>>(ranges: I) -> Joined<I> {
    Joined(ranges.peekable())
}

#[derive(Clone)]
pub(crate) struct Joined<I: Iterator<Item = FrameRange>>(Peekable<I>);

impl<I: Iterator<Item = FrameRange>> Iterator for Joined<I> {
    type Item = FrameRange;

    #[inline(never)]
    fn next(&mut self) -> Option<FrameRange> {
        let mut run = self.0.next()?;
        while let Some(next) = self.0.next_if(|next| next.start() == run.end()) {
            run = run.hull(next);
        }
        Some(run)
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
    /// Whether they are [reusable](Region::reusable).
    pub reusable: bool,
}

/// Which RAM a pass over a map is to show. Each has what those before it have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    Usable,
    Reusable,
    /// All RAM, reserved or not.
    Present,
}

/// The iterator of [`MemoryMap::runs`].
#[derive(Clone, Debug)]
pub struct Runs<'m> {
    regions: &'m [Region],
    ram: Sweep,
    reservations: Sweep,
    reusable: Sweep,
    scope: Scope,
    carved: FrameRange,
    page_size: PageSize,
    /// Every address below this has been read.
    position: u64,
}

impl Runs<'_> {
    /// The node of the byte at `position` if it is usable and whether it is reusable, and the next
    /// address where that may change.
    fn probe(&mut self) -> (Option<(NodeId, bool)>, u64) {
        let (ram, ram_until) = self.ram.at(self.regions, Kind::Ram, self.position);
        let (reserved, until) = self
            .reservations
            .at(self.regions, Kind::Reserved, self.position);
        let (lent, lent_until) = self
            .reusable
            .at(self.regions, Kind::Reusable, self.position);
        let open = self.scope == Scope::Present
            || reserved.is_none() && (self.scope == Scope::Reusable || lent.is_none());
        let mut node = ram.filter(|_| open).map(|node| (node, lent.is_some()));
        let mut until = until.min(ram_until).min(lent_until);
        let start = self.page_size.address_of(self.carved.start());
        let end = self.page_size.address_of(self.carved.end());
        if self.position < start {
            until = until.min(start);
        } else if self.position < end {
            (node, until) = (None, end);
        }
        (node, until)
    }
}

impl Iterator for Runs<'_> {
    type Item = Run;

    fn next(&mut self) -> Option<Run> {
        let (mut start, mut current) = (self.position, None);
        loop {
            // No entry covers the last address, since ends are excluded.
            let (node, until) = self.probe();
            if node != current {
                let size = self.page_size;
                let first = usize::try_from(start.div_ceil(size.bytes() as u64));
                let end = size.frame_at(self.position).map_or(0, Frame::number);
                let frames = FrameRange::from(first.unwrap_or(usize::MAX)..end);
                if let Some((node, reusable)) = current.filter(|_| !frames.is_empty()) {
                    return Some(Run {
                        frames,
                        node,
                        reusable,
                    });
                }
                (start, current) = (self.position, node);
            }
            if self.position == u64::MAX {
                return None;
            }
            self.position = until;
        }
    }
}
