//! Runs statements on a machine.

mod allocate;
mod moving;

use std::fmt::Display;
use std::ops::Range;

use pagemate::{Frame, FrameRange};
use rangemap::RangeSet;

use self::moving::MoveLog;
use super::holdings::{Holdings, Kind};
use super::outcome::{Effect, Outcome};
use super::read::Script;
use super::snapshot::{Segment, Snapshot, Use, addresses};
use super::statement::{Action, Statement, View};
use super::views;
use crate::error::{Error, Result};
use crate::machine::{self, Ledger, Machine, Store};
use crate::names::{EngineName, ReportName};

/// What a statement did, and why it did no more.
type Done = (Effect, Option<String>);

fn refused(why: impl Display) -> Done {
    (Effect::None, Some(why.to_string()))
}

/// A machine, and what a script's names hold on it.
#[derive(Debug)]
pub struct Session<'a> {
    script: &'a Script,
    machine: Machine<'a>,
    holdings: Holdings<'a>,
    /// The moves that the names have still to follow.
    log: &'a MoveLog,
    /// The moves of the running statement that they have followed.
    moves: Vec<(FrameRange, Frame)>,
    ledger: &'a Ledger,
    /// The frames that the engine has been given, online or not.
    known: RangeSet<usize>,
    online: RangeSet<usize>,
    coloured: bool,
}

impl<'a> Session<'a> {
    /// Sets up the machine of `script`, with all of its memory free.
    pub fn new(script: &'a Script, engine: EngineName, store: &'a Store) -> Result<Self> {
        let (mut uses_heap, mut later) = (false, Vec::new());
        for statement in &script.statements {
            match statement.action {
                Action::Malloc(..) | Action::Show(View::Report(ReportName::Slabinfo)) => {
                    uses_heap = true;
                }
                Action::Online(range) => later.push(range),
                _ => {}
            }
        }
        let ledger = &*store.keep(Ledger::default());
        let machine = if uses_heap {
            Machine::with_heap(engine, &script.layout, store, &later, Some(ledger))?
        } else {
            Machine::new(engine, &script.layout, store)?
        };
        let log = &*store.keep(MoveLog::default());
        if let Some(memory) = machine.memory() {
            memory.set_hooks(log);
        }
        let runs = script.layout.map()?.runs();
        let known: RangeSet<_> = runs.map(|run| run.frames.numbers()).collect();
        Ok(Self {
            script,
            machine,
            holdings: Holdings::default(),
            log,
            moves: Vec::new(),
            ledger,
            online: known.clone(),
            known,
            coloured: false,
        })
    }

    /// Lets `show map` use a terminal's colours.
    pub fn use_colours(&mut self, coloured: bool) {
        self.coloured = coloured;
    }

    /// The machine, as the statements so far have left it.
    pub fn machine(&self) -> &Machine<'a> {
        &self.machine
    }

    /// The frames that the engine manages now.
    pub fn managed(&self) -> &RangeSet<usize> {
        &self.online
    }

    /// Runs the script's next statement. It is an error only if that passes a limit, or if the
    /// allocator moves what must not move.
    pub fn step(&mut self, statement: &'a Statement) -> Result<Outcome> {
        self.machine.switch_to(statement.cpu);
        let done = self.perform(&statement.action);
        let (effect, refusal) = done.map_err(|error| match error {
            Error::BadInput(why) => Error::at_line(&self.script.name, statement.line, why),
            failed @ Error::FailedCheck(_) => failed,
        })?;
        Ok(Outcome {
            free_pages: self.machine.engine().free_frames(),
            effect,
            moves: std::mem::take(&mut self.moves),
            heap: self.ledger.settle(),
            refusal,
        })
    }

    /// What every managed page is used for now. On the zones engine this drains the CPUs' caches,
    /// so later allocations may get other addresses than they would have.
    pub fn snapshot(&self) -> Snapshot<'a> {
        let mut segments = Vec::new();
        let mut add = |frames, used_for| segments.push(Segment { frames, used_for });
        let engine = self.machine.engine();
        engine.for_each_free(&mut |frames| add(frames, Use::Free));
        for (block, binding, kind) in self.holdings.iter() {
            if let Kind::Pages(migrate_type) = kind {
                add(self.frames(&block), Use::Held(binding, migrate_type));
            }
        }
        if self.machine.heap().is_some() {
            let seen: RangeSet<_> = segments.iter().map(|one| one.frames.numbers()).collect();
            let rest = self.online.iter().flat_map(|run| seen.gaps(run));
            segments.extend(rest.map(|numbers| Segment {
                frames: numbers.into(),
                used_for: Use::Heap,
            }));
        }
        segments.sort_by_key(|segment| segment.frames);
        Snapshot {
            page_size: self.machine.page_size(),
            top_order: machine::top_order(self.machine.name(), &self.script.layout),
            segments,
        }
    }

    fn perform(&mut self, action: &'a Action) -> Result<Done> {
        Ok(match *action {
            Action::Alloc(ref binding, alloc, repeat) => self.alloc(binding, alloc, repeat)?,
            Action::Malloc(ref binding, object, repeat) => self.malloc(binding, object, repeat)?,
            Action::Free { ref binding, every } => self.free(binding, every),
            Action::Compact => self.compact()?,
            Action::Report => self.report(),
            Action::Offline(range) => self.offline(range)?,
            Action::Online(range) => self.online(range)?,
            Action::Show(view) => self.show(view),
            Action::ExpectFree(pages) => (self.expect_free(pages), None),
            Action::Check => match self.machine.check() {
                Ok(()) => (Effect::Passed, None),
                Err(broken) => (Effect::Failed(broken.to_string()), None),
            },
        })
    }

    fn show(&self, view: View) -> Done {
        let text = match view {
            View::FreeLists => views::FreeLists(&self.snapshot()).to_string(),
            View::Tree => views::Tree(&self.snapshot()).to_string(),
            View::Map => {
                let (snapshot, coloured) = (&self.snapshot(), self.coloured);
                views::Map { snapshot, coloured }.to_string()
            }
            View::Report(report) => match self.machine.report(report) {
                Ok(text) => text,
                Err(error) => return refused(error),
            },
        };
        (Effect::Shown(text), None)
    }

    fn expect_free(&self, expected: u64) -> Effect {
        match self.machine.engine().free_frames() as u64 {
            found if found == expected => Effect::Passed,
            found => Effect::Failed(format!("expected {expected} free pages, found {found}")),
        }
    }

    /// Makes the heap give back the pages that hold no object, and tells whether there were any.
    fn shrink_heap(&self) -> bool {
        let heap = self.machine.heap();
        heap.is_some_and(|heap| heap.raw().shrink() > 0)
    }

    fn addresses(&self, frames: FrameRange) -> Range<u64> {
        addresses(self.machine.page_size(), frames)
    }

    fn frames(&self, block: &Range<u64>) -> FrameRange {
        let number = |address: u64| (address >> self.machine.page_size().shift()) as usize;
        FrameRange::from(number(block.start)..number(block.end))
    }
}
