//! One step of a test, made from any bytes and valid in any state.

use pagemate::{Frame, FrameRange, MigrateType, Order, Urgency};

use crate::ask::{Ask, Place};
use crate::driver::Driver;
use crate::kind::Host;

/// The most frames that one action adds, which bounds the metadata.
const LONGEST_ADDITION: usize = 1500;

/// A frame, named by what is there. A `share` of 0 to 65,535 picks from the lowest to the highest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spot {
    /// A frame at or near the start of an allocation.
    Allocation {
        /// Which allocation.
        share: u16,
        /// How many frames further.
        offset: i8,
    },
    /// A frame at or near an edge of managed memory.
    Edge {
        /// Which edge.
        share: u16,
        /// How many frames further.
        offset: i8,
    },
    /// A managed frame.
    Managed {
        /// Which frame.
        share: u16,
    },
    /// The frame with this number, whatever is there.
    Number(usize),
}

/// A call to an engine, right or wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Allocates.
    Alloc(Ask<Spot>),
    /// Frees without a size.
    Free(Spot),
    /// Frees with this size, or with the right one.
    FreeSized(Spot, Option<usize>),
    /// Frees this many frames.
    FreeRange(Spot, usize),
    /// Adds this many frames that start at the spot.
    AddFrom(Spot, usize),
    /// Adds this many frames that end at the spot.
    AddUpTo(Spot, usize),
    /// Goes on from this CPU.
    SwitchCpu(usize),
    /// Verifies everything.
    Check,
}

impl Action {
    /// The number of bytes that make an action.
    pub const BYTES: usize = 8;

    /// The actions that `bytes` stand for.
    pub fn all_in(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.as_chunks().0.iter().copied().map(Self::from_bytes)
    }

    /// The action that `bytes` stand for. Random bytes give mostly calls that succeed, and a few
    /// more allocations than frees, so that memory fills up.
    pub fn from_bytes(bytes: [u8; Self::BYTES]) -> Self {
        let [call, size, amount, wishes, spot @ ..] = bytes;
        let (count, share) = (count(size, amount), u16::from_le_bytes([spot[0], spot[1]]));
        let live = Spot::Allocation { share, offset: 0 };
        let spot = Spot::from_bytes(spot);
        match call {
            0..90 => Self::Alloc(plain_ask(count, wishes)),
            90..130 => Self::Alloc(Ask {
                contiguous: wishes & 1 == 1,
                align: Order::new([0, 0, 0, 0, 1, 3, 6, 11][usize::from(wishes >> 1 & 7)]).unwrap(),
                boundary: Order::new((amount >> 4 & 7).into()).filter(|_| call >= 118),
                place: [
                    Place::Anywhere,
                    Place::Below(spot),
                    Place::Within(spot, usize::from(size ^ amount)),
                    Place::At(spot),
                ][usize::from(call % 4)],
                // The lower bits have been used above.
                ..plain_ask(count, wishes & 0xf0)
            }),
            130..165 => Self::Free(live),
            165..190 => Self::FreeSized(live, None),
            190..200 => Self::Free(spot),
            200..208 => Self::FreeSized(spot, Some(count)),
            208..236 => Self::FreeRange(spot, count),
            236..239 => Self::AddFrom(spot, count.min(LONGEST_ADDITION)),
            239..242 => Self::AddUpTo(spot, count.min(LONGEST_ADDITION)),
            242..254 => Self::SwitchCpu(usize::from(amount) % Host::CPUS),
            254.. => Self::Check,
        }
    }
}

fn count(size: u8, amount: u8) -> usize {
    let amount = usize::from(amount);
    match size {
        0..80 => 1,
        80..150 => 1 << (amount % 4),
        150..210 => amount % 12,
        210..230 => 1 << (amount % 12),
        230..244 => amount,
        244..253 => amount * 9,
        253 => 1 << (amount as u32 % usize::BITS),
        254.. => usize::MAX - amount,
    }
}

fn plain_ask(count: usize, choice: u8) -> Ask<Spot> {
    use MigrateType::{Movable, Reclaimable, Unmovable};
    Ask {
        count,
        contiguous: false,
        align: Order::ZERO,
        boundary: None,
        place: Place::Anywhere,
        migrate_type: [Unmovable, Movable, Reclaimable][usize::from(choice % 3)],
        urgency: if choice >= 236 {
            Urgency::Atomic
        } else {
            Urgency::Normal
        },
    }
}

impl Spot {
    fn from_bytes([low, high, kind, amount]: [u8; 4]) -> Self {
        let share = u16::from_le_bytes([low, high]);
        let offset = [0, 0, 0, 1, 2, 5, -1, -3][usize::from(amount % 8)];
        match kind {
            0..110 => Self::Allocation { share, offset },
            110..180 => Self::Edge { share, offset },
            180..240 => Self::Managed { share },
            240..252 => Self::Number(usize::from(share) << (amount % 16)),
            252.. => Self::Number((usize::MAX >> (amount % 4)) - usize::from(low % 4)),
        }
    }
}

impl Driver<'_> {
    /// Does `action`, and panics if the engine answers wrongly. Tells whether it was refused.
    pub fn apply(&mut self, action: Action) -> bool {
        match action {
            Action::Alloc(ask) => self.alloc(self.resolve(ask)).is_err(),
            Action::Free(spot) => self.free(self.find(spot)).is_err(),
            Action::FreeSized(spot, count) => {
                let first = self.find(spot);
                let right = self.shadow.allocation_at(first).map_or(1, FrameRange::len);
                let range = FrameRange::new(first, count.unwrap_or(right));
                self.free_sized(range).is_err()
            }
            Action::FreeRange(spot, count) => {
                let range = FrameRange::new(self.find(spot), count);
                self.free_range(range).is_err()
            }
            Action::AddFrom(spot, count) => {
                let range = FrameRange::new(self.find(spot), count);
                self.add_range(range).is_err()
            }
            Action::AddUpTo(spot, count) => {
                let end = self.find(spot).number();
                let range = FrameRange::from(end.saturating_sub(count)..end);
                self.add_range(range).is_err()
            }
            Action::SwitchCpu(index) => {
                self.host.switch_to(index);
                false
            }
            Action::Check => {
                self.check();
                false
            }
        }
    }

    fn resolve(&self, ask: Ask<Spot>) -> Ask {
        Ask {
            place: match ask.place {
                Place::Anywhere => Place::Anywhere,
                Place::Below(spot) => Place::Below(self.find(spot)),
                Place::Within(spot, len) => Place::Within(self.find(spot), len),
                Place::At(spot) => Place::At(self.find(spot)),
            },
            count: ask.count,
            contiguous: ask.contiguous,
            align: ask.align,
            boundary: ask.boundary,
            migrate_type: ask.migrate_type,
            urgency: ask.urgency,
        }
    }

    fn find(&self, spot: Spot) -> Frame {
        let index = |share: u16, len: usize| ((u64::from(share) * len as u64) >> 16) as usize;
        let (managed, allocations) = (&self.shadow.managed, &self.shadow.allocations);
        let (number, offset) = match spot {
            Spot::Allocation { share, offset } => {
                let mut starts = allocations.keys().copied();
                (starts.nth(index(share, allocations.len())), offset)
            }
            Spot::Edge { share, offset } => {
                let mut edges = managed.iter().flat_map(|run| [run.start, run.end]);
                (edges.nth(index(share, 2 * managed.len())), offset)
            }
            Spot::Managed { share } => {
                let mut frames = managed.iter().flat_map(Clone::clone);
                (frames.nth(index(share, self.engine().managed_frames())), 0)
            }
            Spot::Number(number) => (Some(number), 0),
        };
        Frame::new(number.unwrap_or(0).saturating_add_signed(offset.into()))
    }
}
