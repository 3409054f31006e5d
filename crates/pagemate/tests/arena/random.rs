//! Random calls against the shadow model.

use std::alloc::Layout;
use std::ops::Range;

use fastrand::Rng;

use crate::shadow::Shadow;

fn any_layout(random: &mut Rng, largest: usize) -> Layout {
    let limit = 1 << random.u32(3..=largest.ilog2());
    let align = match random.u8(..6) {
        0 => 1 << random.u32(..=largest.ilog2()),
        _ => 8,
    };
    Layout::from_size_align(random.usize(1..=limit), align).unwrap()
}

/// Works on `len` bytes, of which the arena gets the `regions` one by one, from the last.
fn churn(seed: u64, len: usize, mut regions: Vec<Range<usize>>, steps: usize) -> usize {
    let (random, mut shadow) = (&mut Rng::with_seed(seed), Shadow::new(len));
    let pause = (steps / regions.len()).max(1);
    for step in 0..steps {
        if let Some(region) = regions.pop_if(|_| step % pause == 0) {
            shadow.add_region(region);
            shadow.check();
        }
        let (which, layout) = (random.usize(..), any_layout(random, len / 8));
        // The arena fills and drains in waves.
        let draining = step * 5 / steps % 2 == 1;
        match random.u8(..100) + if draining { 30 } else { 0 } {
            0..55 => shadow.alloc(layout),
            55..72 => shadow.resize(which, layout),
            72..75 => shadow.take_largest(),
            75..78 => shadow.free_twice(which),
            _ => shadow.free(which),
        }
        if step % 16 == 0 {
            shadow.check();
        }
    }
    let refusals = shadow.refusals;
    shadow.finish();
    refusals
}

#[test]
fn objects_never_overlap_or_change_in_a_region_of_any_size() {
    for (seed, len) in (0..).zip([128, 1 << 10, 5000, 64 << 10, 1 << 20]) {
        let region = seed..len - seed;
        assert!(churn(seed as u64, len, vec![region], 10_000) > 0);
    }
}

#[test]
fn nor_when_regions_of_any_alignment_come_in_any_order() {
    for seed in 0..60 {
        let (random, len) = (&mut Rng::with_seed(seed), 16 << 10);
        let mut cuts: Vec<_> = (0..24).map(|_| random.usize(..=len)).collect();
        cuts.sort_unstable();
        let mut regions: Vec<_> = cuts.windows(2).map(|cut| cut[0]..cut[1]).collect();
        regions.retain(|_| random.u8(..8) > 0);
        match seed % 3 {
            0 => random.shuffle(&mut regions),
            1 => regions.reverse(),
            _ => {}
        }
        assert!(churn(seed, len, regions, 2000) > 0);
    }
}
