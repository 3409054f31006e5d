//! A flattened device tree: its memory, its reservations, and its NUMA nodes.

use std::ops::Range;

use dtoolkit::fdt::{Fdt, FdtNode};
use dtoolkit::{Node, Property};
use pagemate::{CpuId, NodeId, Region};

use super::push;
use crate::layout::Layout;

pub(super) const MAGIC: [u8; 4] = [0xd0, 0x0d, 0xfe, 0xed];

/// The distances that hold where the tree gives none.
const LOCAL_DISTANCE: u8 = 10;
const REMOTE_DISTANCE: u8 = 20;

/// The machine that the tree in `bytes` describes, or what is wrong with the tree.
pub(super) fn read(bytes: &[u8], warnings: &mut Vec<String>) -> Result<Layout, String> {
    // The header gives the length. QEMU and flash images pad the file beyond it.
    let length = bytes
        .as_chunks()
        .0
        .get(1)
        .map(|&cell| u32::from_be_bytes(cell) as usize);
    let bytes = length.and_then(|length| bytes.get(..length));
    let tree = Fdt::new(bytes.ok_or("the device tree is cut off")?);
    let tree = tree.map_err(|error| format!("the device tree is damaged: {error}"))?;

    let mut layout = Layout::default();
    read_memory(tree.root(), &mut layout.regions)?;
    if layout.regions.is_empty() {
        return Err(
            "the device tree has no memory node; where the bootloader adds it, \
                    take the tree from /sys/firmware/fdt"
                .into(),
        );
    }
    for entry in tree.memory_reservations() {
        let bytes = entry.address()..entry.address().saturating_add(entry.size());
        push(&mut layout.regions, Region::reserved(bytes))?;
    }
    if let Some(parent) = tree.find_node("/reserved-memory") {
        read_reservations(tree.root(), parent, &mut layout.regions, warnings)?;
    }

    let highest = layout.regions.iter().filter_map(Region::node).max();
    let nodes = highest.map_or(1, |node| node.index() + 1);
    let cpu_nodes = read_cpus(tree)?;
    layout.cpus = cpu_nodes.len().max(1);
    let nodes = cpu_nodes
        .iter()
        .fold(nodes, |nodes, node| nodes.max(node.index() + 1));
    if nodes > 1 {
        layout.cpu_nodes = cpu_nodes;
        layout.distances = read_distances(tree, nodes)?;
    }
    Ok(layout)
}

fn read_memory(root: FdtNode<'_>, regions: &mut Vec<Region>) -> Result<(), String> {
    let widths = Widths::of(root, Widths::DEFAULT)?;
    for node in root.children() {
        let kind = text(node, "device_type").unwrap_or(node.name_without_address().as_bytes());
        if kind != b"memory" || !is_enabled(node) {
            continue;
        }
        // A crash kernel is given a part of memory this way.
        let overridden = node.property("linux,usable-memory").is_some();
        let property = if overridden {
            "linux,usable-memory"
        } else {
            "reg"
        };
        let numa_node = numa_node(node)?;
        for bytes in widths.ranges(node, property)? {
            push(regions, Region::usable_on(numa_node, bytes))?;
        }
    }
    Ok(())
}

fn read_reservations(
    root: FdtNode<'_>,
    parent: FdtNode<'_>,
    regions: &mut Vec<Region>,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    let widths = Widths::of(parent, Widths::of(root, Widths::DEFAULT)?)?;
    for node in parent.children().filter(|&node| is_enabled(node)) {
        let ranges = widths.ranges(node, "reg")?;
        if ranges.is_empty() && node.property("size").is_some() {
            warnings.push(format!(
                "the reservation `{}` has a size but no address, so its pages count as usable",
                node.name()
            ));
        }
        for bytes in ranges {
            push(regions, Region::reserved(bytes))?;
        }
    }
    Ok(())
}

/// The node of each CPU.
fn read_cpus(tree: Fdt<'_>) -> Result<Vec<NodeId>, String> {
    let Some(parent) = tree.find_node("/cpus") else {
        return Ok(Vec::new());
    };
    let cpus = parent
        .children()
        .filter(|&node| text(node, "device_type") == Some(b"cpu"));
    let nodes = cpus.map(numa_node).collect::<Result<Vec<_>, _>>()?;
    if nodes.len() > CpuId::LIMIT {
        return Err(format!(
            "the device tree passes the limit of {} CPUs",
            CpuId::LIMIT
        ));
    }
    Ok(nodes)
}

fn read_distances(tree: Fdt<'_>, nodes: usize) -> Result<Vec<u8>, String> {
    let mut given = vec![None; nodes * nodes];
    if let Some(map) = tree.find_node("/distance-map") {
        for &[from, to, distance] in cells(map, "distance-matrix", 3)?.as_chunks().0 {
            let (from, to) = (from as usize, to as usize);
            if from < nodes && to < nodes {
                given[from * nodes + to] = Some(u8::try_from(distance).unwrap_or(u8::MAX));
            }
        }
    }
    // A distance that is given one way holds both ways.
    let distance = |index: usize| {
        let (from, to) = (index / nodes, index % nodes);
        let default = if from == to {
            LOCAL_DISTANCE
        } else {
            REMOTE_DISTANCE
        };
        given[index].or(given[to * nodes + from]).unwrap_or(default)
    };
    Ok((0..nodes * nodes).map(distance).collect())
}

/// How many 32-bit cells the children of a node use for an address and for a size.
#[derive(Clone, Copy)]
struct Widths {
    address: usize,
    size: usize,
}

impl Widths {
    const DEFAULT: Self = Self {
        address: 2,
        size: 1,
    };

    fn of(node: FdtNode<'_>, default: Self) -> Result<Self, String> {
        let width = |property, default| match cells(node, property, 1)?[..] {
            [] => Ok(default),
            [width @ (1 | 2)] => Ok(width as usize),
            _ => Err(fault(node, property, "is neither 1 nor 2")),
        };
        Ok(Self {
            address: width("#address-cells", default.address)?,
            size: width("#size-cells", default.size)?,
        })
    }

    fn ranges(self, node: FdtNode<'_>, property: &str) -> Result<Vec<Range<u64>>, String> {
        let join = |cells: &[u32]| {
            cells
                .iter()
                .fold(0, |high, &low| high << 32 | u64::from(low))
        };
        let range = |entry: &[u32]| {
            let (start, size) = (join(&entry[..self.address]), join(&entry[self.address..]));
            let end = start.checked_add(size);
            Ok(start..end.ok_or_else(|| fault(node, property, "runs past the last address"))?)
        };
        let width = self.address + self.size;
        cells(node, property, width)?
            .chunks_exact(width)
            .map(range)
            .collect()
    }
}

fn numa_node(node: FdtNode<'_>) -> Result<NodeId, String> {
    let index = cells(node, "numa-node-id", 1)?
        .first()
        .copied()
        .unwrap_or(0);
    NodeId::new(index as usize).ok_or_else(|| {
        let cause = format!("is {index}, past the limit of {} nodes", NodeId::LIMIT);
        fault(node, "numa-node-id", &cause)
    })
}

fn is_enabled(node: FdtNode<'_>) -> bool {
    matches!(text(node, "status"), None | Some(b"okay" | b"ok"))
}

fn text<'t>(node: FdtNode<'t>, property: &str) -> Option<&'t [u8]> {
    let value: &[u8] = node.property(property)?.value_as().ok()?;
    value.strip_suffix(b"\0")
}

/// The cells of `property`, which come in entries of `width`; none if there is no such property.
fn cells(node: FdtNode<'_>, property: &str, width: usize) -> Result<Vec<u32>, String> {
    let Some(found) = node.property(property) else {
        return Ok(Vec::new());
    };
    if !found.value().len().is_multiple_of(4 * width) {
        return Err(fault(node, property, "does not hold whole entries"));
    }
    Ok(found
        .value()
        .as_chunks()
        .0
        .iter()
        .map(|&cell| u32::from_be_bytes(cell))
        .collect())
}

fn fault(node: FdtNode<'_>, property: &str, cause: &str) -> String {
    let name = if node.name().is_empty() {
        "/"
    } else {
        node.name()
    };
    format!("`{property}` of the node `{name}` {cause}")
}
