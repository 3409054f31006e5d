//! Every subcommand, as a user calls it.

#[path = "../common/mod.rs"]
mod common;

#[cfg(target_os = "linux")]
mod limits;
mod map;
mod picture;
#[cfg(target_os = "linux")]
mod record;
mod replay;
mod run;

use common::{Finished, command, finish, text};

/// Where the command runs: the folder of the samples.
const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data");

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
        ("replay --memory 512", "", "Did you mean 512M?"),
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
        ("run - --html -", "ram 1M", "--html needs a file"),
        ("compare --html missing/out", "", "cannot write missing/out"),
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
fn a_flag_that_changes_nothing_gets_a_warning() {
    let page = &*replay::alloc(0, 1, 0, "GFP_KERNEL");
    let object = "a-1 [000] 1.5: kmalloc: ptr=80 bytes_req=8\n";
    let both = &*format!("{page}{object}");
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("map"), "ram 64M\nreserves linux\n").unwrap();
    for (arguments, trace, idle) in [
        ("replay --engine list --reserves linux", page, "--reserves"),
        ("compare --map map --reserves none", page, "--reserves"),
        ("compare --map map", object, "--map"),
        ("replay --compact", object, "--compact"),
        ("replay --placements out", object, "--placements"),
        ("replay --show slabinfo --compact", both, "--compact"),
        ("replay --show slabinfo --map map", both, "--map"),
        ("compare --reserves linux", page, ""),
        ("replay --map map --compact --placements out", both, ""),
    ] {
        let mut command = command(&format!("{arguments} -"));
        command.current_dir(&folder);
        let Finished { code, stderr, .. } = finish(command, trace);
        let warned = stderr.lines().filter(|line| line.contains("has no effect"));
        let flags: String = warned.filter_map(|line| line.split(' ').nth(1)).collect();
        assert_eq!((code, &*flags), (0, idle), "{arguments}: {stderr}");
    }
}

#[test]
fn a_setting_that_the_engine_ignores_gets_a_warning() {
    const ALL: &str = "ram 32M\nram 32M..64M node 1\nreusable 16M..24M\nmax-order 9\ncpus 4\n\
                       reserves linux\n";
    let folder = tempfile::tempdir().unwrap();
    let trace = replay::alloc(0, 1, 0, "GFP_KERNEL");
    std::fs::write(folder.path().join("trace"), trace).unwrap();
    let buddy = "cpus,reserves linux,reusable,node";
    let fit = &*format!("max-order,{buddy}");
    for (arguments, script, ignored) in [
        ("run", ALL, ""),
        ("run --engine linux", ALL, "reusable,node"),
        ("run --engine list", ALL, buddy),
        ("run --engine tree --json", ALL, buddy),
        ("run --engine first-fit", ALL, fit),
        ("run --engine best-fit", ALL, fit),
        (
            "run --engine list",
            "ram 1M node 0\ncpus 1\nreserves none",
            "",
        ),
        ("run --engine list", "ram 1M\ncpus 2\nmalloc 8 cpu 1", ""),
        ("replay trace --map", ALL, "cpus"),
        ("replay trace --engine list --map", ALL, buddy),
        (
            "replay trace --engine best-fit --map",
            "ram 8M\nmax-order 3",
            "max-order",
        ),
        ("replay trace --engine list --map", "ram 8M", ""),
        ("compare trace --map", ALL, "cpus"),
    ] {
        let mut command = command(&format!("{arguments} -"));
        command.current_dir(&folder);
        let Finished {
            code,
            stdout,
            stderr,
        } = finish(command, script);
        let warned = stderr.lines().filter(|line| line.contains("has no effect"));
        let settings: Vec<_> = warned.filter_map(|line| line.split('`').nth(1)).collect();
        assert_eq!(
            (code, &*settings.join(",")),
            (0, ignored),
            "{arguments}: {stderr}"
        );
        assert!(!stdout.contains("has no effect"), "{arguments}");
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
fn the_help_of_every_command_has_examples() {
    for name in [
        "",
        "replay",
        "compare",
        "record",
        "run",
        "map",
        "completions",
    ] {
        let help = text(&format!("{name} --help"), "");
        let (_, examples) = help.split_once("Examples:").expect(name);
        assert!(examples.contains(&format!("pagemate {name}")), "{help}");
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
