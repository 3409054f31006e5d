//! The life of slabs, named and typed caches, and slabinfo.

use std::collections::HashSet;
use std::fmt::Write;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagemate::Error;
use pagemate::heap::{Cache, CacheSettings, Pool, RawCache};

use crate::rig::{KIB, Machine, alloc_many, bytes, free_all, info, layout, switch_to};

#[test]
fn the_object_freed_last_is_handed_out_next() {
    for debug in [false, true] {
        Machine::DEFAULT.run(|heap| {
            let settings = CacheSettings::named("lifo").debug(debug);
            let cache = RawCache::new(heap, settings, layout(40, 8)).unwrap();
            let mut objects: Vec<_> = (0..2000).map(|_| cache.alloc().unwrap()).collect();
            fastrand::Rng::with_seed(3).shuffle(&mut objects);
            for &object in &objects[..1000] {
                unsafe { cache.free(object) }.unwrap();
                assert_eq!(cache.alloc(), Ok(object));
                unsafe { cache.free(object) }.unwrap();
            }
            free_all(heap, objects.drain(1000..));
        });
    }
}

#[test]
fn partial_slabs_come_first_then_empty_ones_then_new_pages() {
    Machine::DEFAULT.run(|heap| {
        // Debug mode has no per-CPU arrays, so every call shows the slabs' own order.
        let settings = CacheSettings::named("order").debug(true);
        let cache = RawCache::new(heap, settings, layout(400, 8)).unwrap();
        let take = |count| -> Vec<_> { (0..count).map(|_| cache.alloc().unwrap()).collect() };
        let per_slab = cache.info().slots_per_slab;
        let (first, second) = (take(per_slab), take(per_slab));
        free_all(heap, [first[3]]);
        free_all(heap, second.iter().copied());

        assert_eq!(take(1), [first[3]]);
        assert_eq!(
            HashSet::<_>::from_iter(take(per_slab)),
            HashSet::from_iter(second.clone())
        );
        assert_eq!(cache.info().slabs, 2);
        let third = take(1);
        assert_eq!(cache.info().slabs, 3);
        free_all(heap, [first, second, third].concat());
    });
}

#[test]
fn a_full_slab_is_offered_again_after_one_free() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 1000, 1024);
        let full = info(heap, "kmalloc-1k");
        assert_eq!(
            (full.slots, objects.iter().collect::<HashSet<_>>().len()),
            (1000, 1000)
        );
        free_all(heap, [objects[500]]);
        heap.shrink();
        assert_eq!(heap.alloc(1024), Ok(objects[500]));
        assert_eq!(info(heap, "kmalloc-1k"), full);
        free_all(heap, objects);
    });
}

#[test]
fn slots_freed_by_another_cpu_are_reused_before_a_new_slab_is_made() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 6400, 64);
        let freed = [objects[70], objects[5000]];
        switch_to(1);
        free_all(heap, freed);
        heap.shrink();
        switch_to(0);
        assert_eq!(
            HashSet::<_>::from_iter(alloc_many(heap, 2, 64)),
            HashSet::from(freed)
        );
        assert_eq!(heap.peak_pages(), 100);
        free_all(heap, objects);
    });
}

#[test]
fn a_stream_from_one_cpu_to_another_runs_in_bounded_memory() {
    Machine::DEFAULT.run(|heap| {
        for _ in 0..1000 {
            switch_to(0);
            let objects = alloc_many(heap, 50, 128);
            switch_to(1);
            free_all(heap, objects);
        }
        assert!(heap.peak_pages() <= 8, "{}", heap.peak_pages());
    });
}

#[test]
fn batches_pass_from_a_cpu_that_frees_to_one_that_allocates_without_going_to_their_slabs() {
    Machine::DEFAULT.run(|heap| {
        let objects = alloc_many(heap, 256, 128);
        switch_to(1);
        free_all(heap, objects.iter().copied());
        assert_eq!(info(heap, "kmalloc-128").cached_objects, 256);
        switch_to(2);
        let again = alloc_many(heap, 192, 128);
        assert!(again.iter().all(|object| objects[..192].contains(object)));
        free_all(heap, again);
    });
}

#[test]
fn a_cache_keeps_two_empty_slabs() {
    Machine::DEFAULT.run(|heap| {
        let settings = CacheSettings::named("spare").debug(true);
        let cache = RawCache::new(heap, settings, layout(400, 8)).unwrap();
        let objects = (0..5 * cache.info().slots_per_slab).map(|_| cache.alloc().unwrap());
        free_all(heap, objects.collect::<Vec<_>>());
        assert_eq!((cache.info().slabs, cache.info().empty_slabs), (2, 2));
    });
}

#[test]
fn empty_slabs_go_back_beyond_a_small_bound() {
    Machine::DEFAULT.run(|heap| {
        free_all(heap, alloc_many(heap, 100_000, 64));
        assert!(heap.held_pages() <= 4, "{}", heap.held_pages());
        let mut objects = alloc_many(heap, 100_000, 64);
        fastrand::Rng::with_seed(4).shuffle(&mut objects);
        free_all(heap, objects);
        let held = heap.held_pages();
        assert!(held <= 66, "{held}");
        assert_eq!(heap.shrink(), held);
    });
}

#[test]
fn a_constructor_runs_once_for_each_slot_and_its_work_is_kept() {
    for debug in [false, true] {
        Machine::DEFAULT.run(|heap| {
            let calls = AtomicUsize::new(0);
            let construct = |object| {
                calls.fetch_add(1, Relaxed);
                bytes(object, 50).fill(9);
                // No lock is held, or these would never return.
                free_all(heap, [heap.alloc(50).unwrap()]);
                heap.shrink();
            };
            let settings = CacheSettings::named("made").debug(debug);
            let cache =
                RawCache::with_constructor(heap, settings, layout(50, 2), construct).unwrap();
            let take = |count| -> Vec<_> { (0..count).map(|_| cache.alloc().unwrap()).collect() };
            let objects = take(200);
            free_all(heap, objects.iter().copied().step_by(2));
            cache.shrink();
            let again = take(100);
            assert!(again.iter().all(|&object| bytes(object, 50) == [9; 50]));
            assert_eq!(calls.load(Relaxed), cache.info().slots);
            free_all(
                heap,
                again
                    .into_iter()
                    .chain(objects.into_iter().skip(1).step_by(2)),
            );
        });
    }
}

#[test]
fn typed_objects_are_aligned_and_dropped_once() {
    #[repr(align(8192))]
    struct Wide(Rc<u8>);

    Machine::DEFAULT.run(|heap| {
        let (cache, shared) = (Cache::new(heap, "wide").unwrap(), Rc::new(5));
        let objects: Vec<_> = (0..20)
            .map(|_| cache.alloc(Wide(shared.clone())).unwrap())
            .collect();
        for object in &objects {
            assert_eq!(
                (*object.0, std::ptr::from_ref::<Wide>(object).addr() % 8192),
                (5, 0)
            );
        }
        assert_eq!(Rc::strong_count(&shared), 21);
        drop(objects);
        assert_eq!(
            (Rc::strong_count(&shared), cache.info().live_objects),
            (1, 0)
        );

        let pool = Pool::new(heap, "counter", || 41_u64).unwrap();
        *pool.take().unwrap() += 1;
        let both = [pool.take().unwrap(), pool.take().unwrap()];
        assert_eq!(both.map(|value| *value), [42, 41]);
    });
}

#[test]
fn a_cache_with_live_objects_refuses_to_be_destroyed() {
    Machine::DEFAULT.run(|heap| {
        let raw = RawCache::new(heap, "busy", layout(16, 8))
            .unwrap()
            .into_raw();
        let cache = unsafe { RawCache::from_raw(heap, raw) };
        let object = cache.alloc().unwrap();
        let cache = cache.destroy().unwrap_err();
        assert_eq!(info(heap, "busy").live_objects, 1);
        free_all(heap, [object]);
        cache.destroy().unwrap();
        assert!(heap.caches().all(|cache| cache.name != "busy"));
    });
}

#[test]
fn impossible_caches_are_refused() {
    Machine::DEFAULT.run(|heap| {
        let refusal = |name, size, align| RawCache::new(heap, name, layout(size, align)).err();
        assert_eq!(refusal("none", 0, 8), Some(Error::ZeroSize));
        assert!(matches!(refusal("", 8, 8), Some(Error::BadSetting(_))));
        assert_eq!(refusal("largest", 256 * KIB, 8), None);
        for (size, align) in [(256 * KIB + 1, 8), (isize::MAX as usize, 1), (8, 512 * KIB)] {
            assert!(matches!(
                refusal("huge", size, align),
                Some(Error::TooLarge { .. })
            ));
        }
    });
}

#[test]
fn a_walk_over_the_caches_survives_their_coming_and_going() {
    Machine::DEFAULT.run(|heap| {
        let make = |name| RawCache::new(heap, name, layout(8, 8)).unwrap();
        let [_a, b, c, _d] = ["a", "b", "c", "d"].map(make);
        let mut names = heap.caches().map(|cache| cache.name.to_string());
        assert_eq!(names.next().unwrap(), "d");
        drop(c);
        let _e = make("e");
        assert_eq!(names.next().unwrap(), "b");
        drop(b);
        assert_eq!(names.take(2).collect::<Vec<_>>(), ["a", "kmalloc-32k"]);
    });
}

#[test]
fn slabinfo_has_sixteen_fields_whatever_a_cache_is_called() {
    /// A writer that does what a string on this heap might.
    struct Shrinking<F>(String, F);

    impl<F: Fn() -> usize> Write for Shrinking<F> {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.1();
            self.0.write_str(text)
        }
    }

    Machine::DEFAULT.run(|heap| {
        let long = "x".repeat(100);
        let names = ["# name", "two words\n", "größe", &long];
        let caches = names.map(|name| RawCache::new(heap, name, layout(184, 64)).unwrap());
        let hashed = RawCache::new(heap, "#inode#2", layout(8, 8))
            .unwrap()
            .info();
        assert_eq!(format!("{:?}", hashed.name), r#""_inode#2""#);
        let objects: Vec<_> = (0..400).map(|_| caches[1].alloc().unwrap()).collect();
        let mut writer = Shrinking(String::new(), || caches[0].shrink());
        write!(writer, "{}", heap.slabinfo()).unwrap();
        let lines: Vec<_> = writer.0.lines().collect();
        assert_eq!(lines[0], "slabinfo - version: 2.1");
        assert!(lines[1].starts_with("# name            <active_objs> <num_objs> <objsize> "));
        assert_eq!(
            lines[4],
            "two_words_           400    420    192   21    1 : tunables    0    0    0 \
             : slabdata     20     20      0"
        );
        for line in &lines[2..] {
            assert!(
                line.split_whitespace().count() == 16 && !line.starts_with('#'),
                "{line}"
            );
        }
        free_all(heap, objects);
    });
}
