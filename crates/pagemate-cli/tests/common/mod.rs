//! Calls the command, as a user does.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

pub(crate) const ENGINES: [&str; 6] = ["zones", "list", "tree", "first-fit", "best-fit", "linux"];

#[derive(Debug, PartialEq)]
pub(crate) struct Finished {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// The command with these blank-separated arguments, in the test's own `FOLDER`.
pub(crate) fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagemate"));
    command
        .args(arguments.split_whitespace())
        .current_dir(crate::FOLDER);
    command.env_remove("CLICOLOR_FORCE").env_remove("NO_COLOR");
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

pub(crate) fn finish(mut command: Command, input: impl AsRef<[u8]>) -> Finished {
    let mut child = command.spawn().unwrap();
    // The command stops reading at a mistake, and may have gone before all is written.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    Finished {
        code: output.status.code().unwrap(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// What a call that succeeds prints.
pub(crate) fn text(arguments: &str, input: &str) -> String {
    let finished = finish(command(arguments), input);
    assert_eq!(finished.code, 0, "{arguments}: {}", finished.stderr);
    finished.stdout
}

pub(crate) fn json(arguments: &str, input: &str) -> Value {
    serde_json::from_str(&text(&format!("{arguments} --json"), input)).unwrap()
}

pub(crate) fn counts<const N: usize>(figures: &Value, keys: [&str; N]) -> [u64; N] {
    keys.map(|key| {
        figures[key]
            .as_u64()
            .unwrap_or_else(|| panic!("no {key} in {figures}"))
    })
}
