//! `pagemate run`.

mod heap;
mod linux;
mod mistakes;
mod statements;
mod zones;

use serde_json::Value;

use crate::common::{ENGINES, Finished, command, finish};

fn run_json(engine: &str, script: impl AsRef<[u8]>) -> Finished {
    finish(command(&format!("run - --json --engine {engine}")), script)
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
