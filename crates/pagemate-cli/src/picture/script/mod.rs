//! The picture of `run`: a script, step by step.

mod blocks;
mod story;

use std::collections::HashMap;
use std::io::{self, Write};
use std::ops::Range;

use pagemate::{FrameRange, Memory, MigrateType, Order};
use rangemap::RangeSet;
use serde::Serialize;

use super::series::Kind;
use crate::machine;
use crate::output::{counted, grouped};
use crate::script::{Action, Effect, Outcome, Script, Session, Statement};
use crate::size;
use blocks::{Blocks, Event, Frames, Owner};
use story::{HEAP, Holder, Reason, Story};

/// A statement with at most this many blocks is shown block by block.
const DETAILED_LIMIT: usize = 16;
/// Of a statement with more, this many are shown so, and the rest in one step.
const DETAILED_OF_MANY: usize = 4;

// The lesson ends before the statement that would take it past one of these.
const STEP_LIMIT: usize = 5000;
const RUN_LIMIT: usize = 600_000;
const OUTPUT_BYTES_LIMIT: usize = 1 << 20;
/// The page's script counts frames in floating point.
const FRAME_LIMIT: u64 = 1 << 52;

/// The most characters that are kept of a name, and of what one statement prints.
const NAME_CHARS: usize = 40;
const OUTPUT_CHARS: usize = 8000;

/// A script's run, as the page shows it.
#[derive(Debug, Serialize)]
#[serde(tag = "view", rename = "script", rename_all = "camelCase")]
pub struct Lesson<'s> {
    name: &'s str,
    summary: String,
    /// Why the lesson ends early, if it does.
    warnings: Vec<String>,
    page_order: u32,
    /// `None` for an engine without orders.
    top_order: Option<u32>,
    listing: &'s [String],
    #[serde(flatten)]
    story: Story,
    #[serde(skip)]
    blocks: Blocks,
    #[serde(skip)]
    online: RangeSet<usize>,
    /// The holder for each line that allocates.
    #[serde(skip)]
    holder_of: HashMap<u64, usize>,
    #[serde(skip)]
    output_bytes: usize,
}

/// One change of hands.
enum Deed {
    Take(Frames, Owner),
    Release(Frames),
    Move(Frames, usize),
    Offline(Frames),
    Online(Frames),
}

/// What the deeds that are not shown one by one came to.
#[derive(Default)]
struct Remainder {
    changed: Option<Frames>,
    splits: u64,
    merges: u64,
}

impl Remainder {
    fn note(&mut self, event: Event, frames: Frames) {
        self.splits += u64::from(matches!(event, Event::Split(_)));
        self.merges += u64::from(matches!(event, Event::Merged(_)));
        let so_far = self.changed.take().unwrap_or(frames.clone());
        self.changed = Some(so_far.start.min(frames.start)..so_far.end.max(frames.end));
    }
}

impl<'s> Lesson<'s> {
    /// Starts with the machine of `session`, on which nothing of `script` has run yet.
    pub fn new(script: &'s Script, session: &Session<'_>) -> Self {
        let (engine, page_size) = (session.machine().name(), script.layout.page_size);
        let top_order = machine::top_order(engine, &script.layout);
        let pages = counted(session.machine().engine().managed_frames() as u64, "page");
        let page = size::human(page_size.bytes() as u64);
        let heap = Holder {
            name: "the heap".into(),
            kind: Kind::Unmovable,
        };
        let mut lesson = Self {
            name: &script.name,
            summary: format!("{pages} of {page}, on the {engine} engine"),
            warnings: Vec::new(),
            page_order: page_size.shift(),
            top_order: top_order.map(Order::get),
            listing: &script.listing,
            story: Story {
                page_size,
                line: 0,
                runs: 0,
                holders: vec![heap],
                steps: Vec::new(),
            },
            blocks: Blocks::new(top_order),
            online: RangeSet::new(),
            holder_of: HashMap::new(),
            output_bytes: 0,
        };
        let mut all = Remainder::default();
        for deed in lesson.hotplug(session) {
            lesson.perform(deed, Some(&mut all));
        }
        let caption = match top_order {
            Some(_) => "All memory is free, in the largest aligned blocks that fit.",
            None => "All memory is free.",
        };
        let all = all.changed.unwrap_or_default();
        lesson
            .story
            .push(&lesson.blocks, "Start", caption.into(), all);
        if lesson.is_too_high() {
            lesson.story.steps.clear();
            lesson
                .warnings
                .push("the picture cannot show frame numbers above 2^52".into());
        }
        lesson
    }

    /// Adds `statement`, which `session` has just run, and for which the command printed `output`.
    pub fn add(
        &mut self,
        session: &Session<'_>,
        statement: &Statement,
        outcome: &Outcome,
        output: &str,
    ) {
        if !self.warnings.is_empty() {
            return;
        }
        let before = self.story.steps.len();
        self.story.line = statement.line;
        let deeds = self.deeds(session, statement, outcome);
        self.perform_all(deeds);
        if self.story.steps.len() == before {
            let (title, caption) = match (&outcome.refusal, &outcome.effect) {
                (Some(_), _) => ("Refused", "Nothing changes."),
                (_, Effect::Allocated(_)) => ("Allocate", "The heap has room in its pages."),
                (_, Effect::Freed(_)) => ("Free", "The heap keeps its pages."),
                (_, Effect::Passed) => ("Passed", "Nothing changes."),
                (_, Effect::Failed(_)) => ("Failed", "Nothing changes."),
                (_, Effect::Shown(_)) => ("Show", "Nothing changes."),
                (_, Effect::Reported(_)) => ("Report", "The pages stay free."),
                (_, Effect::None) => ("Done", "Nothing changes."),
            };
            self.story.push(&self.blocks, title, caption.into(), 0..0);
        }
        if let Some(last) = self.story.steps.last_mut() {
            last.output = shortened(output.trim_end(), OUTPUT_CHARS);
            self.output_bytes += last.output.len();
        }
        if let Some(limit) = self.passed_limit(statement) {
            self.story.steps.truncate(before);
            let line = statement.line;
            self.warnings.push(format!(
                "the picture ends before line {line}, at its limit of {limit}"
            ));
        }
    }

    /// Why the picture does not show the whole script, if it does not.
    pub fn warning(&self) -> Option<&str> {
        self.warnings.first().map(String::as_str)
    }

    /// Writes the page.
    pub fn write(&self, out: &mut impl Write) -> io::Result<()> {
        super::write_page(out, self)
    }

    fn passed_limit(&self, statement: &Statement) -> Option<String> {
        if self.story.steps.len() > STEP_LIMIT {
            Some(format!("{} steps", grouped(STEP_LIMIT as u64)))
        } else if self.story.runs > RUN_LIMIT {
            Some(format!("{} changed blocks", grouped(RUN_LIMIT as u64)))
        } else if self.output_bytes > OUTPUT_BYTES_LIMIT {
            Some(format!(
                "{} of output",
                size::human(OUTPUT_BYTES_LIMIT as u64)
            ))
        } else if statement.line > self.listing.len() as u64 {
            Some(counted(self.listing.len() as u64, "line"))
        } else {
            self.is_too_high().then(|| "2^52 for a frame number".into())
        }
    }

    fn is_too_high(&self) -> bool {
        self.online
            .last()
            .is_some_and(|run| run.end as u64 > FRAME_LIMIT)
    }

    /// What `statement` did, in an order in which frames are free before they are taken.
    fn deeds(
        &mut self,
        session: &Session<'_>,
        statement: &Statement,
        outcome: &Outcome,
    ) -> Vec<Deed> {
        let shift = self.page_order;
        let frames =
            |block: &Range<u64>| (block.start >> shift) as usize..(block.end >> shift) as usize;
        let heap = Owner::Holder(HEAP, MigrateType::Unmovable);
        let returned = outcome.heap.returned.iter();
        let mut deeds: Vec<_> = returned
            .map(|pages| Deed::Release(pages.numbers()))
            .collect();
        let moves = outcome.moves.iter();
        deeds.extend(moves.map(|(from, to)| Deed::Move(from.numbers(), to.number())));
        deeds.extend(
            outcome
                .heap
                .taken
                .iter()
                .map(|pages| Deed::Take(pages.numbers(), heap)),
        );
        match (&statement.action, &outcome.effect) {
            (Action::Alloc(binding, alloc, _), Effect::Allocated(blocks)) => {
                let number = self.story.holders.len();
                self.holder_of.insert(binding.line, number);
                self.story.holders.push(Holder {
                    name: shortened(&binding.name, NAME_CHARS),
                    kind: alloc.migrate_type.into(),
                });
                let owner = Owner::Holder(number, alloc.migrate_type);
                deeds.extend(blocks.iter().map(|block| Deed::Take(frames(block), owner)));
            }
            (Action::Free { binding, .. }, Effect::Freed(blocks))
                if self.holder_of.contains_key(&binding.line) =>
            {
                deeds.extend(blocks.iter().map(|block| Deed::Release(frames(block))));
            }
            (Action::Offline(_) | Action::Online(_), _) => deeds.extend(self.hotplug(session)),
            _ => {}
        }
        deeds
    }

    /// The memory that has come and gone since the last call.
    fn hotplug(&mut self, session: &Session<'_>) -> Vec<Deed> {
        let zones = session
            .machine()
            .memory()
            .into_iter()
            .flat_map(Memory::zones);
        let spans = zones.map(|zone| FrameRange::numbers(zone.span));
        self.blocks.walls = spans.flat_map(|span| [span.start, span.end]).collect();
        let now = session.managed();
        let before = std::mem::replace(&mut self.online, now.clone());
        let gone = before.iter().flat_map(|run| now.gaps(run));
        let come = now.iter().flat_map(|run| before.gaps(run));
        gone.map(Deed::Offline)
            .chain(come.map(Deed::Online))
            .collect()
    }

    fn perform_all(&mut self, deeds: Vec<Deed>) {
        let count = deeds.len();
        let detailed = if count > DETAILED_LIMIT {
            DETAILED_OF_MANY
        } else {
            count
        };
        let mut rest = Remainder::default();
        for (index, deed) in deeds.into_iter().enumerate() {
            self.perform(deed, (index >= detailed).then_some(&mut rest));
        }
        if let Some(changed) = rest.changed {
            let caption = format!(
                "{} more blocks in the same way, with {} and {}.",
                grouped((count - detailed) as u64),
                counted(rest.splits, "split"),
                counted(rest.merges, "merge")
            );
            self.story.push(&self.blocks, "Repeat", caption, changed);
        }
    }

    /// Makes a step of each event of `deed`, unless there is a `rest` to add them to.
    fn perform(&mut self, deed: Deed, mut rest: Option<&mut Remainder>) {
        let holder_of = |block: &Frames| match self.blocks.block_at(block.start) {
            Some((_, owner @ Owner::Holder(number, _))) => Some((number, owner)),
            _ => None,
        };
        let (reason, taken, released) = match deed {
            Deed::Take(frames, owner @ Owner::Holder(by, _)) => {
                (Reason::Request(by), Some((frames, Some(owner))), None)
            }
            Deed::Release(frames) if let Some((by, _)) = holder_of(&frames) => {
                (Reason::Request(by), None, Some(frames))
            }
            Deed::Move(from, to) if let Some((of, owner)) = holder_of(&from) => (
                Reason::Move(of),
                Some((to..to + from.len(), Some(owner))),
                Some(from),
            ),
            Deed::Offline(frames) => (Reason::Hotplug, Some((frames, None)), None),
            Deed::Online(frames) => (Reason::Hotplug, None, Some(frames)),
            // A block that its own statement moved is shown only where it ends up.
            _ => return,
        };
        let is_told = rest.is_none();
        let mut witness = |blocks: &Blocks, event, frames| match &mut rest {
            Some(rest) => rest.note(event, frames),
            None => self.story.tell(blocks, reason, event, frames),
        };
        if let Some((frames, owner)) = taken {
            self.blocks.take(frames, owner, &mut witness);
        }
        if let Some(frames) = released {
            self.blocks.release(frames.clone(), &mut witness);
            if is_told && reason != Reason::Hotplug {
                self.story.tell_why_merging_ends(&self.blocks, frames.start);
            }
        }
    }
}

fn shortened(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.into(),
    }
}

#[cfg(test)]
mod tests;
