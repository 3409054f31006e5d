//! Any bytes as a memory map. One that is accepted must have clean runs, and make a machine.

#![no_main]

use pagemate_cli::input::Input;
use pagemate_cli::machine::{self, Machine, Store};
use pagemate_cli::maps::Map;
use pagemate_cli::names::EngineName;

/// Larger machines are sized but not built, to keep a run short.
const MOST_METADATA: usize = 256 << 10;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(Map { layout, .. }) = Input::new("input", bytes).and_then(Map::read) else {
        return;
    };
    let map = layout.map().unwrap();
    let mut floor = 0;
    for run in map.runs() {
        let ends = [run.frames.start(), run.frames.end()];
        let [start, end] = ends.map(|frame| layout.page_size.address_of(frame));
        assert!(floor <= start && start < end, "{run:?} is out of order");
        floor = end;
        let mut touching = layout.regions.iter().filter(|region| {
            let bytes = region.bytes();
            bytes.start.max(start) < bytes.end.min(end)
        });
        assert!(touching.clone().any(|ram| ram.node() == Some(run.node)));
        assert_eq!(touching.find(|region| region.node().is_none()), None);
    }

    for engine in EngineName::ALL {
        if machine::metadata_bytes(engine, &layout).is_ok_and(|bytes| bytes <= MOST_METADATA) {
            let store = Store::default();
            let machine = Machine::new(engine, &layout, &store).unwrap();
            machine.check().unwrap();
            assert_eq!(machine.engine().free_frames(), map.usable_frames());
        }
    }
});
