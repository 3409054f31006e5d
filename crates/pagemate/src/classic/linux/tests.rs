//! The formulas against figures worked out from Linux's, and the checker.

use super::marks::{boosted, floor, high_atomic_limit};
use super::steal::changes_hands;
use super::*;
use crate::classic::rings::Ring;
use crate::classic::testing::assert_noticed;
use crate::error::Invariant;
use crate::platform::{OneCpu, Spinning};
use crate::units::PageSize;

#[test]
fn the_limits_of_four_zones_on_eight_cpus_are_linuxs() {
    let row = |managed, low, high| {
        let limits = CpuLimits::of(managed, low, 8, 0);
        let eighth = CpuLimits::of(managed, low, 8, 8).high;
        let boost = (0..100).fold(0, |boost, _| boosted(boost, managed, high));
        [
            limits.batch,
            limits.high,
            eighth,
            boost,
            high_atomic_limit(managed),
        ]
    };
    assert_eq!(row(3840, 6, 9), [1, 4, 60, 512, 550]);
    assert_eq!(row(782_336, 1545, 2327), [63, 252, 12_224, 3490, 8335]);
    assert_eq!(
        row(3_407_872, 6734, 10_141),
        [63, 841, 53_248, 15_211, 34_590]
    );
    assert_eq!(row(262_144, 390, 652), [63, 252, 4096, 978, 3133]);
}

#[test]
fn a_boost_comes_in_pageblocks_and_not_in_tiny_zones() {
    assert_eq!(
        [0, 512].map(|boost| boosted(boost, 2048, 1000)),
        [512, 1024]
    );
    assert_eq!(boosted(0, 2047, 1000), 0);
}

#[test]
fn the_watermarks_are_linuxs() {
    let marks = |bytes: u64| Marks::of((bytes / 4096) as usize, PageSize::SIZE_4K);
    let kbytes = [19, 24, 30, 32, 34, 43].map(|log| marks(1 << log).min * 4);
    assert_eq!(kbytes, [128, 512, 4096, 8192, 16_384, 262_144]);
    assert_eq!((marks(1 << 30).low, marks(1 << 30).high), (1286, 1548));
}

#[test]
fn callers_dip_and_leave_the_reserve_as_in_linux() {
    let urgent = [Urgency::High, Urgency::Atomic, Urgency::OomVictim];
    assert_eq!(urgent.map(|it| floor(1000, 0, it)), [500, 375, 500]);
    assert_eq!(urgent.map(|it| floor(1001, 0, it)), [501, 376, 501]);
    assert_eq!(floor(1000, 512, Urgency::Normal) + 1, 1513);
    assert_eq!(urgent.map(|it| floor(1000, 512, it)), [1012, 375, 500]);
}

#[test]
fn batches_refills_and_spills_are_linuxs() {
    let sizes = [12_288, 32_768, 65_536, 131_072, 262_144, 1 << 24];
    let batches = sizes.map(|managed| CpuLimits::of(managed, 0, 1, 0).batch);
    assert_eq!(batches, [3, 7, 15, 31, 63, 63]);

    let limits = |batch| CpuLimits { batch, high: 1000 };
    let refills = |batch| [0, 1, 2, 3, 9].map(|order| limits(batch).refill(1 << order));
    assert_eq!((refills(63), refills(1)), ([63, 31, 15, 7, 2], [1; 5]));

    let mut streak = 0;
    let spills = [(); 6].map(|()| limits(63).spill(&mut streak));
    assert_eq!((spills, streak), ([63, 126, 252, 504, 937, 937], 4));
}

#[test]
fn pageblocks_change_hands_as_in_linux() {
    use Type::{Movable, Reclaimable, Unmovable};
    assert!(!changes_hands(Unmovable, Movable, 200, 300));
    assert!(changes_hands(Unmovable, Movable, 200, 256));
    assert!(!changes_hands(Unmovable, Reclaimable, 255, 0));
    assert!(changes_hands(Movable, Unmovable, 100, 156));
    assert!(!changes_hands(Movable, Unmovable, 100, 155));
}

#[test]
fn the_checker_names_each_damage() {
    const TWO: Order = Order::saturating(2);
    const MOVABLE: usize = Type::Movable as usize;
    assert_noticed::<Linux<'static, Spinning<OneCpu>>>(
        |map, bytes| Linux::builder(map, Spinning(OneCpu)).build(bytes),
        &[
            (|it| it.zone.lists[2][MOVABLE].count += 1, Invariant::Lists),
            (|it| it.zone.lists[2].swap(0, MOVABLE), Invariant::Lists),
            (
                |it| it.zone.set_type_at(0, Type::HighAtomic),
                Invariant::Lists,
            ),
            (
                |it| it.zone.pages.update(4, |page| page.tag.cached = true),
                Invariant::Lists,
            ),
            (|it| it.cpus[0].lists[0].count = 1, Invariant::Lists),
            (
                |it| it.zone.link(0, TWO, Type::Unmovable, End::Back),
                Invariant::Merged,
            ),
            (
                |it| it.zone.link(1, TWO, Type::Movable, End::Back),
                Invariant::Aligned,
            ),
            (|it| it.zone.pages.mark(8, None), Invariant::OneOwner),
            (
                |it| it.zone.hold(2, Order::ZERO, Type::Movable, State::Head),
                Invariant::OneOwner,
            ),
            (
                |it| it.zone.hold(8, TWO, Type::Movable, State::Tail),
                Invariant::FrameState,
            ),
            (
                |it| it.zone.lists[3][MOVABLE] = Ring::default(),
                Invariant::FreeCount,
            ),
            (|it| it.zone.high_atomic = PAGEBLOCK, Invariant::FreeCount),
            (|it| it.cpus[0].count = 1, Invariant::FreeCount),
        ],
    );
}
