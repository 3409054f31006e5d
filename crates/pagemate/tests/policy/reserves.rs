//! Watermarks, the Reserve, and the drift of the CPUs' caches.

use pagemate::{Request, Reserves, Urgency, ZoneKind, ZoneLimits};

use crate::host::{Holdings, Script};
use crate::rig::*;

#[test]
fn without_reserves_every_frame_can_be_had() {
    let memory = machine(&[ram(0..32_768)], |it| it.zones(ZoneLimits::LINUX));
    assert_eq!(take_all(memory, Request::FRAME).len(), 32_768);
    assert_eq!(memory.alloc(ATOMIC), Err(EXHAUSTED));
}

#[test]
fn caches_take_no_request_past_min() {
    let memory = machine(&[ram(0..32_768)], |it| {
        it.cpus(2).reserves(Reserves::LINUX).cache_batch(64)
    });
    let min = memory.zones().next().unwrap().min;
    switch_to(1);
    free_all(memory, take(memory, MOVABLE, 100));
    switch_to(0);
    take_all(memory, Request::FRAME);
    assert_eq!((memory.free_frames(), memory.stats().cached), (min, 0));

    // What an interrupt handler frees goes back to the reserve, and not to the next comer.
    free_all(memory, take(memory, ATOMIC, 50));
    assert_eq!(memory.alloc(Request::FRAME), Err(WATERMARK));
}

#[test]
fn every_zone_is_taken_to_low_before_any_is_taken_to_min() {
    let limits = ZoneLimits::NONE.dma32_below(4096 * PAGE);
    let reserves = Reserves::NONE.min_free_kbytes(3200);
    let memory = machine(&[ram(0..8192)], |it| it.zones(limits).reserves(reserves));
    let free = || memory.zones().map(|zone| zone.free).collect::<Vec<_>>();
    take(memory, Request::FRAME, 8192 - 1000);
    assert_eq!(free(), [500, 500]);
    take(memory, Request::FRAME, 100);
    assert_eq!(free(), [500, 400]);
}

#[test]
fn low_zones_keep_memory_for_those_who_can_use_no_other() {
    let memory = machine(&[ram(0..262_144)], |it| {
        it.zones(ZoneLimits::LINUX).reserves(Reserves::LINUX)
    });
    take_all(memory, Request::FRAME);
    let dma = take_all(memory, Request::FRAME.highest_zone(ZoneKind::Dma));
    assert_eq!(dma.len(), (262_144 - 4096) / 256);
}

#[test]
fn the_tunables_change_at_run_time() {
    let memory = with_min(8192, 100);
    let marks = || {
        memory
            .zones()
            .map(|zone| [zone.min, zone.low, zone.high])
            .next()
    };
    assert_eq!((marks(), pageblocks(memory)[3]), (Some([100, 125, 150]), 1));
    memory.set_reserves(
        Reserves::NONE
            .min_free_kbytes(4000)
            .watermark_scale_factor(1000),
    );
    assert_eq!(
        (marks(), pageblocks(memory)[3]),
        (Some([1000, 1819, 2638]), 2)
    );
    assert_eq!(take_all(memory, Request::FRAME).len(), 7192);
    memory.set_reserves(Reserves::NONE);
    assert_eq!(
        (
            take_all(memory, Request::FRAME).len(),
            pageblocks(memory)[3]
        ),
        (1000, 0)
    );
    assert_holds(memory, 8192);
}

/// Memory in which only the Reserve has a block of more than one frame.
fn scattered() -> (Machine, &'static Holdings) {
    let memory = with_min(8192, 512);
    (memory, Holdings::of(checkerboard(memory)))
}

#[test]
fn the_reserve_stays_whole_for_urgent_high_orders() {
    let (memory, held) = scattered();
    let script = held.install(memory);
    // Ordinary requests prefer gaps, and compaction, to the Reserve.
    take(memory, Request::FRAME, 100);
    take(memory, Request::frames(16), 4);
    assert!(memory.stats().moved > 0);
    script.calls();

    let moved = memory.stats().moved;
    assert!(memory.alloc(HUGE.urgency(Urgency::Atomic)).is_ok());
    assert_eq!(memory.stats().moved, moved);
    assert_eq!(memory.alloc(HUGE.urgency(Urgency::Atomic)), Err(FRAGMENTED));
}

#[test]
fn a_request_that_passed_its_watermark_has_the_reserve_as_its_last_resort() {
    let (memory, _) = scattered();
    Script::install(memory, |_| 0);
    let blocks = take_all(memory, Request::frames(64));
    assert_eq!((blocks.len(), pageblocks(memory)[3]), (8, 1));
    free_all(memory, blocks);
    assert!(memory.alloc(HUGE.urgency(Urgency::Atomic)).is_ok());
}

#[test]
fn a_reserve_that_could_not_be_had_is_made_up_as_pageblocks_fall_free() {
    let memory = plain(8192);
    let huge = take_all(memory, HUGE);
    memory.set_reserves(Reserves::NONE.min_free_kbytes(4096));
    assert_eq!(pageblocks(memory)[3], 0);
    free_all(memory, huge);
    assert_eq!(pageblocks(memory)[3], 2);
    assert_holds(memory, 0);
}

#[test]
fn under_the_drift_mark_a_cpu_takes_smaller_batches() {
    // Eight CPUs could hide more than the 100 frames between min and low.
    let reserves = Reserves::NONE.min_free_kbytes(1600);
    let memory = machine(&[ram(32_768..65_536)], |it| {
        it.cpus(8).cache_batch(64).reserves(reserves)
    });
    let refill = |cpu| {
        memory.drain();
        switch_to(cpu);
        memory.alloc(MOVABLE).unwrap();
        memory.stats().cached + 1
    };
    assert_eq!(refill(0), 64);
    take(memory, MOVABLE, 32_768 - 700);
    assert_eq!(refill(1), 100 / 8);
}
