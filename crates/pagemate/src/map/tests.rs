use core::ops::Range;
use std::{vec, vec::Vec};

use super::*;

#[test]
fn runs_equal_a_byte_by_byte_reading() {
    let size = PageSize::new(16).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..4000 {
        let mut regions: Vec<_> = (0..rng.usize(..14))
            .map(|_| {
                let bytes = rng.u64(..400)..rng.u64(..512);
                match rng.usize(..4) {
                    0 => Region::reserved(bytes.start..bytes.start + rng.u64(..40)),
                    pick => Region::usable_on(NodeId::new(pick / 3).unwrap(), bytes),
                }
            })
            .collect();
        // Any part of a map may be in order.
        let sorted = rng.usize(..=regions.len() / 2)..rng.usize(regions.len() / 2..=regions.len());
        Region::sort(&mut regions[sorted]);
        let node_at = |byte: u64| {
            let mut over = regions.iter().filter(|r| r.bytes().contains(&byte));
            let reserved = over.clone().any(|region| region.node().is_none());
            over.next().filter(|_| !reserved)?.node()
        };
        let expected: Vec<_> = (0..32u64)
            .filter_map(|page| {
                let node = node_at(page * 16)?;
                let whole = (0..16).all(|byte| node_at(page * 16 + byte) == Some(node));
                whole.then_some((page as usize, node))
            })
            .collect();
        let runs: Vec<_> = MemoryMap::new(&regions, size).unwrap().runs().collect();
        let pages = |run: &Run| run.frames.numbers().zip(core::iter::repeat(run.node));
        assert_eq!(runs.iter().flat_map(pages).collect::<Vec<_>>(), expected);
        for pair in runs.windows(2) {
            let touch = pair[0].frames.end() == pair[1].frames.start();
            assert!(!touch || pair[0].node != pair[1].node, "{regions:?}");
        }
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn ram_may_reach_the_end_of_the_address_space() {
    let regions = [Region::usable(u64::MAX - 0x2fff..u64::MAX)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    assert_eq!(map.usable_frames(), 2);
}

#[test]
fn carving_takes_the_front_of_the_first_run_that_fits() {
    let regions = [Region::usable(0..0x1000), Region::usable(0x4000..0x9000)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let (taken, rest) = map.carve(0x1001).unwrap();
    assert_eq!((taken, rest.usable_frames()), (FrameRange::from(4..6), 4));
    assert!(matches!(rest.carve(1), Err(Error::BadSetting(_))));
    let needed = 0x5001;
    assert_eq!(
        map.carve(needed).err(),
        Some(Error::MetadataTooSmall { needed })
    );
}

#[test]
fn carving_within_a_range_loses_only_those_frames() {
    let regions = [Region::usable(0..0x5000), Region::usable(0x8000..0x1_0000)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let left = |bytes, within: Range<usize>| {
        let (_, rest) = map.carve_within(bytes, within.into()).ok()?;
        assert!(rest.runs_of(Scope::Present).eq(map.runs()));
        Some(rest.runs().map(|run| run.frames.numbers()).collect())
    };
    assert_eq!(left(0x2000, 2..16), Some(vec![0..2, 4..5, 8..16]));
    assert_eq!(left(0x2000, 4..16), Some(vec![0..5, 10..16]));
    assert_eq!(left(0, 3..16), Some(vec![0..5, 8..16]));
    assert_eq!(left(0x2000, 4..9), None);
}

#[test]
fn the_sort_agrees_with_the_standard_one() {
    let mut rng = fastrand::Rng::with_seed(2);
    for len in 0..200 {
        let entry = |_| Region::reserved(rng.u64(..50)..rng.u64(..3));
        let mut regions: Vec<_> = (0..len).map(entry).collect();
        let mut expected = regions.clone();
        expected.sort_by_key(|region| (region.bytes().start, region.bytes().end));
        Region::sort(&mut regions);
        assert_eq!(regions, expected);
    }
}

/// Each of these would take minutes if reading were quadratic.
#[test]
#[cfg_attr(miri, ignore = "long")]
fn long_maps_lose_only_their_bad_pages() {
    const BAD: u64 = 100_000;
    let pages = |numbers: Range<u64>| numbers.start << 12..numbers.end << 12;
    let bad = || (0..BAD).map(|n| Region::reserved((4 * n + 1) << 12..((4 * n + 1) << 12) + 8));
    let banks = |count| {
        let each = 4 * BAD / count;
        (0..count).map(move |n| Region::usable(pages(n * each..(n + 1) * each)))
    };
    let mut sorted: Vec<_> = bad().rev().chain(banks(BAD)).collect();
    Region::sort(&mut sorted);
    let strays = || [9, 1, 5].map(|n| Region::reserved(pages(n..n + 1)));
    let maps: [Vec<_>; 5] = [
        sorted,
        banks(1).chain(bad()).collect(),
        banks(BAD).chain(bad()).collect(),
        bad().chain(banks(10).rev()).collect(),
        (banks(10).rev().chain(strays()).chain(bad()).chain(strays())).collect(),
    ];
    for regions in maps {
        let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
        let good = (0..=BAD as usize).map(|n| (4 * n).saturating_sub(2)..4 * n + 1);
        let all = FrameRange::from(0..4 * BAD as usize);
        let good = good.map(|numbers| all.intersection(numbers.into()));
        assert!(map.runs().map(|run| run.frames).eq(good));
    }
}
