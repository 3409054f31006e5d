//! Calls, right and wrong, on any engine over an untidy map. The model judges every answer.

#![no_main]

use arbitrary::Arbitrary;
use pagemate::{MemoryMap, Order, PageSize, Region};
use pagemate_model::{Action, Driver, Host, Kind};

#[derive(Arbitrary, Debug)]
struct Input<'a> {
    kind: u8,
    top: u8,
    base: u8,
    entries: [Option<Entry>; 6],
    actions: &'a [u8],
}

/// A range in units of a tenth of a page or so, which makes most of them unaligned.
#[derive(Arbitrary, Clone, Copy, Debug)]
struct Entry {
    start: u16,
    length: u16,
    reserved: bool,
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let base = [0, 0x3000, 0x7fff_0000, 1 << 42][usize::from(input.base % 4)];
    let region = |entry: Entry| {
        let start = base + u64::from(entry.start) * 384;
        let bytes = start..start + u64::from(entry.length) * 384;
        if entry.reserved {
            Region::reserved(bytes)
        } else {
            Region::usable(bytes)
        }
    };
    let regions: Vec<_> = input.entries.into_iter().flatten().map(region).collect();
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let kind = Kind::ALL[usize::from(input.kind) % Kind::ALL.len()];
    let top = Order::new(u32::from(input.top % 19)).unwrap();

    let host = Host::default();
    let mut driver = Driver::new(kind, map, top, &host).unwrap();
    for action in Action::all_in(input.actions) {
        driver.apply(action);
    }
    driver.check();
    driver.free_all();
});
