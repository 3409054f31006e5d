use serde_json::Value;

use crate::common::{ENGINES, Finished, command, counts, finish, json, text};

pub(crate) fn alloc(cpu: u32, pfn: u64, order: u32, flags: &str) -> String {
    format!(
        "  make-7 [{cpu:03}] ..... 1.5: mm_page_alloc: page=1 pfn={pfn:#x} order={order} gfp_flags={flags}\n"
    )
}

pub(crate) fn free(cpu: u32, pfn: u64, order: u32) -> String {
    format!("  make-7 [{cpu:03}] ..... 1.5: mm_page_free: page=1 pfn={pfn:#x} order={order}\n")
}

/// The pinned blocks under the engine, as recorded and at least, to two places.
fn pinned(figures: &Value) -> [String; 3] {
    [
        "pinned_blocks",
        "pinned_blocks_recorded",
        "pinned_blocks_minimum",
    ]
    .map(|key| format!("{:.2}", figures[key].as_f64().unwrap()))
}

/// The figures of a replay, and the lines of its `--placements`.
fn placed(arguments: &str, trace: &str) -> (Value, Vec<Option<u64>>) {
    placed_with(arguments, &[], trace)
}

/// The same, with `more` arguments, which may hold blanks.
pub(crate) fn placed_with(
    arguments: &str,
    more: &[&str],
    trace: &str,
) -> (Value, Vec<Option<u64>>) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut command = command(&format!("replay {arguments} --json --placements"));
    command.arg(file.path()).args(more);
    let Finished {
        code,
        stdout,
        stderr,
    } = finish(command, trace);
    assert_eq!(code, 0, "{stderr}");
    let lines = std::fs::read_to_string(file).unwrap();
    let frames = lines
        .lines()
        .map(|line| (line != "-").then(|| line.parse().unwrap()));
    (serde_json::from_str(&stdout).unwrap(), frames.collect())
}

#[test]
fn the_built_in_trace_gives_its_known_figures_on_every_run() {
    let (figures, frames) = placed("", "");
    let keys = [
        "page_allocs",
        "page_frees",
        "peak_live_pages",
        "end_live_pages",
        "memory_pages",
    ];
    assert_eq!(
        counts(&figures, keys),
        [170_696, 140_541, 81_231, 42_370, 171 * 512]
    );
    assert_eq!(
        counts(&figures, ["format", "failed_allocs", "pages_moved"]),
        [1, 0, 0]
    );
    assert_eq!(pinned(&figures)[1..], ["38.00", "29.32"]);
    assert!(figures["pinned_blocks"].as_f64() < figures["pinned_blocks_recorded"].as_f64());
    assert_eq!(frames.iter().flatten().count(), 170_696);
    assert!((figures, frames) == placed("", ""));
}

#[test]
fn the_summary_sets_the_engine_beside_linux_and_the_minimum() {
    let summary = text("replay --engine list", "");
    for part in [
        "170,696 allocations",
        " ns ",
        "317.3 MiB of 342 MiB",
        "127.6",
        "38.0",
        "29.3",
    ] {
        assert!(summary.contains(part), "{part}: {summary}");
    }
}

#[test]
fn a_failed_allocation_is_counted_and_its_frees_are_skipped() {
    let trace = [
        alloc(0, 0x100, 2, "GFP_KERNEL"),
        alloc(0, 0x200, 1, "GFP_KERNEL"),
        free(0, 0x201, 0),
        free(0, 0x102, 1),
        alloc(0, 0x400, 1, "GFP_KERNEL"),
        free(0, 0x999, 0),
    ];
    for engine in ENGINES {
        let (figures, frames) = placed(
            &format!("- --memory 16K --engine {engine}"),
            &trace.concat(),
        );
        assert_eq!(frames, [Some(0), None, Some(2)], "{engine}");
        let keys = [
            "failed_allocs",
            "unmatched_frees",
            "peak_live_pages",
            "end_live_pages",
        ];
        assert_eq!(counts(&figures, keys), [1, 1, 4, 4], "{engine}");
        assert_eq!(pinned(&figures), ["1.00", "3.00", "1.00"], "{engine}");
    }
}

#[test]
fn a_big_machine_costs_only_the_blocks_that_it_touches() {
    let trace: String = (0..256)
        .map(|cpu| alloc(cpu, u64::from(cpu) << 32, 0, "GFP_KERNEL"))
        .collect();
    let figures = json("replay -", &trace);
    assert_eq!(
        counts(&figures, ["memory_pages", "end_live_pages"]),
        [256 * 512, 256]
    );
}

#[test]
fn a_size_needs_no_quotes_round_its_unit() {
    for arguments in [
        "- --memory 8 MB",
        "--memory 8 MiB -",
        "- --memory=8 m",
        "--memory 8M -",
    ] {
        let figures = json(
            &format!("replay {arguments}"),
            &alloc(0, 1, 0, "GFP_KERNEL"),
        );
        assert_eq!(figures["memory_pages"], 2048, "{arguments}");
    }
}

#[test]
fn the_top_order_follows_the_recorded_kernel() {
    let figures = json("replay -", &alloc(0, 1 << 13, 13, "GFP_KERNEL"));
    assert_eq!(
        counts(&figures, ["failed_allocs", "end_live_pages"]),
        [0, 1 << 13]
    );
}

#[test]
fn the_flags_choose_the_zone_where_the_machine_has_it() {
    let trace = alloc(0, 1, 0, "GFP_KERNEL|GFP_DMA") + &alloc(0, 2, 0, "GFP_KERNEL");
    let (_, frames) = placed("- --map e820.txt", &trace);
    assert!(
        frames[0].unwrap() < 4096 && frames[1].unwrap() >= 4096,
        "{frames:?}"
    );
    let (_, frames) = placed("- --map virt.dtb", &trace);
    assert!(
        frames.iter().all(|&frame| frame >= Some(0x80000)),
        "{frames:?}"
    );
}

#[test]
fn a_cpu_allocates_on_its_own_node() {
    let trace = alloc(0, 1, 0, "GFP_KERNEL") + &alloc(3, 2, 0, "GFP_KERNEL");
    let (_, frames) = placed("- --map virt-numa.dtb", &trace);
    assert!(
        frames[0].unwrap() < 0x90000 && frames[1].unwrap() >= 0x90000,
        "{frames:?}"
    );
}

#[test]
fn reserves_hold_pages_back_from_ordinary_requests_and_fewer_from_atomic_ones() {
    let failed = |reserves: &str, flags: &str| {
        let trace: String = (1..=1024).map(|pfn| alloc(0, pfn, 0, flags)).collect();
        counts(
            &json(
                &format!("replay - --memory 4M --reserves {reserves}"),
                &trace,
            ),
            ["failed_allocs"],
        )[0]
    };
    assert_eq!(failed("none", "GFP_KERNEL"), 0);
    assert!((1..failed("linux", "GFP_KERNEL")).contains(&failed("linux", "GFP_ATOMIC")));
}

#[test]
fn compaction_makes_huge_pages_of_scattered_free_ones() {
    let allocs = (0..2048).map(|pfn| alloc(0, pfn, 0, "GFP_HIGHUSER_MOVABLE"));
    let trace: String = allocs
        .chain((0..1024).map(|half| free(0, half * 2, 0)))
        .collect();
    let figures = json("replay - --compact", &trace);
    let keys = [
        "free_huge_pages_before_compaction",
        "free_huge_pages",
        "pages_moved",
    ];
    assert_eq!(counts(&figures, keys), [0, 2, 512]);
}

#[test]
fn gigantic_blocks_are_shown_on_machines_that_have_some() {
    let flags = ["GFP_KERNEL", "GFP_HIGHUSER_MOVABLE"];
    let kind = |index| usize::from(index % 100 != 0);
    let allocs = (0..1500).map(|index| alloc(0, index * 512, 9, flags[kind(index)]));
    let frees = (0..1500).filter(|&index| kind(index) == 1);
    let trace: String = allocs.chain(frees.map(|it| free(0, it * 512, 9))).collect();
    let keys = ["gigantic_blocks", "free_gigantic_pages", "free_huge_pages"];
    for (engine, free, pinned) in [("zones", 3, 1.0), ("first-fit", 1, 2.5)] {
        let figures = json(&format!("replay - --memory 4G --engine {engine}"), &trace);
        assert_eq!(counts(&figures, keys), [4, free, 2033], "{engine}");
        assert_eq!(figures["pinned_gigantic_blocks"], pinned, "{engine}");
        assert_eq!(figures["pinned_gigantic_blocks_minimum"], 1.0);
    }
    assert!(text("replay - --memory 4G", &trace).contains("3 of 4 free at the end"));
    assert!(text("compare - --memory 4G", &trace).contains("of 4 blocks of 1 GiB"));
    assert!(json("replay - --memory 1023M", &trace)["gigantic_blocks"].is_null());
    assert!(!text("compare - --memory 1023M", &trace).contains("GiB"));
}

#[test]
fn a_report_is_printed_alone() {
    let report = text("replay - --show buddyinfo", &alloc(0, 1, 0, "GFP_KERNEL"));
    let words: Vec<_> = report.split_whitespace().collect();
    assert_eq!(words.join(" "), "Node 0, zone Normal 1 1 1 1 1 1 1 1 1 0 0");
}

#[test]
fn flaws_are_warned_about_on_standard_error() {
    let trace = alloc(0, 1, 0, "GFP_KERNEL") + "CPU:0 [LOST 1234 EVENTS]\nnoise\n";
    let Finished {
        code,
        stdout,
        stderr,
    } = finish(command("replay - --json"), trace);
    let figures = serde_json::from_str(&stdout).unwrap();
    assert_eq!(
        (code, counts(&figures, ["lost_events", "unusable_lines"])),
        (0, [1234, 1])
    );
    assert!(
        stderr.contains("lost 1234") && stderr.contains("line 3"),
        "{stderr}"
    );
}

#[test]
fn compare_has_every_engine_as_replay_gives_it() {
    let trace = alloc(0, 0x100, 2, "GFP_KERNEL") + &alloc(1, 0x400, 0, "GFP_USER|__GFP_MOVABLE");
    let singly = ENGINES.map(|engine| json(&format!("replay - --engine {engine}"), &trace));
    assert_eq!(json("compare -", &trace), Value::from(singly.to_vec()));
    let table = text("compare -", &trace);
    for row in ENGINES.iter().chain(&["Linux, as recorded", "minimum"]) {
        assert!(table.contains(&format!("\n  {row} ")), "{row}: {table}");
    }
}

#[test]
fn a_trace_with_both_layers_counts_no_page_twice() {
    let slab = alloc(0, 0x100, 0, "GFP_KERNEL");
    let object =
        "make-7 [000] 1.6: kmalloc: ptr=100000 bytes_req=60 bytes_alloc=64 gfp_flags=GFP_KERNEL\n";
    let trace = slab + object;
    for figures in json("compare -", &trace).as_array().unwrap() {
        let keys = [
            "peak_live_pages",
            "end_live_pages",
            "object_allocs",
            "peak_live_bytes",
        ];
        assert_eq!(counts(figures, keys), [1, 1, 1, 60]);
    }
    let slabinfo = text("replay - --show slabinfo", &trace);
    let class = slabinfo
        .lines()
        .find(|line| line.starts_with("kmalloc-64 "))
        .expect(&slabinfo);
    assert_eq!(class.split_whitespace().nth(1), Some("1"));
}
