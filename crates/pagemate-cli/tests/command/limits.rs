//! The command under a cap on its address space.

use std::process::{Command, Stdio};

use crate::common::{Finished, finish};
use crate::replay::alloc;

fn capped(mebibytes: u32, arguments: &str, input: &str) -> Finished {
    let mut command = Command::new("sh");
    let line = format!("ulimit -v {}; exec \"$0\" {arguments}", mebibytes << 10);
    command.args(["-c", &line, env!("CARGO_BIN_EXE_pagemate")]);
    (command.stdin(Stdio::piped()).stdout(Stdio::null())).stderr(Stdio::piped());
    finish(command, input)
}

fn gigantic_pages(count: u64) -> String {
    let page = |index| alloc(0, index << 18, 18, "GFP_HIGHUSER_MOVABLE");
    (1..=count).map(page).collect()
}

#[test]
fn a_small_job_runs_in_little_memory() {
    for (arguments, input) in [
        ("replay", ""),
        ("replay - --memory 64M", &*gigantic_pages(4096)),
        ("run -", "ram 1M\na = malloc 100\n"),
    ] {
        let Finished { code, stderr, .. } = capped(96, arguments, input);
        assert_eq!((code, &*stderr), (0, ""), "{arguments}");
    }
}

#[test]
fn a_large_job_is_refused_with_the_cause() {
    let object = "a-1 [000] 1.5: kmalloc: ptr=80 bytes_req=8\n";
    let long = format!("ram 1M\n{}", "a = alloc 1\nfree a\n".repeat(500_000));
    for (arguments, input, cause) in [
        ("run -", &*long, "too little memory"),
        (
            "run -",
            "ram 32G\nalloc 1 until-full\n",
            "too little memory",
        ),
        ("run -", "ram 1T\n", "of metadata"),
        ("replay -", &gigantic_pages(16_385), "limit of 16 TiB"),
        ("replay -", object, "--memory"),
    ] {
        let Finished { code, stderr, .. } = capped(96, arguments, input);
        assert_eq!(code, 2, "{stderr}");
        assert!(stderr.contains(cause), "{stderr}");
    }
}
