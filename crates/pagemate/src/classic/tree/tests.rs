use super::node::Node;
use super::*;
use crate::classic::testing::assert_noticed;

/// Node 8 stands for frames 0..4, node 9 for 4..8, and node 15 for the padding.
fn overwrite(tree: &mut Tree<'_>, index: usize, order: u32, state: State) {
    let window = tree.windows.find_mut(Frame::new(0)).unwrap();
    window.nodes[index] = Node::whole(order, Some(state));
}

#[test]
fn the_checker_names_each_damage() {
    assert_noticed::<Tree<'static>>(
        |map, bytes| Tree::new(map, Order::MAX, bytes),
        &[
            (|tree| tree.free += 1, Invariant::FreeCount),
            (|tree| overwrite(tree, 8, 2, State::Free), Invariant::Merged),
            (
                |tree| overwrite(tree, 9, 2, State::Head),
                Invariant::LargestOrder,
            ),
            (
                |tree| overwrite(tree, 1, 4, State::Free),
                Invariant::FrameState,
            ),
            (
                |tree| overwrite(tree, 10, 2, State::Tail),
                Invariant::FrameState,
            ),
            (
                |tree| overwrite(tree, 15, 2, State::Head),
                Invariant::ManagedCount,
            ),
        ],
    );
}

#[test]
fn a_node_is_16_bits() {
    assert_eq!(size_of::<Node>(), 2);
}

#[test]
fn a_run_across_a_great_boundary_gets_a_small_window_on_each_side() {
    let windows = |numbers: Range<usize>| windows_over(numbers.into());
    let [low, high] = [0x7_fffc..0x8_0000, 0x8_0000..0x8_0008].map(|at| Some(at.into()));
    assert_eq!(windows(0x7_fffd..0x8_0005), [low, high]);
    let whole = Some(FrameRange::from(0x8_0000..0x8_8000));
    assert_eq!(windows(0x8_0347..0x8_8000), [whole, None]);
}
