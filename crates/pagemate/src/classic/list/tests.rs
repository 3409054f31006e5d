use super::*;
use crate::classic::testing::assert_noticed;

const TWO: Order = Order::saturating(2);

#[test]
fn the_checker_names_each_damage() {
    assert_noticed::<List<'static>>(
        |map, bytes| List::new(map, List::DEFAULT_TOP, bytes),
        &[
            (|list| list.lists[2].count += 1, Invariant::Lists),
            (|list| list.lists[2].count -= 1, Invariant::Lists),
            (|list| list.lists[0].count = 1, Invariant::Lists),
            (|list| list.pages.chain(4, 4), Invariant::Lists),
            (|list| list.pages.mark(4, None), Invariant::Lists),
            (|list| list.link(0, TWO, End::Back), Invariant::Merged),
            (|list| list.link(1, TWO, End::Back), Invariant::Aligned),
            (|list| list.pages.mark(8, None), Invariant::OneOwner),
            (
                |list| list.pages.mark(2, Some((Order::ZERO, State::Head))),
                Invariant::OneOwner,
            ),
            (
                |list| list.pages.mark(8, Some((TWO, State::Tail))),
                Invariant::FrameState,
            ),
            (|list| list.lists[3] = Ring::default(), Invariant::FreeCount),
        ],
    );
}
