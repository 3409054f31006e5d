//! What the heap asks of its source on a caller's behalf.

use pagemate::heap::{HeapSettings, RawCache, Terms};
use pagemate::{Request, Restriction, Urgency};

use crate::probe::{requests_of, with_outage};
use crate::rig::{KIB, MIB, Machine, TestHeap, alloc_many, free_all, layout};

fn is_opportunistic(request: Request) -> bool {
    request == request.opportunistic()
}

/// The requests that each kind of call makes on `terms` while the source has nothing.
fn requests_in_vain(heap: &TestHeap, terms: Terms) -> [Vec<Request>; 5] {
    let cache = RawCache::new(heap, "inode", layout(600, 8)).unwrap();
    let object = heap.alloc(8).unwrap();
    let calls: [&dyn Fn() -> bool; 5] = [
        &|| heap.alloc_on(20_000, 8, terms).is_ok(),
        &|| heap.alloc_on(100 * KIB, 8, terms).is_ok(),
        &|| heap.alloc_on(8, 128 * MIB, terms).is_ok(),
        &|| cache.alloc_on(terms).is_ok(),
        &|| unsafe { heap.realloc_on(object, 30_000, terms) }.is_ok(),
    ];
    let in_vain = |call: &dyn Fn() -> bool| _ = with_outage(0..usize::MAX, || assert!(!call()));
    let requests = calls.map(|call| requests_of(|| in_vain(call)));
    free_all(heap, [object]);
    assert!(requests.iter().all(|made| !made.is_empty()));
    requests
}

#[test]
fn every_request_for_pages_keeps_the_callers_terms() {
    Machine::DEFAULT.run(|heap| {
        let plain = Terms::new();
        for (terms, restriction) in [
            (plain, Restriction::None),
            (plain.no_fs(), Restriction::NoFs),
            (plain.no_io().no_fs(), Restriction::NoIo),
        ] {
            for made in requests_in_vain(heap, terms) {
                assert!(made.iter().all(|it| it.restriction() == restriction));
                let with_every_means = made.iter().filter(|&&it| it != it.no_retry());
                assert_eq!(with_every_means.count(), 1);
            }
        }
        let made = requests_in_vain(heap, plain.no_retry()).concat();
        assert!(made.iter().all(|&it| it == it.no_retry()));
    });
}

#[test]
fn a_call_that_names_only_an_urgency_keeps_the_heaps_other_terms() {
    let settings = HeapSettings::new().terms(Terms::new().no_io());
    Machine {
        settings,
        ..Machine::DEFAULT
    }
    .run(|heap| {
        let made = requests_of(|| {
            let objects = [heap.alloc(100), heap.alloc_with(MIB, 8, Urgency::High)];
            free_all(heap, objects.map(Result::unwrap));
        });
        assert_eq!(made.len(), 2);
        assert!(made.iter().all(|it| it.restriction() == Restriction::NoIo));
    });
}

#[test]
fn an_opportunistic_call_takes_nothing_from_others_and_is_no_failure() {
    Machine::DEFAULT.run(|heap| {
        free_all(heap, alloc_many(heap, 10, 200));
        let made = requests_in_vain(heap, Terms::new().opportunistic()).concat();
        assert!(made.into_iter().all(is_opportunistic));
        assert!(
            heap.caches()
                .any(|it| it.name == "kmalloc-208" && it.pages > 0)
        );
        assert_eq!(heap.stats().failures, 0);
    });
}

#[test]
fn the_usual_slab_is_asked_for_once_and_opportunistically() {
    Machine::DEFAULT.run(|heap| {
        let alloc = || free_all(heap, [heap.alloc(KIB).unwrap()]);
        let made = requests_of(|| _ = with_outage(0..1, alloc));
        assert_eq!(made.iter().map(Request::count).collect::<Vec<_>>(), [2, 1]);
        assert!(is_opportunistic(made[0]));
        assert_eq!(heap.stats().failures, 0);
    });
}
