//! A record for every managed frame, and none for the holes between them.

use super::table::{Entry, Table};
use crate::error::{Error, Limit};
use crate::map::{MemoryMap, joined};
use crate::raw::{Budget, Carver};
use crate::units::{Frame, FrameRange};

/// Frame numbers stay below this, so that the end of every aligned block fits a `usize`.
const FRAME_LIMIT: usize = 1 << (usize::BITS - 1);

/// The records of consecutive frames that were taken over together.
struct Section<'a, T> {
    first: usize,
    records: &'a mut [T],
}

impl<T> Entry for Section<'_, T> {
    #[inline]
    fn frames(&self) -> FrameRange {
        FrameRange::new(Frame::new(self.first), self.records.len())
    }
}

/// The sections, by address. Every record starts as the default.
pub(super) struct Sections<'a, T> {
    table: Table<'a, Section<'a, T>>,
    frames: usize,
}

impl<'a, T: Default> Sections<'a, T> {
    /// What [`new`](Self::new) will carve.
    pub(super) fn budget(map: &MemoryMap<'_>) -> Result<Budget, Error> {
        (map.ranges()).try_fold(Budget::default(), Self::budget_to_add)
    }

    pub(super) fn new(map: &MemoryMap<'_>, carver: &mut Carver<'a>) -> Result<Self, Error> {
        let mut sections = Self {
            table: Table::new(),
            frames: 0,
        };
        map.ranges().try_for_each(|run| sections.add(run, carver))?;
        Ok(sections)
    }

    /// `budget`, and what [`add`](Self::add) will carve.
    pub(super) fn budget_to_add(budget: Budget, range: FrameRange) -> Result<Budget, Error> {
        if range.end().number() > FRAME_LIMIT {
            return Err(Error::Limit(Limit::AddressWidth));
        }
        Ok(Table::<Section<T>>::budget(budget).slice::<T>(range.len()))
    }

    /// Refuses a range that cannot be added.
    pub(super) fn admit(&self, range: FrameRange) -> Result<(), Error> {
        if range.is_empty() {
            return Err(Error::ZeroSize);
        }
        let overlap = self.runs_in(range).next();
        overlap.map_or(Ok(()), |it| Err(Error::AlreadyManaged(it.start())))
    }

    /// Adds a range that was [admitted](Self::admit).
    pub(super) fn add(&mut self, range: FrameRange, carver: &mut Carver<'a>) -> Result<(), Error> {
        let first = range.start().number();
        let records = carver.slice(range.len(), |_| T::default())?;
        self.table.insert(Section { first, records }, carver)?;
        self.frames += range.len();
        Ok(())
    }

    /// The record of `frame`, if it is managed.
    #[inline]
    pub(super) fn get(&self, frame: usize) -> Option<&T> {
        let section = self.table.find(Frame::new(frame))?;
        section.records.get(frame - section.first)
    }

    /// Changes the record of `frame`, if it is managed.
    #[inline]
    pub(super) fn update(&mut self, frame: usize, change: impl FnOnce(&mut T)) {
        if let Some(section) = self.table.find_mut(Frame::new(frame))
            && let Some(record) = section.records.get_mut(frame - section.first)
        {
            change(record);
        }
    }

    /// The managed frames of `range`, sorted, each run as long as can be.
    pub(super) fn runs_in(&self, range: FrameRange) -> impl Iterator<Item = FrameRange> {
        let sections = self.table.over(range);
        joined(sections.map(move |section| section.frames().intersection(range)))
    }

    /// `range`, widened by the managed frames that follow on each side without a hole.
    pub(super) fn run_around(&self, mut range: FrameRange) -> FrameRange {
        while let Some(before) = range.start().number().checked_sub(1)
            && let Some(section) = self.table.find(Frame::new(before))
        {
            range = range.hull(section.frames());
        }
        while let Some(section) = self.table.find(range.end()) {
            range = range.hull(section.frames());
        }
        range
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
