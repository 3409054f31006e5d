use super::*;
use crate::classic::testing::assert_noticed;

#[test]
fn the_checker_names_each_damage() {
    assert_noticed::<Fit<'static>>(
        |map, bytes| Fit::new(map, FitRule::First, bytes),
        &[
            (|fit| fit.free -= 1, Invariant::FreeCount),
            (|fit| fit.first = None, Invariant::Lists),
            (|fit| fit.recent = Some(Frame::new(8)), Invariant::Lists),
            (|fit| fit.write_free((4..8).into(), None), Invariant::Lists),
            (
                |fit| fit.write_free((12..28).into(), fit.first),
                Invariant::Lists,
            ),
            (
                |fit| {
                    fit.write_free((12..20).into(), Some(Frame::new(20)));
                    fit.write_free((20..28).into(), None);
                },
                Invariant::Merged,
            ),
            (
                |fit| fit.write(Frame::new(8), Page::Inside),
                Invariant::OneOwner,
            ),
            (
                |fit| fit.write(Frame::new(13), Page::Allocated { len: 1 }),
                Invariant::OneOwner,
            ),
            (
                |fit| fit.write_free((12..29).into(), None),
                Invariant::OneOwner,
            ),
        ],
    );
}
