//! Makes each call, and judges its answer.

use pagemate::{
    CpuId, Engine, Error, Frame, FrameRange, Memory, MigrateType, NodeId, NodeSet, Order, Report,
    Request, Reserves, ZoneKind,
};
use pagemate_model::Host;
use rangemap::RangeSet;

use crate::input::{Action, Ask, Count, NODES, Spot};
use crate::owner::{Owner, Simulated};

pub struct Run<'a> {
    memory: Memory<'a, Simulated>,
    host: &'a Host,
    owner: &'a Owner,
    /// Whether there is a DMA zone, and whether a DMA32 zone.
    has_dma: [bool; 2],
    reserves: Reserves,
}

/// A request, and where it may be met.
#[derive(Debug)]
struct Demand {
    request: Request,
    migrate_type: MigrateType,
    /// The free frames that are sure to be enough, and their alignment.
    enough: (usize, usize),
    within: FrameRange,
    highest: ZoneKind,
    nodes: NodeSet,
}

impl<'a> Run<'a> {
    pub fn new(
        memory: Memory<'a, Simulated>,
        host: &'a Host,
        owner: &'a Owner,
        has_dma: [bool; 2],
    ) -> Self {
        let reserves = Reserves::NONE;
        Self {
            memory,
            host,
            owner,
            has_dma,
            reserves,
        }
    }

    pub fn apply(&mut self, action: Action) {
        let (memory, owner) = (&self.memory, self.owner);
        match action {
            Action::Alloc(ask) => self.alloc(&self.demand(ask)),
            Action::AllocBulk(ask, times) => self.alloc_bulk(&self.demand(ask), times.get()),
            Action::Free(spot) => self.free(self.find(spot)),
            Action::FreeSized(spot, count) => self.free_sized(self.range(spot, count)),
            Action::FreeRange(spot, count) => {
                let range = self.range(spot, count);
                let shadow = &mut owner.books().shadow;
                let expected = shadow.ensure_allocated(range);
                assert_eq!(memory.free_range(range), expected, "{range:?}");
                if expected.is_ok() {
                    shadow.release(range);
                }
            }
            Action::FreeEvery(step) => {
                let live: Vec<_> = owner.books().shadow.allocations().collect();
                for frames in live.into_iter().step_by(usize::from(step % 8) + 1) {
                    self.free(frames.start());
                }
            }
            Action::SwitchCpu(cpu) => memory
                .platform()
                .0
                .switch_to(CpuId::new(usize::from(cpu % 4))),
            Action::Drain => memory.drain(),
            Action::SetReserves(marks) => {
                self.reserves = marks.get();
                memory.set_reserves(self.reserves);
            }
            Action::SetHooks(manner) => {
                owner.books().manner = manner;
                memory.set_hooks(owner);
            }
            Action::Background(node) => _ = memory.background_step(node.get()),
            Action::Compact => {
                let before = owner.books().moved;
                let moved = memory.compact(&owner.mover_on(memory));
                assert_eq!(moved, owner.books().moved - before);
            }
            Action::MoveToNode(spot, node) => self.move_to_node(self.find(spot), node.get()),
            Action::Add(spot, count, node) => {
                let range = self.range(spot, count);
                let metadata = self.host.lend(memory.metadata_bytes_to_add(range).unwrap());
                let answer = memory.add_range_on(node.get(), range, metadata);
                self.judge_addition(range, Some(node.get()), answer);
            }
            Action::Online(spot, count) => {
                let range = self.range(spot, count);
                self.judge_addition(range, None, memory.online(range));
            }
            Action::Offline(spot, count) => self.offline(self.range(spot, count)),
            Action::ReportFree(most, agrees) => self.report_free(usize::from(most % 5), agrees),
            Action::ClaimReusable(count) => self.claim_reusable(count.get()),
            Action::Check => assert_eq!(memory.check(), Ok(())),
            Action::Report => self.report(),
        }
        let (stats, books) = (memory.stats(), owner.books());
        let managed = books
            .shadow
            .managed()
            .iter()
            .map(ExactSizeIterator::len)
            .sum();
        let expected = (books.shadow.free_frames(), managed, books.moved as u64);
        assert_eq!(
            (stats.free, stats.managed, stats.moved),
            expected,
            "{action:?}"
        );
    }

    pub fn note_added(&self, range: FrameRange, node: Option<NodeId>) {
        for number in [range.start().number(), range.end().number() - 1] {
            let (found, _) = self.memory.locate(Frame::new(number)).unwrap();
            assert_eq!(found, node.unwrap_or(found), "the node of frame {number}");
        }
        let shadow = &mut self.owner.books().shadow;
        assert!(!shadow.managed().overlaps(&range.numbers()), "{range:?}");
        shadow.add(range);
    }

    fn find(&self, spot: Spot) -> Frame {
        match spot {
            Spot::Frame(edge) => Frame::new(edge.get()),
            Spot::Allocation(pick) => {
                let books = self.owner.books();
                let mut live = books.shadow.allocations();
                let index = usize::from(pick) % live.len().max(1);
                live.nth(index).map_or(Frame::new(0), FrameRange::start)
            }
        }
    }

    fn range(&self, spot: Spot, count: Count) -> FrameRange {
        FrameRange::new(self.find(spot), count.get())
    }

    fn demand(&self, ask: Ask) -> Demand {
        let (count, wishes) = (ask.count.get(), ask.wishes.unwrap_or_default());
        let migrate_type = ask.migrate_type();
        let (sized, block) = if wishes.contiguous {
            (Request::contiguous(count), 1)
        } else {
            (Request::frames(count), count.next_power_of_two())
        };
        let align = Order::new(u32::from(wishes.align.unwrap_or(0) % 12)).unwrap();
        let mut request = sized.aligned_to(align).migrate_type(migrate_type);
        request = request.urgency(wishes.urgency());
        let mut enough = (count.max(block), block.max(align.frames()));

        let (usual, ceiling) = match migrate_type {
            MigrateType::Movable => (ZoneKind::Movable, ZoneKind::Movable),
            _ => (ZoneKind::Normal, ZoneKind::HighMem),
        };
        let (mut within, mut highest, mut nodes) = (0..usize::MAX, usual, NodeSet::ALL);
        if let Some(zone) = wishes.zone() {
            (request, highest) = (request.highest_zone(zone), zone.min(ceiling));
        }
        if let Some(node) = wishes.prefer {
            request = request.prefer(node.get());
        }
        if let Some(bits) = wishes.bind {
            nodes = NodeSet::from_bits(u64::from(bits) % ((1 << NODES) - 1) + 1);
            request = request.bind(nodes);
        }
        if let Some(first) = wishes.at.map(|spot| self.find(spot)) {
            (request, within) = (request.at(first), FrameRange::new(first, count).numbers());
            (enough, highest, nodes) = ((count, 1), ceiling, NodeSet::ALL);
        } else if let Some(limit) = wishes.below.map(|spot| self.find(spot)) {
            (request, within) = (request.below(limit), 0..limit.number());
        }
        // Without a DMA or DMA32 zone, only its usual limit holds.
        if self.has_dma.get(highest as usize) == Some(&false) {
            let limit = if highest == ZoneKind::Dma {
                1 << 12
            } else {
                1 << 20
            };
            (within.end, highest) = (within.end.min(limit), ZoneKind::Normal);
        }
        let within = within.into();
        Demand {
            request,
            migrate_type,
            enough,
            within,
            highest,
            nodes,
        }
    }

    fn allows(&self, demand: &Demand, frame: Frame) -> bool {
        let (node, zone) = self.memory.locate(frame).unwrap();
        demand.within.contains(frame) && zone <= demand.highest && demand.nodes.contains(node)
    }

    fn note_allocated(&self, demand: &Demand, first: Frame) {
        let (request, start) = (demand.request, first.number());
        let last = Frame::new(start + request.count() - 1);
        let aligned = start.is_multiple_of(request.alignment().frames());
        let allowed = self.allows(demand, first) && self.allows(demand, last);
        assert!(aligned && allowed, "{demand:?} got {first}");
        let frames = FrameRange::new(first, request.count());
        self.owner.books().allocate(frames, demand.migrate_type);
    }

    fn alloc(&self, demand: &Demand) {
        match self.memory.alloc(demand.request) {
            Ok(first) => self.note_allocated(demand, first),
            Err(Error::ZeroSize | Error::TooLarge { .. } | Error::Misaligned(_)) => {}
            Err(error @ (Error::OutOfMemory(_) | Error::Occupied(_) | Error::Immovable(_))) => {
                let fit = (self.reserves == Reserves::NONE).then(|| self.fit(demand));
                assert_eq!(fit.flatten(), None, "{demand:?} got {error:?}");
            }
            Err(error) => panic!("{demand:?} got {error:?}"),
        }
    }

    /// Free frames of one zone that would serve `demand`.
    fn fit(&self, demand: &Demand) -> Option<usize> {
        let ((count, alignment), books) = (demand.enough, self.owner.books());
        books.shadow.free().iter().find_map(|run| {
            let (mut start, mut home) = (0, None);
            run.clone().find_map(|number| {
                let frame = Frame::new(number);
                let here = self
                    .memory
                    .locate(frame)
                    .filter(|_| self.allows(demand, frame));
                if here != home {
                    (start, home) = (number.next_multiple_of(alignment), here);
                }
                (here.is_some() && number + 1 == start + count).then_some(start)
            })
        })
    }

    fn alloc_bulk(&self, demand: &Demand, times: usize) {
        let mut firsts = vec![Frame::new(0); times];
        self.owner.books().in_bulk = true;
        let answer = self.memory.alloc_bulk(demand.request, &mut firsts);
        self.owner.books().in_bulk = false;
        if answer.is_ok() {
            for first in firsts {
                self.note_allocated(demand, first);
            }
        }
    }

    fn free(&self, first: Frame) {
        let shadow = &mut self.owner.books().shadow;
        let expected = shadow.allocation_at(first);
        assert_eq!(self.memory.free(first), expected.map(FrameRange::len));
        if let Ok(frames) = expected {
            shadow.release(frames);
        }
    }

    fn free_sized(&self, range: FrameRange) {
        let shadow = &mut self.owner.books().shadow;
        let right = shadow.allocation_at(range.start()) == Ok(range);
        assert_eq!(self.memory.free_sized(range).is_ok(), right, "{range:?}");
        if right {
            shadow.release(range);
        }
    }

    fn move_to_node(&self, first: Frame, node: NodeId) {
        let before = self.owner.books().shadow.allocation_at(first);
        match (self.memory.move_to_node(first, node, self.owner), before) {
            (Ok(to), Ok(from)) => {
                let after = self.owner.books().shadow.allocation_at(to);
                assert_eq!(after, Ok(FrameRange::new(to, from.len())));
                assert_eq!(self.memory.locate(to).unwrap().0, node);
            }
            (Err(Error::Immovable(_) | Error::OutOfMemory(_)), Ok(_)) => {}
            (answer, before) => assert_eq!(answer, before.map(FrameRange::start)),
        }
    }

    fn judge_addition(&self, range: FrameRange, node: Option<NodeId>, answer: Result<(), Error>) {
        let managed = |frame: Frame| {
            self.owner
                .books()
                .shadow
                .managed()
                .contains(&frame.number())
        };
        let home = |frame| self.memory.locate(frame).map(|(node, _)| node);
        match answer {
            Ok(()) => self.note_added(range, node),
            Err(Error::ZeroSize) if range.is_empty() => {}
            Err(Error::AlreadyManaged(frame)) if range.contains(frame) && managed(frame) => {}
            Err(Error::NotManaged(frame)) if node.is_none() && home(frame).is_none() => {}
            Err(Error::ForeignPageblock(frame)) if node.is_some() && home(frame) != node => {}
            Err(error) => panic!("adding {range:?} got {error:?}"),
        }
    }

    fn offline(&self, range: FrameRange) {
        let answer = self
            .memory
            .offline(range, &self.owner.mover_on(&self.memory));
        let shadow = &mut self.owner.books().shadow;
        match answer {
            Ok(_) => shadow.remove(range),
            Err(Error::ZeroSize) if range.is_empty() => {}
            Err(Error::NotManaged(frame)) if !shadow.managed().contains(&frame.number()) => {}
            Err(Error::Immovable(frame)) if shadow.allocation_at(frame).is_ok() => {}
            Err(Error::OutOfMemory(_)) => {}
            Err(error) => panic!("offlining {range:?} got {error:?}"),
        }
    }

    fn claim_reusable(&self, count: usize) {
        let request = Request::contiguous(count);
        let demand = Demand {
            request,
            migrate_type: MigrateType::Unmovable,
            enough: (count, 1),
            within: (0..usize::MAX).into(),
            highest: ZoneKind::Movable,
            nodes: NodeSet::ALL,
        };
        let mover = self.owner.mover_on(&self.memory);
        match self.memory.claim_reusable(request, &mover) {
            Ok(first) => {
                assert_eq!(self.memory.locate(first).unwrap().1, ZoneKind::Movable);
                self.note_allocated(&demand, first);
            }
            Err(Error::ZeroSize) if count == 0 => {}
            Err(Error::BadSetting(_) | Error::OutOfMemory(_) | Error::Immovable(_)) => {}
            Err(error) => panic!("claiming {count} frames got {error:?}"),
        }
    }

    fn report_free(&self, most: usize, agrees: bool) {
        let (memory, mut shown) = (&self.memory, 0);
        let before = memory.reported_frames();
        let reported = memory.report_free(&mut vec![(0..0).into(); most], |ranges| {
            for range in ranges {
                let books = self.owner.books();
                assert_eq!(books.shadow.free().gaps(&range.numbers()).next(), None);
                shown += range.len();
            }
            assert_eq!(memory.check(), Ok(()));
            agrees
        });
        assert!(shown <= 512 * most && reported == usize::from(agrees) * shown);
        // A pageblock that comes back may be wanted for the Reserve.
        let (after, exact) = (memory.reported_frames(), self.reserves == Reserves::NONE);
        assert!(after == before + reported || !exact && after < before + reported);
    }

    /// Formats every report, and compares the free blocks with the model's free frames.
    fn report(&self) {
        use Report::{Buddyinfo, Extfrag, Pagetypeinfo, Vmstat, Zoneinfo};
        for report in [Buddyinfo, Pagetypeinfo, Zoneinfo, Vmstat, Extfrag] {
            self.memory.report(report).to_string();
        }
        let mut free = RangeSet::new();
        self.memory
            .for_each_free(&mut |block| free.insert(block.numbers()));
        assert_eq!(&free, self.owner.books().shadow.free());
    }
}
