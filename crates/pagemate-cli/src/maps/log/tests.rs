use crate::maps::tests::{refusal, runs, warnings};

const FIRMWARE: &str = "\
BIOS-provided physical RAM map:
BIOS-e820: [mem 0x0000000000000000-0x000000000009fbff] usable
BIOS-e820: [mem 0x0000000000100000-0x0000000003ffffff] usable
BIOS-e820: [mem 0x00000000fffc0000-0x00000000ffffffff] reserved
";
const USER: &str = "\
user-defined physical RAM map:
user: [mem 0x0000000000000000-0x000000000009fbff] usable
user: [mem 0x0000000000100000-0x0000000001ffffff] usable
user: [mem 0x0000000002000000-0x0000000003ffffff] persistent (type 12)
user: [mem 0x00000000fffc0000-0x00000000ffffffff] reserved
";
const NODES: &str = "\
Early memory node ranges
  node   0: [mem 0x0000000000001000-0x000000000009efff]
  node   0: [mem 0x0000000000100000-0x0000000002ffffff]
  node   1: [mem 0x0000000003000000-0x0000000003ffffff]
Initmem setup node 0 [mem 0x0000000000001000-0x0000000002ffffff]
";
const BOARD: &str = "\
Booting Linux on physical CPU 0x0
  Normal   [mem 0x0000000080000000-0x00000000bfffffff]
Early memory node ranges
  node   0: [mem 0x0000000080000000-0x000000008fffffff]
  node   0: [mem 0x00000000a0000000-0x00000000bfffffff]
Initmem setup node 0 [mem 0x0000000080000000-0x00000000bfffffff]
";

const LOW: (usize, usize, usize) = (0, 0x9f, 0);
const ONE_NODE: [(usize, usize, usize); 2] = [LOW, (0x100, 0x4000, 0)];
const TWO_NODES: [(usize, usize, usize); 3] = [LOW, (0x100, 0x3000, 0), (0x3000, 0x4000, 1)];
const BANKS: [(usize, usize, usize); 2] = [(0x80000, 0x90000, 0), (0xa0000, 0xc0000, 0)];

/// Checks `log` as each logger keeps it.
#[track_caller]
fn gives(log: &str, expected: &[(usize, usize, usize)]) {
    for prefix in [
        "",
        "[    0.000000] ",
        "[Tue Mar  4 10:00:01 2025] ",
        "Mar 04 10:00:01 node kernel: ",
        "2025-03-04T10:00:01+01:00 xen kernel: [    0.000000] ",
        "Mar  4 10:00:01 user user.info kernel: ",
        "<6>[    0.000000][    T0] ",
        "kern  :info  : [  +0.000002] ",
        "6,12,0,-;",
        "> > ",
    ] {
        let lines = log.lines().flat_map(|line| [prefix, line, "\r\n"]);
        let log: String = lines.collect();
        assert_eq!((&*runs(&log), &*warnings(&log)), (expected, ""), "{log}");
    }
}

fn without(log: &str, lines: usize) -> String {
    log.split_inclusive('\n').skip(lines).collect()
}

#[test]
fn the_last_table_holds() {
    for label in ["user", "modified", "extended"] {
        let later = USER.replace("user", label);
        gives(&format!("{FIRMWARE}{later}"), &[LOW, (0x100, 0x2000, 0)]);
    }
    let split = "reserve setup_data: [mem 0x0000000000000000-0x000000000009fbff] usable\n";
    gives(&format!("{FIRMWARE}{split}"), &ONE_NODE);
    gives(&FIRMWARE.replace("BIOS-e820", "Xen"), &ONE_NODE);
    let others = "xen: registering gsi 9\nuser: 1000 logged in\nnew node 3: [mem 0x0-0xfff]\n";
    gives(&format!("{FIRMWARE}{others}"), &ONE_NODE);
}

#[test]
fn nodes_come_from_the_node_ranges_or_from_acpi() {
    let old = "early_node_map[3] active PFN ranges\n 0: 0x00000010 -> 0x0000009f\n\
               0: 256 -> 12288\n 1: 0x00003000 -> 0x00004000\n";
    let acpi =
        "ACPI: SRAT: Node 1 PXM 1 [mem 0x03000000-0x03ffffff]\nSRAT: Node 0 PXM 0 0-3000000\n";
    for nodes in [NODES, &without(NODES, 1), old, acpi] {
        gives(&format!("{FIRMWARE}{nodes}"), &TWO_NODES);
    }
    gives(&format!("{FIRMWARE}{acpi}Faking a node at [mem"), &ONE_NODE);
    let far = format!("{FIRMWARE}{}", NODES.replace("  1:", " 64:"));
    assert!(refusal(far).contains("limit of 64 nodes"));
}

#[test]
fn node_ranges_replace_a_table_that_is_partial_or_was_not_followed() {
    let as_listed = [(1, 0x9f, 0), TWO_NODES[1], TWO_NODES[2]];
    gives(&format!("{}{NODES}", without(FIRMWARE, 2)), &as_listed);
    let more = FIRMWARE.replace("03ffffff", "07ffffff");
    gives(&format!("{more}{NODES}"), &as_listed);
}

#[test]
fn other_architectures_give_node_ranges_less_the_firmware_s_memory() {
    gives(BOARD, &BANKS);
    let reserved = "\
OF: reserved mem: 0x80000000..0x8001ffff (128 KiB) nomap non-reusable sbi@80000000
OF: reserved mem: 0x80020000..0x8002ffff (64 KiB) map non-reusable log
OF: reserved mem: 0xb0000000..0xb0ffffff (16384 KiB) map reusable linux,cma
Reserved memory: created DMA memory pool at 0x00000000a0000000, size 1 MiB
efi: EFI v2.7 by EDK II
efi:   0x000080030000-0x00008003ffff [Runtime Data|RUN|  |WB|  |  |  ]
efi:   0x000080040000-0x00008fffffff [Conventional|   |  |WB|  |  |  ]
efi: memattr:  0x000080030000-0x00008003ffff [Runtime Data|RUN|XP|  |  |  |  ]
";
    let rest = [(0x80040, 0x90000, 0), (0xa0100, 0xc0000, 0)];
    gives(&format!("{reserved}{}", without(BOARD, 1)), &rest);
    let iomem = "80000000-8fffffff : System RAM\n";
    assert_eq!(runs(format!("{BOARD}{iomem}")), BANKS[..1]);
}

#[test]
fn uefi_s_map_is_read_in_every_form() {
    let types = [
        (3, "Boot Code", "BS_Code", 0xf),
        (7, "Conventional Memory", "Available", 0xf),
        (6, "Runtime Data", "RT_Data", 0xf),
        (2, "Loader Data", "LoaderData", 0xf),
        (9, "ACPI Reclaim", "ACPI_Recl", 0xf),
        (7, "Conventional", "available", 0x4_000f),
        (7, "Conventional", "Available", 0x1),
    ];
    let mut forms = [const { String::new() }; 5];
    for (index, (number, long, short, bits)) in types.into_iter().enumerate() {
        let (start, end) = (index << 16, (index + 1) << 16);
        let last = end - 1;
        let flag = |bit: u32, name| if bits & bit == 0 { "  " } else { name };
        let described = format!(
            "[{long:12}|   |{}|{}|UC]",
            flag(0x4_0000, "SP"),
            flag(8, "WB")
        );
        let lines = [
            format!("efi: mem{index:02}: {described} range=[{start:#018x}-{last:#018x}] (0MB)"),
            format!(
                "EFI: mem{index:02}: type={number}, attr={bits:#x}, range=[{start:#x}-{end:#x})"
            ),
            format!("efi:   {start:#014x}-{last:#014x} {described}"),
            format!(
                "{short:10} {start:016X}-{last:016X} {:016X} {bits:016X}",
                16
            ),
            format!(r#"MemoryMap,"{short}","{start:X}","{last:X}","10","{bits:X}""#),
        ];
        for (form, line) in forms.iter_mut().zip(lines) {
            *form += &(line + "\n");
        }
    }
    let expected = [(0, 0x20, 0), (0x30, 0x40, 0)];
    for form in &forms {
        gives(form, &expected);
    }
    let [linux, .., shell, _] = &forms;
    let runtime = "efi: mem00: [Runtime Data|RUN|WB] range=[0x20000-0x2ffff] (0MB)\n";
    gives(&format!("{linux}{runtime}"), &expected);
    gives(&format!("{FIRMWARE}{linux}"), &ONE_NODE);
    let summary = "  Available :  48 Pages (196,608 Bytes)\n";
    gives(&format!("Shell> memmap\n{shell}{summary}"), &expected);
    assert!(warnings(without(shell, 2) + summary).contains("missing"));
    assert!(warnings(without(linux, 1)).contains("missing"));
    assert!(warnings(shell.replace("RT_Data", "Novel")).contains("line 3: the type is unknown"));
}

#[test]
fn what_a_log_lacks_is_told() {
    let before = |log: &str, mark| log.split_once(mark).unwrap().0.to_owned();
    for (log, warning) in [
        (without(FIRMWARE, 2), "first entries of the e820 table"),
        (without(BOARD, 4), "first of the node ranges"),
        (before(BOARD, "  node   0: [mem 0x00000000a"), "last of the"),
        (
            FIRMWARE.replace("reserved", "usab1e"),
            "line 4: the type `usab1e`",
        ),
        (format!("Command line: ro mem=32M\n{FIRMWARE}"), "`mem=32m`"),
        (
            format!("efi: EFI v2.7\n{}", without(BOARD, 1)),
            "UEFI reserves",
        ),
        (
            format!("{FIRMWARE}{}", before(USER, "user: [mem 0x00000000ff")),
            "may be cut off",
        ),
    ] {
        assert!(warnings(&log).contains(warning), "{log}");
    }
    gives(&without(FIRMWARE, 1), &ONE_NODE);
}

#[test]
fn a_log_may_hold_several_boots_or_run_backwards() {
    let boot = format!("Linux version 6.1.0\n{FIRMWARE}{NODES}");
    gives(&boot.repeat(3), &TWO_NODES);
    gives(&BOARD.repeat(2), &BANKS);
    let backwards: String = boot.split_inclusive('\n').rev().collect();
    gives(&backwards, &TWO_NODES);

    let limited = format!("{FIRMWARE}{USER}{FIRMWARE}");
    assert_eq!(runs(&limited), ONE_NODE);
    assert!(warnings(&limited).contains("boot at line 11 was read"));
    let other = BOARD.replace("8fff", "87ff");
    assert!(refusal(format!("{BOARD}{other}")).contains("line 10: another boot"));
}
