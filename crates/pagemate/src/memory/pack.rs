//! Packing a whole zone, for a caller who asks for it.

use super::isolation::{Isolation, Obstacle};
use super::plan::Plan;
use super::{Memory, Mover, ZoneCell};
use crate::platform::Platform;
use crate::request::Urgency;
use crate::units::{Frame, FrameRange};
use crate::zone::{Mark, PAGEBLOCK_FRAMES, Piece, Reach};

/// Pageblocks are taken in bands of this many frames in use, emptiest band first.
const BAND: usize = 32;
/// Packing leaves alone what a zone keeps for urgent callers.
pub(super) const MARK: Mark = Mark::Min(Urgency::Normal);

impl<'a, P: Platform> Memory<'a, P> {
    /// Packs the movable allocations of every zone into as few pageblocks as can be, and returns
    /// the number of frames moved. The emptiest pageblocks are emptied first, into the fullest.
    /// Then the same is done with [gigantic blocks](crate::Order::GIGANTIC).
    ///
    /// ```
    /// use pagemate::{Memory, MemoryMap, MigrateType, Order, PageSize, Region, Request};
    ///
    /// let regions = [Region::usable(0..4 << 20)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(map, pagemate::platform::Threads);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// let mut pages = [pagemate::Frame::new(0); 1024];
    /// memory.alloc_bulk(Request::FRAME.migrate_type(MigrateType::Movable), &mut pages)?;
    /// for &page in pages.iter().step_by(2) {
    ///     memory.free(page)?;
    /// }
    /// assert!(memory.alloc(Request::order(Order::PAGEBLOCK)).is_err());
    ///
    /// // A kernel would copy the page and update its page tables here.
    /// assert_eq!(memory.compact(&|_from, _to| true), 256);
    /// assert!(memory.alloc(Request::order(Order::PAGEBLOCK)).is_ok());
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn compact(&self, mover: &dyn Mover) -> usize {
        let _inside = self.enter_hooks();
        self.drain();
        let zones = self.zones.iter().filter(|zone| zone.is_populated());
        let compact = |zone| self.compact_zone(zone, mover) + self.gather(zone, mover);
        zones.map(compact).sum()
    }

    #[inline(never)]
    fn compact_zone(&self, cell: &ZoneCell<'a, P>, mover: &dyn Mover) -> usize {
        self.lock(cell).forget_refusals();
        let span = self.lock(cell).counts.span;
        let gaps_in = |piece: &Piece| self.lock(cell).gaps_in(piece.block);
        let mut gaps: usize = self.pieces_of(cell, span).map(|it| gaps_in(&it)).sum();
        let refuge = |cell: &_, plan: &_| self.fill_gap(cell, plan);
        let mut frames = 0;
        for band in (0..PAGEBLOCK_FRAMES).step_by(BAND) {
            for piece in self.pieces_of(cell, span) {
                // Emptying a pageblock uses up its own gaps, and another for each frame in use.
                if gaps < PAGEBLOCK_FRAMES {
                    break;
                }
                let cost = self.lock(cell).cost_to_empty(piece.block);
                if cost.is_some_and(|cost| (band..band + BAND).contains(&cost))
                    && let Some(mut isolation) = self.borrow(cell, piece.frames())
                {
                    let emptied = isolation.empty(mover, refuge).is_ok();
                    gaps -= if emptied { PAGEBLOCK_FRAMES } else { 0 };
                    frames += isolation.moved;
                }
            }
        }
        let loosest = self.pieces_of(cell, span).max_by_key(gaps_in);
        if let Some(loose) = loosest.and_then(|piece| self.lock(cell).loose_end(piece.block))
            && let Some(mut isolation) = self.borrow(cell, loose)
        {
            let mut next = loose.start();
            while let Err(Obstacle::Stays(left) | Obstacle::Homeless(left)) =
                isolation.empty_from(next, mover, refuge)
            {
                next = left.end();
            }
            frames += isolation.moved;
        }
        frames
    }

    /// Isolates `frames` for a while, unless the zone would be under its min watermark meanwhile,
    /// or a request is down to its last try.
    pub(super) fn borrow(
        &self,
        cell: &ZoneCell<'a, P>,
        frames: FrameRange,
    ) -> Option<Isolation<'_, 'a, P>> {
        let zone = self.lock(cell);
        let spare = zone.room(MARK, cell.kind) >= frames.len() && !zone.is_starved();
        drop(zone);
        spare.then(|| self.isolate(frames, MARK).ok())?
    }

    /// Allocates a new place for an occupant in a pageblock that is partly in use.
    fn fill_gap(&self, cell: &ZoneCell<'a, P>, plan: &Plan) -> Option<Frame> {
        self.attempt_in_own_zone(cell, plan, MARK, Reach::Partial)
    }
}
