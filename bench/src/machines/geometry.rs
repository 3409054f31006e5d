//! The machines: their ranges, zones and nodes.

use pagemate::platform::Platform;
use pagemate::{Memory, MemoryMap, NodeId, PageSize, Region, Reserves, ZoneLimits};

use crate::cpus::CPUS;
use crate::frames::allocators::Trial;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Machine {
    /// 4 GiB in one range.
    Flat,
    /// 4 GiB as on a PC, with Linux's zones and reserves: 636 KiB, up to 2 GiB, and the rest above
    /// 4 GiB.
    Pc,
    /// 32 ranges of 128 MiB, with holes of several sizes between.
    Uefi,
    /// Two nodes of 2 GiB, a CPU on each.
    Numa,
    /// 16 MiB.
    Small,
}

impl Machine {
    pub(super) const ALL: [Self; 5] = [Self::Flat, Self::Pc, Self::Uefi, Self::Numa, Self::Small];

    fn regions(self) -> Vec<Region> {
        match self {
            Self::Flat => vec![Region::usable(0..4 * GIB)],
            Self::Pc => [0..636 << 10, MIB..2 * GIB, 4 * GIB..6 * GIB]
                .map(Region::usable)
                .into(),
            Self::Uefi => {
                let mut end = 0;
                let range = |number: u64| {
                    let start = end + (1 + number % 5 * 7) * MIB + number % 3 * (68 << 10);
                    end = start + 128 * MIB;
                    Region::usable(start..end)
                };
                (0..32).map(range).collect()
            }
            Self::Numa => {
                let halves = [0..2 * GIB, 2 * GIB..4 * GIB];
                halves
                    .into_iter()
                    .zip(two_nodes())
                    .map(|(half, node)| Region::usable_on(node, half))
                    .collect()
            }
            Self::Small => vec![Region::usable(0..16 * MIB)],
        }
    }

    pub(super) fn frames(self) -> usize {
        map_of(&self.regions()).usable_frames()
    }

    /// Runs `trial` on a new allocator for this machine.
    pub(super) fn measure(self, platform: impl Platform, trial: impl Trial) -> f64 {
        let (regions, nodes) = (self.regions(), two_nodes());
        let plain = Memory::builder(map_of(&regions), platform).cpus(CPUS);
        let builder = match self {
            Self::Pc => plain.zones(ZoneLimits::LINUX).reserves(Reserves::LINUX),
            Self::Numa => plain.cpu_nodes(&nodes),
            _ => plain,
        };
        let mut bytes = Vec::with_capacity(builder.metadata_bytes().expect("a sound machine"));
        trial.run(
            &builder
                .build(bytes.spare_capacity_mut())
                .expect("enough metadata"),
        )
    }
}

fn two_nodes() -> [NodeId; 2] {
    [0, 1].map(|number| NodeId::new(number).expect("a low number"))
}

fn map_of(regions: &[Region]) -> MemoryMap<'_> {
    MemoryMap::new(regions, PageSize::SIZE_4K).expect("a sound map")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_machines_have_the_sizes_that_the_manual_gives() {
        let mebibytes = Machine::ALL.map(|machine| machine.frames().div_ceil(256));
        assert_eq!(mebibytes, [4096, 4096, 4096, 4096, 16]);
        assert_eq!(map_of(&Machine::Uefi.regions()).runs().count(), 32);
    }
}
