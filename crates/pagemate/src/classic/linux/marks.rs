//! The sizes and limits that follow from the size of the zone.

use super::PAGEBLOCK;
use crate::request::Urgency;
use crate::units::PageSize;

/// The watermarks, in frames.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Marks {
    pub(crate) min: usize,
    pub(crate) low: usize,
    pub(crate) high: usize,
}

impl Marks {
    /// Those of a machine's only zone, with the default tunables.
    pub(super) fn of(managed: usize, page_size: PageSize) -> Self {
        let kbytes = (managed as u64).saturating_mul(page_size.bytes() as u64) / 1024;
        let min_free_kbytes = (16 * kbytes).isqrt().clamp(128, 262_144);
        let min = managed.min(((min_free_kbytes * 1024) >> page_size.shift()) as usize);
        let gap = (min / 4).max(managed / 1000);
        Self {
            min,
            low: min + gap,
            high: min + 2 * gap,
        }
    }
}

/// What `boost` becomes when a request falls back on part of a pageblock.
pub(super) fn boosted(boost: usize, managed: usize, high: usize) -> usize {
    if managed < 4 * PAGEBLOCK || high == 0 {
        return boost;
    }
    (boost + PAGEBLOCK).min(PAGEBLOCK.max(high + high / 2))
}

/// The free frames that a caller must leave: `min` less its dip, and the `HighAtomic` reserve
/// unless that is for such callers.
pub(super) fn floor(min: usize, high_atomic: usize, urgency: Urgency) -> usize {
    let half = min - min / 2;
    match urgency {
        Urgency::Normal | Urgency::NoWait => min + high_atomic,
        Urgency::High => half + high_atomic,
        Urgency::Atomic => half - half / 4,
        Urgency::OomVictim => half,
        Urgency::Reclaimer => 0,
    }
}

/// The `HighAtomic` reserve grows while it has fewer frames than this.
pub(super) fn high_atomic_limit(managed: usize) -> usize {
    managed / 100 + PAGEBLOCK
}

/// The frames that a CPU fetches at once, and those at which it starts to give some back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct CpuLimits {
    pub(crate) batch: usize,
    pub(crate) high: usize,
}

impl CpuLimits {
    /// `fraction` is `percpu_pagelist_high_fraction`, or 0.
    pub(super) fn of(managed: usize, low: usize, cpus: usize, fraction: usize) -> Self {
        let base = ((managed / 1024).min(256) / 4).max(1);
        let batch = ((1 << (base + base / 2).ilog2()) - 1).max(1);
        let all_cpus = managed.checked_div(fraction).unwrap_or(low);
        let high = (all_cpus / cpus).max(4 * batch);
        Self { batch, high }
    }

    /// The blocks of `frames` frames that an empty list fetches.
    pub(super) fn refill(self, frames: usize) -> usize {
        (self.batch / frames).max(2).min(self.batch)
    }

    /// The frames that go back in one spill. They double with `streak` while a CPU only frees.
    pub(super) fn spill(self, streak: &mut u32) -> usize {
        let (frames, most) = (self.batch << *streak, self.high - self.batch);
        *streak += u32::from(frames < most);
        frames.min(most)
    }
}
