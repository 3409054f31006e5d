//! The metadata of 512 frames.

use core::ops::Range;

use super::bitmap::{Bitmap, FRAMES};
use super::mask::Mask;
use super::state::{Owner, State};
use crate::atomic::{AtomicU8, AtomicU32, GuardedU8, GuardedU16, Ordering};
use crate::raw::Link;
use crate::request::MigrateType;
use crate::units::Frame;

/// What a pageblock is used for. It decides which lists the pageblock is filed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Kind {
    /// Wholly free, and so of no type.
    Whole = 0,
    Unmovable = MigrateType::Unmovable as u8,
    /// Holds nothing that pins it.
    Movable = MigrateType::Movable as u8,
    Reclaimable = MigrateType::Reclaimable as u8,
    /// Kept for urgent requests.
    Reserve = 4,
}

impl Kind {
    pub(super) const ALL: [Self; 5] = [
        Self::Whole,
        Self::Unmovable,
        Self::Movable,
        Self::Reclaimable,
        Self::Reserve,
    ];
}

impl From<MigrateType> for Kind {
    #[inline(always)]
    fn from(migrate_type: MigrateType) -> Self {
        match migrate_type {
            MigrateType::Unmovable => Self::Unmovable,
            MigrateType::Movable => Self::Movable,
            MigrateType::Reclaimable => Self::Reclaimable,
        }
    }
}

/// What a gigantic block is to the types that pin. They use the areas in this order, and movable
/// requests in the reverse.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Area(u8);

impl Area {
    /// The slots that each area has among the lists of whole pageblocks.
    pub(super) const SLOTS: u32 = 16;

    /// The zone's one block that is meant for them.
    pub(super) const HOME: Self = Self(0);
    /// A block that holds pinned frames, or can never be whole.
    pub(super) const PINNED: Self = Self(16);
    /// The block that was pinned last. It keeps this area when it empties, so that a frame which
    /// comes and goes there does not have 512 pageblocks listed anew each time.
    pub(super) const ANNEX: Self = Self(32);
    /// A block that can become a gigantic page.
    pub(super) const OPEN: Self = Self(48);

    /// Stored with the area of the pageblock that stands for its block's pinned frames.
    const WATCHED: u8 = 64;

    #[inline(always)]
    pub(super) const fn of_slot(slot: u32) -> Self {
        Self(slot as u8 & Self::OPEN.0)
    }

    #[inline(always)]
    pub(super) const fn first_slot(self) -> u32 {
        self.0 as u32
    }

    /// A bit for each of its slots.
    #[inline(always)]
    pub(super) const fn slots(self) -> u64 {
        ((1 << Self::SLOTS) - 1) << self.0
    }
}

/// What a CPU may do with a block that is freed, by its [class](State::class) c modulo 16:
/// with bit c it may keep the block for a while, and with bit 16 + c it must not hand it out again.
///
/// A pageblock and its zone each have one, and a freed block obeys both.
pub(crate) struct CacheAdvice(AtomicU32);

impl CacheAdvice {
    /// Give it back at once.
    pub(super) const RETURN: u32 = 0;
    /// Give it back with the next batch.
    pub(super) const BATCH: u32 = 0xeeee_eeee;

    pub(crate) fn new() -> Self {
        Self(AtomicU32::new(Self::RETURN))
    }

    /// Hand it out again if it is of `kind`, and otherwise [`Self::BATCH`].
    #[inline(always)]
    pub(super) const fn reuse(kind: Kind) -> u32 {
        Self::BATCH & !(0x1111_0000 << (kind as u8 % 4))
    }

    /// Give it back at once if it is of `migrate_type`, and leave the rest to other advice.
    pub(super) const fn refuse(migrate_type: MigrateType) -> u32 {
        !(0x1111 << migrate_type as u8)
    }

    /// The bit that a zone clears when it has no frame for plain requests of this type. No class of
    /// an allocation has it.
    #[inline(always)]
    pub(super) const fn serves(migrate_type: MigrateType) -> u32 {
        if matches!(migrate_type, MigrateType::Movable) {
            1 << 4
        } else {
            1
        }
    }

    /// Whether a zone with this advice is worth locking for a plain request.
    #[inline(always)]
    pub(crate) fn can_serve(&self, migrate_type: MigrateType) -> bool {
        self.get() & Self::serves(migrate_type) != 0
    }

    #[inline(always)]
    pub(super) fn get(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }

    /// Writes only a change, because other CPUs read this cache line all the time.
    #[inline(always)]
    pub(super) fn set(&self, advice: u32) {
        if self.get() != advice {
            self.0.store(advice, Ordering::Relaxed);
        }
    }
}

/// One pageblock: a cache line of free bits, one of header, and eight of states.
///
/// The zone's lock guards all but the advice and the states of blocks and short runs.
#[cfg_attr(target_pointer_width = "64", repr(C, align(64)))]
pub(crate) struct Pageblock<'a> {
    /// All clear while the kind is [`Kind::Whole`], so that huge pages never touch it.
    pub(super) bitmap: Bitmap,
    pub(super) header: Header<'a>,
    states: [AtomicU8; FRAMES],
}

#[cfg_attr(target_pointer_width = "64", repr(align(64)))]
pub(super) struct Header<'a> {
    pub(super) next: Link<'a, Pageblock<'a>>,
    pub(super) prev: Link<'a, Pageblock<'a>>,
    first: usize,
    /// The list that it is on, or [`UNLISTED`].
    pub(super) list: GuardedU16,
    free: GuardedU16,
    /// Frames that cannot move: holes, and those allocated or cached as a type that pins.
    pinned: GuardedU16,
    /// Until a frame is first added the states are clear, so that set-up need not write them.
    holes: GuardedU16,
    /// The indices of the frames that are being emptied.
    isolated: [GuardedU16; 2],
    zone: u16,
    kind: GuardedU8,
    largest: GuardedU8,
    /// The zone's round of refusals in which an owner would not move; 0 if there was none.
    refused: GuardedU8,
    /// Set while its isolation is about to end for good, and so cannot be called off.
    sealed: GuardedU8,
    area: GuardedU8,
    /// While it is wholly free: the order up to which the block that it starts is reported, or 0.
    reported: GuardedU8,
    pub(super) advice: CacheAdvice,
    /// With padding in its place, the compiler would make each pageblock on the stack and copy it.
    #[cfg(target_pointer_width = "64")]
    _rest_of_line: [u64; 2],
}

pub(super) const UNLISTED: u16 = u16::MAX;

macro_rules! counter {
    ($field:ident, $setter:ident, $stored:ty, $value:ty) => {
        #[inline(always)]
        pub(super) fn $field(&self) -> $value {
            self.header.$field.get().into()
        }

        #[inline(always)]
        pub(super) fn $setter(&self, value: $value) {
            self.header.$field.set(value as $stored);
        }
    };
}

impl Pageblock<'_> {
    /// The pageblock with this number, all holes.
    #[inline]
    pub(crate) fn new(number: usize, zone: usize) -> Self {
        Self {
            bitmap: Bitmap::empty(),
            header: Header {
                next: Link::none(),
                prev: Link::none(),
                first: number * FRAMES,
                list: GuardedU16::new(UNLISTED),
                free: GuardedU16::new(0),
                pinned: GuardedU16::new(FRAMES as u16),
                holes: GuardedU16::new(FRAMES as u16),
                isolated: [GuardedU16::new(0), GuardedU16::new(0)],
                zone: zone as u16,
                kind: GuardedU8::new(Kind::Unmovable as u8),
                largest: GuardedU8::new(0),
                refused: GuardedU8::new(0),
                sealed: GuardedU8::new(0),
                area: GuardedU8::new(Area::OPEN.0),
                reported: GuardedU8::new(0),
                advice: CacheAdvice::new(),
                #[cfg(target_pointer_width = "64")]
                _rest_of_line: [0; 2],
            },
            #[cfg(not(loom))]
            states: [const { AtomicU8::new(State::CLEAR.0) }; FRAMES],
            #[cfg(loom)]
            states: core::array::from_fn(|_| AtomicU8::new(State::CLEAR.0)),
        }
    }

    counter!(free, set_free, u16, usize);
    counter!(pinned, set_pinned, u16, usize);
    counter!(holes, set_holes, u16, usize);
    counter!(largest, set_largest, u8, u32);
    counter!(reported, set_reported, u8, u32);
    counter!(refused, set_refused, u8, u8);

    /// The number of its first frame.
    #[inline(always)]
    pub(super) fn first(&self) -> usize {
        self.header.first
    }

    #[inline(always)]
    pub(super) fn frame(&self, index: usize) -> Frame {
        Frame::new(self.first() + index)
    }

    /// The index of its zone.
    #[inline(always)]
    pub(crate) fn zone(&self) -> usize {
        self.header.zone.into()
    }

    #[inline(always)]
    pub(super) fn kind(&self) -> Kind {
        // A `match` would become an indirect jump.
        Kind::ALL[usize::from(self.header.kind.get()).min(Kind::ALL.len() - 1)]
    }

    #[inline(always)]
    pub(super) fn set_kind(&self, kind: Kind) {
        self.header.kind.set(kind as u8);
    }

    /// Makes it of the owner's migrate type.
    #[inline(always)]
    pub(super) fn set_kind_of(&self, owner: Owner) {
        self.header.kind.set(owner.type_number());
    }

    #[inline(always)]
    pub(super) fn area(&self) -> Area {
        Area(self.header.area.get() & Area::OPEN.0)
    }

    #[inline(always)]
    pub(super) fn unwatched_area(&self) -> Option<Area> {
        Some(Area(self.header.area.get())).filter(|area| area.0 <= Area::OPEN.0)
    }

    /// It is then not watched.
    #[inline(always)]
    pub(super) fn set_area(&self, area: Area) {
        self.header.area.set(area.0);
    }

    #[inline(always)]
    pub(super) fn is_watched(&self) -> bool {
        self.header.area.get() >= Area::WATCHED
    }

    pub(super) fn watch(&self) {
        self.header.area.set(self.area().0 | Area::WATCHED);
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.header.sealed.get() != 0
    }

    pub(super) fn set_sealed(&self, sealed: bool) {
        self.header.sealed.set(sealed.into());
    }

    #[inline(always)]
    pub(super) fn is_isolated(&self) -> bool {
        self.header.isolated[1].get() != 0
    }

    pub(super) fn isolated(&self) -> Range<usize> {
        self.header.isolated[0].get().into()..self.header.isolated[1].get().into()
    }

    pub(super) fn set_isolated(&self, indices: Range<usize>) {
        self.header.isolated[0].set(indices.start as u16);
        self.header.isolated[1].set(indices.end as u16);
    }

    /// Whether [`advise`](Self::advise) says that the block may be handed out again: in one test.
    #[inline(always)]
    pub(crate) fn advises_reuse(&self, class: usize, zone: &CacheAdvice) -> bool {
        (self.header.advice.get() & zone.get()) >> (class % 16) & 0x1_0001 == 1
    }

    /// Whether a CPU may cache a freed block of this class, and if so whether it may only pass
    /// the block on. `zone` is the advice of the pageblock's zone.
    #[inline(always)]
    pub(crate) fn advise(&self, class: usize, zone: &CacheAdvice) -> Option<bool> {
        let advice = (self.header.advice.get() & zone.get()) >> (class % 16);
        (advice & 1 != 0).then_some(advice >> 16 & 1 != 0)
    }

    /// The byte of the frame with this number or index, as it is stored.
    #[inline(always)]
    pub(crate) fn raw_state(&self, frame: usize) -> State {
        State(self.states[frame % FRAMES].load(Ordering::Relaxed))
    }

    /// The state of the frame with this number or index.
    pub(super) fn state(&self, frame: usize) -> State {
        match self.raw_state(frame) {
            state if state == State::OFFLINE || self.holes() == FRAMES => State::HOLE,
            state => state,
        }
    }

    #[inline(always)]
    pub(crate) fn set_state(&self, frame: usize, state: State) {
        self.states[frame % FRAMES].store(state.0, Ordering::Relaxed);
    }

    pub(super) fn set_states(&self, indices: Range<usize>, state: State) {
        indices.for_each(|index| self.set_state(index, state));
    }

    /// Changes a state unless another CPU has changed it first. The locks under which the frame
    /// changes hands order everything else.
    #[inline(always)]
    pub(crate) fn replace_state(&self, frame: usize, old: State, new: State) -> bool {
        let byte = &self.states[frame % FRAMES];
        byte.compare_exchange(old.0, new.0, Ordering::Relaxed, Ordering::Relaxed)
            .is_ok()
    }

    /// The first index from `from` on whose frame does not go on with a run of `owner`. It needs
    /// no lock: only that owner changes the answer.
    pub(super) fn tails_end(&self, from: usize, owner: Owner) -> usize {
        let end = (from..FRAMES).find(|&index| self.raw_state(index) != State::tail(owner));
        end.unwrap_or(FRAMES)
    }

    pub(super) fn is_free(&self, index: usize) -> bool {
        self.kind() == Kind::Whole || self.bitmap.is_set(index)
    }

    pub(super) fn free_mask(&self) -> Mask {
        match self.free() {
            0 => Mask::NONE,
            FRAMES => Mask::ALL,
            _ => Mask(self.bitmap.words()),
        }
    }

    /// The number of free frames among `indices`.
    pub(super) fn free_among(&self, indices: Range<usize>) -> usize {
        match self.kind() {
            Kind::Whole => indices.len(),
            _ => self.bitmap.count(indices),
        }
    }
}
