//! Zones and nodes: where a request is served.

use pagemate::{Error, Frame, Memory, MemoryMap, NodeSet, PageSize, Report, Request};
use pagemate::{ZoneKind, ZoneKind::*, ZoneLimits, platform::Threads};

use crate::rig::*;

const FIVE: ZoneLimits = ZoneLimits::NONE
    .dma_below(100 * PAGE)
    .dma32_below(512 * PAGE)
    .highmem_from(1024 * PAGE)
    .movable_from(1536 * PAGE);

/// The places that `request` fills, in order.
fn filled(memory: Machine, request: Request) -> Vec<(usize, ZoneKind)> {
    let taken = take_all(memory, request);
    let places = taken.iter().map(|&frame| memory.locate(frame).unwrap());
    let mut places: Vec<_> = places.map(|(node, kind)| (node.index(), kind)).collect();
    places.dedup();
    free_all(memory, taken);
    memory.drain();
    places
}

#[test]
fn a_request_fills_zones_from_its_highest_down() {
    let memory = machine(&[ram(0..2048)], |it| it.zones(FIVE).cache_batch(8));
    let sizes: Vec<_> = memory
        .zones()
        .map(|zone| (zone.kind, zone.managed))
        .collect();
    assert_eq!(
        sizes,
        [
            (Dma, 100),
            (Dma32, 412),
            (Normal, 512),
            (HighMem, 512),
            (Movable, 512)
        ]
    );

    let all = [Movable, HighMem, Normal, Dma32, Dma].map(|kind| (0, kind));
    assert_eq!(filled(memory, MOVABLE), all);
    assert_eq!(filled(memory, Request::FRAME), all[2..]);
    for (skipped, (_, kind)) in all.into_iter().enumerate() {
        assert_eq!(filled(memory, MOVABLE.highest_zone(kind)), all[skipped..]);
    }
    assert_eq!(
        filled(memory, Request::FRAME.highest_zone(Movable)),
        all[1..]
    );
    assert_holds(memory, 0);
}

#[test]
fn a_cached_frame_of_a_high_zone_never_serves_a_lower_request() {
    let memory = machine(&[ram(0..2048)], |it| it.zones(FIVE).cache_batch(8));
    let high = take(memory, Request::FRAME.highest_zone(HighMem), 400);
    free_all(memory, high.into_iter().rev().take(3));
    assert_eq!(filled(memory, Request::FRAME)[0], (0, Normal));
}

#[test]
fn no_block_crosses_a_zone_limit() {
    let limits = ZoneLimits::NONE.dma_below(96 * PAGE);
    let memory = machine(&[ram(64..128)], |it| it.zones(limits));
    assert_eq!(memory.alloc(Request::frames(64)), Err(FRAGMENTED));
    assert_eq!(
        take_all(memory, Request::frames(32)),
        [96, 64].map(Frame::new)
    );
}

#[test]
fn a_dma_request_keeps_to_its_limit_without_a_dma_zone() {
    let memory = plain(8192);
    let low = take_all(memory, Request::frames(64).highest_zone(Dma));
    assert_eq!(
        (low.len(), low.iter().max()),
        (64, Some(&Frame::new(4096 - 64)))
    );
}

#[test]
fn zone_limits_must_ascend() {
    let map = MemoryMap::new(&[], PageSize::SIZE_4K).unwrap();
    let builder = Memory::builder(map, Threads).zones(ZoneLimits::LINUX.highmem_from(1 << 30));
    assert!(matches!(
        builder.metadata_bytes(),
        Err(Error::BadSetting(_))
    ));
}

/// Three nodes in a row, with the CPUs on 0 and 2. Node 0 has a DMA32 zone too.
fn three_nodes() -> Machine {
    let regions = [
        ram_on(0, 0..1024),
        ram_on(1, 1024..1536),
        ram_on(2, 1536..2048),
    ];
    machine(&regions, |it| {
        it.zones(ZoneLimits::NONE.dma32_below(512 * PAGE))
            .distances(&[10, 20, 30, 20, 10, 25, 30, 25, 10])
            .cpus(2)
            .cpu_nodes(leak([node(0), node(2)]))
            .cache_batch(8)
    })
}

#[test]
fn each_policy_has_its_order_of_nodes() {
    let memory = three_nodes();
    let [normal, dma32, middle, far] = [(0, Normal), (0, Dma32), (1, Normal), (2, Normal)];
    let (page, ends) = (Request::FRAME, NodeSet::from_bits(0b101));
    assert_eq!(filled(memory, page), [normal, dma32, middle, far]);
    assert_eq!(
        filled(memory, page.prefer(node(1))),
        [middle, normal, dma32, far]
    );
    assert_eq!(filled(memory, page.bind(ends)), [normal, dma32, far]);
    assert_eq!(
        filled(memory, page.interleave(ends, 1)),
        [far, middle, normal, dma32]
    );
    switch_to(1);
    assert_eq!(filled(memory, page), [far, middle, normal, dma32]);
    assert_eq!(filled(memory, page.bind(ends)), [far, normal, dma32]);
    assert_eq!(filled(memory, page.highest_zone(Dma32)), [dma32]);
    assert_holds(memory, 0);
}

#[test]
fn a_few_frames_of_another_node_are_not_cached() {
    let memory = three_nodes();
    let remote = take(memory, MOVABLE.prefer(node(2)), 10);
    free_all(memory, remote);
    assert_eq!(memory.stats().cached, 0);
}

#[test]
fn a_node_that_does_not_exist_is_named() {
    let (memory, absent) = (three_nodes(), node(7));
    for request in [
        Request::FRAME.prefer(absent),
        Request::FRAME.bind(NodeSet::only(absent)),
    ] {
        assert_eq!(memory.alloc(request), Err(Error::NoSuchNode(absent)));
    }
}

#[test]
fn requests_that_leave_their_node_are_counted_on_both() {
    let memory = three_nodes();
    take(memory, Request::FRAME.prefer(node(2)), 512 + 5);
    let column = |key| values(memory, Report::Zoneinfo, key);
    assert_eq!(column("numa_hit"), [0, 0, 0, 512]);
    assert_eq!(column("numa_miss"), [0, 0, 5, 0]);
    assert_eq!(column("numa_foreign"), [0, 0, 0, 5]);
}
