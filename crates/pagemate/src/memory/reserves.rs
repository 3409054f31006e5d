//! How much each zone keeps back, by Linux's formulas.

use super::zoning::low_memory_end;
use super::{Control, Memory};
use crate::platform::Platform;
use crate::request::ZoneKind;
use crate::units::PageSize;
use crate::zone::{Mark, Marks, PAGEBLOCK_FRAMES};

const KINDS: usize = ZoneKind::ALL.len();

/// The tunables from which watermarks and lowmem reserves follow.
///
/// ```
/// use pagemate::{Memory, MemoryMap, PageSize, Region, Reserves, platform::Threads};
///
/// let regions = [Region::usable(0..1 << 30)];
/// let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
/// let mut bytes = Vec::with_capacity(builder.metadata_bytes()?);
/// let memory = builder.reserves(Reserves::LINUX).build(bytes.spare_capacity_mut())?;
/// let marks = || memory.zones().map(|zone| (zone.min, zone.low, zone.high)).next();
/// assert_eq!(marks(), Some((1024, 1286, 1548)));
///
/// memory.set_reserves(Reserves::LINUX.min_free_kbytes(8192));
/// assert_eq!(marks(), Some((2048, 2560, 3072)));
/// # Ok::<(), pagemate::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Reserves {
    /// `None` if it follows the size of memory.
    min_free_kbytes: Option<u64>,
    scale_factor: u16,
    lowmem_ratios: [u32; KINDS],
}

impl Default for Reserves {
    fn default() -> Self {
        Self::NONE
    }
}

impl Reserves {
    /// Nothing is kept back: every frame can be allocated.
    pub const NONE: Self = Self {
        min_free_kbytes: Some(0),
        scale_factor: 0,
        lowmem_ratios: [0; KINDS],
    };

    /// Linux's defaults, which follow the size of memory as it changes.
    pub const LINUX: Self = Self {
        min_free_kbytes: None,
        scale_factor: 10,
        lowmem_ratios: [256, 256, 32, 0, 0],
    };

    /// With this sum of the min watermarks, in KiB.
    pub const fn min_free_kbytes(mut self, kbytes: u64) -> Self {
        self.min_free_kbytes = Some(kbytes);
        self
    }

    /// With at least this distance between the watermarks, in ten-thousandths of the zone.
    pub const fn watermark_scale_factor(mut self, factor: u16) -> Self {
        self.scale_factor = factor;
        self
    }

    /// With zones of `kind` keeping 1/`ratio` of the higher zones' size from requests that could
    /// use those. 0 keeps nothing.
    pub const fn lowmem_reserve_ratio(mut self, kind: ZoneKind, ratio: u32) -> Self {
        self.lowmem_ratios[kind as usize] = ratio;
        self
    }
}

/// Tunables, and the formulas that apply them. A program that sets none does not link those.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tuning {
    reserves: Reserves,
    keep_back: fn(&Totals, ZoneKind, &[usize; KINDS], &mut Marks),
}

impl Tuning {
    pub(super) const NONE: Self = Self {
        reserves: Reserves::NONE,
        keep_back: |_, _, _, _| {},
    };

    pub(super) const fn new(reserves: Reserves) -> Self {
        let keep_back = Totals::keep_back;
        Self {
            reserves,
            keep_back,
        }
    }
}

/// What the marks of every zone depend on.
struct Totals {
    tuning: Tuning,
    page_size: PageSize,
    /// The managed frames of all zones up to Normal.
    lowmem: u64,
    cpus: usize,
}

/// `a * b / c`, rounded down, or 0 if `c` is 0. Halving keeps the product within 64 bits.
#[inline(never)]
fn scale(a: u64, mut b: u64, mut c: u64) -> usize {
    while a.checked_mul(b).is_none() {
        (b, c) = (b / 2, c.div_ceil(2));
    }
    usize::try_from((a * b).checked_div(c).unwrap_or(0)).unwrap_or(usize::MAX)
}

/// Rounded down, and 2^18 at most. `isqrt` would take ten times the code.
fn square_root(number: u64) -> u64 {
    let bits = (0..19).rev().map(|bit| 1 << bit);
    let add = |root: u64, bit: u64| {
        if (root + bit).pow(2) <= number {
            root + bit
        } else {
            root
        }
    };
    bits.fold(0, add).min(1 << 18)
}

fn bit_length(value: usize) -> usize {
    (usize::BITS - value.leading_zeros()) as usize
}

impl Totals {
    fn min_free_kbytes(&self) -> u64 {
        let kbytes = self.lowmem.saturating_mul(self.page_size.bytes() as u64) / 1024;
        let automatic = square_root(16 * kbytes).max(128);
        self.tuning.reserves.min_free_kbytes.unwrap_or(automatic)
    }

    /// The marks of the zone of `kind` on a node whose zones manage `node`, by kind.
    #[inline(never)]
    fn marks(&self, kind: ZoneKind, node: &[usize; KINDS]) -> Marks {
        let size = node[kind as usize] / 32_768;
        let mut marks = Marks {
            drift: (2 * bit_length(self.cpus) * (1 + bit_length(size))).min(125),
            ..Marks::NONE
        };
        (self.tuning.keep_back)(self, kind, node, &mut marks);
        marks.plenty_from = [ZoneKind::Normal, ZoneKind::Movable].map(|class| {
            let open = (kind <= class).then(|| marks.floor(Mark::Low, class));
            open.unwrap_or(usize::MAX)
        });
        marks
    }

    /// Fills in what the zone keeps back.
    fn keep_back(&self, kind: ZoneKind, node: &[usize; KINDS], marks: &mut Marks) {
        let managed = node[kind as usize];
        let total = self.min_free_kbytes().saturating_mul(1024) >> self.page_size.shift();
        let share = scale(total, managed as u64, self.lowmem).min(managed);
        let min = match kind {
            ZoneKind::HighMem | ZoneKind::Movable if total > 0 && managed > 0 => {
                (managed / 1024).clamp(32, 128)
            }
            _ => share,
        };
        let factor = self.tuning.reserves.scale_factor.min(10_000);
        let gap = (share / 4).max(scale(managed as u64, factor.into(), 10_000));
        let low = min.saturating_add(gap);
        let high = low.saturating_add(gap);

        let ratio = self.tuning.reserves.lowmem_ratios[kind as usize];
        let (mut protection, mut above) = ([0; KINDS], 0);
        for (kept, &frames) in protection.iter_mut().zip(node).skip(kind as usize + 1) {
            above += frames as u64;
            *kept = scale(above, u64::from(managed > 0), ratio.into());
        }

        let all_drift = self.cpus * marks.drift;
        // A Reserve of more than a quarter of the zone would do more harm than good.
        let most_reserved = (managed / (4 * PAGEBLOCK_FRAMES)).min(2);
        *marks = Marks {
            min,
            low,
            high,
            protection,
            reserve_blocks: min.div_ceil(PAGEBLOCK_FRAMES).min(most_reserved),
            drift_mark: (min > 0 && all_drift > gap).then(|| high.saturating_add(all_drift)),
            drift_under_pressure: (gap / self.cpus).clamp(1, 125),
            ..*marks
        };
    }
}

impl<P: Platform> Memory<'_, P> {
    /// Changes the tunables, at any time.
    pub fn set_reserves(&self, reserves: Reserves) {
        let mut control = self.control();
        control.reserves = Tuning::new(reserves);
        self.retune(&control);
        drop(control);
        self.drain();
    }

    /// Brings every zone's marks up to date. The lock on `control` orders such updates.
    #[inline(never)]
    pub(super) fn retune(&self, control: &Control) {
        let managed = |zone| self.lock(zone).counts.managed;
        let low = self
            .zones
            .iter()
            .filter(|zone| zone.kind <= ZoneKind::Normal);
        let totals = Totals {
            tuning: control.reserves,
            page_size: self.page_size(),
            lowmem: low.map(|zone| managed(zone) as u64).sum(),
            cpus: self.cpus(),
        };
        let low_end = low_memory_end(self.page_size());
        for zones in self.zones.chunks(self.shared.zoning.per_node()) {
            let (mut node, mut has_more) = ([0; KINDS], false);
            for zone in zones {
                let counts = self.lock(zone).counts;
                node[zone.kind as usize] = counts.managed;
                has_more |= counts.managed > 0 && counts.span.end().number() > low_end;
            }
            for zone in zones {
                self.lock(zone)
                    .set_low_end(if has_more { low_end } else { 0 });
                self.lock(zone).set_marks(&totals.marks(zone.kind, &node));
                zone.set_populated(node[zone.kind as usize] > 0);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn totals(lowmem: u64) -> Totals {
        Totals {
            tuning: Tuning::new(Reserves::LINUX),
            page_size: PageSize::SIZE_4K,
            lowmem,
            cpus: 8,
        }
    }

    #[test]
    fn min_free_kbytes_is_linuxs() {
        let sizes: [u64; 6] = [1 << 19, 1 << 24, 1 << 30, 1 << 32, 1 << 34, 1 << 43];
        let kbytes = sizes.map(|bytes| totals(bytes / 4096).min_free_kbytes());
        assert_eq!(kbytes, [128, 512, 4096, 8192, 16_384, 262_144]);
    }

    #[test]
    fn the_marks_of_a_17_gib_machine_are_linuxs() {
        let node = [3840, 782_336, 3_407_872, 0, 262_144];
        let totals = totals(4_194_048);
        let row = |kind| {
            let marks = totals.marks(kind, &node);
            let [dma, dma32, normal, _, movable] = marks.protection;
            let pressure = marks.drift_mark.map(|at| (marks.drift_under_pressure, at));
            let watermarks = [marks.min, marks.low, marks.high];
            (
                watermarks,
                [dma, dma32, normal, movable],
                marks.drift,
                pressure,
            )
        };
        let dma = ([3, 6, 9], [0, 3056, 16_368, 17_392], 8, Some((1, 73)));
        assert_eq!(row(ZoneKind::Dma), dma);
        let dma32 = ([763, 1545, 2327], [0, 0, 13_312, 14_336], 48, None);
        assert_eq!(row(ZoneKind::Dma32), dma32);
        let normal = ([3327, 6734, 10_141], [0, 0, 0, 8192], 64, None);
        assert_eq!(row(ZoneKind::Normal), normal);
        let movable = ([128, 390, 652], [0; 4], 40, Some((32, 972)));
        assert_eq!(row(ZoneKind::Movable), movable);
    }

    #[test]
    fn extreme_tunables_do_not_overflow() {
        let mut totals = totals(1 << 31);
        totals.tuning.reserves = Reserves::LINUX
            .min_free_kbytes(u64::MAX)
            .watermark_scale_factor(u16::MAX);
        let marks = totals.marks(ZoneKind::Normal, &[0, 0, 1 << 31, 0, 0]);
        assert_eq!(marks.min, 1 << 31);
    }
}
