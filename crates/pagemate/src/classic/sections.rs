//! A record for every managed frame, and none for the holes between them.

use super::table::Table;
use crate::error::{Error, Limit};
use crate::map::{MemoryMap, joined};
use crate::raw::{Budget, Carver};
use crate::units::{Frame, FrameRange};

/// Frame numbers stay below this, so that the end of every aligned block fits a `usize`.
const FRAME_LIMIT: usize = 1 << (usize::BITS - 1);

/// The records of consecutive frames that were taken over together.
#[derive(Default)]
struct Section<'a, T> {
    first: usize,
    records: &'a mut [T],
}

impl<T> Section<'_, T> {
    fn frames(&self) -> FrameRange {
        FrameRange::new(Frame::new(self.first), self.records.len())
    }
}

/// The sections, by address. Every record starts as the default.
#[derive(Default)]
pub(super) struct Sections<'a, T> {
    table: Table<'a, Section<'a, T>>,
    frames: usize,
}

impl<'a, T: Default> Sections<'a, T> {
    /// What [`new`](Self::new) will carve.
    pub(super) fn budget(map: &MemoryMap<'_>) -> Result<Budget, Error> {
        let (mut count, mut budget) = (0, Budget::default());
        for run in map.ranges() {
            budget = Self::budget_records(budget, run)?;
            count += 1;
        }
        Ok(Self::default().table.budget(budget, count))
    }

    pub(super) fn new(map: &MemoryMap<'_>, carver: &mut Carver<'a>) -> Result<Self, Error> {
        let mut sections = Self::default();
        sections.table.reserve(map.ranges().count(), carver)?;
        map.ranges().try_for_each(|run| sections.add(run, carver))?;
        Ok(sections)
    }

    /// What [`add`](Self::add) will carve.
    pub(super) fn budget_to_add(&self, range: FrameRange) -> Result<Budget, Error> {
        Self::budget_records(self.table.budget(Budget::default(), 1), range)
    }

    fn budget_records(budget: Budget, range: FrameRange) -> Result<Budget, Error> {
        if range.end().number() > FRAME_LIMIT {
            return Err(Error::Limit(Limit::AddressWidth));
        }
        Ok(budget.slice::<T>(range.len()))
    }

    /// Refuses a range that cannot be added.
    pub(super) fn admit(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        let from = self.starting_by(range.start().number()).saturating_sub(1);
        let neighbours = self.table.iter().skip(from).take(2);
        let mut overlaps = neighbours.map(|section| section.frames().intersection(range));
        let overlap = overlaps.find(|overlap| !overlap.is_empty());
        overlap.map_or(Ok(()), |it| Err(Error::AlreadyManaged(it.start())))
    }

    /// Adds a range that was [admitted](Self::admit).
    pub(super) fn add(&mut self, range: FrameRange, carver: &mut Carver<'a>) -> Result<(), Error> {
        self.table.reserve(1, carver)?;
        let first = range.start().number();
        let records = carver.slice(range.len(), |_| T::default())?;
        let index = self.starting_by(first);
        self.table.replace(index..index, Section { first, records });
        self.frames += range.len();
        Ok(())
    }

    /// The record of `frame`, if it is managed.
    #[inline]
    pub(super) fn get(&self, frame: usize) -> Option<&T> {
        let section = self.table.get(self.starting_by(frame).checked_sub(1)?)?;
        section.records.get(frame - section.first)
    }

    /// Changes the record of `frame`, if it is managed.
    #[inline]
    pub(super) fn update(&mut self, frame: usize, change: impl FnOnce(&mut T)) {
        if let Some(index) = self.starting_by(frame).checked_sub(1)
            && let Some(section) = self.table.get_mut(index)
            && let Some(record) = section.records.get_mut(frame - section.first)
        {
            change(record);
        }
    }

    /// The number of sections that start at or before `frame`.
    #[inline]
    fn starting_by(&self, frame: usize) -> usize {
        self.table.partition_point(|section| section.first <= frame)
    }

    /// The managed frames, sorted, each run as long as can be.
    pub(super) fn runs(&self) -> impl Iterator<Item = FrameRange> {
        joined(self.table.iter().map(Section::frames))
    }

    /// Every record, by address.
    pub(super) fn records(&self) -> impl Iterator<Item = &T> {
        self.table.iter().flat_map(|section| &*section.records)
    }

    /// The number of managed frames.
    pub(super) fn frames(&self) -> usize {
        self.frames
    }
}
