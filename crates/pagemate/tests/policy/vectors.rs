//! Figures worked out from Linux's formulas, seen from outside. Those of a formula that has no
//! public face stand beside it, as unit tests.

use pagemate::{Frame, FreeBlocks, NodeSet, Report, Request, Reserves, Urgency};
use pagemate::{ZoneKind, ZoneLimits};

use crate::rig::*;

#[test]
fn a_17_gib_machine_has_linuxs_marks() {
    let regions = [ram(256..786_432), ram(1_048_576..4_718_592)];
    let limits = ZoneLimits::LINUX.movable_from(4_456_448 * PAGE);
    let memory = machine(&regions, |it| {
        it.cpus(8).zones(limits).reserves(Reserves::LINUX)
    });
    let column = |key| values(memory, Report::Zoneinfo, key);
    assert_eq!(column("managed"), [3840, 782_336, 3_407_872, 262_144]);
    assert_eq!(column("min"), [3, 763, 3327, 128]);
    assert_eq!(column("low"), [6, 1545, 6734, 390]);
    assert_eq!(column("high"), [9, 2327, 10_141, 652]);
    assert_eq!(
        column("vm stats threshold:"),
        [8, 48, 64, 40].map(|it| [it; 8]).concat()
    );
    let text = text(memory, Report::Zoneinfo);
    let protection = text
        .lines()
        .filter_map(|line| line.trim().strip_prefix("protection: "));
    assert_eq!(
        protection.collect::<Vec<_>>(),
        [
            "(0, 3056, 16368, 17392)",
            "(0, 0, 13312, 14336)",
            "(0, 0, 0, 8192)",
            "(0, 0, 0, 0)"
        ]
    );
}

/// The fewest free frames with which `request` is served in the lowest zone.
fn least_passing(memory: Machine, request: Request) -> usize {
    let taken = take_all(memory, request);
    let free = memory.zones().next().unwrap().free;
    free_all(memory, taken);
    free + request.count()
}

#[test]
fn the_watermark_test_passes_from_linuxs_least_count() {
    let memory = with_min(8192, 1000);
    let least = |urgency| least_passing(memory, Request::FRAME.urgency(urgency));
    assert_eq!([Urgency::Normal, Urgency::NoWait].map(least), [1001; 2]);
    assert_eq!([Urgency::High, Urgency::OomVictim].map(least), [501; 2]);
    assert_eq!([Urgency::Atomic, Urgency::Reclaimer].map(least), [376, 1]);

    // Linux would leave the Reserve out of the count, and stop that much sooner.
    assert_eq!(pageblocks(memory)[3], 2);

    let mut held = take(memory, Request::FRAME, 8192 - 1007);
    assert_eq!(memory.alloc(Request::order(order(3))), Err(WATERMARK));
    free_all(memory, held.pop());
    assert!(memory.alloc(Request::order(order(3))).is_ok());
}

#[test]
fn no_count_passes_without_a_block_of_the_order() {
    let memory = with_min(8192, 1000);
    let mut pages = take_all(memory, Request::FRAME.urgency(Urgency::Reclaimer));
    free_all(memory, pages.extract_if(.., |page| page.number() % 8 != 0));
    assert_eq!(memory.free_frames(), 7168);
    assert_eq!(memory.alloc(Request::order(order(3))), Err(FRAGMENTED));
}

#[test]
fn the_lowmem_reserve_adds_to_the_watermark() {
    // The DMA zone is all of low memory, and keeps as many frames as the Movable zone has.
    let limits = ZoneLimits::NONE
        .dma_below(8192 * PAGE)
        .movable_from(8192 * PAGE);
    let reserves = Reserves::NONE
        .min_free_kbytes(4000)
        .lowmem_reserve_ratio(ZoneKind::Dma, 1);
    let memory = machine(&[ram(0..8192 + 3056)], |it| {
        it.zones(limits).reserves(reserves)
    });
    assert_eq!(least_passing(memory, MOVABLE), 4057);
    assert_eq!(least_passing(memory, Request::FRAME), 1001);
}

/// For each of four nodes, the nodes that its requests fill, in order.
fn node_orders(distances: &'static [u8]) -> [String; 4] {
    let regions = [0, 1, 2, 3].map(|at: u64| ram_on(at as usize, at * 512..at * 512 + 512));
    let cpu_nodes = leak([0, 1, 2, 3].map(node));
    let memory = machine(&regions, |it| {
        it.cpus(4).cpu_nodes(cpu_nodes).distances(distances)
    });
    [0, 1, 2, 3].map(|cpu| {
        switch_to(cpu);
        let taken = take_all(memory, HUGE);
        free_all(memory, taken.iter().copied());
        let nodes = taken.iter().map(|&first| memory.locate(first).unwrap().0);
        nodes.map(|node| node.to_string()).collect()
    })
}

#[test]
fn nodes_are_tried_in_linuxs_order() {
    let even = &[
        10, 20, 20, 20, 20, 10, 20, 20, 20, 20, 10, 20, 20, 20, 20, 10,
    ];
    assert_eq!(node_orders(even), ["0123", "1230", "2301", "3012"]);
    let pairs = &[
        10, 12, 32, 32, 12, 10, 32, 32, 32, 32, 10, 12, 32, 32, 12, 10,
    ];
    assert_eq!(node_orders(pairs), ["0123", "1032", "2301", "3210"]);
}

#[test]
fn interleaving_goes_by_the_offset() {
    let regions = [
        ram_on(0, 0..512),
        ram_on(2, 512..1024),
        ram_on(5, 1024..1536),
    ];
    let memory = machine(&regions, |it| it);
    let node_at = |offset| {
        let request = Request::FRAME.interleave(NodeSet::from_bits(0b10_0101), offset);
        memory.locate(memory.alloc(request).unwrap()).unwrap().0
    };
    assert_eq!([0, 1, 2, 7].map(node_at), [0, 2, 5, 2].map(node));
}

/// Linux's batches are 3, 7, 15, 31 and 63 frames; its refills 63, 31, 15, 7 and 2 blocks.
/// Here no batch is under 16, and huge pages are cached only once they are in demand.
#[test]
fn batches_and_refills_are_linuxs_rounded_up_to_a_block() {
    let batch = |frames| {
        let memory = machine(&[ram(0..frames)], |it| it);
        values(memory, Report::Zoneinfo, "batch:")[0]
    };
    assert_eq!(
        [12_288, 32_768, 65_536, 131_072, 262_144].map(batch),
        [16, 16, 16, 32, 64]
    );

    let refill = |of| {
        let memory = machine(&[ram(0..262_144)], |it| it);
        memory.alloc(Request::order(order(of))).unwrap();
        (memory.stats().cached >> of) + 1
    };
    assert_eq!([0, 1, 2, 3, 9].map(refill), [64, 32, 16, 8, 1]);
}

/// Linux's spills double, from 63 to 937.
#[test]
fn each_spill_is_one_batch() {
    let memory = machine(&[ram(0..262_144)], |it| it);
    let pages = take(memory, MOVABLE, 2048);
    let free_in_zone = || memory.stats().free - memory.stats().cached;
    let spills = pages.into_iter().filter_map(|page| {
        let before = free_in_zone();
        memory.free(page).unwrap();
        Some(free_in_zone() - before).filter(|&spilt| spilt > 0)
    });
    assert_eq!(spills.take(6).collect::<Vec<_>>(), [64; 6]);
}

#[test]
fn a_block_merges_with_its_buddy_and_no_other_neighbour() {
    assert_eq!(Frame::new(0x1234).buddy(order(2)), Frame::new(0x1230));
    assert_eq!(Frame::new(0x1230).buddy(order(3)), Frame::new(0x1238));
    for (neighbour, merged) in [(0x1230, Ok(Frame::new(0x1230))), (0x1238, Err(FRAGMENTED))] {
        let memory = plain(0x2000);
        take_all(memory, Request::order(order(2)));
        free_all(memory, [0x1234, neighbour].map(Frame::new));
        assert_eq!(memory.alloc(Request::order(order(3))), merged);
    }
}

#[test]
fn the_indices_are_linuxs() {
    let indices = |counts: &[usize], at| {
        let mut blocks = FreeBlocks::default();
        for (of, &count) in counts.iter().enumerate() {
            (0..count).for_each(|_| blocks.add(frames(0..1 << of), order(10)));
        }
        (
            blocks.fragmentation_index(order(at)),
            blocks.unusable_index(order(at)),
        )
    };
    let mixed = [2, 3, 4].map(|at| indices(&[100, 50, 10], at));
    assert_eq!(mixed, [(-1000, 833), (807, 1000), (900, 1000)]);
    let singles = [(1000, 9), (2, 4), (1, 1), (0, 1)].map(|(count, at)| indices(&[count], at));
    assert_eq!(singles, [(998, 1000), (438, 1000), (-500, 1000), (0, 1000)]);
}

#[test]
fn onlining_grows_spanned_present_and_managed() {
    let firmware = pagemate::Region::reserved(0x10_0000 * PAGE..(0x10_0000 + 2144) * PAGE);
    let memory = machine(&[ram(0x10_0000..0x14_0000), firmware], |it| it);
    let sizes = || {
        memory
            .zones()
            .map(|it| (it.span.len(), it.present, it.managed))
            .next()
    };
    assert_eq!(sizes(), Some((262_144, 262_144, 260_000)));
    let module = frames(0x15_0000..0x15_8000);
    memory
        .add_range(module, lend(memory.metadata_bytes_to_add(module)))
        .unwrap();
    assert_eq!(sizes(), Some((360_448, 294_912, 292_768)));
}
