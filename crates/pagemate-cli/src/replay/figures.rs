//! The results of a replay, which are also its JSON.

use serde::Serialize;

use crate::machine::Machine;
use crate::names::EngineName;
use crate::trace::{Occupancy, SAMPLE_INTERVAL, Trace};

/// The version of the JSON. It changes only if a key goes away or changes its meaning.
const FORMAT: u32 = 1;

/// What a replay found. It has no times, so it is the same on every run.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Figures {
    format: u32,
    /// The engine.
    pub engine: EngineName,
    /// The pages that the engine manages.
    pub memory_pages: u64,
    /// The engine's own records.
    pub metadata_bytes: u64,
    /// The page allocations that succeeded in the recorded kernel.
    pub page_allocs: u64,
    /// The events that free pages.
    pub page_frees: u64,
    /// The frees, of pages or objects, that named nothing live.
    pub unmatched_frees: u64,
    /// The allocations, of pages or objects, that failed in the replay.
    pub failed_allocs: u64,
    /// The most pages that the engine had handed out at once.
    pub peak_live_pages: u64,
    /// The pages that it had handed out at the end.
    pub end_live_pages: u64,
    /// The pages that compaction moved.
    pub pages_moved: u64,
    /// The blocks that could not become huge pages.
    #[serde(flatten)]
    pub pinned: Pinned,
    /// The wholly free 2 MiB blocks at the end.
    pub free_huge_pages: u64,
    /// The same before compaction, if there was any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub free_huge_pages_before_compaction: Option<u64>,
    /// The events that the recording lost.
    pub lost_events: u64,
    /// The lines that could not be used.
    pub unusable_lines: u64,
    /// The figures of the object events, if there are any.
    #[serde(flatten)]
    pub objects: Option<ObjectFigures>,
}

/// What a replay of object events found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct ObjectFigures {
    /// The allocations that succeeded in the recorded kernel, and were of some bytes.
    pub object_allocs: u64,
    /// The frees of anything but null.
    pub object_frees: u64,
    /// The most bytes, as they were asked for, that were live at once.
    pub peak_live_bytes: u64,
    /// The objects that were live at the end.
    pub end_live_objects: u64,
    /// The most pages that the heap held at once.
    pub peak_heap_pages: u64,
}

impl Figures {
    /// The figures that are known before the replay.
    pub(super) fn new(trace: &Trace, machine: &Machine<'_>) -> Self {
        Self {
            format: FORMAT,
            engine: machine.name(),
            memory_pages: machine.engine().managed_frames() as u64,
            metadata_bytes: machine.metadata_bytes() as u64,
            page_allocs: trace.pages.allocs,
            page_frees: trace.pages.frees,
            unmatched_frees: trace.pages.unmatched_frees + trace.objects.unmatched_frees,
            lost_events: trace.flaws.lost_events,
            unusable_lines: trace.flaws.unusable_lines(),
            ..Self::default()
        }
    }
}

/// The mean number of 2 MiB blocks that hold a live page which is not movable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Pinned {
    /// Under the engine.
    #[serde(rename = "pinned_blocks")]
    pub engine: f64,
    /// At the addresses that the recorded kernel chose.
    #[serde(rename = "pinned_blocks_recorded")]
    pub recorded: f64,
    /// If those pages were packed perfectly.
    #[serde(rename = "pinned_blocks_minimum")]
    pub minimum: f64,
}

/// Works out [`Pinned`].
#[derive(Debug, Default)]
pub(super) struct PinnedMean {
    samples: u64,
    sums: [u64; 3],
}

impl PinnedMean {
    /// Takes the state after `events`. The odd events at the end count only in a short trace.
    pub(super) fn offer(&mut self, events: u64, replayed: Occupancy, recorded: Occupancy) {
        if events.is_multiple_of(SAMPLE_INTERVAL) || self.samples == 0 {
            self.samples += 1;
            self.sums[0] += replayed.pinned_blocks;
            self.sums[1] += recorded.pinned_blocks;
            self.sums[2] += recorded.pinned_blocks_minimum();
        }
    }

    pub(super) fn mean(&self) -> Pinned {
        let [engine, recorded, minimum] =
            self.sums.map(|sum| sum as f64 / self.samples.max(1) as f64);
        Pinned {
            engine,
            recorded,
            minimum,
        }
    }
}
