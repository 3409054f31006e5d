//! The memory map in a device tree.

use core::ops::Range;

use fdt::Fdt;
use fdt::node::FdtNode;

use crate::map::Region;
use crate::units::NodeId;

/// The RAM of `tree` with its NUMA nodes, and all in it that is taken: the reservation block,
/// `/reserved-memory`, the initial RAM disk, `tree` itself, which lies at the physical `address`,
/// and the physical addresses of the `kernel`. Disabled nodes do not count. A `reusable`
/// `shared-dma-pool` with an address is [reusable](Region::reusable).
pub fn device_tree_regions<'t>(
    tree: &'t Fdt<'t>,
    address: u64,
    kernel: Range<u64>,
) -> impl Iterator<Item = Region> + Clone + use<'t> {
    // The crate's own iterators cannot be cloned.
    let listed = (0..).map_while(|index| listed(tree).nth(index));
    let itself = span(address, tree.total_size() as u64);
    listed.chain(
        [Some(itself), initrd(tree), Some(kernel)]
            .into_iter()
            .flatten()
            .map(Region::reserved),
    )
}

fn listed<'t>(tree: &'t Fdt<'t>) -> impl Iterator<Item = Region> {
    let ram = children(tree, "/").filter(|(node, _)| is_memory(*node));
    let ram = ram.flat_map(|(node, cells)| {
        let id = value(node, "numa-node-id").and_then(|id| NodeId::new(number(id) as usize));
        let reg = value(node, "linux,usable-memory").or_else(|| value(node, "reg"));
        spans(reg, cells).map(move |bytes| Region::usable_on(id.unwrap_or_default(), bytes))
    });
    let firmware = children(tree, "/reserved-memory");
    let firmware = firmware.flat_map(|(node, cells)| {
        let region = if is_reusable(node) {
            Region::reusable
        } else {
            Region::reserved
        };
        spans(value(node, "reg"), cells).map(region)
    });
    let block = tree.memory_reservations();
    let block = block.map(|entry| span(entry.address() as u64, entry.size() as u64));
    ram.chain(firmware).chain(block.map(Region::reserved))
}

fn is_reusable(node: FdtNode) -> bool {
    let mut names = value(node, "compatible")
        .unwrap_or_default()
        .split(|&byte| byte == 0);
    names.any(|name| name == b"shared-dma-pool")
        && value(node, "reusable").is_some()
        && value(node, "no-map").is_none()
}

fn initrd(tree: &Fdt) -> Option<Range<u64>> {
    let chosen = tree.find_node("/chosen")?;
    Some(number(value(chosen, "linux,initrd-start")?)..number(value(chosen, "linux,initrd-end")?))
}

/// The children of `path` that are not disabled, each with the bytes of an address and of a size.
fn children<'t>(
    tree: &'t Fdt<'t>,
    path: &'static str,
) -> impl Iterator<Item = (FdtNode<'t, 't>, [usize; 2])> {
    tree.find_node(path).into_iter().flat_map(|parent| {
        let cells = [("#address-cells", 2), ("#size-cells", 1)]
            .map(|(name, usual)| 4 * value(parent, name).map_or(usual, number).min(16) as usize);
        let enabled =
            |node: &FdtNode| matches!(value(*node, "status"), None | Some(b"okay\0" | b"ok\0"));
        parent
            .children()
            .filter(enabled)
            .map(move |node| (node, cells))
    })
}

fn is_memory(node: FdtNode) -> bool {
    let named = || node.name == "memory" || node.name.starts_with("memory@");
    value(node, "device_type").map_or_else(named, |kind| kind == b"memory\0")
}

fn value<'t>(node: FdtNode<'_, 't>, name: &str) -> Option<&'t [u8]> {
    Some(node.property(name)?.value)
}

fn spans(reg: Option<&[u8]>, [address, size]: [usize; 2]) -> impl Iterator<Item = Range<u64>> {
    let entries = reg
        .unwrap_or_default()
        .chunks_exact((address + size).max(1));
    entries.map(move |entry| span(number(&entry[..address]), number(&entry[address..][..size])))
}

fn span(start: u64, length: u64) -> Range<u64> {
    start..start.saturating_add(length)
}

/// Big-endian, and cut off at the largest address.
fn number(bytes: &[u8]) -> u64 {
    (bytes.iter()).fold(0, |high, &low| high.saturating_mul(256) | u64::from(low))
}
