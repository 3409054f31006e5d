//! `alloc`, `malloc` and `free`.

use std::alloc::Layout as Object;
use std::ops::Range;

use pagemate::{Error as Refusal, FrameRange, NodeSet, Request, ZoneKind};

use super::{Done, Session, refused};
use crate::error::{Error, Result};
use crate::names::EngineName;
use crate::output::grouped;
use crate::script::holdings::Kind;
use crate::script::outcome::Effect;
use crate::script::statement::{Alloc, Amount, Binding, NodeRule, Repeat};
use crate::{machine, room};

/// The most allocations that a script can hold at once, since each costs the command memory.
const HOLDING_LIMIT: usize = 1 << 24;
/// The fewest bytes that an object takes.
const SMALLEST_OBJECT: usize = 8;
/// The most real memory that the heap touches for one object: a page of this computer.
const TOUCHED_BYTES: usize = 4096;

impl<'a> Session<'a> {
    pub(super) fn alloc(
        &mut self,
        name: &'a Binding,
        alloc: Alloc,
        repeat: Repeat,
    ) -> Result<Done> {
        let request = self.request(alloc);
        let lender = self.machine.memory().filter(|_| alloc.claim);
        if alloc.claim && lender.is_none() {
            let (_, refusal) = self.only_on_zones("claim reusable memory");
            return Ok((Effect::Allocated(Vec::new()), refusal));
        }
        let free = self.machine.engine().free_frames();
        self.ensure_room(repeat, free.checked_div(request.count()).unwrap_or(0))?;
        self.repeat(name, Kind::Pages(alloc.migrate_type), repeat, |session| {
            if let Some(memory) = lender {
                let first = memory.claim_reusable(request, session.log)?;
                return Ok(session.addresses(FrameRange::new(first, request.count())));
            }
            let mut frames = session.machine.engine_mut().alloc(request);
            if frames.is_err() && session.shrink_heap() {
                frames = session.machine.engine_mut().alloc(request);
            }
            Ok(session.addresses(frames?))
        })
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
            Some(zone) if engine == EngineName::Zones => request = request.highest_zone(zone),
            // The other engines have no zones, but can keep below a zone's end.
            Some(zone) => {
                let end = if zone == ZoneKind::Dma {
                    16 << 20
                } else {
                    4 << 30
                };
                let end = layout.page_size.frame_at(end);
                request = end.map_or(request, |end| request.below(end));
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

    pub(super) fn malloc(
        &mut self,
        name: &'a Binding,
        object: Object,
        repeat: Repeat,
    ) -> Result<Done> {
        let (size, align) = (object.size(), object.align());
        let least = object.pad_to_align().size().max(SMALLEST_OBJECT);
        let managed = self.machine.engine().managed_frames();
        let bytes = managed.saturating_mul(self.machine.page_size().bytes());
        let count = self.ensure_room(repeat, bytes / least)?;
        if !room::is_available(count as u64 * least.min(TOUCHED_BYTES) as u64) {
            return Err(Error::bad_input(
                "objects need real memory, and the limit is what this computer has free",
            ));
        }
        self.repeat(name, Kind::Objects, repeat, |session| {
            let heap = session.machine.heap_mut().ok_or(Refusal::Unsupported)?;
            let address = heap.alloc(size, align)?;
            Ok(address..address + size as u64)
        })
    }

    /// The most allocations that a statement can make if `fitting` fit in memory, unless that
    /// could pass the limit.
    fn ensure_room(&self, repeat: Repeat, fitting: usize) -> Result<usize> {
        let more = match repeat {
            Repeat::Times(count) => count.min(fitting),
            Repeat::UntilFull => fitting,
        };
        if self.holdings.len().saturating_add(more) > HOLDING_LIMIT {
            return Err(Error::bad_input(format_args!(
                "this could make {} allocations, and the limit is {} live at once",
                grouped(more as u64),
                grouped(HOLDING_LIMIT as u64)
            )));
        }
        Ok(more)
    }

    /// Gives `name` what `allocate` returns, as often as `repeat` says. To `until-full` a refusal
    /// is the end that it waits for, unless it gets nothing at all.
    fn repeat(
        &mut self,
        name: &'a Binding,
        kind: Kind,
        repeat: Repeat,
        allocate: impl Fn(&mut Self) -> Result<Range<u64>, Refusal>,
    ) -> Result<Done> {
        let (mut count, mut refusal) = (0, None);
        while refusal.is_none() && repeat != Repeat::Times(count) {
            let block = allocate(self);
            // The new block may lie where one has just been moved from.
            self.follow_moves()?;
            match block {
                Ok(block) => self.holdings.add(name, kind, block),
                Err(_) if repeat == Repeat::UntilFull && count > 0 => break,
                Err(why) => refusal = Some(why.to_string()),
            }
            count += 1;
        }
        let blocks = self.holdings.held_by(name).collect();
        Ok((Effect::Allocated(blocks), refusal))
    }

    pub(super) fn free(&mut self, name: &Binding, every: usize) -> Done {
        let Some(kind) = self.holdings.kind_of(name) else {
            let Binding { line, name } = name;
            return refused(format_args!(
                "nothing to free: line {line} gave {name} nothing"
            ));
        };
        let mut blocks: Vec<_> = self.holdings.held_by(name).step_by(every).collect();
        if blocks.is_empty()
            && let Some(stale) = self.holdings.last_freed(name)
        {
            // No allocator can tell a stale free from the new owner's own.
            if let Some(owner) = self.holdings.owner_at(stale.start) {
                return refused(format_args!(
                    "double free: {:#x} was freed already, and now belongs to {}",
                    stale.start, owner.name
                ));
            }
            blocks.push(stale);
        }
        let mut refusal = None;
        blocks.retain(|block| {
            let freed = self.free_one(kind, block);
            freed.map_err(|why| refusal = Some(why.to_string())).is_ok()
        });
        let heap = self.machine.heap();
        if kind == Kind::Objects && heap.is_some_and(|heap| heap.live_objects() == 0) {
            self.shrink_heap();
        }
        (Effect::Freed(blocks), refusal)
    }

    fn free_one(&mut self, kind: Kind, block: &Range<u64>) -> Result<(), Refusal> {
        if kind == Kind::Objects {
            let heap = self.machine.heap_mut().ok_or(Refusal::Unsupported)?;
            heap.free(block.start)?;
        } else {
            let frames = self.frames(block);
            self.machine.engine_mut().free_sized(frames)?;
        }
        self.holdings.release(block.start);
        Ok(())
    }
}
