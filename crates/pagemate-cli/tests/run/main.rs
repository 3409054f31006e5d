//! `pagemate run`, as a user calls it.

mod documents;
mod heap;
mod mistakes;
mod statements;
mod zones;

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use serde_json::Value;

const ENGINES: [&str; 5] = ["zones", "list", "tree", "first-fit", "best-fit"];

#[derive(Debug, PartialEq)]
struct Finished {
    code: i32,
    stdout: String,
    stderr: String,
}

fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn pagemate(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagemate"));
    command.args(arguments).current_dir(repository());
    command.env_remove("CLICOLOR_FORCE").env_remove("NO_COLOR");
    command
}

fn finish(mut command: Command, input: impl AsRef<[u8]>) -> Finished {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = piped.stderr(Stdio::piped()).spawn().unwrap();
    // The command stops reading at a mistake, and may have gone before all is written.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    Finished {
        code: output.status.code().unwrap(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

fn run_json(engine: &str, script: impl AsRef<[u8]>) -> Finished {
    finish(
        pagemate(&["run", "-", "--json", "--engine", engine]),
        script,
    )
}

/// The lines of JSON of a script that succeeds. `;` stands for a line ending.
fn rows(engine: &str, script: &str) -> Vec<Value> {
    let finished = run_json(engine, script.replace(';', "\n"));
    assert_eq!(finished.code, 0, "{engine}: {finished:?}");
    let lines = finished.stdout.lines();
    lines
        .map(|row| serde_json::from_str(row).unwrap())
        .collect()
}

fn addresses(row: &Value) -> Vec<u64> {
    serde_json::from_value(row["addresses"].clone()).unwrap()
}

/// The allocator's refusal, or nothing.
fn error(row: &Value) -> &str {
    row["error"].as_str().unwrap_or_default()
}

fn text(row: &Value) -> &str {
    row["text"].as_str().unwrap()
}
