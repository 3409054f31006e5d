//! The check of a cache is itself checked: each invariant is broken in turn, and must be named.

#![allow(unsafe_code)]

use core::iter::once;
use std::boxed::Box;

use super::depot::Depot;
use super::slots::Slab;
use super::*;
use crate::error::Invariant;
use crate::platform::SingleCore;
use crate::raw::Carver;
use crate::units::PageSize;

const PAGE: usize = 4096;

/// What the check says after `damage` to a cache with one empty slab, on pages 1 and 2.
fn verdict(damage: fn(&PageMap, &mut Depot, Slab)) -> Result<(), Invariant> {
    let mut bytes = Box::new_uninit_slice(1 << 12);
    let carver = &mut Carver::new(&mut bytes, 1 << 12).unwrap();
    let map = PageMap::new(PageSize::SIZE_4K, 0, || once((1..3).into()), carver).unwrap();
    let policy = SlabPolicy::new(PageSize::SIZE_4K, 1 << 30);
    let contents = Contents {
        size: 1024,
        align: 8,
        constructed: false,
        debug: false,
    };
    let shape = Shape::new(contents, policy).unwrap();
    let capacity = Capacity::new(&shape, policy, 1 << 30, Cpus::first(1));
    let arrays = &mut CacheArrays::new(&SingleCore, once(capacity), carver).unwrap();
    let cache = SlabCache::new(&SingleCore, shape, capacity, None, arrays).unwrap();
    let slabs = cache.slabs(&map);
    // SAFETY: the pages of a plain slab are not touched until one of its slots is freed.
    let slab = unsafe { slabs.cut(PAGE, shape.usual(), None) }.unwrap();
    cache.depot.lock(&SingleCore).adopt(slabs, slab);
    damage(&map, &mut cache.depot.lock(&SingleCore), slab);
    let gate = crate::raw::Gate::default();
    let checked = cache.check(&SingleCore, &gate.visit(&SingleCore), &map);
    checked.map_err(|broken| broken.invariant)
}

#[test]
fn a_damaged_list() {
    assert_eq!(verdict(|_, _, _| {}), Ok(()));
    let names = |damage| assert_eq!(verdict(damage), Err(Invariant::Lists));
    names(|_, _, slab| slab.record.previous.set(PAGE));
    names(|_, _, slab| slab.record.next.set(slab.last_page));
    names(|_, _, slab| slab.record.taken.set(1));
}

#[test]
fn a_page_that_does_not_lead_to_its_slab() {
    // SAFETY: the page is the test's, and the entry leads nowhere.
    let found = verdict(|map, _, _| unsafe { map.mark(PAGE, 1, |_| Entry::FOREIGN) });
    assert_eq!(found, Err(Invariant::FrameState));
}

#[test]
fn wrong_counts() {
    let lost_slot = verdict(|_, _, slab| slab.record.fresh.set(7));
    assert_eq!(lost_slot, Err(Invariant::Slab));
    let wrong_total = verdict(|_, depot, _| depot.totals.taken += 1);
    assert_eq!(wrong_total, Err(Invariant::ObjectCount));
}
