//! The order in which a node falls back on the others.

use crate::units::NodeId;

/// The distance of two nodes when none is given, as in ACPI.
const REMOTE: usize = 20;

/// Fills row n of the square table `order` with the nodes that node n tries, itself first.
///
/// The nearest comes next; at equal distances Linux's rule spreads the load, so that not every
/// node falls back on the same one. `with_cpus` has a bit for each node that has CPUs.
pub(super) fn order_nodes(order: &mut [NodeId], nodes: usize, distances: &[u8], with_cpus: u64) {
    let mut load = [0u8; NodeId::LIMIT];
    for (own, row) in order.chunks_mut(nodes).enumerate() {
        let distance = |to: usize| match distances.get(own * nodes + to) {
            Some(&distance) => usize::from(distance),
            None => REMOTE * usize::from(to != own),
        };
        let (mut used, mut previous) = (0u64, own);
        for slot in row {
            // One number to compare: from the top, the distance, the load and the node.
            let rank = |node: usize| {
                let penalty = usize::from(node < own) + (with_cpus >> node & 1) as usize;
                let far = usize::from(node != own) * (1 + distance(node) + penalty);
                (far << 8 | usize::from(load[node % NodeId::LIMIT])) << 8 | node
            };
            let unused = (0..nodes).filter(|node| used >> node & 1 == 0);
            let next = unused.map(rank).fold(usize::MAX, usize::min) % NodeId::LIMIT;
            load[next] += u8::from(distance(next) != distance(previous));
            (used, previous) = (used | 1 << next, next);
            *slot = NodeId::new(next).unwrap_or_default();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn order(distances: &[u8]) -> [usize; 16] {
        let mut order = [NodeId::ZERO; 16];
        order_nodes(&mut order, 4, distances, 0b1111);
        order.map(NodeId::index)
    }

    #[test]
    fn equal_distances_give_a_rotation() {
        assert_eq!(order(&[]), [0, 1, 2, 3, 1, 2, 3, 0, 2, 3, 0, 1, 3, 0, 1, 2]);
    }

    #[test]
    fn pairs_prefer_each_other_and_then_differ() {
        let pairs = [
            10, 12, 32, 32, 12, 10, 32, 32, 32, 32, 10, 12, 32, 32, 12, 10,
        ];
        assert_eq!(
            order(&pairs),
            [0, 1, 2, 3, 1, 0, 3, 2, 2, 3, 0, 1, 3, 2, 1, 0]
        );
    }
}
