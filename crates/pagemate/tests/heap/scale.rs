//! Work that must not grow with the number of objects or CPUs, counted in locks and pages.

use crate::probe::{Probe, with_outage};
use crate::rig::{Machine, alloc_many, free_all, switch_to};

#[test]
fn warm_cpus_share_no_lock_and_ask_for_no_page() {
    Machine::DEFAULT.run_on(Probe, |heap| {
        let mut all = std::collections::BTreeSet::new();
        for cpu in 0..4 {
            switch_to(cpu);
            let pair = |_| free_all(heap, [heap.alloc(64).unwrap()]);
            pair(0);
            let requests = with_outage(0..0, || {
                let (count, locks) = Probe::locks_of(|| (0..10_000).for_each(pair));
                assert_eq!((count, locks.len()), (20_000, 1));
                all.extend(locks);
            });
            assert_eq!(requests, 0);
        }
        assert_eq!(all.len(), 4);
    });
}

#[test]
fn freeing_the_even_objects_and_then_the_odd_takes_about_one_lock_each() {
    for count in [2000, 100_000] {
        Machine::DEFAULT.run_on(Probe, |heap| {
            let objects = alloc_many(heap, count, 8);
            let half = |first| objects.iter().copied().skip(first).step_by(2);
            let (locks, _) = Probe::locks_of(|| free_all(heap, half(0).chain(half(1))));
            assert!(locks < count + count / 8, "{locks}");
        });
    }
}

#[test]
fn aligned_objects_cost_the_same_however_many_are_live() {
    for (align, slot) in [(8, 32), (64, 64), (128, 128)] {
        Machine::DEFAULT.run_on(Probe, |heap| {
            let mut objects = Vec::new();
            for _ in 0..10 {
                let alloc = |_| heap.alloc_aligned(24, align).unwrap();
                let (locks, _) = Probe::locks_of(|| objects.extend((0..10_000).map(alloc)));
                assert!(locks < 13_000, "{locks}");
            }
            assert!(heap.held_pages() * 4096 < 101_000 * slot);
            free_all(heap, objects);
        });
    }
}
