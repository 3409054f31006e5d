use crate::maps::tests::{read, refusal, runs, warnings};

const VIRT: &[u8] = include_bytes!("../../../tests/data/virt.dtb");
const VIRT_NUMA: &[u8] = include_bytes!("../../../tests/data/virt-numa.dtb");

/// Compiles `source`, whose words are `name{`, `}`, `name`, `name=text` and `name<1,2>`, in
/// hexadecimal. The tree reserves the page at 0xf000.
fn compiled(version: u32, source: &str) -> Vec<u8> {
    fn cells(cells: impl IntoIterator<Item = u32>) -> Vec<u8> {
        cells.into_iter().flat_map(u32::to_be_bytes).collect()
    }
    let (mut nodes, mut strings) = (Vec::new(), Vec::new());
    for word in format!("{{ {source} }}").split_whitespace() {
        if let Some(name) = word.strip_suffix('{') {
            let path = if version < 16 { "/" } else { "" };
            nodes.extend(cells([1]));
            nodes.extend(format!("{path}{name}\0").bytes());
        } else if word == "}" {
            nodes.extend(cells([4, 2]));
        } else {
            let (name, value) = word.split_at(word.find(['=', '<']).unwrap_or(word.len()));
            let hex = |cell| u32::from_str_radix(cell, 16).unwrap();
            let value = match value.split_at(value.len().min(1)) {
                ("=", text) => format!("{text}\0").into_bytes(),
                ("<", list) => cells(list.trim_end_matches('>').split(',').map(hex)),
                _ => Vec::new(),
            };
            nodes.extend(cells([3, value.len() as u32, strings.len() as u32]));
            if version < 16 && value.len() >= 8 {
                nodes.resize(nodes.len().next_multiple_of(8), 0);
            }
            nodes.extend(value);
            strings.extend(format!("{name}\0").bytes());
        }
        nodes.resize(nodes.len().next_multiple_of(4), 0);
    }
    nodes.extend(cells([9]));
    let (nodes_length, strings_length) = (nodes.len() as u32, strings.len() as u32);
    let strings_at = 72 + nodes_length;
    let places = [0xd00d_feed, strings_at + strings_length, 72, strings_at, 40];
    let rest = [version, version.min(16), 0, strings_length, nodes_length];
    let reservations = [0, 0xf000, 0, 0x1000, 0, 0, 0, 0];
    [
        cells(places),
        cells(rest),
        cells(reservations),
        nodes,
        strings,
    ]
    .concat()
}

const NARROW: &str = "#address-cells<1> #size-cells<1>";
const BANK: &str = "memory@100000{ device_type=memory reg<100000,100000> }";

fn tree(source: &str) -> Vec<u8> {
    compiled(17, &format!("{NARROW} {source}"))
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

#[test]
fn whatever_linux_accepts_is_read() {
    let long = "a-name-that-is-longer-than-the-specification-allows";
    let deep = format!("{}{}", "n{ ".repeat(9999), "} ".repeat(9999));
    let source =
        format!("{NARROW} {long}{{ {long}<1> odd*name }} twin{{ }} twin{{ }} {deep} {BANK}");
    for version in [2, 3, 16, 17, 18] {
        let bytes = compiled(version, &source);
        assert_eq!(runs(&bytes), [(0x100, 0x200, 0)], "{version}");
        assert_eq!(warnings(&bytes), "");
    }
}

#[test]
fn reservations_and_disabled_nodes_are_left_out_and_cma_is_not() {
    let bytes = tree(&format!(
        "memory@0{{ device_type=memory reg<0,10000> }}
         memory@20000{{ device_type=memory reg<20000,1000> status=disabled }}
         memory@28000{{ reg<28000,1000> }}
         ram{{ device_type=memory reg<30000,1000> numa-node-id<1> }}
         distance-map{{ distance-matrix<0,1,20> }}
         reserved-memory{{ {NARROW} ranges
             firmware{{ reg<2000,1001> no-map }}
             off{{ reg<5000,1000> status=disabled }}
             cma{{ reg<6000,1000> compatible=shared-dma-pool reusable }}
             no-pool{{ reg<8000,1000> reusable }}
             placed-cma{{ size<1000> compatible=shared-dma-pool reusable }}
             pool{{ size<1000> }} }}"
    ));
    let expected = [(0, 2, 0), (4, 8, 0), (9, 15, 0), (0x30, 0x31, 1)];
    assert_eq!(runs(&bytes), expected);
    let map = read(&bytes).unwrap();
    assert_eq!(map.layout.distances, [10, 32, 32, 10]);
    assert_eq!(
        map.layout.reusable,
        [pagemate::Region::reusable(0x6000..0x7000)]
    );
    assert!(matches!(&map.warnings[..], [only] if only.contains("`pool`")));
}

#[test]
fn a_node_that_has_only_the_name_fills_in_for_an_empty_one() {
    let bytes = tree("memory@0{ device_type=memory reg<0,0> } memory{ reg<100000,100000> }");
    assert_eq!(runs(bytes), [(0x100, 0x200, 0)]);
}

#[test]
fn a_crash_kernel_has_its_part_of_memory() {
    let chosen = |properties| runs(tree(&format!("{BANK} chosen{{ {properties} }}")));
    assert_eq!(
        chosen("linux,usable-memory-range<180000,900000>"),
        [(0x180, 0x200, 0)]
    );
    assert_eq!(
        chosen("linux,usable-memory-range<180000,4000,20000,1000> linux,elfcorehdr<183000,400>"),
        [(0x20, 0x21, 0), (0x180, 0x183, 0)]
    );
    assert_eq!(
        chosen("linux,usable-memory-range<0,0>"),
        [(0x100, 0x200, 0)]
    );
}

#[test]
fn what_is_irregular_is_read_with_a_warning() {
    let ignored = format!("{BANK} reserved-memory{{ a{{ reg<0,1000> }} }}");
    for (bytes, warning) in [
        (compiled(17, BANK), "1 is assumed"),
        (
            compiled(17, "memory{ reg<0,100000,100000> }"),
            "2 is assumed",
        ),
        (tree("memory{ reg<100000,100000,5> }"), "part of an entry"),
        (
            tree(&format!("{BANK} chosen{{ bootargs=mem=1G }}")),
            "`mem=1G`",
        ),
        (tree(&ignored), "Linux would ignore"),
    ] {
        assert_eq!(runs(&bytes), [(0x100, 0x200, 0)], "{warning}");
        assert!(warnings(&bytes).contains(warning), "{warning}");
    }
}

#[test]
fn a_tree_without_memory_says_why() {
    for (bytes, cause) in [
        (
            tree("memory{ reg<80000000,0> }"),
            "size 0, because the boot",
        ),
        (tree("memory{ device_type=memory }"), "size 0"),
        (tree("memory{ reg<f000,1000> }"), "placeholder"),
        (tree("cpus{ }"), "no memory node"),
        (tree("fragment@0{ __overlay__{ } }"), "overlay"),
        (tree("images{ }"), "FIT image"),
        (compiled(1, BANK), "version 1"),
        (VIRT[..1000].to_vec(), "cut off"),
    ] {
        assert!(refusal(&bytes).contains(cause), "{}", refusal(&bytes));
    }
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
    assert!((100..3500).contains(&refused), "{refused}");
}
