//! `--html`, as far as it can be tested without a browser. `tests/page` has the rest.

use std::fmt::Write as _;

use serde_json::{Value, json};

use crate::common::{ENGINES, Finished, command, finish};
use crate::replay::{alloc, free, placed_with};

/// What a call with `--html` prints, and its page.
fn drawn(arguments: &str, input: &str) -> (Finished, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = command(arguments);
    command.arg("--html").arg(file.path());
    let finished = finish(command, input);
    (finished, std::fs::read_to_string(file).unwrap())
}

fn data(page: &str) -> Value {
    let (_, rest) = page.split_once(r#"type="application/json">"#).unwrap();
    serde_json::from_str(rest.split_once("</script>").unwrap().0).unwrap()
}

fn last(list: &Value) -> &Value {
    list.as_array().unwrap().last().unwrap()
}

#[test]
fn the_picture_changes_no_placement_and_no_figure() {
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("page.html");
    let html = ["--html", page.to_str().unwrap()];
    let arguments = "--map e820.txt --compact";
    assert!(placed_with(arguments, &[], "") == placed_with(arguments, &html, ""));
}

#[test]
fn the_picture_changes_nothing_that_a_script_prints() {
    // What CPU 1 frees stays in its cache, unless something drains that.
    let script = "cpus 2\nram 8M\na = alloc 1 times 9 cpu 1\nfree a every 2 cpu 1\nb = alloc 1 times 9\n\
                  c = alloc 1 cpu 1\np = malloc 3000 times 20\nfree p\nd = alloc 3\nshow map\nexpect free 1\n";
    for engine in ENGINES {
        for format in ["", "--json"] {
            let arguments = format!("run - --engine {engine} {format}");
            let (finished, page) = drawn(&arguments, script);
            assert_eq!(finished, finish(command(&arguments), script));
            assert_eq!(finished.code, 1);
            assert_eq!(last(&data(&page)["steps"])["line"], 11);
        }
    }
}

#[test]
fn the_page_of_the_built_in_trace_is_small_and_ends_as_the_figures_say() {
    let (finished, page) = drawn("compare --json", "");
    assert_eq!(finished, finish(command("compare --json"), ""));
    assert!(page.len() < 3_000_000, "{}", page.len());
    let (data, all) = (
        data(&page),
        serde_json::from_str::<Vec<Value>>(&finished.stdout).unwrap(),
    );
    for (index, figures) in all.iter().enumerate() {
        let end = last(&data["engines"][index]["film"]["moments"]);
        assert_eq!(
            end["pages"],
            json!([171 * 512 - 42_370, 26_075, 4780, 11_515])
        );
        assert_eq!(
            end["orders"][9].as_u64().unwrap_or(0),
            figures["free_huge_pages"]
        );
    }
}

#[test]
fn free_blocks_are_those_of_buddyinfo_and_compaction_is_the_last_moment() {
    let allocs = (0..1024).map(|pfn| alloc(0, pfn, 0, "GFP_HIGHUSER_MOVABLE"));
    let trace: String = allocs
        .chain((0..512).map(|half| free(0, half * 2, 0)))
        .collect();
    let (finished, page) = drawn("replay - --compact --show buddyinfo", &trace);
    let data = data(&page);
    let [.., before, after] = &data["engines"][0]["film"]["moments"].as_array().unwrap()[..] else {
        panic!("too few moments");
    };
    let reported = finished.stdout.split_whitespace().skip(4).take(10);
    let reported: Vec<u64> = reported.map(|count| count.parse().unwrap()).collect();
    assert_eq!(
        (&before["orders"], &after["orders"]),
        (&json!([512]), &json!(reported))
    );
}

#[test]
fn a_machine_of_any_span_gets_a_small_page() {
    let scattered =
        (0..20_000).map(|index| alloc(index % 256, u64::from(index) << 24, 0, "GFP_KERNEL"));
    let (finished, page) = drawn("replay -", &scattered.collect::<String>());
    assert_eq!(finished.code, 0, "{}", finished.stderr);
    assert!(page.len() < 500_000, "{}", page.len());
    assert_eq!(last(&data(&page)["recorded"]["moments"])["pinned"], 20_000);

    let script =
        "page-size 2M\nmax-order 2\nram 0..1T\nram 900T..901T\na = alloc 1 times 50000\nfree a\n";
    let (finished, page) = drawn("run - --engine list", script);
    assert_eq!((finished.code, &*finished.stderr), (0, ""));
    assert!(page.len() < 100_000, "{}", page.len());
}

#[test]
fn a_script_past_the_limits_runs_whole_and_its_picture_says_where_it_ends() {
    let mut script = String::from("ram 4M\n");
    for _ in 0..300 {
        writeln!(script, "a = alloc 1\nfree a").unwrap();
    }
    let (finished, page) = drawn("run - --engine list --json", &script);
    assert_eq!((finished.code, finished.stdout.lines().count()), (0, 600));
    let warning = "the picture ends before line 456, at its limit of 5,000 steps";
    assert!(finished.stderr.contains(warning), "{}", finished.stderr);
    assert_eq!(data(&page)["warnings"], json!([warning]));
}

#[test]
fn text_from_the_input_cannot_leave_the_data() {
    let comment = "# </script><!-- <script> /* data */ /* script */";
    let (_, page) = drawn("run -", &format!("ram 1M\n{comment}\ncheck\n"));
    assert_eq!(data(&page)["listing"][1], comment);
    assert_eq!(page.matches("<script").count(), 2);
}

#[test]
fn no_file_that_the_command_uses_is_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("input"), "ram 1G\n").unwrap();
    for arguments in [
        "run input --html ./input",
        "compare --map input --html input",
        "replay --map input --placements input",
        "replay --placements out --html out",
    ] {
        let mut command = command(arguments);
        command.current_dir(&folder);
        let Finished { code, stderr, .. } = finish(command, "");
        assert!(
            code == 2 && stderr.contains("would be overwritten"),
            "{arguments}: {stderr}"
        );
        assert_eq!(
            std::fs::read(folder.path().join("input")).unwrap(),
            b"ram 1G\n"
        );
    }
}
