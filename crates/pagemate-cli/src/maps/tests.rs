use super::*;

const E820: &str = include_str!("../../tests/data/e820.txt");
const IOMEM: &str = include_str!("../../tests/data/iomem.txt");

pub(super) fn read(bytes: impl AsRef<[u8]>) -> Result<Map> {
    Map::read(Input::new("test", bytes.as_ref())?)
}

/// Each run's first frame, end and node.
pub(super) fn runs(bytes: impl AsRef<[u8]>) -> Vec<(usize, usize, usize)> {
    let layout = read(bytes).unwrap().layout;
    let runs = layout.map().unwrap().runs();
    runs.map(|run| {
        (
            run.frames.start().number(),
            run.frames.end().number(),
            run.node.index(),
        )
    })
    .collect()
}

pub(super) fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read(bytes).unwrap_err().to_string()
}

pub(super) fn warnings(bytes: impl AsRef<[u8]>) -> String {
    read(bytes).unwrap().warnings.join("\n")
}

#[test]
fn an_e820_table_is_found_in_any_log() {
    let expected = [(0, 0x9f, 0), (0x100, 0x19fda, 0)];
    let journal = E820.replace("[    0.000000]", "Dec 21 07:13:00 host kernel:");
    let old = " BIOS-e820: 0000000000000000 - 000000000009fc00 (usable)\n\
               BIOS-e820: 0000000000100000 - 0000000019fda000 (usable)\n\
               BIOS-e820: 0000000019fda000 - 000000001a000000 type 20\n";
    for log in [
        E820.into(),
        format!(
            "RAM of my box\n$ dmesg | grep BIOS-e820:\n{journal}e820: [mem 0x0-0xfff] usable ==> reserved\n"
        ),
        E820.replace(' ', "\t"),
        E820.replace("usable", " System RAM") + "BIOS-e820: [gap 0xa0000-0xeffff]\n",
        E820.repeat(2),
        old.into(),
    ] {
        assert_eq!(runs(&log), expected, "{log}");
    }
}

#[test]
fn iomem_gives_system_ram_less_what_is_nested_in_it() {
    let kernel = [
        (0x100, 0xde00),
        (0xf8ab, 0xfa00),
        (0xfc73, 0x104d9),
        (0x10a00, 0x19fda),
    ];
    let expected: Vec<_> = [(1, 0x9f)]
        .iter()
        .chain(&kernel)
        .map(|&(start, end)| (start, end, 0))
        .collect();
    assert_eq!(runs(IOMEM), expected);
    assert_eq!(
        runs(format!("2026-12: notes\n{}$ ", IOMEM.replace("  ", ""))),
        expected
    );
    let added = "100000000-13fffffff : dax0.0\n  100000000-13fffffff : System RAM (kmem)\n";
    assert_eq!(runs(added), [(0x10_0000, 0x14_0000, 0)]);
}

#[test]
fn an_alias_of_ram_is_no_more_ram() {
    let iomem = "80000000-8fffffff : System RAM (boot alias)\n\
                 \x20 88000000-88ffffff : Crash kernel (boot alias)\n\
                 800000000-80fffffff : System RAM\n";
    assert_eq!(runs(iomem), [(0x80_0000, 0x81_0000, 0)]);
}

#[test]
fn one_line_does_not_make_a_script() {
    for (text, cause) in [
        ("U-Boot 2023.04\nRAM Configuration:\n", "boot loader's log"),
        (
            "My board\nRAM 2 GiB DDR4\nFlash 16 MiB\n",
            "not a memory map",
        ),
        ("Host\ncpus 4\nmodel A\nvendor B\n", "not a memory map"),
        ("/ {\ncpus {\n#address-cells = <1>;\n", "dtc"),
        ("[ 9.1] usb 1-1: new device\n", "come first in a boot"),
        ("My board\nram 1,5G\n", "line 2: the comma"),
    ] {
        assert!(refusal(text).contains(cause), "{}", refusal(text));
    }
}

#[test]
fn a_script_gives_its_ram_less_its_reservations() {
    let script = "RAM 1m\nreserve 0x8000..0x10000\nram 2M..3M node 1\na = alloc 5\n";
    assert_eq!(runs(script), [(0, 8, 0), (16, 256, 0), (512, 768, 1)]);
}

#[test]
fn a_long_map_in_no_order_is_sorted_and_keeps_its_meaning() {
    let mut bad_pages: Vec<u64> = (0..100_000).map(|index| 2 * index + 1).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut bad_pages);
    let reserve = |page: &u64| format!("reserve {}..{}\n", page << 12, (page + 1) << 12);
    let reservations: String = bad_pages.iter().map(reserve).collect();
    let runs = runs(format!("ram 1G..2G node 1\n{reservations}ram 3G\n"));
    assert_eq!(runs[99_999], (199_998, 199_999, 0));
    let rest = [
        (200_000, 1 << 18, 0),
        (1 << 18, 2 << 18, 1),
        (2 << 18, 3 << 18, 0),
    ];
    assert_eq!(runs[100_000..], rest);
}

#[test]
fn what_cannot_be_used_is_refused_with_the_line_and_the_cause() {
    let second_boot = format!(
        "{E820}BIOS-provided physical RAM map:\n{}",
        E820.replace("19fd", "09fd")
    );
    for (text, cause) in [
        ("", "is empty"),
        ("hello\n", "not a memory map"),
        ("/dts-v1/;\n", "dtc"),
        (
            "00000000-00000000 : Reserved\n00000000-00000000 : System RAM\n",
            "without root",
        ),
        (
            "00001000-0009fbff : System RAM\n00100000-19f",
            "line 2: expected an entry",
        ),
        (
            "00001000-0009fbff : System RAM\n00100000-19fd9fff : Sys",
            "line 2: the entry is cut off",
        ),
        (
            "BIOS-e820: [mem 0x0-0xfff] usa",
            "line 1: the entry is cut off",
        ),
        ("BIOS-e820: [mem 0x2000-0xfff] usable", "before its start"),
        (
            "BIOS-e820: [mem 0x0-0xfff] reserved",
            "no whole usable page",
        ),
        (&second_boot, "line 9: another boot"),
        ("ram 17T", "limit is 16 TiB"),
        ("ram 1M\nreserve 12", "line 2"),
    ] {
        assert!(refusal(text).contains(cause), "{}", refusal(text));
    }
    assert!(refusal("\n".repeat((64 << 20) + 1)).contains("limit of 64 MiB"));
}
