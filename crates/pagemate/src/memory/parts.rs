//! A map's frames cut at the zones' limits, and the sections that cover them.

use super::zoning::{Part, Zoning};
use crate::map::{MemoryMap, Run, Runs, Scope};
use crate::units::{FrameRange, NodeId};
use crate::zone::Section;

/// A pass over a map, by rising address.
pub(super) struct Parts<'z, 'm> {
    zoning: &'z Zoning,
    runs: Runs<'m>,
    /// What is left of the latest run.
    rest: Run,
    /// Where the latest section ends.
    floor: usize,
}

impl<'z, 'm> Parts<'z, 'm> {
    #[inline(never)]
    pub(super) fn new(zoning: &'z Zoning, map: &MemoryMap<'m>, scope: Scope) -> Self {
        let rest = Run {
            frames: FrameRange::from(0..0),
            node: NodeId::ZERO,
            reusable: false,
        };
        Self {
            zoning,
            runs: map.runs_of(scope),
            rest,
            floor: 0,
        }
    }

    /// The section for the next part. Parts of a zone share one where they touch the same pageblock
    /// or neighbouring ones.
    #[inline(never)]
    pub(super) fn next_section(&mut self) -> Option<Part> {
        let mut section = self.next()?;
        section.frames = Section::widen(section.frames, section.bounds);
        let mut ceiling = usize::MAX;
        while let Some(part) = self.next() {
            let widened = Section::widen(part.frames, part.bounds);
            if part.zone != section.zone || widened.start() > section.frames.end() {
                // The part goes back, to be the next one.
                ceiling = part.frames.start().number();
                self.rest.frames = FrameRange::from(ceiling..self.rest.frames.end().number());
                break;
            }
            section.frames = section.frames.hull(widened);
        }
        section.frames = (section.frames).intersection((self.floor..ceiling).into());
        self.floor = section.frames.end().number();
        Some(section)
    }
}

impl Iterator for Parts<'_, '_> {
    type Item = Part;

    #[inline(never)]
    fn next(&mut self) -> Option<Part> {
        if self.rest.frames.is_empty() {
            self.rest = self.runs.next()?;
        }
        self.zoning.split_off(&mut self.rest)
    }
}
