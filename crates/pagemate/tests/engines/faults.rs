//! Faults that other allocators shipped.

use std::mem::MaybeUninit;

use pagemate::{Error, Frame, FrameRange, Limit, MemoryMap, PageSize, Region, Request, Scarcity};
use pagemate_model::{Ask, Driver, Host, Kind, Place};

use crate::{frames, map_of, on_every_engine, order, ram, reserved};

fn take_every_page(driver: &mut Driver<'_>) -> Vec<usize> {
    let pages = std::iter::from_fn(|| driver.alloc(Ask::frames(1)).ok());
    let mut pages: Vec<_> = pages.map(|page| page.start().number()).collect();
    pages.sort_unstable();
    pages
}

/// Lends `use_bytes` `count` bytes that lie between canaries, and sees that those survive.
fn between_canaries(count: usize, use_bytes: impl FnOnce(&mut [MaybeUninit<u8>])) {
    let mut bytes = vec![MaybeUninit::new(0xc5); count + 128];
    use_bytes(&mut bytes[64..][..count]);
    for canary in bytes[..64].iter().chain(&bytes[64 + count..]) {
        #[allow(unsafe_code)]
        // SAFETY: these bytes were initialised above, and not lent.
        let canary = unsafe { canary.assume_init() };
        assert_eq!(canary, 0xc5);
    }
}

#[test]
fn too_little_metadata_is_refused() {
    let regions = [ram(0..64)];
    let (map, top) = (map_of(&regions), order(10));
    for kind in Kind::ALL {
        let needed = kind.metadata_bytes(map, top).unwrap();
        for count in [0, 1, 8, 15, 23, needed - 1] {
            between_canaries(count, |bytes| {
                let refusal = kind.build(map, top, &Host::default(), bytes).err();
                assert_eq!(refusal, Some(Error::MetadataTooSmall { needed }));
            });
        }
        for count in [0, 1, 8, 15, 23] {
            between_canaries(count, |bytes| {
                let (host, more) = (Host::default(), frames(4096..8192));
                let mut engine = kind.build(map, top, &host, host.lend(needed)).unwrap();
                let needed = engine.metadata_bytes_to_add(more).unwrap();
                let refusal = engine.add_range(more, bytes);
                assert_eq!(refusal, Err(Error::MetadataTooSmall { needed }));
                assert_eq!((engine.managed_frames(), engine.check()), (64, Ok(())));
            });
        }
    }
}

#[test]
fn ram_of_less_than_a_page_leaves_an_empty_allocator_that_can_grow() {
    for bytes in [0, 1, 8, 15, 23] {
        let regions = [Region::usable(0x1000..0x1000 + bytes)];
        on_every_engine(map_of(&regions), 10, |_, driver, _| {
            assert_eq!(take_every_page(driver), []);
            assert_eq!(driver.add_range(frames(5..5)), Err(Error::ZeroSize));
            assert_eq!(driver.add_range(frames(5..7)), Ok(()));
            assert_eq!(take_every_page(driver), [5, 6]);
        });
    }
}

#[test]
fn nine_hundred_bytes_hold_fourteen_pages_of_64() {
    let regions = [Region::usable(0..900)];
    let map = MemoryMap::new(&regions, PageSize::new(64).unwrap()).unwrap();
    on_every_engine(map, 10, |_, driver, _| {
        assert_eq!(take_every_page(driver), (0..14).collect::<Vec<_>>());
    });
}

#[test]
fn unsorted_overlapping_reservations_are_all_kept() {
    let regions = [
        ram(0..64),
        reserved(40..48),
        reserved(8..16),
        reserved(12..20),
    ];
    on_every_engine(map_of(&regions), 10, |_, driver, _| {
        let usable: Vec<_> = (0..8).chain(20..40).chain(48..64).collect();
        assert_eq!(take_every_page(driver), usable);
    });
}

#[test]
fn holes_cost_next_to_no_metadata() {
    for kind in Kind::ALL {
        let bytes = |regions: &[Region]| kind.metadata_bytes(map_of(regions), order(10)).unwrap();
        let (low, far) = (ram(0..0x4000), 0x400_0000);
        assert!(bytes(&[low, reserved(far..far + 256)]) <= bytes(&[low]));
        assert!(bytes(&[low, ram(far - 0x2000..far + 0x2000)]) <= 3 * bytes(&[low]));
    }
}

#[test]
fn merging_stops_at_the_top_order() {
    on_every_engine(map_of(&[ram(0..1024)]), 10, |kind, driver, _| {
        driver.add_range(frames(1024..2048)).unwrap();
        for _ in 0..2 {
            for _ in 0..2 {
                driver.alloc(Ask::frames(1024)).unwrap();
            }
            driver.free_all();
        }
        if kind.is_buddy() {
            assert_eq!(driver.free_blocks(), [frames(0..1024), frames(1024..2048)]);
        }
    });
}

#[test]
fn added_ranges_merge_with_their_neighbours() {
    on_every_engine(map_of(&[ram(1020..1030)]), 11, |_, driver, _| {
        let held = driver.alloc(Ask::frames(3)).unwrap();
        for range in [1500..2048, 0..7, 1030..1500, 7..1020] {
            driver.add_range(frames(range)).unwrap();
            driver.check();
        }
        driver.free_sized(held).unwrap();
        assert_eq!(driver.alloc(Ask::frames(2048)), Ok(frames(0..2048)));
    });
}

#[test]
fn sizes_and_addresses_near_the_end_of_the_word_are_refused() {
    on_every_engine(map_of(&[ram(0..64)]), 10, |_, driver, _| {
        let held = driver.alloc(Ask::frames(2)).unwrap();
        for count in [usize::MAX, usize::MAX - 7, usize::MAX - 4095, 1 << 31] {
            let last = Frame::new(count);
            for place in [Place::Anywhere, Place::Below(last), Place::At(held.end())] {
                for contiguous in [false, true] {
                    let ask = Ask {
                        contiguous,
                        place,
                        ..Ask::frames(count)
                    };
                    assert!(driver.alloc(ask).is_err());
                }
            }
            assert_eq!(driver.free(last), Err(Error::WildFree(last)));
            let range = FrameRange::new(held.start(), count);
            assert!(driver.free_range(range).is_err() && driver.free_sized(range).is_err());
        }
        let refusal = driver.add_range(frames(64..usize::MAX));
        assert!(matches!(refusal, Err(Error::Limit(_))), "{refusal:?}");
    });
}

#[test]
fn ram_may_end_at_four_gibibytes() {
    let regions = [Region::usable(0xfff0_0000..0x1_0000_0000)];
    on_every_engine(map_of(&regions), 10, |_, driver, _| {
        assert_eq!(
            take_every_page(driver),
            (0xf_ff00..0x10_0000).collect::<Vec<_>>()
        );
    });
}

#[test]
fn blocks_are_aligned_to_address_zero() {
    let regions = [Region::usable(0x10_0000..0x50_0000)];
    on_every_engine(map_of(&regions), 10, |_, driver, _| {
        assert_eq!(driver.alloc(Ask::frames(512)), Ok(frames(0x200..0x400)));
        let refusal = Error::OutOfMemory(Scarcity::Fragmented);
        assert_eq!(driver.alloc(Ask::frames(512)), Err(refusal));
    });
}

#[test]
fn a_small_remainder_does_not_leak() {
    on_every_engine(map_of(&[ram(0..64)]), 10, |_, driver, _| {
        for _ in 0..10_000 {
            let [low, middle, high] = [8; 3].map(|n| driver.alloc(Ask::frames(n)).unwrap());
            driver.free(middle.start()).unwrap();
            let smaller = driver.alloc(Ask::frames(7)).unwrap();
            for block in [low, smaller, high] {
                driver.free(block.start()).unwrap();
            }
        }
        assert_eq!(driver.alloc(Ask::frames(64)), Ok(frames(0..64)));
    });
}

#[test]
fn no_page_is_stranded_on_another_cpu() {
    on_every_engine(map_of(&[ram(0..64)]), 10, |_, driver, host| {
        for cpu in [1, 0] {
            host.switch_to(cpu);
            assert_eq!(take_every_page(driver).len(), 64);
            driver.free_all();
        }
        host.switch_to(1);
        assert_eq!(driver.alloc(Ask::frames(64)), Ok(frames(0..64)));
    });
}

#[test]
fn a_double_free_is_reported_on_any_cpu() {
    on_every_engine(map_of(&[ram(0..64)]), 10, |_, driver, host| {
        for second_cpu in [0, 1] {
            host.switch_to(0);
            let page = driver.alloc(Ask::frames(1)).unwrap().start();
            assert_eq!(driver.free(page), Ok(1));
            host.switch_to(second_cpu);
            assert_eq!(driver.free(page), Err(Error::DoubleFree(page)));
            assert_ne!(driver.alloc(Ask::frames(1)), driver.alloc(Ask::frames(1)));
        }
    });
}

#[test]
fn wild_interior_and_wrong_size_frees_say_which_they_are() {
    let regions = [ram(0..8), ram(16..17)];
    on_every_engine(map_of(&regions), 10, |_, driver, _| {
        let (hole, inside) = (Frame::new(8), Frame::new(4));
        assert_eq!(driver.alloc(Ask::frames(8)), Ok(frames(0..8)));
        assert_eq!(driver.free(hole), Err(Error::WildFree(hole)));
        assert_eq!(driver.free(inside), Err(Error::InteriorFree(inside)));
        let wrong_size = Error::WrongSize { allocated: 8 };
        assert_eq!(driver.free_sized(frames(0..4)), Err(wrong_size));
        assert_eq!(driver.free_range(frames(4..9)), Err(Error::WildFree(hole)));
    });
}

#[test]
fn a_lifetime_of_four_gibibytes_overflows_no_counter() {
    on_every_engine(map_of(&[ram(0..64)]), 10, |_, driver, _| {
        for _ in 0..65_537 {
            let block = driver.alloc(Ask::frames(16)).unwrap();
            driver.free_sized(block).unwrap();
        }
        assert_eq!(driver.engine().free_frames(), 64);
    });
}

/// With a scan in each free this would take billions of steps.
#[test]
fn freeing_the_even_pages_and_then_the_odd_ends_in_whole_blocks() {
    let regions = [ram(0..100 * 1024)];
    let (map, top) = (map_of(&regions), order(10));
    for kind in Kind::ALL {
        let host = Host::default();
        let bytes = host.lend(kind.metadata_bytes(map, top).unwrap());
        let mut engine = kind.build(map, top, &host, bytes).unwrap();
        while engine.alloc(Request::FRAME).is_ok() {}
        for page in (0..2).flat_map(|parity| (parity..100 * 1024).step_by(2)) {
            assert_eq!(engine.free(Frame::new(page)), Ok(1));
        }
        let blocks = std::iter::from_fn(|| engine.alloc(Request::order(top)).ok());
        assert_eq!(blocks.count(), 100);
    }
}

#[test]
fn thousands_of_separate_ranges_can_be_added() {
    let regions = [ram(0..1)];
    let (map, top) = (map_of(&regions), order(10));
    for kind in Kind::ALL {
        let host = Host::default();
        let bytes = host.lend(kind.metadata_bytes(map, top).unwrap());
        let mut engine = kind.build(map, top, &host, bytes).unwrap();
        let refusal = (1..5000).find_map(|index| {
            let range = FrameRange::new(Frame::new(index * 1024), 1);
            let bytes = engine.metadata_bytes_to_add(range);
            let added = bytes.and_then(|bytes| engine.add_range(range, host.lend(bytes)));
            added.err()
        });
        assert_eq!((refusal, engine.free_frames()), (None, 5000), "{kind:?}");
        assert_eq!(engine.check(), Ok(()));
    }
}

#[test]
fn a_machine_at_the_limits_is_accepted_and_one_past_them_is_refused() {
    let verdict = |pages: u64, cpus, nodes, top| {
        let regions = [Region::usable(0..pages << 16)];
        let map = MemoryMap::new(&regions, PageSize::new(1 << 16).unwrap()).unwrap();
        let builder = pagemate::Memory::builder(map, pagemate::platform::Threads);
        let builder = builder.cpus(cpus).nodes(nodes).top_order(order(top));
        builder.metadata_bytes().err()
    };
    assert_eq!(verdict(1 << 28, 1024, 64, 18), None);
    for (refusal, limit) in [
        (verdict((1 << 28) + 1, 1, 1, 10), Limit::ZoneSize),
        (verdict(1, 1025, 1, 10), Limit::Cpus),
        (verdict(1, 1, 65, 10), Limit::Nodes),
        (verdict(1, 1, 1, 19), Limit::TopOrder),
    ] {
        assert_eq!(refusal, Some(Error::Limit(limit)));
    }
}
