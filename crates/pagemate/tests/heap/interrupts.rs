//! An interrupt at each point where the platform allows one, whose handler uses the heap.

use std::cell::{Cell, RefCell};

use pagemate::classic::FitRule;
use pagemate::{Request, Urgency};

use crate::errand::{self, Holdings};
use crate::probe::Probe;
use crate::rig::{KIB, MIB, Machine, Source, TestHeap, alloc_until_full, free_all};

const SMALL: Machine = Machine {
    bytes: MIB,
    ..Machine::DEFAULT
};

#[test]
fn a_handler_that_takes_an_object_and_a_page_at_every_point_never_waits_for_its_own_cpu() {
    for machine in SMALL.each_source() {
        machine.run_on(Probe, |heap| {
            let served = Cell::new(0);
            let handler = || {
                let page = heap.source().alloc_pages(Request::FRAME);
                free_all(heap, heap.alloc_with(64, 8, Urgency::NoWait));
                if let Ok(page) = page {
                    heap.source().free_pages(page).unwrap();
                    served.set(served.get() + 1);
                }
            };
            Probe::interrupting(&handler, || {
                assert_eq!(errand::run(heap), 0);
                free_all(heap, alloc_until_full(heap, 100_000));
                assert_eq!(heap.check(), Ok(()));
            });
            assert!(served.get() > 1000);
        });
    }
}

/// Runs the errand once for each of its points, with one interrupt at that point.
fn at_each_point(handler: impl Fn(&TestHeap<Probe>, &mut Holdings)) {
    for source in [Source::Zones, Source::Fit(FitRule::First)] {
        let machine = Machine { source, ..SMALL };
        let interrupt_at = |point| {
            let (points, held) = (Cell::new(0), RefCell::default());
            machine.run_on(Probe, |heap| {
                let once = || {
                    if points.replace(points.get() + 1) == point {
                        handler(heap, &mut held.borrow_mut());
                    }
                };
                assert_eq!(Probe::interrupting(&once, || errand::run(heap)), 0);
                held.borrow_mut().release(heap, usize::MAX);
                assert_eq!(heap.stats().last_misuse, None);
            });
            points.get() > point
        };
        assert!((0..usize::MAX).take_while(|&at| interrupt_at(at)).count() > 1000);
    }
}

#[test]
fn one_handler_may_take_objects_from_under_any_call() {
    at_each_point(|heap, held| {
        for size in [64, KIB] {
            (0..12).for_each(|_| held.keep(heap.alloc_with(size, 8, Urgency::NoWait), size));
        }
        held.release(heap, 9);
    });
}

#[test]
fn one_handler_may_shrink_and_check_the_heap_under_any_call() {
    at_each_point(|heap, _| {
        heap.shrink();
        assert_eq!(heap.check(), Ok(()));
    });
}
