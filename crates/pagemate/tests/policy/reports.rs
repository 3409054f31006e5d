//! Statistics, and the layouts of Linux's files.

use std::fmt::Write;

use pagemate::{Frame, MigrateType, Report, Request, Reserves, ZoneLimits};

use crate::host::Owner;
use crate::rig::*;

const REPORTS: [Report; 6] = [
    Report::Buddyinfo,
    Report::Pagetypeinfo,
    Report::Zoneinfo,
    Report::Vmstat,
    Report::Extfrag,
    Report::Unusable,
];

/// 16 MiB of DMA less its first page and 16 MiB of DMA32, with one page and one block of 8 taken.
fn sample() -> Machine {
    let memory = machine(&[ram(1..8192)], |it| {
        it.cpus(2)
            .zones(ZoneLimits::LINUX)
            .reserves(Reserves::LINUX)
            .cache_batch(1)
    });
    let reclaimable = Request::frames(8).migrate_type(MigrateType::Reclaimable);
    memory.alloc(Request::FRAME.at(Frame::new(6144))).unwrap();
    memory.alloc(reclaimable.at(Frame::new(7168))).unwrap();
    memory
}

/// `text`, in which `$` marks a line that ends in a space.
fn lines(text: &str) -> String {
    text.trim_start_matches('\n').replace("$\n", "\n")
}

#[test]
fn buddyinfo_has_linuxs_layout() {
    let expected = "
Node 0, zone      DMA      1      1      1      1      1      1      1      1      1      1      3 $
Node 0, zone    DMA32      1      1      1      2      2      2      2      2      2      4      1 $
";
    assert_eq!(text(sample(), Report::Buddyinfo), lines(expected));
}

#[test]
fn pagetypeinfo_has_linuxs_layout() {
    let expected = "
Page block order: 9
Pages per block:  512

Free pages count per migrate type at order       0      1      2      3      4      5      6      7      8      9     10 $
Node    0, zone      DMA, type    Unmovable      1      1      1      1      1      1      1      1      1      0      0 $
Node    0, zone      DMA, type      Movable      0      0      0      0      0      0      0      0      0      0      3 $
Node    0, zone      DMA, type  Reclaimable      0      0      0      0      0      0      0      0      0      0      0 $
Node    0, zone      DMA, type   HighAtomic      0      0      0      0      0      0      0      0      0      1      0 $
Node    0, zone      DMA, type      Isolate      0      0      0      0      0      0      0      0      0      0      0 $
Node    0, zone    DMA32, type    Unmovable      1      1      1      1      1      1      1      1      1      0      0 $
Node    0, zone    DMA32, type      Movable      0      0      0      0      0      0      0      0      0      3      1 $
Node    0, zone    DMA32, type  Reclaimable      0      0      0      1      1      1      1      1      1      0      0 $
Node    0, zone    DMA32, type   HighAtomic      0      0      0      0      0      0      0      0      0      1      0 $
Node    0, zone    DMA32, type      Isolate      0      0      0      0      0      0      0      0      0      0      0 $

Number of blocks type     Unmovable      Movable  Reclaimable   HighAtomic      Isolate $
Node 0, zone      DMA            1            6            0            1            0 $
Node 0, zone    DMA32            1            5            1            1            0 $
";
    assert_eq!(text(sample(), Report::Pagetypeinfo), lines(expected));
}

#[test]
fn pagetypeinfo_stops_counting_where_linux_does() {
    let memory = plain(204_800);
    checkerboard(memory);
    assert!(text(memory, Report::Pagetypeinfo).contains("type      Movable >100000      0 "));
    assert!(text(memory, Report::Buddyinfo).starts_with("Node 0, zone   Normal 102400      0 "));
}

#[test]
fn zoneinfo_has_linuxs_layout() {
    let text = text(sample(), Report::Zoneinfo);
    assert!(
        text.starts_with("Node 0, zone      DMA\n  per-node stats\n      nr_inactive_anon 0\n")
    );
    let expected = "
Node 0, zone    DMA32
  pages free     4087
        min      90
        low      112
        high     134
        spanned  4096
        present  4096
        managed  4096
        protection: (0, 0, 0, 0)
      nr_free_pages 4087
      nr_zone_inactive_anon 0
      nr_zone_active_anon 0
      nr_zone_inactive_file 0
      nr_zone_active_file 0
      nr_zone_unevictable 0
      numa_hit     9
      numa_miss    0
      numa_foreign 0
  pagesets
    cpu: 0
              count: 0
              high:  4
              batch: 1
  vm stats threshold: 4
    cpu: 1
              count: 0
              high:  4
              batch: 1
  vm stats threshold: 4
  node_unreclaimable:  0
  start_pfn:           4096
Node 0, zone   Normal
  pages free     0
        min      0
        low      0
        high     0
        spanned  0
        present  0
        managed  0
        protection: (0, 0, 0, 0)
";
    let rest = &text[text.find("Node 0, zone    DMA32").unwrap()..];
    assert_eq!(
        &rest[..rest.find("Node 0, zone  Movable").unwrap()],
        lines(expected)
    );
}

#[test]
fn the_indices_have_linuxs_layout() {
    let memory = machine(&[ram(0..64)], |it| it.top_order(order(3)));
    take_all(memory, Request::FRAME);
    free_all(memory, [1, 3, 8, 9].map(Frame::new));
    assert_eq!(
        text(memory, Report::Extfrag),
        "Node 0, zone   Normal -1.000 -1.000 0.334 0.500 \n"
    );
    assert_eq!(
        text(memory, Report::Unusable),
        "Node 0, zone   Normal 0.000 0.500 1.000 1.000 \n"
    );
}

#[test]
fn vmstat_is_a_name_and_a_number_on_each_line() {
    let memory = sample();
    memory.free(Frame::new(7168)).unwrap();
    let shown = ["nr_free_pages", "pgalloc_dma", "pgalloc_dma32", "pgfree"];
    assert_eq!(shown.map(|name| vmstat(memory, name)), [8190, 0, 9, 8]);
    let (text, mut names) = (
        text(memory, Report::Vmstat),
        std::collections::BTreeSet::new(),
    );
    for (name, value) in text.lines().map(|line| line.split_once(' ').unwrap()) {
        assert!(names.insert(name) && value.parse::<u64>().is_ok(), "{name}");
    }
}

/// Allocates for each piece of text, as a kernel's buffer might.
struct Growing(Machine, usize);

impl Write for Growing {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        assert!(interrupts_are_on());
        free_all(self.0, take(self.0, Request::FRAME, 1));
        self.1 += text.len();
        Ok(())
    }
}

#[test]
fn no_lock_is_held_while_text_is_written() {
    let memory = sample();
    Owner::install(memory, Owner::willing);
    for report in REPORTS {
        let mut buffer = Growing(memory, 0);
        write!(buffer, "{}", memory.report(report)).unwrap();
        assert!(buffer.1 > 100);
    }
}

/// Reads every statistic, and sees that they agree on `used` frames.
#[track_caller]
fn assert_statistics(memory: Machine, used: usize) {
    let stats = memory.stats();
    assert_eq!(
        (stats.free + used, stats.free),
        (stats.managed, memory.free_frames())
    );
    assert!(stats.peak >= used && stats.managed == memory.managed_frames());
    let listed: u64 = memory
        .zones()
        .map(|it| it.free_blocks.frames_from(order(0)))
        .sum();
    let in_zones = stats.free - stats.cached;
    assert_eq!(
        [listed as usize, vmstat(memory, "nr_free_pages")],
        [in_zones; 2]
    );
    let cached = values(memory, Report::Zoneinfo, "count:");
    assert_eq!(cached.iter().sum::<usize>(), stats.cached);
    assert_eq!(stats.largest_free.is_some(), in_zones > 0);
    for report in REPORTS {
        assert_eq!(
            text(memory, report).is_empty(),
            stats.managed == 0 && report != Report::Vmstat
        );
    }
}

#[test]
fn statistics_add_up_without_memory_when_empty_in_use_and_exhausted() {
    let memory = machine(&[], |it| it.cpus(2).cache_batch(16));
    assert_statistics(memory, 0);
    let range = frames(3..3003);
    memory
        .add_range(range, lend(memory.metadata_bytes_to_add(range)))
        .unwrap();
    assert_statistics(memory, 0);
    let one = take(memory, Request::frames(2), 1);
    assert_statistics(memory, 2);
    switch_to(1);
    let rest = take_all(memory, MOVABLE);
    assert_statistics(memory, 3000);
    free_all(memory, [one, rest].concat());
    assert_statistics(memory, 0);
    assert_eq!((memory.stats().peak, memory.stats().failures), (3000, 1));
}

#[test]
fn lifetime_totals_pass_32_bits() {
    let memory = machine(&[ram(0..1 << 18)], |it| it.top_order(order(18)));
    for _ in 0..=1 << 14 {
        free_all(memory, take(memory, Request::order(order(18)), 1));
    }
    assert!(text(memory, Report::Vmstat).contains("\npgfree 4295229440\n"));
    assert_holds(memory, 0);
}
