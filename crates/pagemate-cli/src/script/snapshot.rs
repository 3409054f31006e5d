//! What every managed page is used for, at one moment.

use std::ops::Range;

use pagemate::{FrameRange, MigrateType, Order, PageSize};

use super::statement::Binding;

/// Memory between two statements.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Snapshot<'s> {
    /// The size of a page.
    pub page_size: PageSize,
    /// The engine's largest order; `None` if it keeps free runs of any length.
    pub top_order: Option<Order>,
    /// All managed memory, by address. What lies between segments is a hole.
    pub segments: Vec<Segment<'s>>,
}

/// One free block or run, one allocation, or a stretch that the heap holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment<'s> {
    /// Its frames.
    pub frames: FrameRange,
    /// What they are used for.
    pub used_for: Use<'s>,
}

/// What a segment is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use<'s> {
    /// It is free.
    Free,
    /// An `alloc` got it.
    Held(&'s Binding, MigrateType),
    /// The heap holds it, for what `malloc` asked.
    Heap,
}

impl Snapshot<'_> {
    /// The free blocks or runs, by address.
    pub fn free(&self) -> impl Iterator<Item = FrameRange> {
        let free = self.segments.iter().filter(|s| s.used_for == Use::Free);
        free.map(|segment| segment.frames)
    }

    /// The segments that have frames in `range`.
    pub fn within(&self, range: FrameRange) -> &[Segment<'_>] {
        let all = &self.segments[..];
        let first = all.partition_point(|segment| segment.frames.end() <= range.start());
        let count = all[first..].partition_point(|segment| segment.frames.start() < range.end());
        &all[first..][..count]
    }

    /// The addresses of `frames`.
    pub fn addresses(&self, frames: FrameRange) -> Range<u64> {
        addresses(self.page_size, frames)
    }
}

pub(super) fn addresses(page_size: PageSize, frames: FrameRange) -> Range<u64> {
    page_size.address_of(frames.start())..page_size.address_of(frames.end())
}
