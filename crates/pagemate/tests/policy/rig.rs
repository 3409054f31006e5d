//! Machines for the tests. Their metadata is leaked, so that hooks can refer to them freely.

use std::cell::Cell;
use std::mem::MaybeUninit;
use std::ops::Range;

use pagemate::platform::{Cpu, Platform, Spinning};
use pagemate::{Builder, CpuId, Error, Frame, FrameRange, Memory, MemoryMap, MigrateType, NodeId};
use pagemate::{Order, PageSize, Region, Report, Request, Reserves, Scarcity, Urgency};

pub(crate) const PAGE: u64 = 4096;
pub(crate) const MOVABLE: Request = Request::FRAME.migrate_type(MigrateType::Movable);
pub(crate) const HUGE: Request = Request::order(Order::PAGEBLOCK);
pub(crate) const NO_WAIT: Request = Request::FRAME.urgency(Urgency::NoWait);
pub(crate) const ATOMIC: Request = Request::FRAME.urgency(Urgency::Atomic);

pub(crate) const EXHAUSTED: Error = Error::OutOfMemory(Scarcity::Exhausted);
pub(crate) const FRAGMENTED: Error = Error::OutOfMemory(Scarcity::Fragmented);
pub(crate) const WATERMARK: Error = Error::OutOfMemory(Scarcity::Watermark);

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
    /// How often interrupts have been disabled and not restored.
    static MASKED: Cell<usize> = const { Cell::new(0) };
    static HANDLER: Cell<Option<&'static dyn Fn()>> = const { Cell::new(None) };
}

/// A CPU that is whichever one this thread last chose, and that takes an interrupt just before
/// each critical section and just after it.
#[derive(Clone, Copy)]
pub(crate) struct Probe;

impl Cpu for Probe {
    fn current(&self) -> CpuId {
        CpuId::new(CPU.get())
    }

    fn disable_interrupts(&self) -> usize {
        interrupt();
        MASKED.replace(MASKED.get() + 1)
    }

    fn restore_interrupts(&self, saved: usize) {
        assert_eq!(MASKED.replace(saved), saved + 1, "restored out of order");
        interrupt();
    }
}

fn interrupt() {
    if let Some(handler) = HANDLER.get().filter(|_| interrupts_are_on()) {
        MASKED.set(1);
        handler();
        assert_eq!(MASKED.replace(0), 1, "the handler's mask did not come back");
    }
}

pub(crate) fn set_handler(handler: Option<&'static dyn Fn()>) {
    HANDLER.set(handler);
}

/// Every lock is taken with interrupts off, so this also says that none is held.
pub(crate) fn interrupts_are_on() -> bool {
    MASKED.get() == 0
}

pub(crate) fn switch_to(cpu: usize) {
    CPU.set(cpu);
}

pub(crate) type Probed = Spinning<Probe>;
pub(crate) type Machine<P = Probed> = &'static Memory<'static, P>;

pub(crate) fn leak<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

pub(crate) fn lend(bytes: Result<usize, Error>) -> &'static mut [MaybeUninit<u8>] {
    Box::leak(Box::new_uninit_slice(bytes.unwrap()))
}

pub(crate) fn machine_on<P: Platform>(
    platform: P,
    regions: &[Region],
    describe: impl FnOnce(Builder<P>) -> Builder<P>,
) -> Machine<P> {
    let map = MemoryMap::new(regions, PageSize::SIZE_4K).unwrap();
    build(describe(Memory::builder(map, platform)))
}

/// This is compiled once for each platform, and not for each test.
#[inline(never)]
fn build<P: Platform>(builder: Builder<P>) -> Machine<P> {
    let metadata = lend(builder.metadata_bytes());
    leak(builder.build(metadata).unwrap())
}

pub(crate) fn machine(
    regions: &[Region],
    describe: impl FnOnce(Builder<Probed>) -> Builder<Probed>,
) -> Machine {
    switch_to(0);
    machine_on(Spinning(Probe), regions, describe)
}

/// One zone of this many frames, with no reserves and no caches.
pub(crate) fn plain(frames: u64) -> Machine {
    machine(&[ram(0..frames)], |it| it.cache_batch(1))
}

/// The same with a min watermark. Low and high are 5/4 and 6/4 of it.
pub(crate) fn with_min(frames: u64, min: u64) -> Machine {
    let memory = plain(frames);
    memory.set_reserves(Reserves::NONE.min_free_kbytes(4 * min));
    memory
}

pub(crate) fn ram(frames: Range<u64>) -> Region {
    ram_on(0, frames)
}

pub(crate) fn ram_on(index: usize, frames: Range<u64>) -> Region {
    Region::usable_on(node(index), frames.start * PAGE..frames.end * PAGE)
}

pub(crate) fn node(index: usize) -> NodeId {
    NodeId::new(index).unwrap()
}

pub(crate) fn order(order: u32) -> Order {
    Order::new(order).unwrap()
}

pub(crate) fn frames(numbers: Range<usize>) -> FrameRange {
    numbers.into()
}

pub(crate) fn take<P: Platform>(memory: Machine<P>, request: Request, count: usize) -> Vec<Frame> {
    (0..count).map(|_| memory.alloc(request).unwrap()).collect()
}

pub(crate) fn take_all<P: Platform>(memory: Machine<P>, request: Request) -> Vec<Frame> {
    std::iter::from_fn(|| memory.alloc(request).ok()).collect()
}

pub(crate) fn free_all<P: Platform>(memory: Machine<P>, all: impl IntoIterator<Item = Frame>) {
    for first in all {
        memory.free(first).unwrap();
    }
}

/// Fills memory with movable pages and frees those with an odd number. Returns the others.
pub(crate) fn checkerboard(memory: Machine) -> Vec<Frame> {
    let mut pages = take_all(memory, MOVABLE);
    free_all(memory, pages.extract_if(.., |page| page.number() % 2 == 1));
    pages
}

pub(crate) fn text<P: Platform>(memory: Machine<P>, report: Report) -> String {
    memory.report(report).to_string()
}

/// The number on each line of a report that starts with `key`.
pub(crate) fn values<P: Platform>(memory: Machine<P>, report: Report, key: &str) -> Vec<usize> {
    let value = |line: &str| line.trim().strip_prefix(key)?.trim().parse().ok();
    text(memory, report).lines().filter_map(value).collect()
}

pub(crate) fn vmstat<P: Platform>(memory: Machine<P>, name: &str) -> usize {
    values(memory, Report::Vmstat, name)[0]
}

/// The pageblocks that are Unmovable, Movable, Reclaimable, in the Reserve, and isolated.
pub(crate) fn pageblocks<P: Platform>(memory: Machine<P>) -> [usize; 5] {
    let text = text(memory, Report::Pagetypeinfo);
    let zones = text
        .lines()
        .filter(|line| line.starts_with("Node") && !line.contains("type"));
    let rows = zones.map(|line| line.split_whitespace().skip(4));
    let mut counts = [0; 5];
    for (index, count) in rows.flat_map(Iterator::enumerate) {
        counts[index] += count.parse::<usize>().unwrap();
    }
    counts
}

/// Asserts that exactly `live` frames are in use, and that nothing is damaged or left isolated.
#[track_caller]
pub(crate) fn assert_holds<P: Platform>(memory: Machine<P>, live: usize) {
    assert_eq!(memory.check(), Ok(()));
    assert_eq!(memory.managed_frames() - memory.free_frames(), live);
    assert_eq!(pageblocks(memory)[4], 0, "pageblocks are left isolated");
}
