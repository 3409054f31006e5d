//! Emptying gigantic blocks into one another, once their pageblocks are packed.

use core::cell::Cell;

use super::pack::MARK;
use super::plan::Plan;
use super::{Memory, Mover, ZoneCell};
use crate::platform::Platform;
use crate::units::{Frame, FrameRange};
use crate::zone::{GIGANTIC, Reach, gigantic_block};

/// Blocks are sorted into bands by the frames in use, from 1 to this. The band above has those that
/// cannot be emptied, and band 0 those that are free.
const BANDS: usize = 8;

/// The work in one zone.
struct Gathering<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    cell: &'g ZoneCell<'a, P>,
    /// The zone above low memory.
    frames: FrameRange,
    home: FrameRange,
    /// The frames that the home must take because the other blocks cannot.
    quota: Cell<usize>,
    /// The block that is being filled.
    target: Cell<FrameRange>,
    /// The band that it is of, and where the rest of that band is looked for.
    targets: Cell<(usize, FrameRange)>,
}

impl<'a, P: Platform> Memory<'a, P> {
    /// Frees as many gigantic blocks as the gaps in the others allow, and returns the frames moved.
    #[inline(never)]
    pub(super) fn gather(&self, cell: &ZoneCell<'a, P>, mover: &dyn Mover) -> usize {
        let zone = self.lock(cell);
        let (frames, home) = (zone.above_low_memory(), zone.home());
        drop(zone);
        let work = Gathering {
            memory: self,
            cell,
            frames,
            home,
            quota: Cell::new(0),
            target: Cell::new((0..0).into()),
            targets: Cell::new((BANDS + 1, frames)),
        };
        work.run(mover)
    }
}

impl<P: Platform> Gathering<'_, '_, P> {
    fn run(&self, mover: &dyn Mover) -> usize {
        let (mut rest, mut gaps, mut total) = (self.frames, 0, 0);
        while let Some(first) = self.memory.next_gigantic(&mut rest) {
            let block = gigantic_block(first);
            gaps += self.free_in(block) % GIGANTIC;
        }
        let at_home = self.free_in(self.home) % GIGANTIC;
        self.quota.set(at_home.saturating_sub(gaps % GIGANTIC));
        for band in 1..=BANDS {
            let mut rest = self.frames;
            // Emptying a block uses up its own gaps, and another for each frame in use.
            while gaps >= GIGANTIC
                && let Some(block) = self.next_in_band(band, &mut rest)
            {
                let spare = block != self.target.get();
                let Some(mut isolation) = spare
                    .then(|| self.memory.borrow(self.cell, block))
                    .flatten()
                else {
                    continue;
                };
                match isolation.empty(mover, |_, plan| self.refuge(plan)) {
                    Ok(()) => gaps -= GIGANTIC,
                    // What stays has made this block one of the first to fill.
                    Err(_) => self.targets.set((BANDS + 1, self.frames)),
                }
                total += isolation.moved;
            }
        }
        total
    }

    fn free_in(&self, block: FrameRange) -> usize {
        (self.memory).free_within(self.cell, block.intersection(self.frames))
    }

    /// Cuts the next block of `band` off `rest`. The home is of none.
    #[inline(never)]
    fn next_in_band(&self, band: usize, rest: &mut FrameRange) -> Option<FrameRange> {
        loop {
            let block = gigantic_block(self.memory.next_gigantic(rest)?);
            if block != self.home && self.band_of(block) == band {
                return Some(block);
            }
        }
    }

    fn band_of(&self, block: FrameRange) -> usize {
        let (mut seen, mut used) = (0, 0);
        for piece in self
            .memory
            .pieces_of(self.cell, block.intersection(self.frames))
        {
            let Some(cost) = self.memory.lock(self.cell).cost_to_clear(piece.block) else {
                break;
            };
            (seen, used) = (seen + piece.frames().len(), used + cost);
        }
        if seen < GIGANTIC {
            return BANDS + 1;
        }
        used.div_ceil(GIGANTIC / BANDS)
    }

    /// Allocates a new place for an occupant in the fullest block that has one. The home keeps
    /// what room there is to spare.
    #[inline(never)]
    fn refuge(&self, plan: &Plan) -> Option<Frame> {
        if self.quota.get() > 0
            && let Some(frame) = self.place_in(self.home, plan)
        {
            (self.quota).set(self.quota.get().saturating_sub(plan.want.count));
            return Some(frame);
        }
        self.quota.set(0);
        loop {
            let (frame, (band, mut rest)) =
                (self.place_in(self.target.get(), plan), self.targets.get());
            if frame.is_some() || band == 0 {
                return frame;
            }
            let next = self.next_in_band(band, &mut rest);
            let last = (band == 1 && self.free_in(self.home) < GIGANTIC).then_some(self.home);
            self.target.set(next.or(last).unwrap_or((0..0).into()));
            (self.targets).set(next.map_or((band - 1, self.frames), |_| (band, rest)));
        }
    }

    #[inline(never)]
    fn place_in(&self, block: FrameRange, plan: &Plan) -> Option<Frame> {
        let mut plan = *plan;
        plan.want.within = block.intersection(self.frames);
        (self.memory).attempt_in_own_zone(self.cell, &plan, MARK, Reach::Whole)
    }
}
