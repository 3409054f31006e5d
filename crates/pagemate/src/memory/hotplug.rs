//! Memory that comes and goes while CPUs allocate.

use core::mem::MaybeUninit;

use super::zoning::{Part, check_zone_size};
use super::{Memory, Mover};
use crate::error::Error;
use crate::platform::Platform;
use crate::raw::{Budget, Carver};
use crate::request::Restriction;
use crate::units::{FrameRange, NodeId};
use crate::zone::{Piece, Section};

/// How often a task looks whether another has finished adding the same pageblocks. The other may be
/// one that it has interrupted, so it cannot wait for ever.
const LOOKS: usize = 1 << 24;

/// The right to add frames in some pageblocks, until this is dropped.
struct Adding<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    slot: usize,
}

impl<P: Platform> Drop for Adding<'_, '_, P> {
    fn drop(&mut self) {
        self.memory.control().adding[self.slot] = None;
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// The bytes that adding `range` needs. Frames that were offlined need none, nor do those in
    /// a pageblock that has managed frames.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if the range is too large.
    pub fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        for part in self.shared.zoning.split(NodeId::ZERO, range) {
            check_zone_size(part.frames.len() as u64, self.page_size())?;
        }
        let sections = self
            .missing_sections(NodeId::ZERO, range)
            .map(|section| section.frames);
        sections.fold(Budget::default(), Section::budget).bytes()
    }

    /// Takes over `range` on node 0. See [`add_range_on`](Self::add_range_on).
    ///
    /// # Errors
    ///
    /// As [`add_range_on`](Self::add_range_on).
    pub fn add_range(
        &self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        self.add_range_on(NodeId::ZERO, range, metadata)
    }

    /// Takes over `range`, all free, in the zones of `node` that its addresses belong to. The
    /// watermarks follow. Other CPUs go on allocating, and interrupts are let in after each
    /// pageblock. After a refusal nothing has changed, and `metadata` has not been written.
    ///
    /// ```
    /// use pagemate::{Error, FrameRange, Memory, MemoryMap, NodeId, PageSize, Request};
    ///
    /// let nothing = MemoryMap::new(&[], PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(nothing, pagemate::platform::Threads).nodes(2);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// let module = FrameRange::from(0x8000..0x1_0000);
    /// let mut more = Vec::with_capacity(memory.metadata_bytes_to_add(module)?);
    /// memory.add_range_on(NodeId::new(1).unwrap(), module, more.spare_capacity_mut())?;
    /// let frame = memory.alloc(Request::FRAME)?;
    /// assert_eq!(memory.offline(module, &|_, _| true), Err(Error::Immovable(frame)));
    /// memory.free(frame)?;
    /// memory.offline(module, &|_, _| true)?;
    /// assert_eq!(memory.managed_frames(), 0);
    /// memory.online(module)?;
    /// assert_eq!(memory.free_frames(), 0x8000);
    /// # Ok::<(), Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`], [`Error::AlreadyManaged`], [`Error::MetadataTooSmall`],
    /// [`Error::NoSuchNode`], [`Error::Limit`]; [`Error::ForeignPageblock`] if it shares a
    /// pageblock with another node; [`Error::Busy`] if another task is adding frames of the same
    /// pageblocks, and does not finish.
    pub fn add_range_on(
        &self,
        node: NodeId,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        let _adding = self.start_adding(range)?;
        self.check_add_range(node, range, metadata.len())?;
        let carver = &mut Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        for section in self.missing_sections(node, range) {
            let section = Section::carve(carver, section.frames, section.zone)?;
            let _control = self.control();
            self.shared.sections.insert(section);
        }
        self.fill(range);
        Ok(())
    }

    /// Says whether [`add_range_on`](Self::add_range_on) would take `range` with this many bytes
    /// of metadata, and changes nothing. Ask before you tell a heap or a page table of the range.
    ///
    /// # Errors
    ///
    /// As [`add_range_on`](Self::add_range_on).
    pub fn check_add_range(
        &self,
        node: NodeId,
        range: FrameRange,
        metadata_bytes: usize,
    ) -> Result<(), Error> {
        if node.index() >= self.nodes() {
            return Err(Error::NoSuchNode(node));
        }
        self.check_vacant(range)?;
        if let Some((_, part)) = self.zone_parts(range).find(|(zone, _)| zone.node != node) {
            return Err(Error::ForeignPageblock(part.start()));
        }
        for part in self.shared.zoning.split(node, range) {
            let managed = self.lock(&self.zones[part.zone]).counts.managed as u64;
            let frames = managed.saturating_add(part.frames.len() as u64);
            check_zone_size(frames, self.page_size())?;
        }
        match self.metadata_bytes_to_add(range)? {
            needed if needed > metadata_bytes => Err(Error::MetadataTooSmall { needed }),
            _ => Ok(()),
        }
    }

    /// Brings back frames that were offlined, to the zones and nodes that they left.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`] or [`Error::AlreadyManaged`]; [`Error::NotManaged`] for frames that have
    /// no metadata, which [`add_range`](Self::add_range) can add; [`Error::Busy`] as for that.
    pub fn online(&self, range: FrameRange) -> Result<(), Error> {
        let _adding = self.start_adding(range)?;
        self.check_vacant(range)?;
        if let Some(gap) = self.shared.sections.first_gap(range) {
            return Err(Error::NotManaged(gap.start()));
        }
        self.fill(range);
        Ok(())
    }

    /// Stops managing `range`, after moving what is allocated in it. Returns the number of frames
    /// moved. They go where the min watermark allows, after compaction by `mover`, and reclaim
    /// if there are hooks. The watermarks follow, and the range's metadata stays lent.
    ///
    /// # Errors
    ///
    /// [`Error::Immovable`] with the page that is in the way; [`Error::OutOfMemory`] if the pages
    /// have nowhere to go; [`Error::NotManaged`] if the range has a hole; [`Error::ZeroSize`];
    /// [`Error::Busy`] if another task is emptying it, or would be out of memory without it. The range then stays in use, and pages that have moved stay where they are.
    pub fn offline(&self, range: FrameRange, mover: &dyn Mover) -> Result<usize, Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        let (help, _inside) = self.enter_to_move(mover);
        let emptied = self.evacuate(range, mover, &help, Restriction::None);
        let emptied = emptied.inspect_err(|error| self.count_failure(error))?;
        let frames = emptied.moved;
        emptied.remove()?;
        self.regroup(range);
        self.retune(&self.control());
        Ok(frames)
    }

    /// Waits until no other task adds frames in the pageblocks of `range`.
    fn start_adding(&self, range: FrameRange) -> Result<Adding<'_, 'a, P>, Error> {
        let blocks = Section::widen(range, FrameRange::ALL);
        for _ in 0..LOOKS {
            let mut control = self.control();
            let apart =
                (control.adding.iter().flatten()).all(|it| it.intersection(blocks).is_empty());
            if let Some(slot) = control.adding.iter().position(|it| apart && it.is_none()) {
                control.adding[slot] = Some(blocks);
                return Ok(Adding { memory: self, slot });
            }
            drop(control);
            crate::atomic::pause();
        }
        Err(Error::Busy(range.start()))
    }

    /// Verifies that `range` has frames, and that none of them is managed or holds the metadata.
    fn check_vacant(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        let set_aside = range.intersection(self.shared.set_aside);
        if !set_aside.is_empty() {
            return Err(Error::AlreadyManaged(set_aside.start()));
        }
        let mut pieces = self.pieces(range);
        let managed = pieces.find_map(|(zone, piece)| self.lock(zone).first_with(piece, false));
        managed.map_or(Ok(()), |frame| Err(Error::AlreadyManaged(frame)))
    }

    /// The sections that are lacking to cover `range` on `node`, lowest first.
    fn missing_sections(&self, node: NodeId, range: FrameRange) -> impl Iterator<Item = Part> {
        self.shared.zoning.split(node, range).flat_map(move |part| {
            let gaps = self
                .shared
                .sections
                .gaps(Section::widen(part.frames, part.bounds));
            let gaps = gaps.map(move |frames| Part { frames, ..part });
            gaps.filter(move |gap| !gap.frames.intersection(part.frames).is_empty())
        })
    }

    /// Makes the holes in `range` free frames.
    fn fill(&self, range: FrameRange) {
        for (cell, piece) in self.pieces(range) {
            self.forget_reserved(piece);
            let mut zone = self.lock(cell);
            zone.add_present(piece.frames());
            zone.add(piece);
        }
        self.regroup(range);
        self.retune(&self.control());
    }

    /// Stops counting as present the frames of `piece` that the map reserved, and that have never
    /// been managed. They are about to be counted again, perhaps on another node.
    fn forget_reserved(&self, piece: Piece<'a>) {
        let (ram, frames) = (self.shared.boot_ram, piece.frames());
        let first = ram.partition_point(|(ram, _)| ram.end() <= frames.start());
        let near = ram
            .iter()
            .skip(first)
            .take_while(|(ram, _)| ram.start() < frames.end());
        for &(ram, zone) in near {
            let reserved = piece.within(ram).never_managed();
            let present = &mut self.lock(&self.zones[zone]).counts.present;
            *present = present.saturating_sub(reserved);
        }
    }
}
