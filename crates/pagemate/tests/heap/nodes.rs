//! A CPU gets objects of its own node.

use std::ptr::NonNull;

use pagemate::heap::{Heap, HeapSettings, MisuseKind, RawCache};
use pagemate::platform::Spinning;
use pagemate::{Memory, MemoryMap, NodeId, PageSize, Region};

use crate::rig::{
    ChosenCpu, MIB, Ram, alloc_many, alloc_until_full, free_all, info, layout, region, switch_to,
};

type TwoNodes = Heap<'static, Memory<'static, Spinning<ChosenCpu>>>;

const HALF: usize = 8 * MIB;

/// CPUs 0 and 1 are on node 0, and CPU 2 on node 1.
fn on_two_nodes(test: impl FnOnce(&TwoNodes)) {
    let [near, far] = [0, 1].map(|index| NodeId::new(index).unwrap());
    let (ram, half, cpu_nodes) = (Ram::new(2 * HALF), HALF as u64, [near, near, far]);
    let regions = [
        Region::usable_on(near, 0..half),
        Region::usable_on(far, half..2 * half),
    ];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
    let pages = Memory::builder(map, Spinning(ChosenCpu)).cpu_nodes(&cpu_nodes);
    let bytes = region(pages.metadata_bytes().unwrap());
    let builder = Heap::builder(map)
        .settings(HeapSettings::new().cpus(3))
        .direct_map(ram.start());
    let metadata = region(builder.metadata_bytes().unwrap());
    // SAFETY: the map is `ram`, which outlives the heap.
    let heap = unsafe { builder.build(pages.build(bytes).unwrap(), metadata) }.unwrap();
    test(&heap);
    assert_eq!(heap.check(), Ok(()));
    heap.shrink();
    assert_eq!(heap.held_pages(), 0);
}

fn all_on(heap: &TwoNodes, node: usize, objects: &[NonNull<u8>]) -> bool {
    let node_of = |&object| {
        heap.source()
            .locate(heap.frame_of(object))
            .unwrap()
            .0
            .index()
    };
    objects.iter().all(|object| node_of(object) == node)
}

#[test]
fn objects_that_are_freed_on_another_node_go_home() {
    on_two_nodes(|heap| {
        let named = RawCache::new(heap, "named", layout(200, 8)).unwrap();
        let take = |count| {
            let mut objects = alloc_many(heap, count, 100);
            objects.extend((0..count).map(|_| named.alloc().unwrap()));
            objects
        };
        for (giver, taker, node) in [(2, 0, 0), (1, 2, 1), (2, 1, 0)] {
            switch_to(giver);
            let mut given = take(3000);
            let kept: Vec<_> = (0..750).rev().map(|it| given.swap_remove(8 * it)).collect();
            switch_to(taker);
            free_all(heap, given);
            let own = take(3000);
            assert!(all_on(heap, node, &own));
            assert_eq!(
                named.info().live_objects + info(heap, "kmalloc-112").live_objects,
                kept.len() + own.len()
            );

            // The giver gets its slots back, and needs no further page.
            switch_to(giver);
            let (held, again) = (heap.held_pages(), take(2000));
            assert!(all_on(heap, 1 - node, &again) && heap.held_pages() <= held);
            free_all(heap, kept.into_iter().chain(own).chain(again));
        }
    });
}

#[test]
fn free_slots_of_another_node_are_used_before_a_request_fails() {
    on_two_nodes(|heap| {
        switch_to(2);
        let mut all = alloc_until_full(heap, 1024);
        free_all(heap, [10, 5000, 9000].map(|index| all.swap_remove(index)));
        switch_to(0);
        let rest = alloc_until_full(heap, 1024);
        assert_eq!(rest.len(), 3);
        free_all(heap, all.into_iter().chain(rest));
    });
}

#[test]
fn misuse_is_caught_on_any_node() {
    on_two_nodes(|heap| {
        switch_to(2);
        let [named, other] =
            ["named", "other"].map(|name| RawCache::new(heap, name, layout(64, 8)).unwrap());
        let [object, kept] = [(); 2].map(|()| named.alloc().unwrap());
        switch_to(0);
        // SAFETY: each bad call is one that the heap reports.
        unsafe {
            assert_eq!(other.free(object).unwrap_err().kind, MisuseKind::WrongCache);
            assert_eq!(
                named.free(object.add(8)).unwrap_err().kind,
                MisuseKind::InteriorPointer
            );
            assert_eq!(
                (heap.usable_size(object), named.free(object)),
                (Ok(64), Ok(()))
            );
            assert_eq!(heap.free(object).unwrap_err().kind, MisuseKind::DoubleFree);
            named.free(kept).unwrap();
        }
    });
}
