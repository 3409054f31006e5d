//! A trace, replayed on an engine.
//!
//! Pages and objects are replayed on separate machines. The slabs of the recorded kernel are among
//! the trace's page events already, so pages that our heap took there would count twice.

mod figures;
mod objects;
mod pages;
mod setup;

use std::time::Duration;

use pagemate::{Frame, FrameRange};

use crate::error::{Error, Result};
use crate::machine::{Machine, Store};
use crate::names::{EngineName, ReportName};
use crate::trace::Trace;

pub use figures::{Figures, GiganticFigures, ObjectFigures, Pinned};
pub use objects::HeapSample;
pub use pages::{Change, Sample};
pub use setup::{MemorySource, Setup};

/// Is shown every [`Sample`] of a replay, in order. An error ends the replay.
pub type Observer<'o> = &'o mut dyn FnMut(&Sample<'_, '_>) -> Result<()>;

/// The time that allocator calls took.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    calls: u64,
    elapsed: Duration,
}

impl Timing {
    /// The mean for one allocation or free, if there was any.
    pub fn nanoseconds_per_call(&self) -> Option<f64> {
        (self.calls > 0).then(|| self.elapsed.as_secs_f64() * 1e9 / self.calls as f64)
    }
}

/// A finished replay.
#[derive(Debug)]
pub struct Replay<'a> {
    /// Everything that is the same on every run.
    pub figures: Figures,
    /// The time of the page operations.
    pub page_timing: Timing,
    /// The time of the object operations.
    pub object_timing: Timing,
    /// The heap from start to end, in a bounded number of samples; empty if there is none.
    pub heap_history: Vec<HeapSample>,
    /// The blocks that compaction moved, each with its new first frame.
    pub moves: Vec<(FrameRange, Frame)>,
    /// The machine for pages in its last state; for a trace of objects alone, the heap's.
    pub machine: Machine<'a>,
    /// The heap's machine, if that is another.
    heap_machine: Option<Machine<'a>>,
}

impl<'a> Replay<'a> {
    /// Replays `trace` on `engine`, and checks the invariants at the end.
    pub fn run(
        trace: &mut Trace,
        engine: EngineName,
        setup: &Setup,
        store: &'a Store,
        observer: Observer<'_>,
    ) -> Result<Self> {
        let has_objects = trace.objects.events() > 0;
        let with_heap =
            || Machine::with_heap(engine, &setup.object_layout(trace), store, &[], None);
        let mut heap_machine = (has_objects || setup.heap).then(with_heap).transpose()?;
        let mut machine = match heap_machine.take_if(|_| trace.has_only_objects()) {
            Some(machine) => machine,
            None => Machine::new(engine, &setup.page_layout(trace, engine), store)?,
        };

        let mut figures = Figures::new(trace, &machine);
        if !trace.has_only_objects() {
            figures.gigantic = GiganticFigures::new(&setup.page_layout(trace, engine).map()?);
        }
        let page_timing = pages::replay(trace, &mut machine, &mut figures, observer)?;
        let (object_timing, heap_history) = objects::replay(
            trace,
            heap_machine.as_ref().unwrap_or(&machine),
            &mut figures,
        )?;
        let moves = pages::count_huge_pages(&machine, setup.compact, &mut figures);

        check(&machine, figures.end_live_pages)?;
        if let Some(machine) = &heap_machine {
            check(machine, 0)?;
        }
        Ok(Self {
            figures,
            page_timing,
            object_timing,
            heap_history,
            moves,
            machine,
            heap_machine,
        })
    }

    /// The text of a report on the last state.
    pub fn report(&self, report: ReportName) -> Result<String> {
        match (report, &self.heap_machine) {
            (ReportName::Slabinfo, Some(machine)) => machine.report(report),
            _ => self.machine.report(report),
        }
    }
}

/// The machine's own check, and what that cannot know: that the replay holds `live_pages`.
fn check(machine: &Machine<'_>, live_pages: u64) -> Result<()> {
    machine.check()?;
    let held = live_pages
        + machine
            .heap()
            .map_or(0, |heap| heap.raw().held_pages() as u64);
    let taken = machine.engine().managed_frames() - machine.engine().free_frames();
    if taken as u64 == held {
        return Ok(());
    }
    Err(Error::failed_check(format_args!(
        "the {} engine has handed out {taken} pages, but its callers hold {held}",
        machine.name()
    )))
}
