//! Safe code at its worst: any call on a page allocator, with any argument, from any hook.

use std::cell::{Cell, RefCell};
use std::sync::Mutex;

use fastrand::Rng;
use pagemate::platform::Spinning;
use pagemate::{
    Frame, FrameRange, Hooks, Memory, MigrateType, Mover, NodeId, Order, Report, Request, Reserves,
    Shortage, Urgency, ZoneKind,
};

use crate::rig::{ChosenCpu, MIB, region, switch_to};

pub(crate) type Victim = Memory<'static, Spinning<ChosenCpu>>;

thread_local! {
    static RANDOM: RefCell<Rng> = const { RefCell::new(Rng::with_seed(0)) };
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

pub(crate) fn reseed(seed: u64) {
    RANDOM.set(Rng::with_seed(seed));
}

pub(crate) fn below(limit: usize) -> usize {
    RANDOM.with_borrow_mut(|random| random.usize(..limit))
}

fn one_of<T: Copy>(choices: &[T]) -> T {
    choices[below(choices.len())]
}

/// Calls a page allocator at random, and is its hooks and its mover too, which lie and call again.
pub(crate) struct Vandal {
    memory: &'static Victim,
    /// The frames that most calls aim at.
    near: FrameRange,
    /// What it was given, which it may have lost since.
    taken: Mutex<Vec<FrameRange>>,
    /// Is shown every allocation that it gets.
    witness: Box<dyn Fn(FrameRange) + Sync>,
}

impl Vandal {
    pub(crate) fn install(
        memory: &'static Victim,
        near: FrameRange,
        seed: u64,
        witness: impl Fn(FrameRange) + Sync + 'static,
    ) -> &'static Self {
        reseed(seed);
        let vandal = Box::leak(Box::new(Self {
            memory,
            near,
            taken: Mutex::default(),
            witness: Box::new(witness),
        }));
        memory.set_hooks(vandal);
        vandal
    }

    fn frame(&self) -> Frame {
        let edge = one_of(&[0, 1 << 31, usize::MAX / 2, usize::MAX]);
        let inside = self.near.start().number() + below(self.near.len());
        Frame::new(match below(16) {
            0 => edge.wrapping_add(below(9)).wrapping_sub(4),
            1..5 => inside & !511,
            _ => inside,
        })
    }

    fn count() -> usize {
        match below(16) {
            0 => one_of(&[0, 1 << 31, usize::MAX / 2, usize::MAX - 511, usize::MAX]),
            1..9 => 1 << below(11),
            _ => below(40),
        }
    }

    /// Any range, or one that it was given, or part of one.
    fn range(&self) -> FrameRange {
        let mut taken = self.taken.lock().unwrap();
        if taken.is_empty() || below(3) == 0 {
            return FrameRange::new(self.frame(), Self::count());
        }
        let index = below(taken.len());
        part_of(taken.swap_remove(index))
    }

    fn request(&self) -> Request {
        let request = one_of(&[Request::frames, Request::contiguous])(Self::count());
        let request = match below(12) {
            0 => request.at(self.frame()),
            1 => request.below(self.frame()),
            2 => request.aligned_to(Order::new(below(32) as u32).unwrap()),
            3 => request.highest_zone(one_of(&[ZoneKind::Dma, ZoneKind::Movable])),
            4 => request.urgency(one_of(&[Urgency::Atomic, Urgency::Reclaimer])),
            5 => request.prefer(node()),
            _ => request,
        };
        let movable = below(8) > 0;
        request.migrate_type([MigrateType::Unmovable, MigrateType::Movable][usize::from(movable)])
    }

    fn keep(&self, frames: FrameRange) {
        (self.witness)(frames);
        self.taken.lock().unwrap().push(frames);
    }

    /// Makes one call, unless it is deep inside others. Whether that is refused does not matter.
    pub(crate) fn strike(&self) {
        if DEPTH.get() > 1 {
            return;
        }
        DEPTH.set(DEPTH.get() + 1);
        switch_to(one_of(&[0, 1, 2, usize::MAX]));
        let memory = self.memory;
        match below(40) {
            0..16 => {
                let request = self.request();
                if let Ok(first) = memory.alloc(request) {
                    self.keep(FrameRange::new(first, request.count()));
                }
            }
            16..19 => _ = memory.free(self.range().start()),
            19..21 => _ = memory.free_sized(self.range()),
            21..27 => _ = memory.free_range(self.range()),
            27..31 => {
                let range = self.range();
                if memory.offline(range, self).is_ok() && below(4) > 0 {
                    _ = memory.online(range);
                }
            }
            31..33 => _ = memory.online(self.range()),
            33 => {
                let range = self.range();
                let bytes = memory.metadata_bytes_to_add(range).ok();
                let bytes = bytes.filter(|&bytes| bytes < MIB).unwrap_or(0);
                _ = memory.add_range_on(node(), range, region(bytes));
            }
            34 => _ = memory.compact(self),
            35 => _ = memory.move_to_node(self.range().start(), node(), self),
            36 => _ = memory.background_step(node()),
            37 => {
                let kbytes = one_of(&[0, 0, 0, 64, 2048, u64::MAX]);
                memory.set_reserves(Reserves::LINUX.min_free_kbytes(kbytes));
            }
            38 => memory.drain(),
            _ => {
                let report = one_of(&[Report::Zoneinfo, Report::Pagetypeinfo, Report::Extfrag]);
                _ = (memory.report(report).to_string(), memory.stats());
            }
        }
        DEPTH.set(DEPTH.get() - 1);
    }
}

fn node() -> NodeId {
    NodeId::new(one_of(&[0, 0, 1, 63])).unwrap()
}

fn part_of(frames: FrameRange) -> FrameRange {
    let skipped = one_of(&[0, 0, below(frames.len())]);
    let rest = frames.len() - skipped;
    let first = Frame::new(frames.start().number() + skipped);
    FrameRange::new(first, one_of(&[rest, rest, 1 + below(rest)]))
}

impl Mover for Vandal {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        let to = FrameRange::new(to, from.len());
        self.keep(to);
        match below(12) {
            0 => _ = self.memory.free_range(part_of(from)),
            1 => _ = self.memory.free_range(part_of(to)),
            2 => self.strike(),
            _ => {}
        }
        below(8) > 0
    }
}

impl Hooks<Spinning<ChosenCpu>> for Vandal {
    fn reclaim(&self, _: &Memory<'_, Spinning<ChosenCpu>>, _: &Shortage) -> usize {
        self.strike();
        one_of(&[0, 0, 1, usize::MAX])
    }

    fn reclaims_locally(&self) -> bool {
        below(2) == 0
    }

    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }

    fn out_of_memory(&self, _: &Memory<'_, Spinning<ChosenCpu>>, _: &Request) -> bool {
        self.strike();
        below(4) == 0
    }
}
