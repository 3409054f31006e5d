//! The tests that every engine must pass, and those of the textbook engines' own promises.

mod faults;
mod lessons;
mod linux;
mod machines;
mod random;
mod textbook;

use std::ops::Range;

use pagemate::{FrameRange, MemoryMap, Order, PageSize, Region};
use pagemate_model::{Driver, Host, Kind};

const PAGE: u64 = 4096;

fn order(order: u32) -> Order {
    Order::new(order).unwrap()
}

/// RAM of these pages of 4 KiB.
fn ram(pages: Range<u64>) -> Region {
    Region::usable(pages.start * PAGE..pages.end * PAGE)
}

fn reserved(pages: Range<u64>) -> Region {
    Region::reserved(pages.start * PAGE..pages.end * PAGE)
}

fn map_of(regions: &[Region]) -> MemoryMap<'_> {
    MemoryMap::new(regions, PageSize::SIZE_4K).unwrap()
}

fn frames(numbers: Range<usize>) -> FrameRange {
    numbers.into()
}

/// Runs `test` on a new engine of each kind, and checks the engine afterwards.
fn on_every_engine(map: MemoryMap<'_>, top: u32, test: impl Fn(Kind, &mut Driver<'_>, &Host)) {
    for kind in Kind::ALL {
        // Shown only if the test fails, and then last.
        println!("on {kind:?}");
        let host = Host::default();
        let mut driver = Driver::new(kind, map, order(top), &host).unwrap();
        test(kind, &mut driver, &host);
        driver.check();
    }
}
