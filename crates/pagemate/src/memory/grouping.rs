//! Telling each zone's gigantic blocks apart, at set-up and as memory comes and goes.

use super::{Memory, ZoneCell};
use crate::platform::Platform;
use crate::units::FrameRange;
use crate::zone::gigantic_block;

impl<'a, P: Platform> Memory<'a, P> {
    /// Reviews every gigantic block of a zone, and makes the best of them its home.
    #[inline(never)]
    pub(super) fn choose_home(&self, cell: &ZoneCell<'a, P>) {
        let (mut rest, mut best) = (self.lock(cell).counts.span, (0, 0));
        while let Some(first) = self.next_gigantic(&mut rest) {
            let mut zone = self.lock(cell);
            let managed = zone.review(first);
            let merit = zone.merit_as_home(first, managed);
            best = if merit > best.0 { (merit, first) } else { best };
        }
        if best.0 > 0 {
            self.lock(cell).move_home(best.1);
        }
    }

    /// Reviews the gigantic blocks in which `range` has just come or gone. A home is given up only
    /// when none of it is left.
    pub(super) fn regroup(&self, range: FrameRange) {
        for (cell, mut rest) in self.zone_parts(range) {
            let home = self.lock(cell).home();
            while let Some(first) = self.next_gigantic(&mut rest) {
                if gigantic_block(first) != home {
                    self.lock(cell).review(first);
                }
            }
            let managed = |piece| self.lock(cell).first_with(piece, false).is_some();
            if !self.pieces_of(cell, home).any(managed) {
                self.choose_home(cell);
            }
        }
    }

    /// Cuts the next gigantic block that has metadata off `frames`, and returns a frame of it.
    #[inline(never)]
    pub(super) fn next_gigantic(&self, frames: &mut FrameRange) -> Option<usize> {
        let first = self.shared.sections.first_piece(*frames)?.frames().start();
        let end = gigantic_block(first.number()).end();
        *frames = frames.intersection((end.number()..usize::MAX).into());
        Some(first.number())
    }
}
