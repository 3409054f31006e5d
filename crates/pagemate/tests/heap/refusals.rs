//! A refused call changes nothing, and leaves what was lent to the caller.

use std::fmt::Debug;
use std::mem::MaybeUninit;
use std::ptr::NonNull;

use fastrand::Rng;
use pagemate::classic::{Fit, FitRule, List, Tree};
use pagemate::heap::{EngineSource, Heap, HeapSettings, HeapStats, PageSource, RawCache};
use pagemate::platform::Threads;
use pagemate::{
    Engine, Error, Frame, FrameRange, Memory, MemoryMap, NodeId, Order, PageSize, Region, Request,
};

use crate::rig::{KIB, MIB, Ram, bytes, free_all, layout, region};

const JUNK: u8 = 0xa7;

/// Sees that `call` is refused and writes none of the `len` bytes that it is lent.
fn refuses_lent(
    len: usize,
    call: impl FnOnce(&'static mut [MaybeUninit<u8>]) -> Result<(), Error>,
) {
    let mut lent = NonNull::from(region(len));
    unsafe { lent.as_mut() }.fill(MaybeUninit::new(JUNK));
    assert!(call(unsafe { lent.as_mut() }).is_err());
    let lent = bytes(lent.cast(), len);
    assert!(lent.iter().all(|&byte| byte == JUNK));
    // Whoever has kept them will stumble.
    lent.fill(0xff);
}

/// All that can be seen of a heap and its engine, but for the record of misuse.
fn state<S: PageSource>(heap: &Heap<S>, engine: &dyn Engine) -> impl PartialEq + Debug + use<S> {
    let mut free = Vec::new();
    engine.for_each_free(&mut |block| free.push(block));
    let unknown: Vec<_> = heap.unknown_parts((0..usize::MAX).into()).collect();
    let HeapStats {
        held_pages,
        peak_pages,
        used_bytes,
        failures,
        ..
    } = heap.stats();
    let figures = [
        held_pages,
        peak_pages,
        used_bytes,
        failures,
        engine.managed_frames(),
    ];
    assert_eq!((heap.check(), engine.check()), (Ok(()), Ok(())));
    (free, unknown, figures, heap.slabinfo().to_string())
}

/// Makes one call with arguments that must be refused. The heap has frames 8..520.
fn misbehave<S: PageSource>(
    heap: &Heap<'static, S>,
    engine: &mut dyn Engine<'static>,
    object: NonNull<u8>,
    random: &mut Rng,
) {
    let held = FrameRange::new(heap.frame_of(object), 1);
    let overlapping = FrameRange::new(Frame::new(random.usize(..520)), random.usize(9..600));
    let new = FrameRange::new(Frame::new(random.usize(520..9000)), random.usize(1..600));
    let bad = [
        overlapping,
        (600..600).into(),
        (usize::MAX - 9..usize::MAX).into(),
    ];
    let bad = bad[random.usize(..3)];
    let inside = unsafe { object.add(random.usize(1..8)) };
    match random.usize(..13) {
        0 => refuses_lent(32 * KIB, |lent| unsafe { heap.add_range(bad, lent) }),
        1 => refuses_lent(32 * KIB, |lent| engine.add_range(bad, lent)),
        2 => {
            let short = random.usize(..heap.metadata_bytes_to_add(new).unwrap());
            refuses_lent(short, |lent| unsafe { heap.add_range(new, lent) });
        }
        3 => {
            let short = random.usize(..engine.metadata_bytes_to_add(new).unwrap());
            refuses_lent(short, |lent| engine.add_range(new, lent));
        }
        4 => assert!(unsafe { heap.free(inside) }.is_err()),
        5 => assert!(unsafe { heap.realloc(inside, 100) }.is_err()),
        6 => assert!(unsafe { heap.realloc(object, [0, usize::MAX][random.usize(..2)]) }.is_err()),
        7 => assert!(heap.alloc([0, usize::MAX][random.usize(..2)]).is_err()),
        8 => assert!(heap.alloc_aligned(100, random.usize(..99) * 3).is_err()),
        9 => {
            let (name, size) = [("", 8), ("empty", 0), ("vast", MIB)][random.usize(..3)];
            assert!(RawCache::new(heap, name, layout(size, 8)).is_err());
        }
        10 => assert!(engine.free(held.start()).is_err() && engine.free_sized(held).is_err()),
        11 => assert!(engine.free_range((8..held.end().number()).into()).is_err()),
        _ => {
            let across = Request::contiguous(held.end().number() - 8).at(Frame::new(8));
            let too_long = Request::frames(3).not_crossing(Order::new(1).unwrap());
            assert!(engine.alloc(across).is_err() && engine.alloc(too_long).is_err());
        }
    }
}

#[test]
fn a_refused_call_changes_nothing() {
    let regions = [Region::usable(8 * 4096..520 * 4096)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let engines: [&mut (dyn Engine + Send); 3] = [
        &mut List::new(map, List::DEFAULT_TOP, region(32 * KIB)).unwrap(),
        &mut Tree::new(map, Order::MAX, region(32 * KIB)).unwrap(),
        &mut Fit::new(map, FitRule::Best, region(32 * KIB)).unwrap(),
    ];
    let (ram, random) = (Ram::new(4 * MIB), &mut Rng::with_seed(9));
    for engine in engines {
        let source = unsafe { EngineSource::new(engine, Threads, map, region(KIB)) }.unwrap();
        let builder = Heap::builder(map).direct_map(ram.start());
        let heap = unsafe { builder.build(&source, region(64 * KIB)) }.unwrap();
        let mut live = Vec::new();
        for _ in 0..400 {
            let bits = random.u32(4..16);
            free_all(&heap, live.extract_if(.., |_| random.u8(..) < 8));
            live.push(heap.alloc(random.usize(8..1 << bits)).unwrap());
            let (before, object) = (state(&heap, &&source), live[random.usize(..live.len())]);
            misbehave(&heap, &mut &source, object, random);
            assert_eq!(state(&heap, &&source), before);
        }
        free_all(&heap, live);
    }
}

#[test]
fn a_region_that_the_source_refuses_stays_unknown_to_the_heap() {
    // The region would share a pageblock with memory of another node.
    let ram = Ram::new(2 * MIB);
    let regions = [Region::usable_on(NodeId::new(1).unwrap(), 0..MIB as u64)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let memory = Memory::builder(map, Threads).build(region(MIB)).unwrap();
    let builder = Heap::builder(map).direct_map(ram.start());
    let heap = unsafe { builder.build(memory, region(MIB)) }.unwrap();

    let before = state(&heap, heap.source());
    let upper = unsafe { ram.all().cast::<u8>().add(MIB) };
    unsafe { upper.write_bytes(JUNK, MIB) };
    let refusal = heap.add_region(unsafe { std::slice::from_raw_parts_mut(upper.cast(), MIB) });
    assert!(matches!(refusal, Err(Error::ForeignPageblock(_))));
    assert_eq!(state(&heap, heap.source()), before);
    assert_eq!(bytes(NonNull::new(upper).unwrap(), MIB), vec![JUNK; MIB]);
}

#[test]
fn a_refused_set_up_writes_nothing() {
    let regions = [Region::usable(0..MIB as u64)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let memory = Memory::builder(map, Threads).build(region(MIB)).unwrap();
    let (plain, no_cpu) = (HeapSettings::new(), HeapSettings::new().cpus(0));
    for (direct_map, settings) in [(0, plain), (MIB + 8, plain), (MIB, no_cpu)] {
        let builder = Heap::builder(map).direct_map(direct_map).settings(settings);
        refuses_lent(MIB, |lent| {
            unsafe { builder.build(&memory, lent) }.map(drop)
        });
    }
    let in_region = |lent| Heap::in_region(Threads, lent, PageSize::SIZE_4K, no_cpu).map(drop);
    refuses_lent(MIB, in_region);
}
