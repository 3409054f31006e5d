//! The `gfp_flags` of an allocation: its migrate type, its zones and its urgency.

use std::ops::BitOr;

use foldhash::HashMap;
use pagemate::{MigrateType, Urgency, ZoneKind};
use serde::{Deserialize, Serialize};

use super::scan::{hexadecimal, number};

// The bits of recent kernels.
const DMA: u16 = 0x1;
const HIGHMEM: u16 = 0x2;
const DMA32: u16 = 0x4;
const MOVABLE: u16 = 0x8;
const RECLAIMABLE: u16 = 0x10;
const HIGH: u16 = 0x20;
const MAY_BLOCK: u16 = 0x400;
const KNOWN: u16 = DMA | HIGHMEM | DMA32 | MOVABLE | RECLAIMABLE | HIGH | MAY_BLOCK;

/// The flags that matter to a page allocator.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gfp(u16);

impl Gfp {
    /// Whether `flags` ends in a whole flag, and not in the first letters of one.
    pub(super) fn is_whole(flags: &[u8]) -> bool {
        let last = flags.rsplit(|&byte| byte == b'|').next().unwrap_or(flags);
        bits_of_name(last).is_some() || hexadecimal(last).is_some()
    }

    /// The migrate type.
    #[inline]
    pub fn migrate_type(self) -> MigrateType {
        if self.has(MOVABLE) {
            MigrateType::Movable
        } else if self.has(RECLAIMABLE) {
            MigrateType::Reclaimable
        } else {
            MigrateType::Unmovable
        }
    }

    /// The zone that the allocation may not go above, if it is for a device that needs one.
    #[inline]
    pub fn zone_limit(self) -> Option<ZoneKind> {
        if self.has(DMA) {
            Some(ZoneKind::Dma)
        } else {
            self.has(DMA32).then_some(ZoneKind::Dma32)
        }
    }

    /// Whether the caller could wait, and how far it could dip into the reserves.
    #[inline]
    pub fn urgency(self) -> Urgency {
        match (self.has(HIGH), self.has(MAY_BLOCK)) {
            (false, true) => Urgency::Normal,
            (false, false) => Urgency::NoWait,
            (true, true) => Urgency::High,
            (true, false) => Urgency::Atomic,
        }
    }

    fn has(self, bit: u16) -> bool {
        self.0 & bit != 0
    }
}

/// Reads flags. A kernel uses few combinations of them, so it remembers those that it has met.
#[derive(Debug, Default)]
pub(super) struct GfpReader(HashMap<Box<[u8]>, Spelling>);

/// The bits of a `gfp_flags` field, by how they were written.
#[derive(Clone, Copy, Debug)]
enum Spelling {
    Names(u16),
    Number(u16),
    Unknown,
}

impl GfpReader {
    const REMEMBERED: usize = 1024;

    /// Reads the fields `gfp_flags` and `migratetype`, of which one may be missing.
    ///
    /// The flags decide the type where they can, because Linux 4.4 swapped two of its numbers.
    pub(super) fn read(&mut self, flags: Option<&[u8]>, migratetype: Option<u64>) -> Option<Gfp> {
        let flags = flags.unwrap_or_default();
        let spelling = self
            .0
            .get(flags)
            .copied()
            .unwrap_or_else(|| self.learn(flags));
        Some(Gfp(match (spelling, migratetype) {
            (Spelling::Names(bits), _) | (Spelling::Number(bits), None) => bits,
            // The bit for Movable has never changed, but the one for Reclaimable has.
            (Spelling::Number(bits), Some(1 | 2)) if bits & MOVABLE == 0 => bits | RECLAIMABLE,
            (Spelling::Number(bits), Some(_)) => bits & !RECLAIMABLE,
            (Spelling::Unknown, Some(1)) => MAY_BLOCK | MOVABLE,
            (Spelling::Unknown, Some(2)) => MAY_BLOCK | RECLAIMABLE,
            (Spelling::Unknown, Some(_)) => MAY_BLOCK,
            (Spelling::Unknown, None) => return None,
        }))
    }

    #[cold]
    fn learn(&mut self, flags: &[u8]) -> Spelling {
        let each = || flags.split(|&byte| byte == b'|');
        let named = each().filter_map(bits_of_name).reduce(BitOr::bitor);
        let numbers = each()
            .filter_map(|flag| number(flag).or_else(|| hexadecimal(flag)))
            .map(|number| number as u16 & KNOWN);
        let spelling = match (named, numbers.reduce(BitOr::bitor)) {
            (Some(bits), remainder) => Spelling::Names(bits | remainder.unwrap_or(0)),
            (None, Some(bits)) => Spelling::Number(bits),
            (None, None) => Spelling::Unknown,
        };
        if self.0.len() == Self::REMEMBERED {
            self.0.clear();
        }
        self.0.insert(flags.into(), spelling);
        spelling
    }
}

/// Old kernels print the modifiers without their leading underscores.
fn bits_of_name(flag: &[u8]) -> Option<u16> {
    let Some(name) = flag
        .strip_prefix(b"__")
        .unwrap_or(flag)
        .strip_prefix(b"GFP_")
    else {
        return (flag == b"none").then_some(0);
    };
    Some(match name {
        b"DMA" => DMA,
        b"DMA32" => DMA32,
        b"HIGHMEM" => HIGHMEM,
        b"MOVABLE" => MOVABLE,
        b"RECLAIMABLE" => RECLAIMABLE,
        b"TEMPORARY" => RECLAIMABLE | MAY_BLOCK,
        b"HIGH" | b"ATOMIC" => HIGH,
        b"HIGHUSER" => HIGHMEM | MAY_BLOCK,
        b"HIGHUSER_MOVABLE" | b"TRANSHUGE" => HIGHMEM | MOVABLE | MAY_BLOCK,
        b"TRANSHUGE_LIGHT" => HIGHMEM | MOVABLE,
        b"KERNEL" | b"KERNEL_ACCOUNT" | b"NOFS" | b"NOIO" | b"USER" | b"RECLAIM"
        | b"DIRECT_RECLAIM" | b"WAIT" => MAY_BLOCK,
        b"ZERO"
        | b"COMP"
        | b"NOWARN"
        | b"NORETRY"
        | b"NOWAIT"
        | b"IO"
        | b"FS"
        | b"ACCOUNT"
        | b"HARDWALL"
        | b"THISNODE"
        | b"NOFAIL"
        | b"NOMEMALLOC"
        | b"MEMALLOC"
        | b"WRITE"
        | b"KSWAPD_RECLAIM"
        | b"RETRY_MAYFAIL"
        | b"REPEAT"
        | b"COLD"
        | b"NOTRACK"
        | b"NO_KSWAPD"
        | b"OTHER_NODE"
        | b"ZEROTAGS"
        | b"SKIP_ZERO"
        | b"SKIP_KASAN"
        | b"SKIP_KASAN_POISON"
        | b"SKIP_KASAN_UNPOISON"
        | b"NOLOCKDEP"
        | b"NO_OBJ_EXT"
        | b"CMA" => 0,
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use MigrateType::{Movable, Reclaimable, Unmovable};

    fn parse(flags: &str, migratetype: u64) -> Gfp {
        GfpReader::default()
            .read(Some(flags.as_bytes()), Some(migratetype))
            .unwrap()
    }

    #[test]
    fn the_type_is_right_under_both_numberings() {
        for (flags, number, expected) in [
            ("GFP_HIGHUSER_MOVABLE|__GFP_ZERO", 1, Movable),
            ("GFP_HIGHUSER_MOVABLE|GFP_ZERO", 2, Movable),
            ("GFP_TRANSHUGE_LIGHT", 1, Movable),
            ("GFP_NOFS|__GFP_RECLAIMABLE|0x2000000", 2, Reclaimable),
            ("GFP_TEMPORARY|GFP_NOWARN", 1, Reclaimable),
            ("GFP_HIGHUSER", 0, Unmovable),
            ("none", 0, Unmovable),
            ("0x140cca", 1, Movable),
            ("0x200da", 2, Movable),
            ("0xd20d0", 2, Reclaimable),
            ("0x800d0", 1, Reclaimable),
            ("0xd0", 0, Unmovable),
            ("3264", 0, Unmovable),
            ("1051850", 1, Movable),
            ("77008", 2, Reclaimable),
            ("GFP_OF_THE_FUTURE", 1, Movable),
        ] {
            assert_eq!(parse(flags, number).migrate_type(), expected, "{flags}");
        }
    }

    #[test]
    fn whole_names_give_the_zone_and_the_urgency() {
        for (flags, zone, urgency) in [
            ("GFP_HIGHUSER", None, Urgency::Normal),
            ("GFP_KERNEL|__GFP_HIGH", None, Urgency::High),
            ("GFP_ATOMIC|GFP_DMA", Some(ZoneKind::Dma), Urgency::Atomic),
            (
                "GFP_NOWAIT|__GFP_DMA32",
                Some(ZoneKind::Dma32),
                Urgency::NoWait,
            ),
            ("0x820", None, Urgency::Atomic),
            ("0xcc4", Some(ZoneKind::Dma32), Urgency::Normal),
        ] {
            let gfp = parse(flags, 0);
            assert_eq!(
                (gfp.zone_limit(), gfp.urgency()),
                (zone, urgency),
                "{flags}"
            );
        }
    }
}
