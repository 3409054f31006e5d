//! The rules of the engine `linux`, as its callers and its reports see them.

use std::iter::from_fn;

use fastrand::Rng;
use pagemate::MigrateType::{self, Movable, Reclaimable, Unmovable};
use pagemate::classic::{self, LinuxBuilder};
use pagemate::platform::{Cpu, Spinning};
use pagemate::{CpuId, Engine, Error, Frame, FrameRange, Limit, Region, Report, Request};
use pagemate::{Scarcity, Urgency};
use pagemate_model::{Action, Driver, Host, Kind};

use crate::{frames, map_of, order, ram};

thread_local!(static CPU: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

struct Running;

impl Cpu for Running {
    fn current(&self) -> CpuId {
        CpuId::new(CPU.get())
    }
}

type Builder<'m> = LinuxBuilder<'m, Spinning<Running>>;

/// An engine that is checked when it is dropped.
struct Rig(classic::Linux<'static, Spinning<Running>>);

impl Drop for Rig {
    fn drop(&mut self) {
        assert!(std::thread::panicking() || self.0.check().is_ok());
    }
}

fn builder(regions: &[Region]) -> Builder<'_> {
    classic::Linux::builder(map_of(regions), Spinning(Running))
}

fn block(log: u32, kind: MigrateType) -> Request {
    Request::order(order(log)).migrate_type(kind)
}

impl Rig {
    fn with(pages: u64, choose: impl Fn(Builder) -> Builder) -> Self {
        let regions = [ram(0..pages)];
        let builder = choose(builder(&regions));
        let bytes = Box::leak(Box::new_uninit_slice(builder.metadata_bytes().unwrap()));
        Self(builder.build(bytes).unwrap())
    }

    fn new(pages: u64) -> Self {
        Self::with(pages, |builder| builder)
    }

    /// Eight pageblocks of type `owner`, in use as `used`. CPUs fetch one block at a time.
    fn full(owner: MigrateType, used: MigrateType) -> Self {
        let mut rig = Self::new(4096);
        for _ in 0..4 {
            rig.take(block(10, owner));
        }
        rig.free(0..4096);
        rig.take(Request::contiguous(4096).migrate_type(used));
        rig
    }

    fn take(&mut self, request: Request) -> usize {
        self.0.alloc(request).unwrap().start().number()
    }

    /// Frees to the buddy lists.
    fn free(&mut self, numbers: std::ops::Range<usize>) {
        self.0.free_range(frames(numbers)).unwrap();
        self.0.drain();
    }

    /// The numbers that follow `key` on each line of a report that has it.
    fn read(&self, report: Report, key: &str) -> Vec<usize> {
        let text = self.0.report(report).unwrap().to_string();
        let rests = text
            .lines()
            .filter_map(|line| Some(line.split_once(key)?.1));
        let words = rests.flat_map(str::split_whitespace);
        words.filter_map(|word| word.parse().ok()).collect()
    }

    fn zoneinfo(&self, key: &str) -> Vec<usize> {
        self.read(Report::Zoneinfo, key)
    }

    /// The pageblocks that are Unmovable, Movable, Reclaimable and `HighAtomic`.
    fn pageblocks(&self) -> Vec<usize> {
        self.read(Report::Pagetypeinfo, "Node 0, zone")
    }

    fn listed(&self, kind: &str) -> usize {
        let counts = self.read(Report::Pagetypeinfo, &format!("type {kind:>12}"));
        counts.iter().enumerate().map(|(log, n)| n << log).sum()
    }
}

#[test]
fn a_theft_takes_the_largest_block_and_retypes_all_of_it() {
    let mut rig = Rig::new(4096);
    assert_eq!(rig.take(block(0, Movable)), 0);
    assert_eq!(rig.take(block(0, Unmovable)), 1024);
    assert_eq!(rig.take(block(0, Reclaimable)), 2048);
    assert_eq!(rig.pageblocks(), [2, 4, 2, 0]);
}

#[test]
fn among_blocks_of_one_size_the_fallbacks_come_in_order() {
    for (thief, preferred, other) in [
        (Unmovable, Reclaimable, Movable),
        (Reclaimable, Unmovable, Movable),
        (Movable, Reclaimable, Unmovable),
    ] {
        let mut rig = Rig::new(2048);
        let [second, first] = [other, preferred].map(|kind| rig.take(block(10, kind)));
        rig.free(0..2048);
        let got = [(); 2].map(|()| rig.take(block(10, thief)));
        assert_eq!(got, [first, second], "{thief:?}");
    }
}

#[test]
fn a_pageblock_is_retyped_if_half_of_it_is_free_or_alike() {
    for (thief, owner, free, movable, retyped) in [
        (Unmovable, Movable, 200, 300, false),
        (Unmovable, Movable, 200, 256, true),
        (Unmovable, Reclaimable, 255, 0, false),
        (Unmovable, Reclaimable, 256, 0, true),
        (Movable, Unmovable, 100, 156, true),
        (Movable, Unmovable, 100, 155, false),
    ] {
        let mut rig = Rig::full(owner, Unmovable);
        rig.free(0..free + movable);
        if movable > 0 {
            let request = Request::contiguous(movable).migrate_type(Movable);
            rig.take(request.at(Frame::new(free)));
        }
        let before = rig.pageblocks();
        assert!(rig.take(block(0, thief)) < free);
        assert_eq!(rig.pageblocks() != before, retyped, "{free} and {movable}");
        // The free blocks go to the thief either way, and a later free follows the pageblock.
        assert_eq!(rig.listed(&format!("{thief:?}")), free - 1);
        rig.free(511..512);
        assert_eq!(rig.listed(&format!("{owner:?}")), usize::from(!retyped));
    }
}

#[test]
fn a_movable_request_takes_only_the_smallest_of_small_blocks() {
    let mut rig = Rig::full(Unmovable, Movable);
    rig.free(8..16);
    rig.free(32..34);
    assert_eq!(rig.take(block(0, Movable)), 32);
    assert_eq!((rig.listed("Unmovable"), rig.listed("Movable")), (8, 1));
    assert_eq!(rig.pageblocks(), [8, 0, 0, 0]);
}

#[test]
fn a_block_that_may_soon_merge_twice_is_handed_out_last() {
    let mut rig = Rig::full(Movable, Movable);
    for range in [256..272, 32..64, 0..16, 128..144] {
        rig.free(range);
    }
    assert_eq!([(); 3].map(|()| rig.take(block(4, Movable))), [128, 256, 0]);
}

#[test]
fn a_zone_of_under_four_pageblocks_keeps_no_types_apart() {
    let mut rig = Rig::new(2047);
    let firsts = [Movable, Reclaimable, Unmovable].map(|kind| rig.take(block(0, kind)));
    assert_eq!(firsts, [0, 1, 2]);
}

#[test]
fn each_cpu_fetches_a_batch_and_reuses_what_it_freed_last() {
    let mut rig = Rig::with(1 << 18, |builder| builder.cpus(2));
    assert_eq!([(); 2].map(|()| rig.take(block(0, Movable))), [0, 1]);
    CPU.set(1);
    assert_eq!(rig.take(block(0, Movable)), 63);
    rig.take(block(3, Movable));
    assert_eq!(rig.zoneinfo("count:"), [61, 62 + 6 * 8]);
    rig.0.free(Frame::new(0)).unwrap();
    // A CPU beyond the last shares the lists of a lower one.
    CPU.set(3);
    assert_eq!(rig.take(block(0, Movable)), 0);
    assert_eq!(rig.zoneinfo("high:"), [643, 643]);
}

#[test]
fn spills_start_at_high_with_the_coldest_and_double() {
    let mut rig = Rig::new(1 << 18);
    (0..63 * 64).for_each(|page| assert_eq!(rig.take(block(0, Movable)), page));
    let larger = rig.take(block(1, Movable).below(Frame::new(1 << 18)));
    let (mut spills, mut count) = (Vec::new(), 0);
    for page in 0..2400 {
        rig.0.free(Frame::new(page)).unwrap();
        let now = rig.zoneinfo("count:")[0];
        spills.extend((now <= count).then(|| (count + 1, count + 1 - now)));
        count = now;
    }
    assert_eq!(spills, [63, 126, 252, 504, 1008].map(|n| (1286, n)));
    assert_eq!(rig.take(block(8, Movable).below(Frame::new(1024))), 0);
    rig.0.free(Frame::new(larger)).unwrap();
    assert_eq!(rig.zoneinfo("count:"), [0]);
}

#[test]
fn atomic_blocks_build_a_reserve_that_others_get_last() {
    let mut rig = Rig::new(8192);
    let atomic = |log| block(log, Unmovable).urgency(Urgency::Atomic);
    rig.take(atomic(0));
    assert_eq!(rig.pageblocks()[3], 0);
    let firsts = [(); 8].map(|()| rig.take(atomic(8)) / 512);
    assert_eq!(
        (firsts[..3].to_vec(), rig.pageblocks()[3]),
        (vec![0, 1, 1], 2)
    );

    rig.free(256..1024);
    assert_eq!(rig.listed("HighAtomic"), 1023);
    let pages: Vec<_> = from_fn(|| rig.0.alloc(block(0, Movable)).ok()).collect();
    let (early, last) = pages.split_at(pages.len() - 1023);
    assert!(early.iter().all(|page| page.start().number() >= 1024));
    assert!(last.iter().all(|page| page.start().number() < 1024));
    assert_eq!((rig.0.free_frames(), rig.pageblocks()[3]), (0, 0));
}

#[test]
fn watermarks_hold_callers_back_by_urgency() {
    let mut rig = Rig::with(4096, |builder| builder.watermarks(true));
    let held_back = Error::OutOfMemory(Scarcity::Watermark);
    for (urgency, left, refusal) in [
        (Urgency::Normal, 128, held_back),
        (Urgency::High, 64, held_back),
        (Urgency::Atomic, 48, held_back),
        (
            Urgency::Reclaimer,
            0,
            Error::OutOfMemory(Scarcity::Exhausted),
        ),
    ] {
        let request = block(0, Movable).urgency(urgency);
        let error = from_fn(|| Some(rig.0.alloc(request))).find_map(Result::err);
        assert_eq!((rig.0.free_frames(), error), (left, Some(refusal)));
    }
}

#[test]
fn a_small_theft_boosts_the_watermarks_until_a_caller_waits() {
    let mut rig = Rig::with(4096, |builder| builder.watermarks(true));
    for _ in 0..8 {
        rig.take(block(9, Movable).urgency(Urgency::Reclaimer));
    }
    rig.free(0..256);
    rig.take(Request::FRAME);
    assert_eq!(
        (rig.zoneinfo("boost"), rig.zoneinfo("min")),
        (vec![512], vec![640])
    );
    let refusal = rig.0.alloc(Request::FRAME.urgency(Urgency::NoWait));
    assert_eq!(refusal, Err(Error::OutOfMemory(Scarcity::Watermark)));
    rig.take(Request::FRAME);
    assert_eq!(rig.zoneinfo("boost"), [0]);
}

#[test]
fn frames_added_to_a_pageblock_take_its_type() {
    let regions = [ram(100..200), ram(300..400)];
    let builder = builder(&regions);
    let lend = |bytes: Result<usize, Error>| Box::leak(Box::new_uninit_slice(bytes.unwrap()));
    let bytes = lend(builder.metadata_bytes());
    let mut rig = Rig(builder.build(bytes).unwrap());
    rig.take(block(1, Unmovable).urgency(Urgency::Atomic));
    for range in [50..60, 0..10, 500..600].map(FrameRange::from) {
        let bytes = lend(rig.0.metadata_bytes_to_add(range));
        rig.0.add_range(range, bytes).unwrap();
    }
    assert_eq!((rig.listed("HighAtomic"), rig.listed("Movable")), (230, 88));
    assert_eq!(rig.pageblocks(), [0, 1, 0, 1]);
}

/// The maps of the common suite are mostly too small to have types.
#[test]
fn random_calls_keep_to_the_model_where_types_steal_from_each_other() {
    let regions = [ram(3..2100), ram(2200..2300), ram(2500..4700)];
    for seed in 0..8 {
        let (host, mut rng) = (Host::default(), Rng::with_seed(seed));
        let top = order([4, 9, 10, 12][seed as usize % 4]);
        let mut driver = Driver::new(Kind::Linux, map_of(&regions), top, &host).unwrap();
        for _ in 0..4000 {
            driver.apply(Action::from_bytes(rng.u64(..).to_le_bytes()));
        }
        driver.free_all();
    }
}

#[test]
fn settings_past_the_limits_are_refused() {
    let verdict = |choose: fn(Builder) -> Builder| choose(builder(&[])).metadata_bytes().err();
    assert_eq!(verdict(|it| it.cpus(1024).top_order(order(18))), None);
    assert_eq!(verdict(|it| it.cpus(0)), Some(Error::Limit(Limit::Cpus)));
    assert_eq!(verdict(|it| it.cpus(1025)), Some(Error::Limit(Limit::Cpus)));
    let too_high = verdict(|it| it.top_order(order(19)));
    assert_eq!(too_high, Some(Error::Limit(Limit::TopOrder)));
    let too_much = verdict(|it| it.high_fraction(7));
    assert!(matches!(too_much, Some(Error::BadSetting(_))));
    assert_eq!(
        Rig::with(4096, |it| it.high_fraction(8)).zoneinfo("high:"),
        [512]
    );
}
