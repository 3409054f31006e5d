//! Free-page reporting: telling a hypervisor which pageblocks it may take the memory of.

use super::plan::Plan;
use super::{Memory, ZoneCell};
use crate::atomic::pause;
use crate::platform::Platform;
use crate::units::{Frame, FrameRange};
use crate::zone::PAGEBLOCK_FRAMES;

/// How often a request looks whether a report has ended, if it cannot block and if it can. The
/// reporter may be asleep on the same CPU, so neither can wait for ever.
const LOOKS: [usize; 2] = [1 << 18, 1 << 23];
/// The pauses between two looks.
const PAUSES: usize = if cfg!(loom) { 1 } else { 64 };

/// The report that a zone has pageblocks out for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Outing {
    task: usize,
    /// One of those frames.
    pub(super) frame: Frame,
}

/// Pageblocks of one zone that are out. Dropping it puts them back.
struct Batch<'g, 'a, P: Platform> {
    memory: &'g Memory<'a, P>,
    cell: &'g ZoneCell<'a, P>,
    room: &'g mut [FrameRange],
    /// The ranges of `room` that are in use.
    count: usize,
    reported: bool,
}

impl<P: Platform> Batch<'_, '_, P> {
    /// Takes a pageblock for each element of the room at most, and returns the frames taken.
    fn fill(&mut self) -> usize {
        let task = self.memory.platform.task();
        for taken in 0..self.room.len() {
            let mut zone = self.memory.lock(self.cell);
            let mine = taken > 0 || zone.isolators.outing.is_none();
            let Some(frames) = mine.then(|| zone.take_unreported()).flatten() else {
                return taken * PAGEBLOCK_FRAMES;
            };
            let frame = frames.start();
            zone.isolators.outing = Some(Outing { task, frame });
            drop(zone);
            match self.room[..self.count].last_mut() {
                Some(last) if last.end() == frame || last.start() == frames.end() => {
                    *last = last.hull(frames);
                }
                _ => (self.room[self.count], self.count) = (frames, self.count + 1),
            }
        }
        self.room.len() * PAGEBLOCK_FRAMES
    }
}

impl<P: Platform> Drop for Batch<'_, '_, P> {
    fn drop(&mut self) {
        for &frames in &self.room[..self.count] {
            for (cell, piece) in self.memory.pieces(frames) {
                self.memory.lock(cell).put_back(piece, self.reported);
            }
        }
        if self.count > 0 {
            self.memory.lock(self.cell).isolators.outing = None;
        }
    }
}

impl<P: Platform> Memory<'_, P> {
    /// Shows `tell` a batch of wholly free pageblocks that the host has not been told of, and
    /// returns their frames; 0 if there are none to spare. Call it until then.
    ///
    /// The batch has a pageblock for each element of `room` at most, and neighbours share one.
    /// While `tell` runs no lock is held and nobody gets those frames, so it may have their contents
    /// discarded. After `true` they count as reported until they are used, and requests prefer
    /// others. After `false` they stay unreported, and 0 is returned.
    ///
    /// A request of another task that needs the batch waits for `tell`, which should be brief.
    /// Frames in the CPUs' caches are not free pageblocks: [`drain`](Self::drain) first.
    ///
    /// ```
    /// use pagemate::{FrameRange, Memory, MemoryMap, Order, PageSize, Region, Request};
    ///
    /// let regions = [Region::usable(0..64 << 20)];
    /// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    /// let builder = Memory::builder(map, pagemate::platform::Threads);
    /// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
    /// let memory = builder.build(metadata.spare_capacity_mut())?;
    ///
    /// // A guest would put the ranges on its balloon's queue, and wait for the answer.
    /// let mut room = [FrameRange::from(0..0); 16];
    /// while memory.report_free(&mut room, |_ranges| true) > 0 {}
    /// assert_eq!(memory.reported_frames(), memory.free_frames());
    ///
    /// memory.free(memory.alloc(Request::order(Order::PAGEBLOCK))?)?;
    /// memory.drain();
    /// assert!(memory.report_free(&mut room, |_ranges| true) >= 512);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn report_free(
        &self,
        room: &mut [FrameRange],
        tell: impl FnOnce(&[FrameRange]) -> bool,
    ) -> usize {
        self.become_a_rival();
        for cell in self.zones.iter().filter(|cell| cell.is_populated()) {
            let mut batch = Batch {
                memory: self,
                cell,
                room: &mut *room,
                count: 0,
                reported: false,
            };
            let frames = batch.fill();
            if frames > 0 {
                batch.reported = tell(&batch.room[..batch.count]);
                return if batch.reported { frames } else { 0 };
            }
        }
        0
    }

    /// The free frames that the host has been told of. It takes time in proportion to memory.
    pub fn reported_frames(&self) -> usize {
        let pieces = self.pieces(FrameRange::ALL);
        let reported = pieces.filter(|(cell, piece)| self.lock(cell).is_reported(piece.block));
        reported.count() * PAGEBLOCK_FRAMES
    }

    /// A report for which one of the plan's zones has pageblocks out.
    #[inline(never)]
    pub(super) fn outing(&self, plan: &Plan) -> Option<Outing> {
        self.zones_for(plan)
            .find_map(|cell| self.lock(cell).isolators.outing)
    }

    /// Waits until the plan's zones have no pageblocks out, and returns whether that has come. They
    /// are starved, so no further report starts there.
    #[inline(never)]
    pub(super) fn wait_for_reports(&self, plan: &Plan) -> bool {
        for _ in 0..LOOKS[usize::from(plan.may_wait())] {
            match self.outing(plan) {
                None => return true,
                Some(outing) if outing.task == self.platform.task() => break,
                Some(_) => (0..PAUSES).for_each(|_| pause()),
            }
        }
        false
    }
}
