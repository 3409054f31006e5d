//! Whole machines: the same memory is the same to an engine, however it was described.

use std::ops::Range;

use fastrand::Rng;
use pagemate::{Error, Frame, FrameRange, NodeId, Region, Scarcity, Urgency};
use pagemate_model::{Ask, Driver, Host, Kind, Place};

use crate::{PAGE, frames, map_of, order, ram, reserved};

const TEXTBOOK: [Kind; 5] = [
    Kind::List,
    Kind::Tree,
    Kind::FirstFit,
    Kind::BestFit,
    Kind::Linux,
];

/// `range` in pieces that touch, none longer than `longest`.
fn cut(random: &mut Rng, mut range: Range<u64>, longest: u64) -> Vec<Range<u64>> {
    let piece = || {
        let start = range.start;
        range.start = range.end.min(start + random.u64(1..=longest));
        (start < range.end).then_some(start..range.start)
    };
    std::iter::from_fn(piece).collect()
}

/// Runs of pages with holes between them, which may be vast.
fn memory(random: &mut Rng) -> Vec<Range<u64>> {
    let mut end = 0;
    let run = |_| {
        let hole = [1, random.u64(1..600), 1 << 26][random.usize(..3)];
        let start = end + hole;
        end = start + random.u64(1..1500);
        start..end
    };
    (0..5).map(run).collect()
}

/// A map of `runs` whose entries overlap, lie on two nodes, and do not end with pages.
fn untidy(random: &mut Rng, runs: &[Range<u64>]) -> Vec<Region> {
    let mut regions = Vec::new();
    for run in runs {
        let border = random.u64(run.start..=run.end) * PAGE;
        let (start, end) = (run.start * PAGE, run.end * PAGE);
        let sides = [start - random.u64(..PAGE / 2)..border, border..end];
        for (node, side) in sides.into_iter().enumerate() {
            for piece in cut(random, side.clone(), 300 * PAGE) {
                let overlap = random.u64(..2) * random.u64(..9 * PAGE);
                let bytes = piece.start..side.end.min(piece.end + overlap);
                regions.push(Region::usable_on(NodeId::new(node).unwrap(), bytes));
            }
        }
    }
    random.shuffle(&mut regions);
    regions
}

/// Sees that the engine has just `runs`, and can hand out each in one piece, but no more.
fn assert_has(driver: &mut Driver<'_>, runs: &[Range<u64>]) {
    let runs = runs
        .iter()
        .map(|it| frames(it.start as usize..it.end as usize));
    let mut expected: Vec<_> = runs.collect();
    let mut found = Vec::new();
    driver
        .engine()
        .for_each_free_run(&mut |run| found.push(run));
    assert_eq!(found, expected);

    expected.sort_by_key(|run| (usize::MAX - run.len(), run.start()));
    let contiguous = |count| Ask {
        contiguous: true,
        ..Ask::frames(count)
    };
    for run in expected {
        assert!(driver.alloc(contiguous(run.len() + 1)).is_err());
        assert_eq!(driver.alloc(contiguous(run.len())), Ok(run));
    }
    driver.free_all();
}

#[test]
fn the_same_memory_gives_the_same_runs_however_it_is_cut_up_or_ordered() {
    for (seed, kind) in (0..60).flat_map(|seed| TEXTBOOK.map(|kind| (seed, kind))) {
        println!("seed {seed} on {kind:?}");
        let (random, host) = (&mut Rng::with_seed(seed), Host::default());
        let (runs, top) = (memory(random), order(random.u32(..=12)));
        let regions = untidy(random, &runs);
        let mut at_once = Driver::new(kind, map_of(&regions), top, &host).unwrap();
        assert_has(&mut at_once, &runs);

        let pieces = runs.iter().flat_map(|run| cut(random, run.clone(), 200));
        let mut pieces: Vec<_> = pieces.collect();
        random.shuffle(&mut pieces);
        let (early, late) = pieces.split_at(random.usize(..pieces.len()));
        let regions: Vec<_> = early.iter().cloned().map(ram).collect();
        let mut in_pieces = Driver::new(kind, map_of(&regions), top, &host).unwrap();
        for piece in late {
            let _ = in_pieces.alloc(Ask::frames(random.usize(1..9)));
            let piece = frames(piece.start as usize..piece.end as usize);
            assert_eq!(in_pieces.add_range(piece), Ok(()));
        }
        in_pieces.free_all();
        assert_eq!(in_pieces.free_blocks(), at_once.free_blocks());
        assert_has(&mut in_pieces, &runs);
    }
}

#[test]
fn a_map_loses_only_its_bad_pages_however_many() {
    let mut regions = vec![ram(0..140_000)];
    regions.extend((0..20_000).map(|bad| reserved(bad * 7 + 6..bad * 7 + 7)));
    for kind in TEXTBOOK {
        let host = Host::default();
        let mut driver = Driver::new(kind, map_of(&regions), order(10), &host).unwrap();
        assert_eq!(driver.engine().free_frames(), 120_000);
        assert_eq!(driver.alloc(Ask::frames(4)).map(FrameRange::len), Ok(4));
    }
}

#[test]
fn a_separate_range_costs_the_same_metadata_however_many_came_before() {
    for kind in TEXTBOOK {
        let host = Host::default();
        let mut driver = Driver::new(kind, map_of(&[]), order(10), &host).unwrap();
        let range = |index: usize| frames(index * 64..index * 64 + 12);
        let first = driver.engine().metadata_bytes_to_add(range(0));
        for index in 0..1000 {
            assert_eq!(driver.engine().metadata_bytes_to_add(range(index)), first);
            driver.add_range(range(index)).unwrap();
        }
        driver.check();
    }
}

#[test]
fn an_atomic_request_counts_no_more_than_64_pageblocks_to_explain_its_failure() {
    let (regions, host) = ([ram(0..40_000)], Host::default());
    let mut driver = Driver::new(Kind::Zones, map_of(&regions), order(10), &host).unwrap();
    let run = |count, place, urgency| Ask {
        contiguous: true,
        place,
        urgency,
        ..Ask::frames(count)
    };
    let front = run(33_000, Place::At(Frame::new(0)), Urgency::Normal);
    driver.alloc(front).unwrap();
    for (limit, urgency, scarcity) in [
        (32_769, Urgency::Normal, Scarcity::Exhausted),
        (32_768, Urgency::Atomic, Scarcity::Exhausted),
        (32_769, Urgency::Atomic, Scarcity::Fragmented),
    ] {
        let answer = driver.alloc(run(2, Place::Below(Frame::new(limit)), urgency));
        assert_eq!(answer, Err(Error::OutOfMemory(scarcity)), "{limit}");
    }
}
