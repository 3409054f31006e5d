use serde_json::json;

use crate::common::{json, text};

#[test]
fn the_samples_have_their_known_pages() {
    assert_eq!(json("map e820.txt", "")["usable_pages"], 106_361);
    assert_eq!(json("map virt.dtb", "")["usable_pages"], 32_768);
    let ranges = json!([
        {"start": 0x8000_0000u32, "end": 0x9000_0000u32, "node": 0},
        {"start": 0x9000_0000u32, "end": 0xc000_0000u32, "node": 1},
    ]);
    let expected = json!({"format": 1, "usable_pages": 262_144, "ranges": ranges});
    assert_eq!(json("map virt-numa.dtb", ""), expected);
}

#[test]
fn ranges_are_sorted_whole_pages() {
    let map = json(
        "map -",
        "ram 0x10000..0x20800\nram 0x400..0x3000\nreserve 0x11001..0x11002\n",
    );
    let ranges = json!([
        {"start": 0x1000, "end": 0x3000, "node": 0},
        {"start": 0x1_0000, "end": 0x1_1000, "node": 0},
        {"start": 0x1_2000, "end": 0x2_0000, "node": 0},
    ]);
    assert_eq!(map["ranges"], ranges);
}

#[test]
fn the_text_has_ranges_zones_and_every_engine() {
    let shown = text("map e820.txt", "");
    for part in [
        "106,361 pages",
        "0x19fda000",
        "DMA32",
        "102,362",
        "zones",
        "best-fit",
    ] {
        assert!(shown.contains(part), "{part}: {shown}");
    }
}
