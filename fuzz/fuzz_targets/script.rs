//! Any bytes as a script. One that is accepted must run with every page accounted for.

#![no_main]

use pagemate_cli::error::{Error, Result};
use pagemate_cli::input::Input;
use pagemate_cli::machine::Store;
use pagemate_cli::names::EngineName;
use pagemate_cli::script::{Action, Effect, Repeat, Script, Session, Use};

/// Scripts that could make more allocations than this in one statement are read but not run.
const MOST_ALLOCATIONS: usize = 1 << 14;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let lines = Input::new("input", bytes).map(Input::into_lines);
    // The length chooses the engine, so that an input is a file which the command reads too.
    let engine = EngineName::ALL[bytes.len() % EngineName::ALL.len()];
    if let Ok(script) = lines.and_then(Script::read)
        && is_quick(&script)
        && let Err(Error::FailedCheck(why)) = run(&script, engine)
    {
        panic!("{why}");
    }
});

fn run(script: &Script, engine: EngineName) -> Result<()> {
    let store = Store::default();
    let mut session = Session::new(script, engine, &store)?;
    for statement in &script.statements {
        let outcome = session.step(statement)?;
        if statement.action == Action::Check {
            assert_eq!(outcome.effect, Effect::Passed);
        }
    }
    session.machine().check()?;

    let (mut floor, mut free, mut all) = (0, 0, 0);
    for segment in session.snapshot().segments {
        let frames = segment.frames.numbers();
        assert!(floor <= frames.start, "{segment:?} overlaps another");
        floor = frames.end;
        all += frames.len();
        if segment.used_for == Use::Free {
            free += frames.len();
        }
    }
    let engine = session.machine().engine();
    assert_eq!((free, all), (engine.free_frames(), engine.managed_frames()));
    Ok(())
}

fn is_quick(script: &Script) -> bool {
    let mut frames = script.layout.map().unwrap().usable_frames();
    let page = script.layout.page_size.bytes();
    let few_objects = script.statements.iter().all(|statement| {
        let objects = match statement.action {
            Action::Online(range) => {
                frames = frames.saturating_add(range.len());
                0
            }
            Action::Malloc(_, _, Repeat::Times(count)) => count,
            Action::Malloc(_, object, Repeat::UntilFull) => {
                frames.saturating_mul(page) / object.size().max(1)
            }
            _ => 0,
        };
        objects <= MOST_ALLOCATIONS
    });
    few_objects && frames <= MOST_ALLOCATIONS
}
