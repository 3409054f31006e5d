//! The zoned allocator as a page source.

#![allow(unsafe_code)]

use super::free_runs::for_each_run;
use super::source::{FirstUsableRun, PageSource, known_parts, longer};
use crate::error::Error;
use crate::memory::{Memory, ZoneCell};
use crate::platform::Platform;
use crate::request::{Request, Urgency, ZoneKind};
use crate::units::{CpuId, Frame, FrameRange, NodeId};
use crate::zone::Mark;

// SAFETY: held frames are marked as such, and no public call frees or moves a marked frame.
unsafe impl<P: Platform> PageSource for Memory<'_, P> {
    type Platform = P;

    #[inline(always)]
    fn platform(&self) -> &P {
        Memory::platform(self)
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Error> {
        self.alloc_held(request)
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        // It refuses only what the caller has promised not to pass.
        let _ = self.free_held(pages);
    }

    unsafe fn resize_pages(&self, pages: FrameRange, count: usize) -> bool {
        self.resize_held(pages, count).is_ok()
    }

    fn node_of_cpu(&self, cpu: CpuId) -> NodeId {
        self.node_of(cpu)
    }

    fn spare_pages(&self, urgency: Urgency, known: FirstUsableRun) -> usize {
        self.drain();
        let spare = |zone| {
            let (room, span) = (room(self, zone, urgency), self.lock(zone).counts.span);
            if room == 0 || known(span) == span {
                return room;
            }
            room.min(
                known_parts(known, span)
                    .map(|part| self.free_within(zone, part))
                    .sum(),
            )
        };
        self.zone_cells().iter().map(spare).sum()
    }

    fn longest_spare_run(&self, urgency: Urgency, known: FirstUsableRun) -> FrameRange {
        let mut longest = FrameRange::from(0..0);
        for_each_run(self, &mut |run, zone| {
            if run.len() > longest.len()
                && let Some(zone) = zone.and_then(|zone| self.zone_cells().get(zone))
            {
                let room = room(self, zone, urgency);
                let allowed =
                    |part: FrameRange| FrameRange::new(part.start(), part.len().min(room));
                longest = known_parts(known, run).map(allowed).fold(longest, longer);
            }
        });
        longest
    }
}

/// The frames that the watermarks let a heap take from `zone`.
fn room<'a, P: Platform>(
    memory: &Memory<'a, P>,
    zone: &ZoneCell<'a, P>,
    urgency: Urgency,
) -> usize {
    if zone.kind > ZoneKind::Normal {
        return 0;
    }
    memory.lock(zone).room(Mark::Min(urgency), ZoneKind::Normal)
}
