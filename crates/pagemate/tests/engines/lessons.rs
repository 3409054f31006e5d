//! The exercises that courses set.

use pagemate::{FrameRange, MemoryMap, PageSize, Region};
use pagemate_model::{Ask, Driver, Kind};

use crate::{frames, map_of, on_every_engine};

/// What uCore has left of 128 MiB on RISC-V.
const UCORE_RAM: [Region; 1] = [Region::usable(0x8034_7000..0x8800_0000)];
const UCORE_PAGES: usize = 31929;

#[test]
fn a_request_of_200k_splits_a_megabyte_twice() {
    let (regions, page) = ([Region::usable(0..1 << 20)], 64 << 10);
    let page = PageSize::new(page).unwrap();
    let map = MemoryMap::new(&regions, page).unwrap();
    on_every_engine(map, 14, |kind, driver, _| {
        let block = driver.alloc(Ask::frames(page.frames_for(200 << 10)));
        if kind.rounds_up() {
            assert_eq!(block, Ok(frames(0..4)));
            assert_eq!(driver.free_blocks(), [frames(4..8), frames(8..16)]);
        }
        assert_eq!(driver.engine().free_frames(), 12);
    });
}

#[test]
fn every_page_of_an_unaligned_range_can_be_allocated() {
    on_every_engine(map_of(&UCORE_RAM), 14, |_, driver, _| {
        assert_eq!(driver.engine().free_frames(), UCORE_PAGES);
        // Taking the large blocks first keeps the model's work small.
        for count in (0..=14).rev().map(|order| 1 << order) {
            while driver.alloc(Ask::frames(count)).is_ok() {}
        }
        assert_eq!(driver.engine().free_frames(), 0);
        driver.free_all();
        let singles = std::iter::from_fn(|| driver.alloc(Ask::frames(1)).ok());
        assert_eq!(singles.count(), UCORE_PAGES);
    });
}

#[test]
fn ucores_rounds_leave_the_free_lists_as_they_were() {
    let rounds: [(&[usize], &[usize]); 5] = [
        (&[5, 5, 5], &[0, 1, 2]),
        (&[4, 16, 2, 8], &[2, 0, 3, 1]),
        (&[1], &[0]),
        (&[16384], &[0]),
        (&[5, 70, 120], &[0, 1, 2]),
    ];
    on_every_engine(map_of(&UCORE_RAM), 14, |kind, driver, _| {
        let at_start = driver.free_blocks();
        for (counts, order_of_frees) in rounds {
            let blocks: Vec<_> = counts.iter().map(|&n| take(kind, driver, n)).collect();
            for &index in order_of_frees {
                assert_eq!(driver.free(blocks[index].start()), Ok(blocks[index].len()));
                driver.check();
            }
        }
        assert_eq!(driver.free_blocks(), at_start);
    });
}

/// The driver sees to it that blocks are distinct and that the free count is exact.
fn take(kind: Kind, driver: &mut Driver<'_>, count: usize) -> FrameRange {
    let block = driver.alloc(Ask::frames(count)).unwrap();
    if kind.rounds_up() || count.is_power_of_two() {
        assert_eq!(block.len(), count.next_power_of_two());
        assert_eq!(block.start().number() % block.len(), 0);
    } else {
        assert_eq!(block.len(), count);
    }
    driver.check();
    block
}

#[test]
fn a_free_may_take_the_tail_of_one_allocation_and_the_front_of_the_next() {
    let regions = [crate::ram(0..16)];
    on_every_engine(map_of(&regions), 10, |_, driver, _| {
        for _ in 0..2 {
            driver.alloc(Ask::frames(8)).unwrap();
        }
        assert_eq!(driver.free_range(frames(5..11)), Ok(()));
        assert_eq!(driver.free_sized(frames(0..5)), Ok(()));
        assert_eq!(driver.free_sized(frames(11..16)), Ok(()));
        assert_eq!(driver.alloc(Ask::frames(16)), Ok(frames(0..16)));
    });
}
