//! `replay`, `compare`, `map` and `completions`, as a user calls them.

mod map;
mod replay;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

struct Finished {
    code: i32,
    stdout: String,
    stderr: String,
}

/// The command with these blank-separated arguments, in the folder of the samples.
fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pagemate"));
    command.args(arguments.split_whitespace());
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data"));
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

fn finish(mut command: Command, input: impl AsRef<[u8]>) -> Finished {
    let mut child = command.spawn().unwrap();
    // The command may refuse its arguments, and be gone before all is written.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    let output = child.wait_with_output().unwrap();
    Finished {
        code: output.status.code().unwrap(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// What a call that succeeds prints.
fn text(arguments: &str, input: &str) -> String {
    let Finished {
        code,
        stdout,
        stderr,
    } = finish(command(arguments), input);
    assert_eq!(code, 0, "{arguments}: {stderr}");
    stdout
}

fn json(arguments: &str, input: &str) -> Value {
    serde_json::from_str(&text(&format!("{arguments} --json"), input)).unwrap()
}

#[test]
fn bad_input_exits_with_2_and_names_the_cause() {
    for (arguments, input, cause) in [
        ("replay missing.txt", "", "trace-cmd record"),
        ("replay .", "", "cannot read ."),
        ("replay -", "", "standard input is empty"),
        ("compare e820.txt", "", "e820.txt is not a kernel trace"),
        ("replay -", "PERFILE2", "perf script -i perf.data"),
        ("replay --memory 17T", "", "limit is 16 TiB"),
        ("replay --memory 100", "", "no whole usable page"),
        ("replay --memory lots", "", "`lots` is not a size"),
        (
            "replay --memory 1G --map e820.txt",
            "",
            "cannot be used with",
        ),
        ("replay - --map -", "", "cannot both be standard input"),
        (
            "replay --engine list --compact",
            "",
            "needs the zones engine",
        ),
        (
            "replay --map e820.txt --placements e820.txt",
            "",
            "would be overwritten",
        ),
        (
            "replay --placements missing/out",
            "",
            "cannot write missing/out",
        ),
        ("map missing.txt", "", "cannot read missing.txt"),
        ("map -", "00000000-00000000 : System RAM\n", "without root"),
    ] {
        let Finished {
            code,
            stdout,
            stderr,
        } = finish(command(arguments), input);
        assert_eq!((code, &*stdout), (2, ""), "{arguments}");
        assert!(stderr.contains(cause), "{arguments}: {stderr}");
    }
}

#[test]
fn a_closed_pipe_is_no_failure() {
    for arguments in ["map e820.txt", "completions bash", "--help"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = command(arguments);
        command.stdout(writer);
        let Finished { code, stderr, .. } = finish(command, "");
        assert_eq!((code, &*stderr), (0, ""), "{arguments}");
    }
}

#[test]
fn completions_know_the_flags() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(
            text(&format!("completions {shell}"), "").contains("placements"),
            "{shell}"
        );
    }
}
