//! A trace, replayed on an engine.
//!
//! Pages and objects are replayed on separate machines. The slabs of the recorded kernel are among
//! the trace's page events already, so pages that our heap took there would count twice.

mod figures;
mod pages;
mod setup;

use std::time::Duration;

use crate::error::Result;
use crate::machine::{Machine, Store};
use crate::names::EngineName;
use crate::trace::Trace;

pub use figures::{Figures, Pinned};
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
    /// The machine in its last state.
    pub machine: Machine<'a>,
}

impl<'a> Replay<'a> {
    /// Replays `trace` on `engine`, and checks the engine's invariants at the end.
    pub fn run(
        trace: &mut Trace,
        engine: EngineName,
        setup: &Setup,
        store: &'a Store,
        observer: Observer<'_>,
    ) -> Result<Self> {
        let layout = setup.page_layout(trace, engine);
        let mut machine = Machine::new(engine, &layout, store)?;
        let mut figures = Figures::new(trace, &machine);
        let page_timing = pages::replay(trace, &mut machine, &mut figures, observer)?;
        pages::count_huge_pages(&machine, setup.compact, &mut figures);
        pages::check(&machine, figures.end_live_pages)?;
        Ok(Self {
            figures,
            page_timing,
            machine,
        })
    }
}
