//! What each statement does, on every engine.

use serde_json::json;

use super::{ENGINES, addresses, command, error, finish, rows, run_json, text};

#[test]
fn json_has_a_line_for_each_statement_after_the_set_up() {
    let script = "page-size 64K;ram 1M;;a = alloc 200K # bytes;b = alloc 1M;free a;check";
    let refusal = "out of memory: too few frames are free";
    for engine in ENGINES {
        let expected = [
            json!({"line": 4, "free_pages": 12, "addresses": [0]}),
            json!({"line": 5, "free_pages": 12, "addresses": [], "error": refusal}),
            json!({"line": 6, "free_pages": 16}),
            json!({"line": 7, "free_pages": 16}),
        ];
        assert_eq!(rows(engine, script), expected, "{engine}");
    }
}

#[test]
fn only_the_textbook_buddies_round_up() {
    for engine in ENGINES {
        let cost = if ["list", "tree", "linux"].contains(&engine) {
            8
        } else {
            5
        };
        let rows = rows(engine, "ram 1M;a = alloc 5;b = alloc 16385 B");
        assert_eq!(rows[0]["free_pages"], 256 - cost, "{engine}");
        assert_eq!(rows[1]["free_pages"], 256 - 2 * cost, "{engine}");
    }
}

#[test]
fn the_fit_engines_align_an_order_but_not_a_count_and_ignore_max_order() {
    for engine in ["first-fit", "best-fit"] {
        let rows = rows(engine, "max-order 1;ram 1M;alloc 1;alloc 4;alloc order 2");
        let starts: Vec<_> = rows.iter().flat_map(addresses).collect();
        assert_eq!(starts, [0, 0x1000, 0x8000]);
    }
}

#[test]
fn each_engine_has_its_own_default_top_order() {
    for (engine, top) in [("zones", 10), ("list", 14), ("tree", 16)] {
        let script = format!("ram 256M;alloc order {};alloc order {top}", top + 1);
        let rows = rows(engine, &script);
        assert!(addresses(&rows[0]).is_empty() && addresses(&rows[1]).len() == 1);
        assert_eq!(error(&rows[0]).starts_with("too large"), engine != "tree");
    }
    let rows = rows("tree", "max-order 3;ram 1M;alloc 9;alloc 9 contiguous");
    assert_eq!(error(&rows[0]), "too large: the top order is 3");
    assert_eq!(rows[1]["free_pages"], 247);
}

#[test]
fn a_name_stands_for_all_that_it_got() {
    let script = "ram 64K;reserve 0x8000..0x9001;all = alloc 1 until-full;free all every 2;\
                  again = alloc 1 times 9;free all every 3;free all;free again;expect free 14";
    for engine in ENGINES {
        let rows = rows(engine, script);
        let free: Vec<_> = rows.iter().map(|row| &row["free_pages"]).collect();
        assert_eq!(free, [0, 7, 0, 3, 7, 14, 14], "{engine}");
        let mut freed: Vec<_> = addresses(&rows[0]).into_iter().step_by(2).collect();
        let mut again = addresses(&rows[2]);
        freed.sort_unstable();
        again.sort_unstable();
        assert_eq!(again, freed, "{engine}");
        assert!(error(&rows[0]).is_empty() && error(&rows[2]).starts_with("out of memory"));
    }
}

#[test]
fn a_double_free_is_refused_and_harms_no_new_owner() {
    let script = "ram 4K;a = alloc 1;free a;free a;b = alloc 1;free a;c = alloc 1;free c;free b";
    for engine in ENGINES {
        let rows = rows(engine, script);
        assert_eq!(error(&rows[2]), "double free: frame 0x0 is free already");
        assert!(error(&rows[4]).ends_with("now belongs to b"), "{engine}");
        assert!(error(&rows[6]).starts_with("nothing to free"), "{engine}");
        assert_eq!(rows[7], json!({"line": 9, "free_pages": 1}));
    }
}

#[test]
fn a_name_that_is_given_again_leaves_its_pages_allocated() {
    for engine in ENGINES {
        let script = "ram 1M;a = alloc 1;a = alloc 2;A = alloc 4;free a;expect free 251";
        assert_eq!(error(&rows(engine, script)[3]), "");
    }
}

#[test]
fn requests_can_name_an_address_or_a_limit() {
    let script = "ram 0xfff000..0x1001000;ram 0xfffff000..0x100001000;ram 8T..0x80000010000;\
                  alloc 1 dma until-full;alloc 1 dma32 times until-full;\
                  alloc 4 at 0x80000001000;alloc 1 at 0x80000004000;alloc order 1 at 0x80000005000";
    for engine in ENGINES {
        let rows = rows(engine, script);
        assert_eq!(addresses(&rows[0]), [0xff_f000], "{engine}");
        let mut low = addresses(&rows[1]);
        low.sort_unstable();
        assert_eq!(low, [0x100_0000, 0xffff_f000], "{engine}");
        assert_eq!(addresses(&rows[2]), [0x800_0000_1000], "{engine}");
        assert!(error(&rows[3]).contains("in use"), "{engine}");
        assert!(error(&rows[4]).contains("alignment"), "{engine}");
    }
}

#[test]
fn online_adds_what_was_never_there() {
    let script = "ram 1M;online 512K..4M;a = alloc 4M;free a;online 0..1M;online 2T..2T;check";
    for engine in ENGINES {
        let rows = rows(engine, script);
        assert_eq!(rows[0], json!({"line": 2, "free_pages": 1024}), "{engine}");
        assert_eq!(addresses(&rows[1]), [0], "{engine}");
        assert!(error(&rows[3]).contains("managed already"), "{engine}");
        assert_eq!(error(&rows[4]), "the size is zero");
    }
}

#[test]
fn what_a_textbook_engine_cannot_do_is_a_refusal() {
    for row in rows("list", "ram 1M;compact;offline 0..4K;show zoneinfo") {
        assert!(error(&row).contains("list engine"), "{row}");
    }
}

#[test]
fn a_failed_expectation_exits_with_1_after_the_rest_has_run() {
    let finished = run_json("tree", "ram 1M\nexpect free 255\nexpect free 1M\nalloc 1");
    assert_eq!((finished.code, finished.stdout.lines().count()), (1, 3));
    let message = "error: standard input, line 2: expected 255 free pages, found 256\n";
    assert_eq!(finished.stderr, message);
}

#[test]
fn the_map_reads_the_same_with_and_without_colour() {
    let script = "ram 32K\nram 40K..48K\nalloc 1\nalloc 1 movable\nalloc 2 reclaimable\nshow map";
    let command = || command("run - --engine tree");
    let plain = finish(command(), script).stdout;
    assert!(plain.contains("0x0000 UMRR....--..\n"), "{plain}");
    let mut forced = command();
    forced.env("CLICOLOR_FORCE", "1");
    let coloured = finish(forced, script).stdout;
    assert_ne!(coloured, plain);
    assert_eq!(anstream::adapter::strip_str(&coloured).to_string(), plain);
}

#[test]
fn the_views_of_ranges_terabytes_apart_are_short() {
    for engine in ENGINES {
        let script = "ram 64M;ram 4T..0x40004000000;alloc 1;show map;show tree;show free-lists";
        let rows = rows(engine, script);
        let map = text(&rows[1]);
        assert!(map.lines().count() == 17 && map.contains('u'), "{map}");
        assert!(text(&rows[2]).lines().count() < 200);
        assert!(text(&rows[3]).contains("0x40000"), "{engine}");
    }
}
