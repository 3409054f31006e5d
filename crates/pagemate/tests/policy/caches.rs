//! What the CPUs' caches take, how much, and that it comes back.

use fastrand::Rng;
use pagemate::{CpuId, Error, Frame, MigrateType, NodeSet, Report, Request};

use crate::rig::*;

const GIB: u64 = 1 << 18;

/// Takes and frees one allocation often enough for its size to be in demand.
fn warm_up(memory: Machine, request: Request) {
    for _ in 0..200 {
        free_all(memory, take(memory, request, 1));
    }
}

fn cached_lengths() -> impl Iterator<Item = usize> {
    (1..=16).chain([32, 64, 128, 256, 512])
}

#[test]
fn runs_and_blocks_up_to_a_huge_page_are_cached_once_they_are_in_demand() {
    for count in cached_lengths().chain([17, 1024]) {
        let (memory, request) = (machine(&[ram(0..4 * GIB)], |it| it), Request::frames(count));
        warm_up(memory, request);
        let (first, before) = (take(memory, request, 1)[0], memory.stats().cached);
        assert_eq!(memory.free(first), Ok(count));
        let kept = memory.stats().cached - before;
        assert_eq!(kept > 0, cached_lengths().any(|it| it == count), "{count}");
        assert_eq!(memory.free(first), Err(Error::DoubleFree(first)));
        assert_holds(memory, 0);
    }
}

#[test]
fn a_block_that_is_seldom_asked_for_is_not_cached() {
    let memory = machine(&[ram(0..GIB)], |it| it);
    for _ in 0..100 {
        free_all(memory, take(memory, MOVABLE, 1000));
        memory.drain();
        free_all(memory, take(memory, Request::frames(64), 1));
        assert_eq!(memory.stats().cached, 0);
    }
}

#[test]
fn a_run_from_a_cache_is_checked_and_can_be_freed_in_parts() {
    let memory = machine(&[ram(0..GIB)], |it| it);
    warm_up(memory, Request::frames(13));
    let first = take(memory, Request::frames(13), 1)[0].number();
    let [inside, behind] = [12, 13].map(|offset| Frame::new(first + offset));
    assert_eq!(memory.free(inside), Err(Error::InteriorFree(inside)));
    assert_eq!(memory.free(behind), Err(Error::DoubleFree(behind)));
    let wrong = Err(Error::WrongSize { allocated: 13 });
    assert_eq!(memory.free_sized(frames(first..first + 16)), wrong);
    assert_eq!(memory.free_range(frames(first + 2..first + 9)), Ok(()));
    assert_holds(memory, 6);
    assert_eq!(memory.free(Frame::new(first + 9)), Ok(4));
    assert_eq!(memory.free(Frame::new(first)), Ok(2));
}

#[test]
fn caches_hold_a_thirty_second_at_most_and_give_it_back_before_a_request_fails() {
    for (size, cpus) in [(512, 1), (4096, 2), (30_000, 3), (GIB, 2)] {
        let memory = machine(&[ram(0..size)], |it| it.cpus(cpus));
        let (size, mut rng) = (size as usize, Rng::with_seed(size));
        let lengths: Vec<_> = cached_lengths().filter(|&it| it <= size / 64).collect();
        let mut most = 0;
        for _ in 0..1500 {
            switch_to(rng.usize(..cpus));
            let count = lengths[rng.usize(..lengths.len())];
            let kind = [MigrateType::Unmovable, MigrateType::Movable][rng.usize(..2)];
            let request = Request::frames(count).migrate_type(kind);
            free_all(memory, take(memory, request, rng.usize(1..24)));
            most = most.max(memory.stats().cached);
        }
        assert!((size / 128..=size / 32).contains(&most), "{most} of {size}");
        assert_holds(memory, 0);
        assert_eq!(memory.alloc(Request::contiguous(size)), Ok(Frame::new(0)));
    }
}

#[test]
fn on_a_small_machine_a_busy_stack_gets_room_from_idle_ones() {
    let memory = machine(&[ram(0..4096)], |it| it.cpus(2));
    for count in [8, 4, 2] {
        free_all(memory, take(memory, Request::frames(count), 100));
    }
    warm_up(memory, MOVABLE);
    memory.drain();
    take(memory, MOVABLE, 1);
    assert!(memory.stats().cached > 0);
}

#[test]
fn one_cpus_cache_is_emptied_alone() {
    let memory = machine(&[ram(0..GIB)], |it| it.cpus(3));
    for cpu in 0..3 {
        switch_to(cpu);
        take(memory, MOVABLE, 1);
    }
    assert!(
        [1, 7]
            .into_iter()
            .all(|cpu| memory.drain_cpu(CpuId::new(cpu)))
    );
    assert_eq!(values(memory, Report::Zoneinfo, "count:"), [63, 0, 63]);
}

fn two_nodes() -> Machine {
    let regions = [ram_on(0, 0..GIB / 4), ram_on(1, GIB / 4..GIB / 2)];
    machine(&regions, |it| it.cpu_nodes(leak([0, 1].map(node))))
}

fn node_of(memory: Machine, frame: Frame) -> usize {
    memory.locate(frame).unwrap().0.index()
}

#[test]
fn frames_of_another_node_leave_in_batches_and_are_not_handed_out() {
    let memory = two_nodes();
    let theirs = take(memory, MOVABLE.prefer(node(1)), 1000);
    free_all(memory, theirs);
    assert!(memory.stats().cached > 0);
    let ours = take(memory, MOVABLE, 100);
    assert!(ours.iter().all(|&frame| node_of(memory, frame) == 0));

    // A request that is bound to their node finds them in this node's cache.
    let bound = MOVABLE.bind(NodeSet::only(node(1)));
    switch_to(1);
    assert_eq!(take_all(memory, bound).len(), GIB as usize / 4);
}

#[test]
fn a_full_node_borrows_only_for_as_long_as_it_is_full() {
    let memory = two_nodes();
    let mut ours = take(memory, MOVABLE, GIB as usize / 4);
    let mut theirs = take(memory, MOVABLE, 1001);
    assert!(theirs.iter().all(|&frame| node_of(memory, frame) == 1));
    assert!(memory.stats().cached > 0);
    let missed = values(memory, Report::Zoneinfo, "numa_miss");
    assert_eq!(missed, [0, 1001 + memory.stats().cached]);
    free_all(memory, theirs.pop());

    switch_to(1);
    free_all(memory, ours.pop());
    switch_to(0);
    let nodes = take(memory, MOVABLE, 2).into_iter();
    assert!(nodes.map(|frame| node_of(memory, frame)).eq([0, 1]));
    assert_holds(memory, ours.len() + theirs.len() + 2);
}
