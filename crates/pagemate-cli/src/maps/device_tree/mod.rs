//! A flattened device tree: its memory, its reservations, and its NUMA nodes.

mod blob;

use std::ops::Range;

use pagemate::{CpuId, MemoryMap, NodeId, Region};

use super::push;
use super::text::memory_option;
use crate::layout::{Layout, sorted};
use blob::{Blob, Node};

pub(super) use blob::MAGIC;

/// The distances that hold where the tree gives none.
const LOCAL_DISTANCE: u8 = 10;
const REMOTE_DISTANCE: u8 = 20;

const FROM_THE_BOARD: &str = "Take the tree from the running board: \
                              sudo cat /sys/firmware/fdt > map.dtb";

/// The machine that the tree in `bytes` describes, or what is wrong with the tree.
pub(super) fn read(bytes: &[u8], warnings: &mut Vec<String>) -> Result<Layout, String> {
    let Blob { root, reservations } = Blob::read(bytes)?;
    let banks = memory_nodes(&root);
    let widths = Widths::of_root(&root, &banks, warnings)?;
    let mut layout = Layout::default();
    let regions = &mut layout.regions;
    // Linux goes by the type alone. A boot loader gives it to a node that has only the name.
    let (typed, named): (Vec<_>, _) = banks.iter().partition(|node| is_a(node, "memory"));
    read_memory(&typed, widths, regions, warnings)?;
    if regions.is_empty() {
        read_memory(&named, widths, regions, warnings)?;
    }
    if regions.is_empty() {
        return Err(no_memory(&root, &banks));
    }
    if let Some(chosen) = root.child("chosen") {
        read_chosen(chosen, widths, regions, warnings)?;
    }
    for bytes in reservations {
        push(regions, Region::reserved(bytes))?;
    }
    if let Some(parent) = root.child("reserved-memory") {
        read_reservations(parent, widths, regions, &mut layout.reusable, warnings)?;
    }

    let highest = layout.regions.iter().filter_map(Region::node).max();
    let cpu_nodes = read_cpus(&root)?;
    let highest = highest.max(cpu_nodes.iter().copied().max());
    let nodes = highest.map_or(1, |node| node.index() + 1);
    layout.cpus = cpu_nodes.len().max(1);
    if nodes > 1 {
        layout.cpu_nodes = cpu_nodes;
        layout.distances = read_distances(&root, nodes);
    }
    layout.regions = sorted(layout.regions);
    if MemoryMap::new(&layout.regions, layout.page_size).is_ok_and(|map| map.usable_frames() == 0) {
        return Err(format!(
            "the memory of the device tree is all reserved or less than a page, so it is a \
             placeholder that the boot loader fills in. {FROM_THE_BOARD}"
        ));
    }
    Ok(layout)
}

/// The enabled nodes that have the type `memory`, or that name and no type.
fn memory_nodes<'t, 'b>(root: &'t Node<'b>) -> Vec<&'t Node<'b>> {
    let is_memory = |node: &Node<'_>| {
        is_a(node, "memory") || node.is_called("memory") && !node.has("device_type")
    };
    let nodes = root.children.iter();
    nodes
        .filter(|node| is_memory(node) && is_enabled(node))
        .collect()
}

fn read_memory(
    banks: &[&Node<'_>],
    widths: Widths,
    regions: &mut Vec<Region>,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    for bank in banks {
        // A crash kernel is given a part of memory this way.
        let property = Some("linux,usable-memory").filter(|&name| bank.has(name));
        let node = numa_node(bank)?;
        for bytes in widths.ranges(bank, property.unwrap_or("reg"), warnings)? {
            push(regions, Region::usable_on(node, bytes))?;
        }
    }
    Ok(())
}

fn no_memory(root: &Node<'_>, banks: &[&Node<'_>]) -> String {
    let is_fragment = |node: &Node<'_>| node.child("__overlay__").is_some();
    let cause = if root.children.iter().any(is_fragment) {
        "this is an overlay, which only amends a device tree"
    } else if root.child("images").is_some() && !root.has("compatible") {
        "this is a FIT image, which only wraps a device tree"
    } else if banks.is_empty() {
        "the device tree has no memory node that is enabled, because the boot loader fills it in"
    } else {
        "the memory of the device tree has size 0, because the boot loader fills it in"
    };
    format!("{cause}. {FROM_THE_BOARD}")
}

fn read_chosen(
    chosen: &Node<'_>,
    widths: Widths,
    regions: &mut Vec<Region>,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    // The first range caps the memory, and a second is added to it.
    if let [cap, rest @ ..] = &widths.ranges(chosen, "linux,usable-memory-range", warnings)?[..] {
        for region in &mut *regions {
            let (node, bytes) = (region.node().unwrap_or_default(), region.bytes());
            *region = Region::usable_on(node, bytes.start.max(cap.start)..bytes.end.min(cap.end));
        }
        regions.extend(rest.first().cloned().map(Region::usable));
    }
    for bytes in widths.ranges(chosen, "linux,elfcorehdr", warnings)? {
        push(regions, Region::reserved(bytes))?;
    }
    let options = String::from_utf8_lossy(chosen.texts("bootargs").next().unwrap_or_default());
    if let Some(option) = memory_option(&options) {
        warnings.push(format!(
            "`{}` in the tree's bootargs is not applied; the boot log shows what Linux made of it",
            option.escape_debug()
        ));
    }
    Ok(())
}

fn read_reservations(
    parent: &Node<'_>,
    root_widths: Widths,
    regions: &mut Vec<Region>,
    reusable: &mut Vec<Region>,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    let widths = Widths::of(parent, root_widths)?;
    let needed = ["#address-cells", "#size-cells", "ranges"];
    let is_valid = widths == root_widths && needed.iter().all(|&name| parent.has(name));
    if !is_valid && !parent.children.is_empty() {
        let warning = "/reserved-memory is left out of the usable memory, but Linux would ignore \
                       it: it needs `ranges`, and the root's #address-cells and #size-cells";
        warnings.push(warning.to_owned());
    }
    for node in &parent.children {
        // CMA: the page allocator lends these pages out until the device needs them.
        let is_pool = node.texts("compatible").any(|it| it == b"shared-dma-pool");
        if !is_enabled(node) {
            continue;
        }
        if is_pool && node.has("reusable") && !node.has("no-map") {
            for bytes in widths.ranges(node, "reg", warnings)? {
                push(reusable, Region::reusable(bytes))?;
            }
            continue;
        }
        if !node.has("reg") && node.has("size") {
            warnings.push(format!(
                "the reservation `{}` has a size but no address, so its pages count as usable",
                node.name().escape_debug()
            ));
        }
        for bytes in widths.ranges(node, "reg", warnings)? {
            push(regions, Region::reserved(bytes))?;
        }
    }
    Ok(())
}

/// The node of each CPU.
fn read_cpus(root: &Node<'_>) -> Result<Vec<NodeId>, String> {
    let nodes = root.child("cpus").into_iter().flat_map(|it| &it.children);
    let cpus = nodes.filter(|node| is_a(node, "cpu"));
    let nodes = cpus.map(numa_node).collect::<Result<Vec<_>, _>>()?;
    if nodes.len() > CpuId::LIMIT {
        return Err(format!(
            "the device tree passes the limit of {} CPUs",
            CpuId::LIMIT
        ));
    }
    Ok(nodes)
}

fn read_distances(root: &Node<'_>, nodes: usize) -> Vec<u8> {
    let mut given = vec![None; nodes * nodes];
    if let Some(map) = root.children.iter().find(|it| it.has("distance-matrix")) {
        for &[from, to, distance] in map.cells("distance-matrix").as_chunks().0 {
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
    (0..nodes * nodes).map(distance).collect()
}

/// How many 32-bit cells the children of a node use for an address and for a size.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Widths {
    address: usize,
    size: usize,
}

impl Widths {
    /// Where the root does not say, Linux takes one cell for an address and the specification
    /// two. Linux is followed unless only the other fits the memory nodes.
    fn of_root(
        root: &Node<'_>,
        banks: &[&Node<'_>],
        warnings: &mut Vec<String>,
    ) -> Result<Self, String> {
        let with_default = |address| Self::of(root, Self { address, size: 1 });
        let (linux, specified) = (with_default(1)?, with_default(2)?);
        let fits = |widths: Self| {
            let whole = |bank: &&Node<'_>| bank.cells("reg").len().is_multiple_of(widths.entry());
            banks.iter().all(whole)
        };
        let widths = if fits(linux) || !fits(specified) {
            linux
        } else {
            specified
        };
        if linux != specified {
            let cells = widths.address;
            warnings.push(format!(
                "the root has no #address-cells; {cells} is assumed"
            ));
        }
        Ok(widths)
    }

    fn of(node: &Node<'_>, default: Self) -> Result<Self, String> {
        let width = |property, default| match node.cells(property)[..] {
            [] => Ok(default),
            [width @ 1..=4, ..] => Ok(width as usize),
            _ => Err(fault(node, property, "is not from 1 to 4")),
        };
        Ok(Self {
            address: width("#address-cells", default.address)?,
            size: width("#size-cells", default.size)?,
        })
    }

    fn entry(self) -> usize {
        self.address + self.size
    }

    /// The ranges in `property` that are not empty. Of a number, the low 64 bits count.
    fn ranges(
        self,
        node: &Node<'_>,
        property: &str,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Range<u64>>, String> {
        let join = |cells: &[u32]| {
            let cells = cells.iter();
            cells.fold(0, |high, &low| high << 32 | u64::from(low))
        };
        let range = |entry: &[u32]| {
            let (start, size) = (join(&entry[..self.address]), join(&entry[self.address..]));
            let end = start.checked_add(size);
            Ok(start..end.ok_or_else(|| fault(node, property, "runs past the last address"))?)
        };
        let cells = node.cells(property);
        let entries = cells.chunks_exact(self.entry());
        if !entries.remainder().is_empty() {
            let cause = "ends in a part of an entry, which is passed over as in Linux";
            warnings.push(fault(node, property, cause));
        }
        let ranges = entries.map(range);
        (ranges.filter(|range| !range.as_ref().is_ok_and(Range::is_empty))).collect()
    }
}

fn numa_node(node: &Node<'_>) -> Result<NodeId, String> {
    let index = node.cells("numa-node-id").first().copied().unwrap_or(0);
    NodeId::new(index as usize).ok_or_else(|| {
        let cause = format!("is {index}, past the limit of {} nodes", NodeId::LIMIT);
        fault(node, "numa-node-id", &cause)
    })
}

fn is_a(node: &Node<'_>, kind: &str) -> bool {
    node.texts("device_type").next() == Some(kind.as_bytes())
}

fn is_enabled(node: &Node<'_>) -> bool {
    matches!(node.texts("status").next(), None | Some(b"okay" | b"ok"))
}

fn fault(node: &Node<'_>, property: &str, cause: &str) -> String {
    let name = node.name();
    format!("`{property}` of the node `{}` {cause}", name.escape_debug())
}

#[cfg(test)]
mod tests;
