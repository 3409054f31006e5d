//! The results of a replay, which are also its JSON.

use pagemate::{FrameRange, MemoryMap};
use serde::Serialize;

use crate::machine::Machine;
use crate::names::EngineName;
use crate::trace::{GIGANTIC_FRAMES, Occupancy, SAMPLE_INTERVAL, Trace};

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
    /// The figures of the gigantic blocks, if the machine has any.
    #[serde(flatten)]
    pub gigantic: Option<GiganticFigures>,
    /// The events that the recording lost.
    pub lost_events: u64,
    /// The lines that could not be used.
    pub unusable_lines: u64,
    /// The figures of the object events, if there are any.
    #[serde(flatten)]
    pub objects: Option<ObjectFigures>,
}

/// What became of a machine's 1 GiB blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct GiganticFigures {
    /// Those that are all usable memory.
    #[serde(rename = "gigantic_blocks")]
    pub whole: u64,
    /// The mean number that hold a live page which is not movable.
    #[serde(rename = "pinned_gigantic_blocks")]
    pub pinned: f64,
    /// The same if those pages were packed perfectly.
    #[serde(rename = "pinned_gigantic_blocks_minimum")]
    pub minimum: f64,
    /// Those that are wholly free at the end.
    #[serde(rename = "free_gigantic_pages")]
    pub free: u64,
}

impl GiganticFigures {
    /// The figures that are known before the replay, if `map` has a whole gigantic block.
    pub(super) fn new(map: &MemoryMap<'_>) -> Option<Self> {
        let whole = map
            .runs()
            .map(|run| blocks_in(run.frames, GIGANTIC_FRAMES))
            .sum();
        (whole > 0).then(|| Self {
            whole,
            ..Self::default()
        })
    }
}

/// The aligned blocks of `size` frames that lie in `frames`.
pub(super) fn blocks_in(frames: FrameRange, size: u64) -> u64 {
    let [start, end] = [frames.start(), frames.end()].map(|frame| frame.number() as u64);
    (end / size).saturating_sub(start.div_ceil(size))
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
    /// The huge pages that were free at the end, before any was made by moving pages.
    pub fn free_huge_pages_unmoved(&self) -> u64 {
        (self.free_huge_pages_before_compaction).unwrap_or(self.free_huge_pages)
    }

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

/// Works out the means of the pinned blocks.
#[derive(Debug, Default)]
pub(super) struct PinnedMean {
    samples: u64,
    sums: [u64; 5],
}

impl PinnedMean {
    /// Takes the state after `events`. The odd events at the end count only in a short trace.
    pub(super) fn offer(&mut self, events: u64, replayed: Occupancy, recorded: Occupancy) {
        if events.is_multiple_of(SAMPLE_INTERVAL) || self.samples == 0 {
            self.samples += 1;
            self.sums[0] += replayed.pinned_blocks;
            self.sums[1] += recorded.pinned_blocks;
            self.sums[2] += recorded.pinned_blocks_minimum();
            self.sums[3] += replayed.pinned_gigantic_blocks;
            self.sums[4] += recorded.pinned_pages.div_ceil(GIGANTIC_FRAMES);
        }
    }

    pub(super) fn fill_in(&self, figures: &mut Figures) {
        let [engine, recorded, minimum, gigantic, fewest] =
            self.sums.map(|sum| sum as f64 / self.samples.max(1) as f64);
        figures.pinned = Pinned {
            engine,
            recorded,
            minimum,
        };
        if let Some(figures) = &mut figures.gigantic {
            (figures.pinned, figures.minimum) = (gigantic, fewest);
        }
    }
}
