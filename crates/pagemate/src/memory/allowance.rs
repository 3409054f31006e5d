//! How much one CPU may cache, and which stacks its cache has.

use crate::size::Size;
use crate::zone::State;

/// The largest batch, in frames: one bitmap word, and one cache line of states.
pub(super) const MAX_BATCH: usize = 64;
/// The batch that is worth a lock, however small the machine.
const LEAST_USEFUL_BATCH: usize = 16;
/// The batches that a stack of small blocks holds.
pub(super) const BATCHES: usize = 4;
/// No stack ever holds more blocks.
pub(super) const DEEPEST: usize = PLACES_A_BATCH * MAX_BATCH / 2;
/// The places that the small blocks of every order and type can use, in batches.
const PLACES_A_BATCH: usize = 28;
/// All caches together hold at most this part of memory.
const SHARE: usize = 32;
/// The most that one CPU holds: 64 MiB, with pages of 4 KiB.
const MOST_FRAMES: usize = 1 << 14;

/// The classes of the *small* blocks, those below order 4.
const SMALL: usize = 16;

/// What a stack is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// Its blocks are handed out again, the last freed first. Every class has such a stack.
    Serving,
    /// Small blocks of another node, which are handed out while the CPU's own has none.
    Borrowed,
    /// Small blocks that only wait for enough company to be worth the zone's lock.
    Leaving,
}

/// One of a cache's stacks, or a number beyond them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct StackId(pub(super) usize);

impl StackId {
    pub(super) const COUNT: usize = Self::LEAVING + SMALL;
    const BORROWED: usize = State::CLASSES;
    const LEAVING: usize = Self::BORROWED + SMALL;

    /// The stack for a freed block of this [class](State::class).
    #[inline(always)]
    pub(super) fn new(class: usize, leaving: bool) -> Self {
        Self(class + usize::from(leaving) * Self::LEAVING)
    }

    #[inline(always)]
    pub(super) fn serving(state: State) -> Self {
        Self(state.class_of_any_caller())
    }

    #[inline(always)]
    pub(super) fn borrowed(state: State) -> Option<Self> {
        let class = state.class_of_any_caller();
        (class < SMALL).then_some(Self(Self::BORROWED + class))
    }

    pub(super) fn all() -> impl Iterator<Item = Self> + Clone {
        (0..Self::COUNT).map(Self)
    }

    #[inline(always)]
    pub(super) fn role(self) -> Role {
        match self.0 {
            ..Self::BORROWED => Role::Serving,
            Self::BORROWED..Self::LEAVING => Role::Borrowed,
            _ => Role::Leaving,
        }
    }

    /// The state that a user's block from this stack has.
    #[inline(always)]
    pub(super) fn state(self) -> State {
        State::of_class(if self.0 < Self::BORROWED {
            self.0
        } else {
            self.0 % SMALL
        })
    }

    #[inline(always)]
    pub(super) fn size(self) -> Size {
        self.state().size()
    }

    /// Whether it gets all its room when it is first used.
    #[inline(always)]
    pub(super) fn is_at_once(self) -> bool {
        !(SMALL..Self::LEAVING).contains(&self.0)
    }

    #[inline(always)]
    pub(super) fn is_small(self) -> bool {
        !(SMALL..Self::BORROWED).contains(&self.0)
    }
}

/// The limits of one CPU's cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Allowance {
    /// The frames of small blocks that move between the cache and a zone at once.
    pub(super) batch: usize,
    /// The most frames that it holds.
    pub(super) frames: usize,
    /// The most blocks that it holds.
    pub(super) places: usize,
}

impl Allowance {
    pub(super) const NONE: Self = Self {
        batch: 1,
        frames: 0,
        places: 0,
    };

    /// That of each of `cpus` CPUs that share `managed` frames, with the batch that was `chosen`.
    ///
    /// The usual batch is Linux's plus one, so that it is an aligned block. Where that is too few
    /// to pay, the stacks share fewer places than they could use.
    pub(super) fn new(managed: usize, cpus: usize, chosen: Option<usize>) -> Self {
        let share = (managed / SHARE / cpus).min(MOST_FRAMES);
        let quarter = (managed / 1024).min(256) / 4;
        let usual = chosen.unwrap_or(1 << (quarter + quarter / 2).min(share / 8).max(1).ilog2());
        let batch =
            chosen.unwrap_or(usual.max(1 << (share / 4).clamp(1, LEAST_USEFUL_BATCH).ilog2()));
        if batch == 1 {
            return Self::NONE;
        }
        let frames = chosen.map_or(share, |batch| share.max(64 * batch));
        Self {
            batch,
            frames,
            places: (PLACES_A_BATCH * usual).max(4 * batch).min(frames),
        }
    }

    #[inline(always)]
    pub(super) fn is_some(self) -> bool {
        self.places > 0
    }

    /// The most blocks that a stack holds, even one of small blocks whose CPU works in bursts.
    pub(super) fn utmost_depth(self, id: StackId) -> usize {
        (self.places / 2).min(self.frames / 2) >> id.size().order()
    }

    /// The blocks that a stack holds once it is grown.
    pub(super) fn depth(self, id: StackId) -> usize {
        let frames = id.size().frames();
        let (blocks, most_frames) = match id.role() {
            _ if id.0 >= StackId::COUNT => return 0,
            Role::Leaving => (self.small_batch(id), self.frames / 4),
            _ if id.is_small() => (BATCHES * self.small_batch(id), self.frames / 2),
            _ if frames <= 16 => (self.batch, self.frames / 8),
            _ if (..=512).contains(&frames) => (self.batch / 2, self.frames / 2),
            _ => return 0,
        };
        blocks
            .min(self.places / 2)
            .min(most_frames >> id.size().order())
            * usize::from(frames > 0)
    }

    /// The blocks that move at once, for a stack that has `room` for so many.
    #[inline(always)]
    pub(super) fn batch_for(self, id: StackId, room: usize) -> usize {
        match id.role() {
            Role::Leaving => room,
            _ if id.is_small() => self.small_batch(id).min(room.div_ceil(2)),
            _ => room.div_ceil(BATCHES),
        }
    }

    #[inline(always)]
    fn small_batch(self, id: StackId) -> usize {
        (self.batch >> id.size().code()).max(1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_batch_is_one_more_than_linuxs_where_that_is_enough() {
        let managed = [4096, 32_768, 65_536, 131_072, 262_144, 1 << 24];
        let batch = managed.map(|managed| Allowance::new(managed, 1, None).batch - 1);
        assert_eq!(batch, [15, 15, 15, 31, 63, 63]);
    }

    #[test]
    fn all_caches_together_stay_within_their_share() {
        for (order, cpus) in (0..32).flat_map(|order| [1, 3, 64, 1024].map(|cpus| (order, cpus))) {
            let allowance = Allowance::new(1 << order, cpus, None);
            assert!(allowance.frames * cpus <= (1 << order) / 32);
            assert_eq!(allowance.is_some(), (1 << order) / cpus >= 256);
        }
    }
}
