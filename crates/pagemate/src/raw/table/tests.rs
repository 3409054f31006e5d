use std::boxed::Box;
use std::vec::Vec;

use super::*;

/// Runs `test` on a table of `ranges`, added in that order, of which it expected the first `known`.
fn on_table(ranges: &[FrameRange], known: usize, test: impl FnOnce(Table<usize>)) {
    let mut expected = ranges[..known].to_vec();
    expected.sort();
    let budget = Table::<usize>::budget(Budget::default(), known);
    let needed = Table::<usize>::budget_for_spans(budget, ranges.len());
    let mut bytes = Box::new_uninit_slice(needed.bytes().unwrap());
    let carver = &mut Carver::new(&mut bytes, needed.bytes().unwrap()).unwrap();
    let table = Table::new(carver, || expected.iter().copied()).unwrap();
    for (index, &range) in ranges.iter().enumerate() {
        assert_eq!(table.first_gap(range), Some(range));
        table.insert(NewSpan::carve(carver, range, index).unwrap());
    }
    test(table);
}

/// The forks on the way to the hint for `frame`.
fn forks(table: Table<usize>, frame: usize) -> usize {
    let first = &table.slots[table.scale.index(frame, table.slots.len())];
    let slots = core::iter::successors(Some(first), |slot| match slot.get()? {
        Either::Left(_) => None,
        Either::Right(fork) => Some(&fork.slots[fork.scale.index(frame, FORK_SLOTS)]),
    });
    slots.count() - 1
}

#[test]
fn every_frame_is_found_or_not_within_one_step_of_its_hint() {
    let mut rng = fastrand::Rng::with_seed(2);
    for _ in 0..if cfg!(miri) { 2 } else { 400 } {
        let (mut sorted, mut end) = (Vec::new(), 0usize);
        for _ in 0..rng.usize(1..200) {
            let bits = [3, 12, usize::BITS - 8][rng.usize(..3)];
            let [hole, len] = [(); 2].map(|()| rng.usize(..1 << bits) >> rng.u32(..=bits));
            let range = FrameRange::new(Frame::new(end.saturating_add(hole)), len + 1);
            end = range.end().number();
            sorted.extend(Some(range).filter(|range| !range.is_empty()));
        }
        let mut ranges = sorted.clone();
        match rng.u8(..4) {
            0 => {}
            1 => ranges.reverse(),
            _ => rng.shuffle(&mut ranges),
        }
        on_table(&ranges, rng.usize(..=ranges.len()), |table| {
            let all = table.over(FrameRange::ALL).map(|(span, _)| span.frames);
            assert!(all.eq(sorted.iter().copied()));
            let edges = sorted.iter().flat_map(|it| [it.start(), it.end()]);
            let edges: Vec<_> = edges.map(Frame::number).chain([usize::MAX]).collect();
            for pair in edges.windows(2) {
                let between = rng.usize(pair[0]..=pair[1]);
                for frame in [pair[0].saturating_sub(1), pair[0], between].map(Frame::new) {
                    let holder = ranges.iter().position(|range| range.contains(frame));
                    assert_eq!(table.find(frame).map(|span| span.value), holder);
                    let after = sorted.partition_point(|range| range.start() <= frame);
                    let hint = sorted.binary_search(&table.hint(frame).unwrap().frames);
                    assert!((after.saturating_sub(1)..=after).contains(&hint.unwrap()));
                }
            }
        });
    }
}

#[test]
fn ranges_of_set_up_need_no_fork_even_beside_a_distant_one() {
    let ranges = (0..32).map(|index| FrameRange::new(Frame::new(index * 40_000), 32_768));
    let ranges: Vec<_> = ranges.chain([(1 << 31..(1 << 31) + 9).into()]).collect();
    on_table(&ranges, ranges.len(), |table| {
        for range in &ranges {
            assert_eq!(forks(table, range.start().number() + 5), 0);
        }
    });
}

#[test]
fn each_fork_tells_three_bits_apart() {
    let pieces = (0..4096).map(|index| FrameRange::new(Frame::new(index * 512), 512));
    on_table(&pieces.collect::<Vec<_>>(), 1, |table| {
        assert!((0..4096).all(|index| forks(table, index * 512) == 4));
    });
}

#[test]
fn gaps_are_what_no_span_covers() {
    on_table(
        &[(20..30).into(), (5..10).into(), (10..12).into()],
        0,
        |table| {
            let gaps: Vec<_> = table
                .gaps((7..40).into())
                .map(FrameRange::numbers)
                .collect();
            assert_eq!(gaps, [12..20, 30..40]);
        },
    );
}
