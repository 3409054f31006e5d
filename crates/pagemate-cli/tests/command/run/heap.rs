//! `malloc`, on every engine.

use super::{ENGINES, addresses, error, rows, text};

#[test]
fn objects_are_aligned_and_apart_and_lie_in_the_scripts_ram() {
    let script = "ram 0x80001000..0x80400000;page = alloc 1;p = malloc 100 align 64 times 500;\
                  big = malloc 100000 align 1M;show slabinfo;show map;check;\
                  free p;free big;free page;expect free 1023";
    for engine in ENGINES {
        let rows = rows(engine, script);
        let (small, big) = (addresses(&rows[1]), addresses(&rows[2])[0]);
        assert!(small.len() == 500 && small.iter().all(|address| address % 64 == 0));
        assert_eq!(big % (1 << 20), 0, "{engine}");
        let mut all: Vec<_> = small.into_iter().map(|start| (start, 100)).collect();
        all.extend([(big, 100_000), (addresses(&rows[0])[0], 4096)]);
        all.extend([(0, 0x8000_1000), (0x8040_0000, 1)]);
        all.sort_unstable();
        let apart = |pair: &[(u64, u64)]| pair[0].0 + pair[0].1 <= pair[1].0;
        assert!(all.windows(2).all(apart), "{engine}");
        let line = text(&rows[3])
            .lines()
            .find(|line| line.starts_with("kmalloc-128 "));
        assert_eq!(line.unwrap().split_whitespace().nth(1), Some("500"));
        assert!(text(&rows[4]).contains("H heap"), "{engine}");
    }
}

#[test]
fn what_the_heap_refuses_is_a_result() {
    let script = "ram 64K;p = malloc 8;free p;free p;malloc 0;malloc 1M;\
                  malloc 0xffff_ffff_ffff_ffff;malloc 1 align 2G;expect free 16";
    for engine in ENGINES {
        let rows = rows(engine, script);
        assert!(error(&rows[2]).starts_with("double free"), "{engine}");
        for row in &rows[3..7] {
            assert!(addresses(row).is_empty() && !error(row).is_empty(), "{row}");
        }
    }
}

#[test]
fn the_heap_gives_up_empty_slabs_to_pages_and_uses_added_memory() {
    let script = "ram 256K;keep = malloc 64;rest = malloc 64 until-full;free rest;\
                  pages = alloc 1 until-full;online 1T..0x10000100000;far = malloc 20K;check";
    for engine in ENGINES {
        let rows = rows(engine, script);
        assert_eq!(addresses(&rows[3]).len(), 63, "{engine}");
        assert!(addresses(&rows[5])[0] >= 1 << 40, "{engine}");
    }
}
