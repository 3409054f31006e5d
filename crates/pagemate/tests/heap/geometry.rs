//! Memory as real machines have it: skewed, partly mapped, in pieces, with gaps in CPU numbers.

use fastrand::Rng;
use pagemate::heap::{Heap, HeapSettings, RawCache};
use pagemate::platform::Threads;
use pagemate::{CpuId, Error, FrameRange, Limit, Memory, MemoryMap, PageSize, Region};

use crate::probe::Probe;
use crate::rig::{KIB, MIB, Machine, Ram, alloc_until_full, free_all, layout, region, switch_to};

fn usable(start: usize, end: usize) -> Region {
    Region::usable(start as u64..end as u64)
}

#[test]
fn any_size_can_have_any_alignment_under_any_direct_map() {
    for skew in [0, 1, 255, 513] {
        for machine in (Machine {
            skew,
            ..Machine::DEFAULT
        })
        .each_source()
        {
            machine.run(|heap| {
                for align in [8 * KIB, 64 * KIB, 2 * MIB, 8 * MIB] {
                    for size in [1, 100, 4 * KIB, 8 * KIB, 5 * MIB] {
                        let object = heap.alloc_aligned(size, align).unwrap();
                        assert_eq!(object.addr().get() % align, 0, "{size} on {machine:?}");
                        free_all(heap, [object]);
                    }
                }
                let cache = RawCache::new(heap, "stack", layout(16 * KIB, 16 * KIB)).unwrap();
                let stacks = [(); 20].map(|()| cache.alloc().unwrap());
                assert!(stacks.iter().all(|it| it.addr().get() % (16 * KIB) == 0));
                free_all(heap, stacks);
            });
        }
    }
}

#[test]
fn a_heap_fills_the_part_of_its_source_that_it_was_told_of_and_no_other() {
    let random = &mut Rng::with_seed(3);
    for _ in 0..4 {
        let parts = [0, 1, 2].map(|third| {
            let first = third * 600 + random.usize(1..300);
            first..first + random.usize(40..300)
        });
        let mapped = (parts.clone()).map(|part| usable(part.start * 4 * KIB, part.end * 4 * KIB));
        let machine = Machine {
            bytes: 8 * MIB,
            skew: random.usize(..9),
            mapped: Some(&mapped),
            ..Machine::DEFAULT
        };
        for machine in machine.each_source() {
            machine.run(|heap| {
                let pages: usize = parts.iter().map(ExactSizeIterator::len).sum();
                assert_eq!(heap.free_bytes(), pages * 4 * KIB);
                let runs_of_9 = parts.iter().map(|part| part.len() / 9).sum::<usize>();
                for (size, least) in [(KIB, pages * 4), (36 * KIB, runs_of_9 / 2)] {
                    let objects = alloc_until_full(heap, size);
                    assert!(objects.len() >= least, "{size} on {machine:?}");
                    for &object in &objects {
                        let frame = heap.frame_of(object).number();
                        assert!(parts.iter().any(|part| part.contains(&frame)));
                    }
                    assert!(heap.largest_request() < size, "{size} on {machine:?}");
                    free_all(heap, objects);
                }
            });
        }
    }
}

#[test]
fn an_object_spans_ranges_that_were_added_in_pieces() {
    let random = &mut Rng::with_seed(4);
    for skew in [0, 3] {
        let ram = Ram::new(9 * MIB);
        let nothing = MemoryMap::new(&[], PageSize::SIZE_4K).unwrap();
        let pages = Memory::builder(nothing, Threads);
        let bytes = region(pages.metadata_bytes().unwrap());
        let memory = pages.build(bytes).unwrap();
        let builder = Heap::builder(nothing).direct_map(ram.start() + skew * 4 * KIB);
        let bytes = region(builder.metadata_bytes().unwrap());
        let heap = unsafe { builder.build(&memory, bytes) }.unwrap();

        let mut pieces: Vec<_> = (0..400)
            .map(|it| FrameRange::from(it * 5..it * 5 + 5))
            .collect();
        random.shuffle(&mut pieces);
        for piece in pieces {
            let bytes = region(memory.metadata_bytes_to_add(piece).unwrap());
            memory.add_range(piece, bytes).unwrap();
            let bytes = region(heap.metadata_bytes_to_add(piece).unwrap());
            unsafe { heap.add_range(piece, bytes) }.unwrap();
        }
        assert_eq!(heap.largest_request(), 2000 * 4 * KIB);
        free_all(&heap, [heap.alloc(2000 * 4 * KIB).unwrap()]);
        let objects = alloc_until_full(&heap, 64);
        assert_eq!((objects.len(), heap.check()), (2000 * 64, Ok(())));
        free_all(&heap, objects);
    }
}

#[test]
fn a_region_is_added_under_any_direct_map() {
    for skew in [1, 256, 511] {
        let ram = Ram::new(16 * MIB);
        let (regions, zero) = ([usable(0, MIB)], ram.start() + skew * 4 * KIB);
        let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
        let memory = Memory::builder(map, Threads).build(region(MIB)).unwrap();
        let builder = Heap::builder(map).direct_map(zero);
        let heap = unsafe { builder.build(memory, region(MIB)) }.unwrap();
        for start in [6 * MIB, 12 * MIB + 100] {
            let first = unsafe { ram.all().cast::<u8>().add(start) }.cast();
            let more = unsafe { std::slice::from_raw_parts_mut(first, 2 * MIB) };
            assert_eq!(heap.add_region(more), Ok(()));
            let object = heap.alloc(3 * MIB / 2).unwrap().addr().get();
            assert!((start..start + MIB / 2).contains(&(object - ram.start())));
        }
    }
}

#[test]
fn cpus_whose_numbers_have_gaps_share_no_fast_path() {
    let ids = [0, 2, 16, 18].map(CpuId::new);
    let settings = HeapSettings::new().cpu_ids(&ids);
    let machine = Machine {
        settings,
        ..Machine::DEFAULT
    };
    machine.run_on(Probe, |heap| {
        // CPU 1 is a gap and CPU 700 unknown, and both are served all the same.
        let locks = [0, 2, 16, 18, 1, 700].map(|cpu| {
            switch_to(cpu);
            let pair = || free_all(heap, [heap.alloc(64).unwrap()]);
            pair();
            Probe::locks_of(pair).1
        });
        assert!(locks[..4].iter().all(|own| own.len() == 1));
        let distinct: std::collections::BTreeSet<_> = locks[..4].iter().collect();
        assert_eq!(distinct.len(), 4);
    });

    let in_region = |settings| Heap::in_region(Threads, region(MIB), PageSize::SIZE_4K, settings);
    assert_eq!(in_region(settings).unwrap().source().cpus(), 19);
    let too_high = [CpuId::new(CpuId::LIMIT)];
    let refusal = in_region(HeapSettings::new().cpu_ids(&too_high)).err();
    assert_eq!(refusal, Some(Error::Limit(Limit::Cpus)));
}
