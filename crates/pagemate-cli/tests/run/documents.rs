//! The example scripts run, and the manual shows what the command really prints.

use std::fs;

use crate::{ENGINES, finish, pagemate, repository};

#[test]
fn every_example_runs_on_every_engine() {
    let examples = fs::read_dir(repository().join("examples/scripts")).unwrap();
    let paths: Vec<_> = examples.map(|entry| entry.unwrap().path()).collect();
    assert!(paths.len() >= 6);
    for path in paths {
        let path = path.to_str().unwrap();
        for engine in ENGINES {
            let finished = finish(pagemate(&["run", path, "--engine", engine]), "");
            let (code, stderr) = (finished.code, finished.stderr.as_str());
            assert_eq!((code, stderr), (0, ""), "{path} on {engine}");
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

fn output_of(command: &str) -> String {
    let output = match command.split(' ').collect::<Vec<_>>()[..] {
        ["cat", path] => fs::read_to_string(repository().join(path)).unwrap(),
        ["pagemate", ref arguments @ ..] => finish(pagemate(arguments), "").stdout,
        _ => panic!("cannot run `{command}`"),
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
