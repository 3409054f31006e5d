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

#[test]
fn pfns_that_an_old_trace_cmd_scaled_are_divided() {
    let last_pfn = |stride: u64| {
        let mut text = String::new();
        for pfn in (0..300).map(|index| 0x1000 + index * stride) {
            let page = 0xffff_ea00_0000_0000 + pfn;
            writeln!(
                text,
                "{PREFIX}mm_page_alloc: page={page:#x} pfn={pfn} order=0 migratetype=0"
            )
            .unwrap();
        }
        let ops = read(text).unwrap().page_ops().unwrap();
        (ops[0].pfn, ops[299].pfn)
    };
    assert_eq!(last_pfn(64), (0x40, 0x40 + 299));
    assert_eq!(last_pfn(1), (0x1000, 0x1000 + 299));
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
