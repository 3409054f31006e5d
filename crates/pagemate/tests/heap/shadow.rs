//! Random calls, mirrored in an ordered map, with a pattern in every object.

use std::collections::BTreeMap;
use std::ptr::NonNull;

use fastrand::Rng;
use pagemate::heap::RawCache;
use pagemate::{Error, Request};

use crate::rig::{KIB, MIB, Machine, TestHeap, bytes, layout, switch_to};

struct Live {
    object: NonNull<u8>,
    size: usize,
    seed: u8,
}

impl Live {
    /// Every byte of a small object, and enough of a large one to meet each of its pages.
    fn places(&self) -> impl Iterator<Item = (usize, u8)> + use<> {
        let (seed, step) = (self.seed, if self.size > 1024 { 61 } else { 1 });
        let places = (0..self.size).step_by(step).chain([self.size - 1]);
        places.map(move |place| (place, seed.wrapping_add((place % 251) as u8)))
    }

    fn assert_intact_in(&self, object: NonNull<u8>, len: usize) {
        for (place, byte) in self.places().filter(|&(place, _)| place < len) {
            assert_eq!(unsafe { object.add(place).read() }, byte);
        }
    }
}

#[derive(Default)]
struct Shadow {
    ends: BTreeMap<usize, usize>,
    live: Vec<Live>,
}

impl Shadow {
    fn add(&mut self, heap: &TestHeap, object: NonNull<u8>, size: usize, align: usize, seed: u8) {
        let start = object.addr().get();
        let usable = unsafe { heap.usable_size(object) }.unwrap();
        assert!(usable >= size && start.is_multiple_of(align));
        let before = self.ends.range(..start + usable).next_back();
        assert!(before.is_none_or(|(_, &end)| end <= start), "an overlap");
        self.ends.insert(start, start + usable);
        let live = Live {
            object,
            size: usable,
            seed,
        };
        for (place, byte) in live.places() {
            unsafe { object.add(place).write(byte) };
        }
        self.live.push(live);
    }

    fn remove(&mut self, random: &mut Rng) -> Live {
        let live = self.live.swap_remove(random.usize(..self.live.len()));
        live.assert_intact_in(live.object, live.size);
        self.ends.remove(&live.object.addr().get());
        live
    }
}

/// A size, and the alignment that it has unasked.
fn any_size(random: &mut Rng, largest: usize) -> (usize, usize) {
    let limit = 1 << random.u32(0..=largest.ilog2());
    match if random.u8(..8) == 0 {
        limit
    } else {
        random.usize(1..=limit)
    } {
        size if size.is_power_of_two() => (size, size),
        size => (size, if size > 8 { 16 } else { 8 }),
    }
}

fn churn(heap: &TestHeap, seed: u64, largest: usize, steps: usize) {
    let (random, mut shadow) = (&mut Rng::with_seed(seed), Shadow::default());
    let shapes = [(24, 8), (100, 64), (700, 4)];
    let caches =
        shapes.map(|(size, align)| RawCache::new(heap, "test", layout(size, align)).unwrap());
    let mut pages = Vec::new();
    for step in 0..steps {
        switch_to(random.usize(..4));
        let (size, natural) = any_size(random, largest);
        // The heap fills and drains in waves.
        let draining = step * 5 / steps % 2 == 1;
        let outcome = match random.u8(..100) + if draining { 30 } else { 0 } {
            0..35 => heap.alloc(size).map(|object| (object, size, natural)),
            35..45 => {
                let align = 1 << random.u32(..=largest.ilog2());
                let object = heap.alloc_aligned(size, align);
                object.map(|object| (object, size, align.max(natural)))
            }
            45..50 => heap.alloc_zeroed(size).map(|object| {
                assert!(bytes(object, size).iter().all(|&byte| byte == 0));
                (object, size, natural)
            }),
            50..60 => {
                let which = random.usize(..caches.len());
                let (size, align) = shapes[which];
                caches[which].alloc().map(|object| (object, size, align))
            }
            60 => {
                pages.extend(
                    heap.source()
                        .alloc_pages(Request::frames(random.usize(1..4))),
                );
                if pages.len() > 4 {
                    heap.source().free_pages(pages.remove(0)).unwrap();
                }
                continue;
            }
            _ if shadow.live.is_empty() => continue,
            61..72 => {
                let old = shadow.remove(random);
                let (object, size, align) = match unsafe { heap.realloc(old.object, size) } {
                    Ok(object) => (object, size, natural),
                    Err(_) => (old.object, old.size, 1),
                };
                old.assert_intact_in(object, size);
                Ok((object, size, align))
            }
            _ => {
                unsafe { heap.free(shadow.remove(random).object) }.unwrap();
                continue;
            }
        };
        match outcome {
            Ok((object, size, align)) => shadow.add(heap, object, size, align, random.u8(..)),
            Err(error) => assert!(matches!(error, Error::OutOfMemory(_)), "{error}"),
        }
        if step % 499 == 0 {
            assert_eq!(heap.check(), Ok(()));
        }
    }
    let with_objects = heap.stats().used_bytes;
    let live: usize = shadow.live.iter().map(|live| live.size).sum();
    while !shadow.live.is_empty() {
        unsafe { heap.free(shadow.remove(random).object) }.unwrap();
    }
    assert_eq!(with_objects - heap.stats().used_bytes, live);
    assert_eq!(heap.stats().last_misuse, None);
    for range in pages {
        heap.source().free_pages(range).unwrap();
    }
}

#[test]
fn objects_never_overlap_or_change_on_any_source() {
    for (seed, machine) in (1..).zip(Machine::DEFAULT.each_source()) {
        machine.run(|heap| churn(heap, seed, 256 * KIB, 12_000));
    }
}

#[test]
fn nor_when_memory_keeps_running_out_among_holes() {
    let machine = Machine {
        bytes: MIB,
        holes: 9,
        ..Machine::DEFAULT
    };
    for (seed, machine) in (11..).zip(machine.each_source()) {
        machine.run(|heap| {
            churn(heap, seed, 64 * KIB, 6000);
            assert!(heap.stats().failures > 0);
        });
    }
}

#[test]
fn nor_with_any_page_size_or_in_debug_mode() {
    let sizes = [
        (16, 64 * KIB),
        (256, 64 * KIB),
        (4 * KIB, 4 * MIB),
        (64 * KIB, 16 * MIB),
    ];
    for (seed, (page, bytes)) in (21..).zip(sizes) {
        for debug in [false, true] {
            let machine = Machine {
                page,
                bytes,
                settings: Machine::DEFAULT.settings.debug(debug),
                ..Machine::DEFAULT
            };
            machine.run(|heap| churn(heap, seed, bytes / 64, 4000));
        }
    }
}
