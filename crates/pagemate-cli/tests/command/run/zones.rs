//! The statements and words that only the zoned allocator serves.

use serde_json::Value;

use super::{addresses, error, text};

const MIB: u64 = 1 << 20;

fn rows(script: &str) -> Vec<Value> {
    super::rows("zones", script)
}

fn count(row: &Value, field: &str) -> u64 {
    row[field].as_u64().unwrap()
}

#[test]
fn report_tells_only_of_what_was_used_since() {
    let rows = rows("ram 64M;report;a = alloc 1 times 600;report;free a;report;check");
    let reported = [0, 2, 4].map(|row| count(&rows[row], "pages_reported"));
    assert_eq!(reported, [16_384, 0, 1024]);
    assert!(error(&super::rows("list", "ram 64M;report")[0]).contains("zones"));
}

#[test]
fn reusable_memory_is_lent_until_it_is_claimed() {
    let script = "ram 64M;reusable 32M..48M;pinned = alloc 1 until-full;free pinned;\
                  cache = alloc 1 movable times 5000;dma = alloc 16M claim;alloc 1 claim;\
                  free dma;free cache;expect free 64M;check";
    let rows = rows(script);
    assert_eq!(addresses(&rows[0]).len(), 48 * 256);
    assert_eq!(
        (addresses(&rows[3]), count(&rows[3], "pages_moved")),
        (vec![32 * MIB], 4096)
    );
    assert!(error(&rows[4]).contains("out of memory"));
    assert!(
        error(&super::rows("list", "ram 64M;reusable 0..4M;alloc 1 claim")[0]).contains("zones")
    );
}

const CHEQUERED: &str = "ram 64M;cache = alloc 1 movable until-full;free cache every 2";

#[test]
fn a_huge_page_is_had_by_moving_unless_the_request_cannot_wait() {
    let rows = rows(&format!(
        "{CHEQUERED};alloc order 9 atomic;huge = alloc order 9 movable times 3;\
         free cache;free huge;expect free 64M;check"
    ));
    assert!(error(&rows[2]).contains("do not lie together"));
    assert_eq!(addresses(&rows[3]).len(), 3);
    assert!((1..=3 * 256).contains(&count(&rows[3], "pages_moved")));
}

#[test]
fn names_follow_their_pages_through_compaction() {
    let rows = rows(&format!(
        "{CHEQUERED};compact;alloc order 9 atomic until-full;free cache;check"
    ));
    assert_eq!(count(&rows[2], "free_pages"), 8192);
    assert!(count(&rows[2], "pages_moved") > 0);
    let huge = addresses(&rows[3]).len() as u64;
    assert!(huge >= 15, "{huge}");
    assert_eq!(error(&rows[4]), "");
    assert_eq!(count(&rows[4], "free_pages"), 16384 - huge * 512);
}

#[test]
fn offline_moves_what_can_move_and_online_brings_the_range_back() {
    let rows = rows(
        "ram 16M;reserve 9M..10M;a = alloc 3 movable at 8M;pin = alloc 1 at 15M;\
         offline 8M..16M;free pin;offline 8M..16M;show map;offline 8M..9M;\
         rest = alloc 1 until-full;online 8M..20M;free a;free rest;expect free 20M;check",
    );
    assert_eq!(error(&rows[2]), "frame 0xf00 is in use and cannot be moved");
    assert_eq!(rows[2]["free_pages"], rows[1]["free_pages"]);
    assert_eq!(count(&rows[4], "free_pages"), 2048 - 3);
    assert!(text(&rows[5]).contains("movable"));
    assert!(error(&rows[6]).contains("not managed"));
    assert!(addresses(&rows[7]).iter().all(|&address| address < 8 * MIB));
    assert_eq!(count(&rows[8], "free_pages"), 3072);
}

#[test]
fn reserves_hold_ordinary_requests_back_and_let_atomic_ones_through() {
    let rows = rows(
        "ram 64M;reserves linux;low = alloc 1 dma;alloc 1 until-full;alloc 1;alloc 1 atomic;\
         show zoneinfo",
    );
    assert!(addresses(&rows[0])[0] < 16 * MIB);
    assert!(count(&rows[1], "free_pages") > 0);
    assert!(error(&rows[2]).contains("reserved for more urgent"));
    assert_eq!(addresses(&rows[3]).len(), 1);
    assert!(text(&rows[4]).contains("zone    DMA32"));
}

#[test]
fn node_prefers_and_bind_insists() {
    let rows = rows(
        "ram 4M;ram 4M..8M node 1;alloc 1 node 1;alloc 1 bind 1 until-full;alloc 1 node 1;\
         alloc 1 node 2",
    );
    assert!(addresses(&rows[0])[0] >= 4 * MIB);
    assert_eq!(addresses(&rows[1]).len(), 1023);
    assert!(addresses(&rows[2])[0] < 4 * MIB);
    assert_eq!(error(&rows[3]), "there is no node 2");
}

#[test]
fn each_cpu_has_a_cache_that_strands_nothing() {
    let rows = rows(
        "cpus 2;ram 256M;a = alloc 1;free a cpu 1;b = alloc 1;c = alloc 1 cpu 1;free b;free c;\
         alloc order 10 until-full;expect free 0",
    );
    assert_ne!(addresses(&rows[2]), addresses(&rows[0]));
    assert_eq!(addresses(&rows[3]), addresses(&rows[0]));
}

#[test]
fn every_report_can_be_shown() {
    for (report, part) in [
        ("buddyinfo", "Node 0, zone   Normal"),
        ("pagetypeinfo", "Page block order: 9"),
        ("zoneinfo", "pages free"),
        ("slabinfo", "slabinfo - version: 2.1"),
        ("vmstat", "nr_free_pages"),
        ("extfrag", "-1.000"),
    ] {
        let rows = rows(&format!("ram 8M;alloc 1;show {report}"));
        assert!(text(&rows[1]).contains(part), "{}", rows[1]);
    }
}
