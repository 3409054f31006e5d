//! What scripts can say to the engine `linux`, and ask of it.

use super::{addresses, error, rows, text};

#[test]
fn it_hears_of_types_and_cpus_also_beside_a_heap() {
    for heap in ["", ";show slabinfo"] {
        let allocs = "alloc 1 movable;alloc 1;alloc 1 movable cpu 1";
        let rows = rows("linux", &format!("cpus 2;ram 256M;{allocs}{heap}"));
        let pages: Vec<_> = rows[..3]
            .iter()
            .map(|row| addresses(row)[0] >> 12)
            .collect();
        assert_eq!(pages, [0, 1024, 15]);
    }
}

#[test]
fn reserves_hold_back_what_only_atomic_callers_get() {
    let script = "ram 64M;reserves linux;alloc 1 until-full;alloc 1;alloc 1 atomic until-full";
    let rows = rows("linux", script);
    assert!(error(&rows[1]).contains("reserved"), "{}", rows[1]);
    assert_eq!([&rows[1]["free_pages"], &rows[2]["free_pages"]], [256, 96]);
}

#[test]
fn zoneinfo_shows_a_cpus_pages_and_the_reports_of_blocks_take_them_back() {
    let script = "ram 256M;alloc 1;show zoneinfo;show buddyinfo;show zoneinfo;show vmstat";
    let rows = rows("linux", script);
    assert!(text(&rows[1]).contains("count: 14\n              high:  640\n"));
    let blocks: Vec<_> = text(&rows[2]).split_whitespace().skip(4).collect();
    assert_eq!(blocks.join(" "), "1 1 1 1 1 1 1 1 1 1 63");
    assert!(text(&rows[3]).contains("count: 0\n"));
    assert!(error(&rows[4]).contains("keeps no vmstat"));
}
