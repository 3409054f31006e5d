//! Any bytes as a trace. One that is accepted must replay with every invariant intact.

#![no_main]

use pagemate_cli::error::Error;
use pagemate_cli::input::Input;
use pagemate_cli::machine::Store;
use pagemate_cli::names::EngineName;
use pagemate_cli::replay::{MemorySource, Replay, Setup};
use pagemate_cli::trace::Trace;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(mut trace) = Input::new("input", bytes).and_then(Trace::read) else {
        return;
    };
    trace.flaws.warnings();

    // The length chooses the rest, so that an input is a file which the command reads too.
    let engine = EngineName::ALL[bytes.len() % EngineName::ALL.len()];
    let setup = Setup {
        memory: MemorySource::Size(6 << 20),
        compact: bytes.len().is_multiple_of(2),
        linux_reserves: bytes.len().is_multiple_of(3),
        ..Setup::default()
    };
    let store = Store::default();
    let replay = Replay::run(&mut trace, engine, &setup, &store, &mut |_| Ok(()));
    if let Err(Error::FailedCheck(why)) = replay {
        panic!("{why}");
    }
});
