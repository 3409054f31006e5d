//! The command on files elsewhere in the repository, which the crate's package does not have: the
//! example scripts, the manual and the benchmarks' object trace.

mod common;

use std::fs;
use std::path::Path;

use common::{ENGINES, command, counts, finish, json};

/// Where the command runs.
const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");

fn repository() -> &'static Path {
    Path::new(FOLDER)
}

#[test]
fn the_object_trace_gives_its_known_figures() {
    let figures = json("replay bench/data/objects.trace.zst", "");
    let keys = [
        "object_allocs",
        "peak_live_bytes",
        "end_live_objects",
        "failed_allocs",
    ];
    assert_eq!(counts(&figures, keys), [82_472, 11_475_049, 24_656, 0]);
    let [heap_pages] = counts(&figures, ["peak_heap_pages"]);
    assert!(
        (11_475_049..=11_475_049 * 5 / 4).contains(&(heap_pages * 4096)),
        "{heap_pages}"
    );
}

#[test]
fn every_example_runs_on_every_engine() {
    let examples = fs::read_dir(repository().join("examples/scripts")).unwrap();
    let paths: Vec<_> = examples.map(|entry| entry.unwrap().path()).collect();
    assert!(paths.len() >= 6);
    for path in paths {
        let path = path.to_str().unwrap();
        for engine in ENGINES {
            let mut run = command(&format!("run --engine {engine}"));
            run.arg(path);
            let finished = finish(run, "");
            // An example may show a setting that only some engines have.
            let is_expected = |line: &&str| engine != "zones" && line.contains("has no effect");
            let complaint = finished.stderr.lines().find(|line| !is_expected(line));
            assert_eq!((finished.code, complaint), (0, None), "{path} on {engine}");
        }
    }
}

/// A `console` block holds commands, each after `$ ` and followed by its output, in which a line
/// of `...` stands for any lines.
#[test]
fn the_manual_shows_real_output() {
    for page in ["docs/buddy-system.md", "docs/scripts.md"] {
        let text = fs::read_to_string(repository().join(page)).unwrap();
        let blocks = text.split("```console").skip(1);
        let blocks = blocks.map(|rest| rest.split_once("\n```").unwrap().0);
        let sessions: Vec<_> = blocks.flat_map(|b| b.split("\n$ ").skip(1)).collect();
        assert!(!sessions.is_empty(), "{page}");
        for session in sessions {
            let (command, shown) = session.split_once('\n').unwrap();
            let real = output_of(command);
            assert!(abridges(shown, &real), "{page}: `{command}` prints\n{real}");
        }
    }
}

fn output_of(line: &str) -> String {
    let output = match line.split_once(' ') {
        Some(("cat", path)) => fs::read_to_string(repository().join(path)).unwrap(),
        Some(("pagemate", arguments)) => finish(command(arguments), "").stdout,
        _ => panic!("cannot run `{line}`"),
    };
    output
        .lines()
        .flat_map(|line| [line.trim_end(), "\n"])
        .collect()
}

fn abridges(shown: &str, real: &str) -> bool {
    let (shown, real) = (format!("\n{shown}\n"), format!("\n{real}"));
    let parts: Vec<_> = shown.split("\n...").collect();
    let mut rest = real.as_str();
    let in_order = parts.iter().all(|part| {
        let found = rest.split_once(part);
        found.inspect(|(_, after)| rest = after).is_some()
    });
    let whole = parts.len() > 1 || shown == real;
    in_order && whole && real.starts_with(parts[0]) && real.ends_with(parts[parts.len() - 1])
}
