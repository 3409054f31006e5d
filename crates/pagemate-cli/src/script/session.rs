//! Runs statements on a machine.

use pagemate::{Error as Refusal, FrameRange, NodeSet, Request, ZoneKind};
use rangemap::RangeSet;

use super::holdings::Holdings;
use super::outcome::{Effect, Outcome};
use super::read::Script;
use super::snapshot::{Segment, Snapshot, Use, addresses};
use super::statement::{Action, Alloc, Amount, Binding, NodeRule, Repeat, Statement, View};
use super::views;
use crate::error::{Error, Result};
use crate::layout::MEMORY_LIMIT;
use crate::machine::{self, Machine, Store};
use crate::names::EngineName;
use crate::output::grouped;
use crate::size;

/// The most allocations that a script can hold at once, since each costs the command memory.
const HOLDING_LIMIT: usize = 1 << 24;

/// What a statement did, and why it did no more.
type Done = (Effect, Option<String>);

/// A machine, and what a script's names hold on it.
#[derive(Debug)]
pub struct Session<'a> {
    script: &'a Script,
    machine: Machine<'a>,
    holdings: Holdings<'a>,
    /// The frames that the engine has metadata for, online or not.
    known: RangeSet<usize>,
    online: RangeSet<usize>,
    coloured: bool,
}

impl<'a> Session<'a> {
    /// Sets up the machine of `script`, with all of its memory free.
    pub fn new(script: &'a Script, engine: EngineName, store: &'a Store) -> Result<Self> {
        let runs = script.layout.map()?.runs();
        let known: RangeSet<_> = runs.map(|run| run.frames.numbers()).collect();
        Ok(Self {
            script,
            machine: Machine::new(engine, &script.layout, store)?,
            holdings: Holdings::default(),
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

    /// Runs the script's next statement. It is an error only if that passes a limit.
    pub fn step(&mut self, statement: &'a Statement) -> Result<Outcome> {
        self.machine.switch_to(statement.cpu);
        let (effect, refusal) = self
            .perform(&statement.action)
            .map_err(|error| Error::at_line(&self.script.name, statement.line, error))?;
        Ok(Outcome {
            free_pages: self.machine.engine().free_frames(),
            effect,
            moves: self.holdings.take_moves(),
            refusal,
        })
    }

    /// What every managed page is used for now. Taking it changes nothing.
    pub fn snapshot(&self) -> Snapshot<'a> {
        let mut segments = Vec::new();
        let mut add = |frames, used_for| segments.push(Segment { frames, used_for });
        let engine = self.machine.engine();
        engine.for_each_free(&mut |frames| add(frames, Use::Free));
        for (frames, binding, kind) in self.holdings.iter() {
            add(frames, Use::Held(binding, kind));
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
            Action::Free { ref binding, every } => self.free(binding, every),
            Action::Malloc(..) | Action::Compact | Action::Offline(_) => {
                refused(format_args!("the {} engine cannot", self.machine.name()))
            }
            Action::Online(range) => self.online(range)?,
            Action::Show(view) => self.show(view),
            Action::ExpectFree(pages) => (self.expect_free(pages), None),
            Action::Check => match self.machine.check() {
                Ok(()) => (Effect::Passed, None),
                Err(broken) => (Effect::Failed(broken.to_string()), None),
            },
        })
    }

    fn alloc(&mut self, binding: &'a Binding, alloc: Alloc, repeat: Repeat) -> Result<Done> {
        let request = self.request(alloc);
        let engine = self.machine.engine_mut();
        let most = engine.free_frames().checked_div(request.count());
        ensure_room(self.holdings.len(), repeat, most.unwrap_or(0))?;
        let (blocks, refusal) = repeated(repeat, || engine.alloc(request));
        self.holdings.bind(binding, alloc.migrate_type, &blocks);
        Ok((Effect::Allocated(self.addresses(&blocks)), refusal))
    }

    fn request(&self, alloc: Alloc) -> Request {
        let (engine, layout) = (self.machine.name(), &self.script.layout);
        // A count that is a power of two is otherwise aligned to itself.
        let unaligned =
            alloc.contiguous || alloc.at.is_some() || machine::top_order(engine, layout).is_none();
        let sized = match alloc.amount {
            Amount::Pages(count) if unaligned => Request::contiguous(count),
            Amount::Pages(count) => Request::frames(count),
            Amount::Block(order) if alloc.contiguous => {
                Request::contiguous(order.frames()).aligned_to(order)
            }
            Amount::Block(order) => Request::order(order),
        };
        let mut request = sized
            .migrate_type(alloc.migrate_type)
            .urgency(alloc.urgency);
        match alloc.zone {
            Some(zone) if engine == EngineName::Zones && layout.linux_zones => {
                request = request.highest_zone(zone);
            }
            // Without the zone, its addresses are what can be had.
            Some(zone) => {
                let limit = if zone == ZoneKind::Dma {
                    16 << 20
                } else {
                    4 << 30
                };
                let limit = layout.page_size.frame_at(limit);
                request = limit.map_or(request, |limit| request.below(limit));
            }
            None => {}
        }
        match alloc.node {
            Some(NodeRule::Prefer(node)) => request = request.prefer(node),
            Some(NodeRule::Bind(node)) => request = request.bind(NodeSet::only(node)),
            None => {}
        }
        alloc.at.map_or(request, |first| request.at(first))
    }

    fn free(&mut self, binding: &Binding, every: usize) -> Done {
        let mut blocks: Vec<_> = self.holdings.held_by(binding).step_by(every).collect();
        if blocks.is_empty() {
            return self.free_again(binding);
        }
        let mut refusal = None;
        blocks.retain(|&block| {
            let freed = self.machine.engine_mut().free_sized(block);
            match freed {
                Ok(()) => self.holdings.release(block.start()),
                Err(error) => refusal = Some(error.to_string()),
            }
            freed.is_ok()
        });
        (Effect::Freed(self.addresses(&blocks)), refusal)
    }

    /// Asks the allocator for its answer to a double free, unless the block has a new owner. No
    /// allocator can tell that free from the owner's own, and it would leave the owner dangling.
    fn free_again(&mut self, binding: &Binding) -> Done {
        let Some(block) = self.holdings.last_freed(binding) else {
            return never_held(binding);
        };
        if let Some(owner) = self.holdings.owner_at(block.start()) {
            let address = self.machine.page_size().address_of(block.start());
            return reused(address, owner);
        }
        let answer = self.machine.engine_mut().free_sized(block);
        answer.map_or_else(refused, |()| (Effect::None, None))
    }

    fn online(&mut self, range: FrameRange) -> Result<Done> {
        let numbers = range.numbers();
        let new: Vec<_> = self.known.gaps(&numbers).collect();
        let frames: usize = self
            .known
            .iter()
            .chain(&new)
            .map(ExactSizeIterator::len)
            .sum();
        let bytes = (frames as u64).saturating_mul(self.machine.page_size().bytes() as u64);
        if bytes > MEMORY_LIMIT {
            let [bytes, limit] = [bytes, MEMORY_LIMIT].map(size::human);
            return Err(Error::bad_input(format_args!(
                "the machine would have {bytes} of memory, and the limit is {limit}"
            )));
        }
        if range.is_empty() {
            return Ok(refused(Refusal::ZeroSize));
        }
        if self.online.gaps(&numbers).next().is_none() {
            return Ok(refused(Refusal::AlreadyManaged(range.start())));
        }
        for run in new {
            if let Err(refusal) = self.machine.add_range(run.clone().into())? {
                return Ok(refused(refusal));
            }
            self.known.insert(run.clone());
            self.online.insert(run);
        }
        Ok((Effect::None, None))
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

    fn addresses(&self, blocks: &[FrameRange]) -> Vec<std::ops::Range<u64>> {
        let page_size = self.machine.page_size();
        let blocks = blocks.iter();
        blocks.map(|&block| addresses(page_size, block)).collect()
    }
}

/// Refuses at once a statement that could take `held` past the limit. `most` is all that fit.
fn ensure_room(held: usize, repeat: Repeat, most: usize) -> Result<()> {
    let more = match repeat {
        Repeat::Times(count) => count.min(most),
        Repeat::UntilFull => most,
    };
    if held.saturating_add(more) > HOLDING_LIMIT {
        return Err(Error::bad_input(format_args!(
            "this could make {} allocations, and the limit is {} live at once",
            grouped(more as u64),
            grouped(HOLDING_LIMIT as u64)
        )));
    }
    Ok(())
}

/// What `allocate` gives as often as `repeat` says, and the refusal that cut it short. To
/// `until-full` a refusal is the end that it waits for, unless it gets nothing at all.
fn repeated<T, E: ToString>(
    repeat: Repeat,
    mut allocate: impl FnMut() -> Result<T, E>,
) -> (Vec<T>, Option<String>) {
    let mut all = Vec::new();
    while repeat != Repeat::Times(all.len()) {
        match allocate() {
            Ok(one) => all.push(one),
            Err(_) if repeat == Repeat::UntilFull && !all.is_empty() => break,
            Err(refusal) => return (all, Some(refusal.to_string())),
        }
    }
    (all, None)
}

fn refused(why: impl std::fmt::Display) -> Done {
    (Effect::None, Some(why.to_string()))
}

fn never_held(binding: &Binding) -> Done {
    refused(format_args!(
        "nothing to free: line {} gave {} nothing",
        binding.line, binding.name
    ))
}

fn reused(address: u64, owner: &Binding) -> Done {
    refused(format_args!(
        "double free: {address:#x} was freed already, and now belongs to {}",
        owner.name
    ))
}
