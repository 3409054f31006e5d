use std::fmt::Write;

use super::PageAction::{Alloc, Free, FreePart};
use super::*;

const PREFIX: &str = "            bash-901   [000] .....   812.004530: ";

fn read(text: impl AsRef<[u8]>) -> Result<Trace> {
    Trace::read(Input::new("test", text.as_ref())?)
}

/// A trace of these event bodies.
fn trace(bodies: &[&str]) -> Trace {
    read(
        bodies
            .iter()
            .flat_map(|body| [PREFIX, body, "\n"])
            .collect::<String>(),
    )
    .unwrap()
}

fn alloc(pfn: u64, order: u32) -> String {
    format!(
        "mm_page_alloc: page=5c1e77a0 pfn={pfn:#x} order={order} migratetype=0 gfp_flags=GFP_KERNEL"
    )
}

fn free(pfn: u64, order: u32) -> String {
    format!("mm_page_free: page=5c1e77a0 pfn={pfn} order={order}")
}

fn page_ops(trace: &mut Trace) -> Vec<(PageAction, u32, u32, u32)> {
    let brief = |op: &PageOp| (op.action, op.slot, op.offset, op.count);
    trace.page_ops().unwrap().iter().map(brief).collect()
}

#[test]
fn the_built_in_trace_has_its_known_figures() {
    let mut trace = Trace::built_in().unwrap();
    let facts = trace.pages;
    assert_eq!((facts.allocs, facts.frees), (170_696, 140_541));
    assert_eq!(
        (
            facts.peak_live_pages,
            trace.touched_blocks.len(),
            trace.cpus
        ),
        (81_231, 171, 2)
    );
    let last = trace.page_batches.iter().last().unwrap().unwrap();
    assert_eq!((last.events, last.recorded.live_pages), (311_237, 42_370));
    assert!(trace.flaws.warnings().is_empty());
}

#[test]
fn every_tool_s_prefix_gives_the_event_and_its_cpu() {
    let prefixes: [(&[u8], u16); 17] = [
        (b"     Web Content-4211    [002] d..1.  812.004417: ", 2),
        (b"          <idle>-0     [003] ..s.    97.120033: ", 3),
        (b"     kworker/1:2-88    [001]   812.004501: ", 1),
        (b"            make  7310 [255]   812.004600: kmem:", 255),
        (b"            make  7310 [001]   812.004610:  kmem:", 1),
        (b"make 7310/7311 [004] 812.004610123:          1 kmem:", 4),
        (b"           <...>-12    (     10) [005] ....  1.5: ", 5),
        (b"         a [7] b-12    [006] ....  1.5: ", 6),
        (b" [9] 1.0: kfree: -12    [007] ....  1.5: ", 7),
        (b" mm_page_alloc: -12    [008] ....  1.5: ", 8),
        (b"\xe9t\xe9\xff-12\t[009]\t....\t123456789:\t", 9),
        (b"#hash-12    [010] ....  1.5: ", 10),
        (b"  bash-901      11d..1.  1432us+: ", 11),
        (b"  bash-901   [012]  812.004530: (+12)  ", 12),
        (b"  bash-901   [1023]12345.004530: ", 1023),
        (b"            make  7310   812.004600: kmem:", 0),
        (b"", 0),
    ];
    for (prefix, cpu) in prefixes {
        let shown = String::from_utf8_lossy(prefix);
        let mut trace = read([prefix, alloc(0x1234, 2).as_bytes()].concat()).expect(&shown);
        let op = trace.page_ops().unwrap()[0];
        assert_eq!((op.cpu, op.recorded()), (cpu, 0x1234..0x1238), "{shown}");
    }
}

#[test]
fn repeats_failures_and_foreign_events_are_not_replayed() {
    let mut trace = trace(&[
        "mm_page_alloc: page=0000000000000000 pfn=0x0 order=9 migratetype=1 gfp_flags=GFP_TRANSHUGE",
        "mm_page_alloc: page=          (null) pfn=0 order=9 migratetype=1 gfp_flags=GFP_TRANSHUGE",
        "mm_page_alloc:        page=(nil) pfn=0xffffffffffffffff order=3 migratetype=0 gfp_flags=0xd20c0",
        "mm_page_alloc: pfn=0xffffffff order=3 gfp_flags=3264 migratetype=0",
        "mm_page_alloc_zone_locked: page=7d20c1f3 pfn=0x41 order=0 migratetype=1 percpu_refill=1",
        "mm_page_alloc_extfrag: page=7d20c1f3 pfn=0x41 alloc_order=0 fallback_order=3",
        &format!("tracing_mark_write: 1.0: {}", alloc(7, 0)),
        &alloc(0, 0),
        "mm_page_free_batched: page=ffffea0004000040 pfn=0 order=0 cold=0",
    ]);
    assert_eq!(page_ops(&mut trace), [(Alloc, 0, 0, 1)]);
    assert_eq!((trace.pages.events(), trace.flaws.unusable_lines()), (1, 0));
}

#[test]
fn frees_may_be_split_joined_unmatched_or_missing() {
    let mut trace = trace(&[
        &alloc(16, 3),
        &free(20, 1),
        &free(20, 0),
        &alloc(24, 0),
        &free(16, 4),
        &alloc(64, 1),
        &alloc(65, 0),
    ]);
    let expected = [
        (Alloc, 0, 0, 8),
        (FreePart, 0, 4, 2),
        (Alloc, 1, 0, 1),
        (FreePart, 0, 0, 4),
        (FreePart, 0, 6, 2),
        (Free, 1, 0, 1),
        (Alloc, 1, 0, 2),
        (FreePart, 1, 1, 1),
        (Alloc, 0, 0, 1),
    ];
    assert_eq!(page_ops(&mut trace), expected);
    assert_eq!(
        (
            trace.pages.frees,
            trace.pages.unmatched_frees,
            trace.pages.slots
        ),
        (3, 1, 2)
    );
}

#[test]
fn objects_are_paired_across_the_families_and_nulls_are_skipped() {
    let mut trace = trace(&[
        "kmem_cache_alloc: call_site=a+0x1/0x2 [ext4] ptr=00000000a41b09de bytes_req=184 bytes_alloc=192 gfp_flags=GFP_KERNEL",
        "kfree:                (skb_free_head+0x25) call_site=ffffffff81a0c2d5 ptr=0xa41b09de",
        "kfree: call_site=ffffffff811f0410 ptr=          (null)",
        "kfree: call_site=ffffffff811f0410 ptr=(nil)",
        "kmalloc: call_site=f ptr=0000000000000010 bytes_req=0 bytes_alloc=0 gfp_flags=GFP_KERNEL",
        "kmalloc: call_site=f ptr=0000000000000000 bytes_req=9 bytes_alloc=16 gfp_flags=GFP_KERNEL",
        "kmalloc: call_site=f ptr=(____ptrval____) bytes_req=9 bytes_alloc=16 gfp_flags=GFP_KERNEL",
        "kmalloc_node: call_site=f ptr=ffff880036b40400 bytes_req=640 bytes_alloc=1024 gfp_flags=GFP_ATOMIC node=0",
        "kmalloc: call_site=f ptr=ffff880036b40400 bytes_req=8 bytes_alloc=8 gfp_flags=GFP_ATOMIC",
        "kmem_cache_free: call_site=f ptr=000000003be0f211 name=vm_area_struct",
    ]);
    let ops = trace.object_ops().unwrap();
    let ops: Vec<_> = ops
        .iter()
        .map(|op| (op.action == ObjectAction::Alloc, op.bytes))
        .collect();
    assert_eq!(
        ops,
        [
            (true, 184),
            (false, 184),
            (true, 640),
            (false, 640),
            (true, 8)
        ]
    );
    assert_eq!(
        (trace.objects.unmatched_frees, trace.flaws.unusable_lines()),
        (1, 1)
    );
    assert!(trace.flaws.warnings()[0].contains("no_hash_pointers"));
}

#[test]
fn losses_and_unusable_lines_are_counted_and_furniture_is_not() {
    let text = format!(
        "$ cat trace\n# entries-in-buffer/entries-written: 10/110   #P:2\ncpus=2\n\
         {PREFIX}{}\n{PREFIX}<stack trace>\n => __alloc_pages\n\
         \tffffffff8123 __alloc_pages+0x10 ([kernel.kallsyms])\n\n\
         CPU:0 [LOST 20 EVENTS]\nCPU:1 [3 EVENTS DROPPED]\nCPU:0 [LOST EVENTS]\n\
         noise\n{PREFIX}mm_page_free: page=1 pfn=zz order=0\n{PREFIX}{}\n",
        alloc(1, 0),
        alloc(1, 99)
    );
    let flaws = read(text).unwrap().flaws;
    assert_eq!((flaws.lost_events, flaws.unusable_lines()), (124, 3));
    let warnings = flaws.warnings().join("\n");
    for part in [
        "at least 124",
        "line 12: not a trace event",
        "line 13: `pfn=`",
        "limit of 18",
    ] {
        assert!(warnings.contains(part), "{warnings}");
    }
}

#[test]
fn a_last_line_cut_anywhere_is_skipped_with_a_warning() {
    let line = format!("{PREFIX}{}", alloc(0x1234, 0));
    for cut in PREFIX.find('b').unwrap() + 1..=line.len() {
        let trace = read(format!("{PREFIX}{}\n{}", alloc(1, 0), &line[..cut])).unwrap();
        let whole = u64::from(cut == line.len());
        let counts = (trace.pages.allocs, trace.flaws.unusable_lines());
        assert_eq!(counts, (1 + whole, 1 - whole), "{}", &line[..cut]);
    }
}

/// The frames that are read, and the divisor, where `page=` is `pfn=` past the start of an array.
fn unscaled(pfns: impl Iterator<Item = u64>, order: u32) -> (Vec<u64>, Option<u64>) {
    let mut text = String::new();
    for pfn in pfns {
        let page = 0xffff_ea00_0000_0000 + pfn;
        let fields = format!("page={page:#x} pfn={pfn} order={order} migratetype=0");
        writeln!(text, "{PREFIX}mm_page_alloc: {fields}").unwrap();
    }
    let mut trace = read(text).unwrap();
    let ops = trace.page_ops().unwrap();
    (ops.iter().map(|op| op.pfn).collect(), trace.flaws.scale)
}

#[test]
fn pfns_are_divided_by_the_size_of_a_descriptor_only_if_they_were_scaled() {
    for (order, count) in [(0, 5000), (0, 4), (3, 9), (9, 9), (18, 4)] {
        let frames: Vec<_> = (0..count).map(|index| (0x1000 + index) << order).collect();
        for bytes in [1, 56, 64, 80, 96] {
            let scale = Some(bytes).filter(|&bytes| bytes > 1);
            let read = unscaled(frames.iter().map(|frame| frame * bytes), order);
            assert_eq!(read, (frames.clone(), scale), "order {order}");
        }
    }
    for huge_pages in [&[0x14_0000][..], &[0x4_0000, 0x8_0000, 0x14_0000]] {
        assert_eq!(unscaled(huge_pages.iter().copied(), 9).0, huge_pages);
    }
}

/// The fields of an allocation and of its free.
type Bodies = [&'static str; 2];
const PLAIN: Bodies = [
    "page=1 pfn=0x40 order=2 migratetype=1 gfp_flags=GFP_TRANSHUGE",
    "page=1 pfn=64 order=2",
];
const BOTH: Bodies = [
    "pfn=0x40 (64) order=0x2 (2) gfp_flags=0x140cca (1313994) migratetype=0x1 (1)",
    "pfn=0x40 (64) order=0x2 (2)",
];
const RAW: Bodies = [
    " pfn=64 order=2 gfp_flags=1313994 migratetype=1",
    " pfn=64 order=2",
];
const BRACED: Bodies = [
    "page = 0xFFFF01, pfn = 64, order = 2, gfp_flags = 1313994, migratetype = 1",
    "page = 0xFFFF01, pfn = 64, order = 2",
];
const VERBOSE: &str =
    "Web 1 Content  901   3 0 00000000 0000001d [00336f39] 3.809ms (+0.1ms): @: %";

/// A line with `@` for the name and `%` for the fields, its CPU, and what else the tool prints.
#[rustfmt::skip]
const DIALECTS: [(&str, Bodies, u16, &str); 19] = [
    ("a-1 [003] ..... 1.5: @: %", BOTH, 3, "a-1 [003] 1.5: vfs_read <-ksys_read"),
    ("a-1 [003] 1.5: @: %", RAW, 3, "a-1 [003] 1.5: sys_read -> 0x1"),
    (" 3)   |  /* @: % */", PLAIN, 3, " 3) + 11.2 us  |  } /* f */\n ----\n 3) a-1 => b-2"),
    (" 3.68 |  3)  a-1  | d.... |   |  /* @: % */", PLAIN, 3, " 3.7 | 3) |  f() {"),
    ("  /* @: % */", PLAIN, 0, "f() {\n  g();\n}"),
    (VERBOSE, PLAIN, 3, ""),
    (VERBOSE, BOTH, 3, ""),
    ("[    1.204100] @: %", PLAIN, 0, "[    1.3] pci 0:1: reg=5\n[    1.4] Freeing"),
    ("<6>[    1.2][  T1] @: %", PLAIN, 0, "<4>[    1.3] hello"),
    ("[Tue Mar  4 10:00:01 2025] @: %", PLAIN, 0, "[Tue Mar  4 10:00:01 2025] hello"),
    ("Mar 04 10:00:01 box kernel: @: %", PLAIN, 0, "Mar 04 10:00:01 box kernel: hello"),
    ("Mar 04 10:00:01 kernel: @: %", PLAIN, 0, ""),
    ("4,812,1204100,-;@: %", PLAIN, 0, ""),
    ("  tar 44 [003]  kmem:@: %", PLAIN, 3, "tar 44 [003] sched:sched_waking: comm=a"),
    ("[003] kmem:@: % ffffffff815c51b9 f ([kernel.kallsyms])", PLAIN, 3, ""),
    ("tar 44/45 K 1 kmem:@: %", PLAIN, 0, ""),
    ("tar 44 [003] 17.9: %", PLAIN, 3, "tar 44 [003] 17.9: page=1 pfn=9 order=0 migratetype=0"),
    ("%", PLAIN, 0, ""),
    ("[10:15:02.41] (+0.01) box kmem_@: { cpu_id = 3 }, { % }", BRACED, 3, ""),
];

#[test]
fn every_dialect_gives_the_same_events() {
    for (form, fields, cpu, between) in DIALECTS {
        let line = |name, fields| form.replace('@', name).replace('%', fields);
        let (alloc, free) = (
            line("mm_page_alloc", fields[0]),
            line("mm_page_free", fields[1]),
        );
        let mut trace = read(format!("{alloc}\n{between}\n{free}\n")).expect(form);
        assert_eq!(
            page_ops(&mut trace),
            [(Alloc, 0, 0, 4), (Free, 0, 0, 4)],
            "{form}"
        );
        let op = trace.page_ops().unwrap()[0];
        let movable = pagemate::MigrateType::Movable;
        assert_eq!(
            (op.cpu, op.pfn, op.gfp.migrate_type()),
            (cpu, 64, movable),
            "{form}"
        );
        let warnings = trace.flaws.warnings();
        assert_eq!(
            warnings.len(),
            usize::from(!form.contains('@')),
            "{form}: {warnings:?}"
        );
    }
}

#[test]
fn the_tail_of_a_broken_line_is_no_event() {
    let (tail, whole) = (
        "page=1 pfn=1 order=0\n",
        format!("{PREFIX}{}\n", alloc(1, 0)),
    );
    let garbled = "[1.5] mm_page_free:\u{a0}{ pfn = 1 }\n";
    for text in [
        format!("{tail}{whole}"),
        format!("{whole}{tail}"),
        format!("{garbled}{whole}"),
    ] {
        let trace = read(text).unwrap();
        assert_eq!((trace.pages.events(), trace.flaws.unusable_lines()), (1, 1));
    }
}

#[test]
fn an_old_kernel_s_frees_count_once_however_they_are_traced() {
    let old = |name, pfn| free(pfn, 0).replace("mm_page_free", name);
    let (direct, pagevec) = ("mm_page_free_direct", "mm_pagevec_free");
    let trace = trace(&[
        &alloc(1, 0),
        &alloc(2, 0),
        &old(pagevec, 1),
        &old(pagevec, 2),
        &old(direct, 2),
        &alloc(2, 0),
        &old(direct, 2),
        &old(direct, 2),
    ]);
    assert_eq!((trace.pages.frees, trace.pages.unmatched_frees), (3, 0));
}

#[test]
fn what_is_no_trace_is_refused_with_the_cause_and_the_cure() {
    let too_many_cpus = format!("a-1 [1024] 1.0: {}\n", alloc(1, 0));
    let foreign = format!("{PREFIX}sched_switch: prev_comm=a\n");
    for (text, cause, cure) in [
        ("", "is empty", "trace-cmd record"),
        ("Dear diary,\n", "not a kernel trace", "trace-cmd record"),
        (
            &foreign,
            "1 event, but no mm_page_alloc",
            "trace-cmd record",
        ),
        (
            "\x17\x08\x44tracing6\0",
            "binary trace.dat",
            "trace-cmd report -i",
        ),
        ("kmem:mm_page_alloc: \n", "without its fields", "`trace`"),
        (
            "{\"name\":\"mm_page_alloc\"}\n",
            "line 1 names a page",
            "trace-cmd record",
        ),
        ("1 1 3366739598 type: 626\n", "only numbers", "options/raw"),
        ("\x01\0\0\x02\n", "it is binary", "as text"),
        ("PERFILE2h\0\0", "binary perf.data", "perf script -i"),
        (&too_many_cpus, "line 1: CPU 1024", "limit of 1024"),
    ] {
        let message = read(text).unwrap_err().to_string();
        assert!(
            message.contains(cause) && message.contains(cure),
            "{message}"
        );
    }
}
