//! `record`, with a plain folder for tracefs. The recorded command plays the kernel's part.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use crate::common::{Finished, command, counts, finish};
use crate::replay::{alloc, free};

const PAGE_EVENTS: &str = "mm_page_alloc mm_page_free";

fn stand_in(events: &str) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir_all(root.path().join("instances/other")).unwrap();
    for event in events.split(' ') {
        fs::create_dir_all(root.path().join("events/kmem").join(event)).unwrap();
    }
    root
}

fn record(root: &Path, arguments: &str, more: &[&str], input: &str) -> Finished {
    let mut command = command(&format!("record --tracefs . {arguments}"));
    command.args(more).current_dir(root);
    let finished = finish(command, input);
    let left = fs::read_dir(root.join("instances")).into_iter().flatten();
    assert!(left.flatten().all(|entry| entry.file_name() == "other"));
    finished
}

/// Records `script`, which runs in the instance and has `input` to read.
fn record_script(root: &Path, flags: &str, script: &str, input: &str) -> Finished {
    let script = format!("cd instances/pagemate-$PPID && {script}");
    let finished = record(root, &format!("{flags} -- sh -c"), &[&script], input);
    assert_eq!(finished.code, 0, "{}", finished.stderr);
    finished
}

fn replayed(trace: &Path) -> [u64; 3] {
    let mut command = command("replay --json");
    command.arg(trace);
    let figures = serde_json::from_str(&finish(command, "").stdout).unwrap();
    counts(&figures, ["page_allocs", "page_frees", "lost_events"])
}

#[test]
fn what_is_recorded_replays_and_its_losses_are_told() {
    let root = stand_in(PAGE_EVENTS);
    let pair = |pfn| alloc(1, pfn, 0, "GFP_KERNEL") + &free(0, pfn, 0);
    let events = (1..=5000).map(pair).collect::<String>() + "CPU:1 [LOST 12 EVENTS]\n";
    let script = "cat >> trace_pipe; mkdir -p per_cpu/cpu0 per_cpu/cpu1
                  printf 'entries: 9\\noverrun: 5\\n' > per_cpu/cpu0/stats
                  printf 'overrun: 4\\ndropped events: 3\\n' > per_cpu/cpu1/stats
                  cat set_event buffer_size_kb tracing_on; exit 3";
    let trace = root.path().join("pagemate.trace.zst");
    fs::write(&trace, vec![1; 1 << 20]).unwrap();
    let Finished { stdout, stderr, .. } = record_script(root.path(), "", script, &events);
    assert_eq!(
        stdout,
        "kmem:mm_page_alloc\nkmem:mm_page_free\n16384\n0\n1\n"
    );
    for part in ["exit status: 3", "lost 12", "--buffer more than 16 MiB"] {
        assert!(stderr.contains(part), "{stderr}");
    }
    assert_eq!(replayed(&trace), [5000, 5000, 12]);
    assert!(root.path().join("instances/other").exists());
}

#[test]
fn objects_are_recorded_with_the_events_that_the_kernel_has() {
    let events =
        format!("{PAGE_EVENTS} kmalloc kfree kmem_cache_alloc kmem_cache_free kmalloc_node");
    let root = stand_in(&events);
    let script = "cat set_event buffer_size_kb; tail -n 1 trace_options";
    let shown = record_script(root.path(), "--objects --buffer 1M", script, "").stdout;
    let expected = format!(
        "kmem:{}\n1024\nnohash-ptr\n",
        events.replace(' ', "\nkmem:")
    );
    assert_eq!(shown, expected);
}

#[test]
fn a_signal_ends_the_command_and_leaves_a_whole_trace() {
    for signal in ["INT", "TERM"] {
        let root = stand_in(PAGE_EVENTS);
        // What a recorder that was killed has left. No process has such a number.
        fs::create_dir(root.path().join("instances/pagemate-99999999")).unwrap();
        let script = format!("cat >> trace_pipe; kill -{signal} $PPID; exec sleep 600");
        let event = alloc(0, 1, 0, "GFP_KERNEL");
        let stderr = record_script(root.path(), "-o out", &script, &event).stderr;
        assert!(stderr.contains("interrupted") && stderr.contains("1 event in out, and lost 0"));
        assert_eq!(replayed(&root.path().join("out")), [1, 0, 0]);
    }
}

#[test]
fn what_cannot_be_recorded_is_refused_and_changes_nothing() {
    let (root, empty) = (stand_in(PAGE_EVENTS), tempfile::tempdir().unwrap());
    let (root, empty) = (root.path(), empty.path());
    fs::write(root.join("old"), "kept").unwrap();
    for (root, arguments, cause) in [
        (empty, "-- true", "sudo mount -t tracefs"),
        (root, "--objects -- true", "no event kmem:kmalloc"),
        (root, "-- ./missing", "cannot run ./missing"),
        (root, "-o old -- ./missing", "cannot run"),
        (root, "-o no/out -- echo ran", "cannot write no/out"),
        (root, "-o /dev/full -- true", "cannot write /dev/full"),
        (root, "-o - -- true", "needs a file"),
        (root, "--buffer 64 -- true", "like 16M"),
        (root, "", "COMMAND"),
    ] {
        let finished = record(root, arguments, &[], "");
        assert_eq!((finished.code, &*finished.stdout), (2, ""), "{arguments}");
        assert!(finished.stderr.contains(cause), "{}", finished.stderr);
        assert!(!root.join("pagemate.trace.zst").exists());
    }
    assert_eq!(fs::read_to_string(root.join("old")).unwrap(), "kept");
}
