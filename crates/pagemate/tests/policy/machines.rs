//! Whole machines: the same memory is the same, however it was cut up and in whatever order it came.

use std::ops::Range;

use fastrand::Rng;
use pagemate::{Engine, Error, Frame, FrameRange, Memory, MemoryMap, MigrateType, PageSize};
use pagemate::{Region, Request, ZoneKind, ZoneLimits, platform::Spinning};

use crate::rig::*;

const LOW: usize = 4096;

fn cut(rng: &mut Rng, bytes: Range<u64>, grain: u64) -> Vec<Range<u64>> {
    let cuts = (0..rng.usize(..12)).map(|_| rng.u64(bytes.clone()) / grain * grain);
    let mut cuts: Vec<_> = cuts
        .filter(|it| bytes.contains(it))
        .chain([bytes.start, bytes.end])
        .collect();
    cuts.sort_unstable();
    cuts.dedup();
    cuts.windows(2).map(|pair| pair[0]..pair[1]).collect()
}

/// The free runs, each within one zone.
fn runs(memory: Machine) -> Vec<FrameRange> {
    let mut blocks = Vec::new();
    memory.for_each_free(&mut |block| blocks.push(block));
    blocks.sort();
    let joins = |a: &FrameRange, b: &FrameRange| {
        a.end() == b.start() && memory.locate(a.start()) == memory.locate(b.start())
    };
    let whole =
        |run: &[FrameRange]| frames(run[0].start().number()..run[run.len() - 1].end().number());
    blocks.chunk_by(joins).map(whole).collect()
}

#[test]
fn usable_frames_and_the_largest_run_do_not_depend_on_the_cutting() {
    for seed in 0..if cfg!(miri) { 1 } else { 150 } {
        let rng = &mut Rng::with_seed(seed);
        let (mut banks, mut next) = (Vec::new(), rng.u64(..2) << rng.u32(20..40));
        for _ in 0..rng.usize(1..5) {
            // Two nodes share no pageblock, since memory can be added only to that of one.
            let start = next.next_multiple_of(512 * PAGE) + rng.u64(..2) * rng.u64(..3000 * PAGE);
            next = start + rng.u64(2 * PAGE..4000 * PAGE);
            banks.push((node(rng.usize(..2)), start..next));
        }
        let limits = ZoneLimits::NONE.dma_below(rng.u64(..2) * rng.u64(banks[0].1.start..next));
        let top = order(rng.u32(8..15));
        let build =
            |regions: &[Region]| machine(regions, |it| it.nodes(2).zones(limits).top_order(top));
        let region = |(node, bytes): (_, Range<u64>)| Region::usable_on(node, bytes);

        let plain: Vec<_> = banks.iter().cloned().map(region).collect();
        let (mut jumbled, mut later) = (Vec::new(), Vec::new());
        for (node, bytes) in banks.iter().cloned() {
            let overlap = |it: Range<u64>| it.start..bytes.end.min(it.end + it.end % 2 * 9000);
            let pieces = cut(rng, bytes.clone(), 1).into_iter().map(overlap);
            jumbled.extend(pieces.map(|it| region((node, it))));
            let pages = bytes.start.next_multiple_of(PAGE)..bytes.end / PAGE * PAGE;
            later.extend(cut(rng, pages, PAGE).into_iter().map(|it| (node, it)));
        }
        rng.shuffle(&mut jumbled);
        rng.shuffle(&mut later);
        let at_boot = later.split_off(rng.usize(..=later.len()));
        let grown = build(&at_boot.into_iter().map(region).collect::<Vec<_>>());
        for (node, bytes) in later {
            let range = frames((bytes.start / PAGE) as usize..(bytes.end / PAGE) as usize);
            let added = grown.add_range_on(node, range, lend(grown.metadata_bytes_to_add(range)));
            assert_eq!(added, Ok(()), "seed {seed}");
        }

        let pages = banks
            .iter()
            .map(|(_, it)| it.end / PAGE - it.start.div_ceil(PAGE));
        let (usable, reference) = (pages.sum::<u64>() as usize, build(&plain));
        let expected = (runs(reference), reference.zones().collect::<Vec<_>>());
        let longest = expected.0.iter().map(|run| run.len()).max().unwrap();
        for memory in [reference, build(&jumbled), grown] {
            assert_eq!(memory.free_frames(), usable, "seed {seed}");
            assert_eq!(
                (runs(memory), memory.zones().collect()),
                expected,
                "seed {seed}"
            );
            assert!(memory.alloc(Request::contiguous(longest + 1)).is_err());
            let first = memory.alloc(Request::contiguous(longest)).unwrap();
            assert_holds(memory, longest);
            assert_eq!(memory.free(first), Ok(longest), "seed {seed}");
            assert_holds(memory, 0);
        }
    }
}

#[test]
fn a_fixed_run_crosses_zones_and_nodes_and_is_one_allocation() {
    let limits = ZoneLimits::NONE
        .dma_below(700 * PAGE)
        .movable_from(3000 * PAGE);
    let memory = machine(&[ram(0..1300), ram_on(1, 1300..4096)], |it| {
        it.zones(limits)
    });
    let at = |run: Range<usize>| Request::contiguous(run.len()).at(Frame::new(run.start));
    for run in [699..701, 512..1024, 600..2999] {
        let first = Frame::new(run.start);
        assert_eq!(memory.alloc(at(run.clone())), Ok(first));
        assert_holds(memory, run.len());
        assert_eq!(
            memory.free(Frame::new(700)),
            Err(Error::InteriorFree(Frame::new(700)))
        );
        assert_eq!(memory.free(first), Ok(run.len()));
    }

    memory.alloc(at(600..2000)).unwrap();
    memory.free_range(frames(650..700)).unwrap();
    assert_holds(memory, 1350);
    assert_eq!(
        [600, 700].map(|it| memory.free(Frame::new(it))),
        [Ok(50), Ok(1300)]
    );

    // The Movable zone takes nothing that pins it, and the part before it is not kept.
    assert_eq!(
        memory.alloc(at(1000..3001)),
        Err(Error::Occupied(Frame::new(3000)))
    );
    assert_holds(memory, 0);
    memory
        .alloc(at(1000..3001).migrate_type(MigrateType::Movable))
        .unwrap();
    assert_holds(memory, 2001);
}

#[test]
fn low_memory_goes_last_also_after_it_was_used_and_freed() {
    for (top, limits) in [
        (10, ZoneLimits::NONE),
        (14, ZoneLimits::NONE),
        (10, ZoneLimits::LINUX),
    ] {
        let memory = machine(&[ram(0..16_384)], |it| {
            it.zones(limits).top_order(order(top))
        });
        for request in [
            Request::FRAME,
            MOVABLE,
            Request::frames(8),
            HUGE,
            Request::FRAME,
        ] {
            let mut all = take_all(memory, request);
            let high = all.iter().take_while(|it| it.number() >= LOW).count();
            assert_eq!(
                high * request.count(),
                16_384 - LOW,
                "{request:?}, top {top}"
            );
            assert_holds(memory, 16_384);
            Rng::with_seed(1).shuffle(&mut all);
            free_all(memory, all);
            memory.drain();
        }
        let low = memory
            .alloc(Request::FRAME.highest_zone(ZoneKind::Dma))
            .unwrap();
        memory.free(low).unwrap();
        for request in [
            Request::FRAME,
            Request::contiguous(5000),
            MOVABLE.below(Frame::new(16_000)),
        ] {
            assert!(
                memory.alloc(request).unwrap().number() >= LOW,
                "{request:?}"
            );
        }
    }
}

#[test]
fn low_memory_becomes_precious_once_there_is_other() {
    let memory = machine(&[ram(1..3000)], |it| it.cache_batch(1));
    take(memory, Request::FRAME, 10);
    let more = frames(8192..9000);
    memory
        .add_range(more, lend(memory.metadata_bytes_to_add(more)))
        .unwrap();
    assert!(
        take(memory, Request::FRAME, 808)
            .iter()
            .all(|&it| more.contains(it))
    );
    assert_eq!(take_all(memory, Request::FRAME).len(), 2989);
    assert_holds(memory, 2999 + 808);
}

#[test]
fn metadata_stays_out_of_low_memory_and_of_a_dma_zone() {
    let first_of_metadata = |end: u64, limits| {
        let regions = [ram(1..end)];
        let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
        let mut first = 0;
        let builder = Memory::builder(map, Spinning(Probe)).zones(limits);
        let built = builder.build_in_place(|frames| {
            first = frames.start().number();
            lend(Ok(frames.len() * PAGE as usize))
        });
        assert_eq!(built.unwrap().check(), Ok(()));
        first
    };
    let [none, dma] = [ZoneLimits::NONE, ZoneLimits::NONE.dma_below(9000 * PAGE)];
    assert_eq!(first_of_metadata(20_000, none), LOW);
    assert_eq!(first_of_metadata(20_000, dma), 9000);
    assert_eq!(first_of_metadata(8000, dma), LOW);
    assert_eq!(first_of_metadata(3000, none.dma_below(256 * PAGE)), 256);
    assert_eq!(first_of_metadata(3000, none), 1);
    assert_eq!(first_of_metadata(20_000, none.highmem_from(4000 * PAGE)), 1);
}

#[test]
fn ram_is_present_once_however_it_comes_and_goes() {
    let reserved = Region::reserved(512 * PAGE..1536 * PAGE);
    let memory = machine(&[ram(0..2048), ram(8192..9000), reserved], |it| it);
    let present = || memory.zones().map(|zone| zone.present).sum::<usize>();
    let add = |range| memory.add_range(range, lend(memory.metadata_bytes_to_add(range)));
    add(frames(600..1536)).unwrap();
    assert_eq!(present(), 2856);
    add(frames(2048..3000)).unwrap();
    assert_eq!(present(), 3808);
    memory.offline(frames(600..2100), &|_, _| false).unwrap();
    assert_eq!(present(), 2308);
    memory.online(frames(512..2100)).unwrap();
    assert_eq!((present(), memory.managed_frames()), (3808, 3808));
    assert_holds(memory, 0);
}
