//! Out of memory is true: a request that may block succeeds if evicting and moving can make room.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use fastrand::Rng;
use pagemate::{Frame, FrameRange, MigrateType, NodeSet, Region, Request, Reserves};
use pagemate::{ZoneInfo, ZoneKind, ZoneLimits};

use crate::host::{Call, Script};
use crate::rig::*;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
enum Use {
    Pinned,
    /// Allocated as movable, but its owner always refuses.
    Stubborn,
    Movable,
    Evictable,
}

/// Each allocation by its first frame, with its length.
type Held = BTreeMap<usize, (usize, Use)>;

struct World {
    memory: Machine,
    held: &'static Mutex<Held>,
    hole: Range<usize>,
    /// The length of the movable allocations that are no single frames.
    block: usize,
    ratio: usize,
}

impl World {
    fn new(rng: &mut Rng) -> Self {
        let (border, end) = (rng.u64(300..2600), rng.u64(2700..3600));
        let hole = rng.u64(..border - 40);
        let hole = hole..hole + rng.u64(..40);
        let regions = [
            ram(0..border),
            ram_on(rng.usize(..2), border..end),
            Region::reserved(hole.start * PAGE..hole.end * PAGE),
        ];
        let limits = ZoneLimits::NONE.dma_below(rng.u64(..2) * rng.u64(..1500) * PAGE);
        let batch = 1 << rng.u32(..5);
        let memory = machine(&regions, |it| it.cpus(2).zones(limits).cache_batch(batch));

        let block = 1 << rng.u32(..4);
        let rare = |rng: &mut Rng| rng.u32(..64) >> rng.u32(..7);
        let [pinned, stubborn, free] = [rare(rng), rare(rng), 8 * rare(rng)];
        let (evictable, mut held) = (rng.u32(..1024) >> rng.u32(..4), Held::new());
        for first in 0..end as usize {
            let (count, usage) = match rng.u32(..1024) {
                _ if rng.u32(..1024) < free => continue,
                roll if roll < pinned => (1, Use::Pinned),
                roll if roll < pinned + stubborn => (1, Use::Stubborn),
                _ if rng.u32(..1024) < evictable => (1, Use::Evictable),
                _ if first % block == 0 && rng.bool() => (block, Use::Movable),
                _ => (1, Use::Movable),
            };
            let mut request = Request::frames(count).at(Frame::new(first));
            if usage != Use::Pinned {
                request = request.migrate_type(MigrateType::Movable);
            }
            let zones = [first, first + count - 1].map(|it| memory.locate(Frame::new(it)));
            if zones[0] == zones[1] && memory.alloc(request).is_ok() {
                held.insert(first, (count, usage));
            }
        }
        let ratio = 16 * rng.usize(..3);
        let reserves = Reserves::NONE.min_free_kbytes(rng.u64(..2) * rng.u64(..800));
        memory.set_reserves(reserves.lowmem_reserve_ratio(ZoneKind::Dma, ratio as u32));
        Self {
            memory,
            held: leak(Mutex::new(held)),
            hole: hole.start as usize..hole.end as usize,
            block,
            ratio,
        }
    }

    /// Honest hooks, which evict a few pages at a time from any zone.
    fn install(&self, rng: &mut Rng) -> &'static Script {
        let (memory, held, ration) = (self.memory, self.held, 1 << rng.u32(2..9));
        let rng = Mutex::new(rng.fork());
        Script::install(memory, move |call| {
            let mut held = held.lock().unwrap();
            match call {
                Call::Reclaim(_) => {
                    let all = held.iter().filter(|(_, it)| it.1 == Use::Evictable);
                    let all = all.map(|(&first, _)| first);
                    let chosen = rng.lock().unwrap().choose_multiple(all, ration);
                    let evicted = chosen.into_iter().inspect(|it| _ = held.remove(it));
                    evicted.map(|it| memory.free(Frame::new(it)).unwrap()).sum()
                }
                Call::Move(from, to) if held[&from.start().number()].1 == Use::Movable => {
                    held.remove(&from.start().number());
                    let old = held.insert(to.number(), (from.len(), Use::Movable));
                    assert_eq!(old, None);
                    1
                }
                _ => 0,
            }
        })
    }

    /// Whether `count` frames, aligned to `align`, can be had in `zone` within `within`.
    fn can_serve(&self, zone: &ZoneInfo, floor: usize, wish: (usize, usize, FrameRange)) -> bool {
        let ((count, align, within), held) = (wish, self.held.lock().unwrap());
        let mut staying = vec![None; zone.span.end().number()];
        for (&first, &(count, usage)) in held.range(zone.span.numbers()) {
            staying[first..first + count]
                .fill(Some((count, usage)).filter(|_| usage != Use::Evictable));
        }
        for frame in self
            .hole
            .clone()
            .filter(|&it| zone.span.contains(Frame::new(it)))
        {
            staying[frame] = Some((1, Use::Pinned));
        }
        let span = zone.span.numbers();
        let free = staying[span.clone()]
            .iter()
            .filter(|it| it.is_none())
            .count();
        let is_block = |it: &Option<(usize, Use)>| it.is_some_and(|(count, _)| count > 1);
        let stays = |it: &Option<(usize, Use)>| it.is_some_and(|(_, usage)| usage != Use::Movable);
        let slots = (span.start.next_multiple_of(self.block)..span.end).step_by(self.block);
        let slots: Vec<_> = slots.filter(|it| it + self.block <= span.end).collect();
        let allowed = zone.span.intersection(within).numbers();
        let places = (allowed.start.next_multiple_of(align)..allowed.end).step_by(align);
        let mut places = places.filter(|first| first + count <= allowed.end);
        places.any(|first| {
            let touches = |slot: &&usize| **slot < first + count && first < **slot + self.block;
            let blocks = slots
                .iter()
                .filter(touches)
                .filter(|&&it| is_block(&staying[it]));
            let blocks = if staying[first..first + count].iter().any(stays) {
                return false;
            } else {
                blocks.count()
            };
            let homes = slots.iter().filter(|it| !touches(it)).filter(|&&slot| {
                let frames = &staying[slot..slot + self.block];
                !frames.iter().any(|it| stays(it) || is_block(it))
            });
            // A block that sticks out of the place is held twice while it moves.
            let overhang = if blocks > 0 { 2 * (self.block - 1) } else { 0 };
            free >= floor + count + overhang && homes.take(blocks).count() == blocks
        })
    }
}

#[test]
fn a_blocking_request_succeeds_whenever_room_can_be_made() {
    let (mut possible, mut impossible) = (0, 0);
    for seed in 0..if cfg!(miri) { 1 } else { 200 } {
        let rng = &mut Rng::with_seed(seed);
        let world = World::new(rng);
        let (memory, script) = (world.memory, world.install(rng));
        for _ in 0..6 {
            let size = 1 << rng.u32(..10);
            let (count, align) = [(size, size), (1 + rng.usize(..size), 1)][rng.usize(..2)];
            let start = rng.usize(..3000);
            let within = [frames(0..usize::MAX), frames(start..start + 600)][rng.usize(..4) / 3];
            let class = [ZoneKind::Normal, ZoneKind::Dma][rng.usize(..4) / 3];
            let nodes = [NodeSet::ALL, NodeSet::only(node(0))][rng.usize(..2)];
            let request = Request::contiguous(count).aligned_to(order(align.ilog2()));
            let request = request.within(within).highest_zone(class).bind(nodes);

            let zones: Vec<_> = memory
                .zones()
                .filter(|it| nodes.contains(it.node))
                .collect();
            let oracle = zones.iter().filter(|it| it.kind <= class).any(|zone| {
                let higher = zones
                    .iter()
                    .filter(|it| it.node == zone.node && it.kind <= class);
                let higher: usize = higher
                    .filter(|it| it.kind > zone.kind)
                    .map(|it| it.managed)
                    .sum();
                let floor = zone.min + higher.checked_div(world.ratio).unwrap_or(0);
                world.can_serve(zone, floor, (count, align, within))
            });
            switch_to(rng.usize(..2));
            let result = memory.alloc(request);
            let asked = script
                .calls()
                .iter()
                .any(|it| matches!(it, Call::OutOfMemory(_)));
            assert!(
                result.is_ok() || !oracle,
                "seed {seed}: {request:?} gave {result:?}"
            );
            assert_eq!(asked, result.is_err(), "seed {seed}: {request:?}");
            (possible, impossible) = (
                possible + u32::from(oracle),
                impossible + u32::from(!oracle),
            );
            let mut held = world.held.lock().unwrap();
            held.extend(result.map(|first| (first.number(), (count, Use::Pinned))));
            assert_holds(memory, held.values().map(|it| it.0).sum());
        }
    }
    assert!(
        cfg!(miri) || possible > 400 && impossible > 200,
        "{possible} and {impossible}"
    );
}
