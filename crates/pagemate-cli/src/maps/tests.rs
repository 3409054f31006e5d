use dtoolkit::memreserve::MemoryReservation;
use dtoolkit::model::{DeviceTree, DeviceTreeNode, DeviceTreeProperty};

use super::*;

const E820: &str = include_str!("../../tests/data/e820.txt");
const IOMEM: &str = include_str!("../../tests/data/iomem.txt");
const VIRT: &[u8] = include_bytes!("../../tests/data/virt.dtb");
const VIRT_NUMA: &[u8] = include_bytes!("../../tests/data/virt-numa.dtb");

fn read(bytes: impl AsRef<[u8]>) -> Result<Map> {
    Map::read(Input::new("test", bytes.as_ref())?)
}

/// Each run's first frame, end and node.
fn runs(bytes: impl AsRef<[u8]>) -> Vec<(usize, usize, usize)> {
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

fn refusal(bytes: impl AsRef<[u8]>) -> String {
    read(bytes).unwrap_err().to_string()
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
fn device_trees_give_memory_nodes_and_distances() {
    assert_eq!(runs([VIRT, &[0; 999]].concat()), [(0x80000, 0x88000, 0)]);
    assert_eq!(
        runs(VIRT_NUMA),
        [(0x80000, 0x90000, 0), (0x90000, 0xc0000, 1)]
    );
    let layout = read(VIRT_NUMA).unwrap().layout;
    assert_eq!(layout.distances, [10, 21, 21, 10]);
    assert_eq!(layout.cpu_nodes.last().map(|node| node.index()), Some(1));
}

fn node(name: &str, properties: &[(&str, &[u32])]) -> DeviceTreeNode {
    let mut node = DeviceTreeNode::new(name).unwrap();
    for (name, cells) in properties {
        let value: Vec<u8> = cells.iter().flat_map(|cell| cell.to_be_bytes()).collect();
        node.add_property(DeviceTreeProperty::new(*name, value).unwrap());
    }
    node
}

#[test]
fn a_device_tree_s_reservations_and_disabled_nodes_are_left_out() {
    let mut tree = DeviceTree::new();
    tree.root
        .add_child(node("memory@0", &[("reg", &[0, 0, 0x10000, 1, 0, 0x4000])]));
    let mut disabled = node("memory@20000", &[("reg", &[0, 0x20000, 0x1000])]);
    disabled.add_property(DeviceTreeProperty::new("status", "disabled").unwrap());
    tree.root.add_child(disabled);
    tree.root.add_child(node(
        "memory@30000",
        &[("reg", &[0, 0x30000, 0x1000]), ("numa-node-id", &[1])],
    ));
    tree.root
        .add_child(node("distance-map", &[("distance-matrix", &[0, 1, 32])]));
    let mut reserved = node(
        "reserved-memory",
        &[("#address-cells", &[1]), ("#size-cells", &[1])],
    );
    reserved.add_child(node("firmware@2000", &[("reg", &[0x2000, 0x1001])]));
    reserved.add_child(node("pool", &[("size", &[0x1000])]));
    tree.root.add_child(reserved);
    tree.memory_reservations
        .push(MemoryReservation::new(0xf000, 0x1000));

    let bytes = tree.to_dtb();
    assert_eq!(
        runs(&bytes),
        [
            (0, 2, 0),
            (4, 15, 0),
            (0x30, 0x31, 1),
            (0x10_0000, 0x10_0004, 0)
        ]
    );
    let map = read(&bytes).unwrap();
    assert_eq!(map.layout.distances, [10, 32, 32, 10]);
    assert!(map.warnings[0].contains("`pool`"));
}

#[test]
fn a_damaged_device_tree_is_read_or_refused_without_a_panic() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut refused = 0;
    for _ in 0..4000 {
        let mut bytes = VIRT_NUMA.to_vec();
        for _ in 0..rng.usize(1..3) {
            let at = rng.usize(1..bytes.len() / 4) * 4 + 3;
            bytes[at] = if rng.bool() { rng.u8(..10) } else { rng.u8(..) };
        }
        refused += usize::from(read(bytes).is_err());
    }
    assert!((500..3500).contains(&refused), "{refused}");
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
    assert!(refusal(&VIRT[..1000]).contains("cut off"));
    assert!(refusal("\n".repeat((64 << 20) + 1)).contains("limit of 64 MiB"));
}
