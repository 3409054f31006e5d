//! What the fuzzer chooses: a machine, and the calls to make on it.

use arbitrary::Arbitrary;
use pagemate::{MigrateType, NodeId, Reserves, Urgency, ZoneKind};

/// All memory lies within this many frames.
pub const SPAN: usize = 4096;
pub const NODES: usize = 3;

#[derive(Arbitrary, Debug)]
pub struct Input {
    /// Entries of the map: their frames, and their node or none for a reservation.
    pub entries: [Option<(Edge, Edge, Option<Node>)>; 6],
    /// Where DMA and DMA32 end, and where `HighMem` and Movable start, in any order.
    pub limits: [Option<Edge>; 4],
    pub reusable: Option<(Edge, Edge)>,
    pub cpu_nodes: [Node; 3],
    pub top: u8,
    pub batch: u8,
    pub actions: Vec<Action>,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Action {
    Alloc(Ask),
    AllocBulk(Ask, Count),
    Free(Spot),
    FreeSized(Spot, Count),
    FreeRange(Spot, Count),
    /// Frees every so-manyth allocation, which scatters what is left.
    FreeEvery(u8),
    SwitchCpu(u8),
    Drain,
    SetReserves(Marks),
    SetHooks(Manner),
    Background(Node),
    Compact,
    MoveToNode(Spot, Node),
    Add(Spot, Count, Node),
    Offline(Spot, Count),
    Online(Spot, Count),
    /// Reports up to so many pageblocks, and the host agrees or not.
    ReportFree(u8, bool),
    ClaimReusable(Count),
    Check,
    Report,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Ask {
    pub count: Count,
    migrate_type: u8,
    pub wishes: Option<Wishes>,
}

#[derive(Arbitrary, Clone, Copy, Debug, Default)]
pub struct Wishes {
    pub contiguous: bool,
    pub align: Option<u8>,
    pub below: Option<Spot>,
    pub at: Option<Spot>,
    zone: Option<u8>,
    pub prefer: Option<Node>,
    pub bind: Option<u8>,
    urgency: u8,
}

impl Ask {
    pub fn migrate_type(self) -> MigrateType {
        use MigrateType::{Movable, Reclaimable, Unmovable};
        choose(&[Movable, Unmovable, Reclaimable], self.migrate_type)
    }
}

impl Wishes {
    pub fn zone(self) -> Option<ZoneKind> {
        use ZoneKind::{Dma, Dma32, HighMem, Movable, Normal};
        Some(choose(&[Dma, Dma32, Normal, HighMem, Movable], self.zone?))
    }

    pub fn urgency(self) -> Urgency {
        use Urgency::{Atomic, High, NoWait, Normal, OomVictim, Reclaimer};
        choose(
            &[Normal, NoWait, High, Atomic, OomVictim, Reclaimer],
            self.urgency,
        )
    }
}

/// How the host behaves when it is asked for help.
#[derive(Arbitrary, Clone, Copy, Debug, Default)]
pub struct Manner {
    /// It refuses to move an allocation if the bit for its first frame, modulo 8, is set.
    pub refusals: Option<u8>,
    pub reclaims: bool,
    pub reclaims_locally: bool,
    /// It frees an allocation when it is asked to move it, as another CPU might just then.
    pub frees_instead: bool,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Marks {
    None,
    Linux,
    Custom { kbytes: u16, scale: u16, ratio: u8 },
}

impl Marks {
    pub fn get(self) -> Reserves {
        match self {
            Self::None => Reserves::NONE,
            Self::Linux => Reserves::LINUX,
            Self::Custom {
                kbytes,
                scale,
                ratio,
            } => Reserves::LINUX
                .min_free_kbytes(kbytes.into())
                .watermark_scale_factor(scale)
                .lowmem_reserve_ratio(ZoneKind::Normal, ratio.into()),
        }
    }
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Spot {
    /// The start of a live allocation.
    Allocation(u16),
    Frame(Edge),
}

/// A frame within the span, often the first of a pageblock.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Edge(u16);

impl Edge {
    pub fn get(self) -> usize {
        let grain = choose(&[512, 512, 64, 1], (self.0 >> 14) as u8);
        usize::from(self.0) % SPAN / grain * grain
    }
}

/// A number of frames, often a power of two.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Count(u8);

impl Count {
    pub fn get(self) -> usize {
        match usize::from(self.0) {
            number @ ..128 => 1 << (number % 12),
            number @ ..192 => number - 128,
            number => (number - 191) * 23,
        }
    }
}

#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Node(u8);

impl Node {
    pub fn get(self) -> NodeId {
        NodeId::new(usize::from(self.0) % NODES).unwrap()
    }
}

fn choose<T: Copy>(choices: &[T], byte: u8) -> T {
    choices[usize::from(byte) % choices.len()]
}
