//! The byte that each frame has, which says what starts there.

use crate::request::MigrateType;
use crate::size::Size;
use crate::units::{FrameRange, Order};

/// Who holds an allocation: its migrate type, and whether it is a heap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Owner(u8);

/// Whether a call comes from a heap. Only a heap frees what a heap allocated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Caller {
    User = 0,
    Heap = 0x80,
}

const TYPE_BITS: u8 = 0b11;
const OWNER_BITS: u8 = Caller::Heap as u8 | TYPE_BITS;
const RUN: u8 = 30;
const TAIL: u8 = 31;

impl Owner {
    pub(crate) const UNMOVABLE: Self = Self::new(MigrateType::Unmovable, Caller::User);
    pub(crate) const MOVABLE: Self = Self::new(MigrateType::Movable, Caller::User);

    #[inline(always)]
    pub(crate) const fn new(migrate_type: MigrateType, caller: Caller) -> Self {
        Self(migrate_type as u8 | caller as u8)
    }

    #[inline(always)]
    pub(crate) const fn migrate_type(self) -> MigrateType {
        use MigrateType::{Movable, Reclaimable, Unmovable};
        [Unmovable, Unmovable, Movable, Reclaimable][self.type_number() as usize]
    }

    /// The number of its migrate type.
    #[inline(always)]
    pub(super) const fn type_number(self) -> u8 {
        self.0 & TYPE_BITS
    }

    #[inline(always)]
    pub(crate) const fn is(self, caller: Caller) -> bool {
        self.0 & Caller::Heap as u8 == caller as u8
    }

    pub(crate) const fn caller(self) -> Caller {
        if self.is(Caller::Heap) {
            Caller::Heap
        } else {
            Caller::User
        }
    }

    /// Whether its frames keep their pageblock from ever being emptied.
    #[inline(always)]
    pub(crate) const fn pins(self) -> bool {
        self.0 & TYPE_BITS != MigrateType::Movable as u8
    }
}

/// A frame's byte: `heap << 7 | shape << 2 | migrate type`.
///
/// A block or a short run is recorded at its first frame alone, with its [`Size`] as the shape. Any
/// other allocation is a run, recorded at every frame. Migrate type 0 stands for frames that nobody owns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct State(pub(super) u8);

/// A [`State`], decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    /// Free, in a CPU's cache, or inside a block.
    Clear,
    /// Not managed.
    Hole,
    /// Free, but set aside for whoever is emptying a range.
    Isolated,
    /// The first frame of a block or a short run.
    Block(Size),
    /// The first frame of a run.
    Run,
    /// A further frame of a run.
    Tail,
    /// None of these.
    Malformed,
}

impl State {
    pub(crate) const CLEAR: Self = Self(0);
    pub(crate) const HOLE: Self = Self(1 << 2);
    pub(crate) const ISOLATED: Self = Self(2 << 2);
    /// A hole that was managed once. Only the count of present frames tells the two apart.
    pub(crate) const OFFLINE: Self = Self(5 << 2);

    /// The largest order that a block can have.
    pub(crate) const TOP: Order = Size::TOP;
    /// One more than the largest [`class`](Self::class).
    pub(crate) const CLASSES: usize = Size::CODES << 2;

    #[inline(always)]
    pub(crate) const fn block(size: Size, owner: Owner) -> Self {
        Self(size.code() << 2 | owner.0)
    }

    /// The order of `frames`, if they can be recorded as a block.
    pub(crate) fn order_of(frames: FrameRange) -> Option<Order> {
        let (_, order) = frames.blocks(Self::TOP).next()?;
        (order.frames() == frames.len()).then_some(order)
    }

    pub(crate) const fn run(owner: Owner) -> Self {
        Self(RUN << 2 | owner.0)
    }

    pub(crate) const fn tail(owner: Owner) -> Self {
        Self(TAIL << 2 | owner.0)
    }

    /// The state of a user's block of this [`class`](Self::class).
    #[inline(always)]
    pub(crate) const fn of_class(class: usize) -> Self {
        Self((class % Self::CLASSES) as u8)
    }

    /// A number for each pair of shape and type. It is [`Self::CLASSES`] or more unless the frame
    /// is the caller's to free.
    #[inline(always)]
    pub(crate) const fn class(self, caller: Caller) -> usize {
        (self.0 ^ caller as u8) as usize
    }

    /// The same, whoever holds it.
    #[inline(always)]
    pub(crate) const fn class_of_any_caller(self) -> usize {
        self.0 as usize % Self::CLASSES
    }

    /// The migrate type's number; 0 if nobody owns the frame.
    #[inline(always)]
    pub(crate) const fn type_number(self) -> u8 {
        self.0 & TYPE_BITS
    }

    /// The size, if this is the first frame of a block or a short run.
    #[inline(always)]
    pub(crate) const fn size(self) -> Size {
        Size::from_code(self.0 >> 2)
    }

    #[inline(always)]
    pub(crate) const fn owner(self) -> Owner {
        Owner(self.0 & OWNER_BITS)
    }

    #[inline]
    pub(crate) const fn shape(self) -> Shape {
        match (self.type_number(), self.size().code()) {
            (0, _) => match self {
                Self::CLEAR => Shape::Clear,
                Self::HOLE | Self::OFFLINE => Shape::Hole,
                Self::ISOLATED => Shape::Isolated,
                _ => Shape::Malformed,
            },
            (_, RUN) => Shape::Run,
            (_, TAIL) => Shape::Tail,
            _ => Shape::Block(self.size()),
        }
    }
}
