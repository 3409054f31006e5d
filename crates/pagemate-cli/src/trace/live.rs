//! The frames that are live in the recorded kernel, and which allocation each belongs to.
//!
//! The kernel may free any part of an allocation, so this is a map of ranges. It is a hash table
//! of bitmaps: as sparse as a search tree, and neighbouring frames share their cache lines.
//! Gigantic blocks would take thousands of bitmaps each, and have a search tree to themselves.

use std::collections::hash_map::Entry;
use std::ops::Range;

use foldhash::HashMap;
use rangemap::RangeMap;
use smallvec::SmallVec;

const WORD: u64 = u64::BITS as u64;
/// More frames than the largest block of a usual kernel has.
const GIGANTIC: u64 = 2048;

#[derive(Debug, Default)]
pub(super) struct LiveFrames {
    /// By frame number over 64. A word with no live frame is left out.
    words: HashMap<u64, Word>,
    /// What is left of each gigantic block, and its slot.
    gigantic: RangeMap<u64, u32>,
}

/// 64 frames.
#[derive(Debug, Default)]
struct Word {
    live: u64,
    starts_piece: u64,
    /// One for each bit of `starts_piece`, lowest first.
    pieces: SmallVec<[Piece; 2]>,
}

/// Consecutive live frames of one allocation. They may go on into the following words.
#[derive(Clone, Copy, Debug)]
struct Piece {
    frames: u32,
    slot: u32,
}

impl LiveFrames {
    /// Gives `frames`, of which none is live, to `slot`.
    pub(super) fn insert(&mut self, frames: Range<u64>, slot: u32) {
        if frames.end - frames.start >= GIGANTIC {
            return self.gigantic.insert(frames, slot);
        }
        for (index, mask) in masks(frames.clone()) {
            let fill = |word: &mut Word| {
                word.live |= mask;
                if index == frames.start / WORD {
                    word.put_piece(frames.clone(), slot);
                }
            };
            // A new word is filled first, so that nothing waits for its place to reach the cache.
            self.words.entry(index).and_modify(fill).or_insert_with(|| {
                let mut word = Word::default();
                fill(&mut word);
                word
            });
        }
    }

    /// Whether the map is too large to stay in a processor's cache.
    pub(super) fn is_large(&self) -> bool {
        self.words.len() > 8192
    }

    /// The slot of some piece near `frame`. Looking brings that part of the map into the cache.
    pub(super) fn slot_near(&self, frame: u64) -> Option<u32> {
        let word = self.words.get(&(frame / WORD))?;
        Some(word.pieces.get(word.rank(frame))?.slot)
    }

    /// Removes the lowest live frames in `within` that belong to one slot, and returns them.
    pub(super) fn take_first(&mut self, within: Range<u64>) -> Option<(Range<u64>, u32)> {
        if self.gigantic.is_empty() {
            self.take_from_words(within)
        } else {
            self.take_from_either(within)
        }
    }

    #[cold]
    fn take_from_either(&mut self, within: Range<u64>) -> Option<(Range<u64>, u32)> {
        let Some((piece, &slot)) = self.gigantic.overlapping(&within).next() else {
            return self.take_from_words(within);
        };
        let taken = piece.start.max(within.start)..piece.end.min(within.end);
        self.take_from_words(within.start..taken.start).or_else(|| {
            self.gigantic.remove(taken.clone());
            Some((taken, slot))
        })
    }

    #[inline(always)]
    fn take_from_words(&mut self, within: Range<u64>) -> Option<(Range<u64>, u32)> {
        if within.is_empty() || self.words.is_empty() {
            return None;
        }
        let first = masks(within.clone()).find_map(|(index, mask)| {
            let live = self.words.get(&index)?.live & mask;
            (live != 0).then(|| index * WORD + u64::from(live.trailing_zeros()))
        })?;
        let (piece, slot) = self.take_piece(first)?;
        let taken = first..piece.end.min(within.end);
        for rest in [piece.start..taken.start, taken.end..piece.end] {
            if !rest.is_empty() {
                self.words
                    .get_mut(&(rest.start / WORD))?
                    .put_piece(rest, slot);
            }
        }
        for (index, mask) in masks(taken.clone()) {
            if let Entry::Occupied(mut word) = self.words.entry(index) {
                word.get_mut().live &= !mask;
                if word.get().live == 0 {
                    word.remove();
                }
            }
        }
        Some((taken, slot))
    }

    /// Forgets the piece that holds the live `frame`, but leaves its frames marked as live.
    fn take_piece(&mut self, frame: u64) -> Option<(Range<u64>, u32)> {
        let (mut index, mut mask) = (frame / WORD, bit(frame) | (bit(frame) - 1));
        loop {
            let word = self.words.get_mut(&index)?;
            if let Some(highest) = (word.starts_piece & mask).checked_ilog2() {
                let start = index * WORD + u64::from(highest);
                let Piece { frames, slot } = word.pieces.remove(word.rank(start));
                word.starts_piece &= !bit(start);
                return Some((start..start + u64::from(frames), slot));
            }
            (index, mask) = (index.checked_sub(1)?, u64::MAX);
        }
    }
}

impl Word {
    fn put_piece(&mut self, range: Range<u64>, slot: u32) {
        let frames = (range.end - range.start) as u32;
        self.pieces
            .insert(self.rank(range.start), Piece { frames, slot });
        self.starts_piece |= bit(range.start);
    }

    /// The number of pieces that start in this word before `frame`.
    fn rank(&self, frame: u64) -> usize {
        (self.starts_piece & (bit(frame) - 1)).count_ones() as usize
    }
}

fn bit(frame: u64) -> u64 {
    1 << (frame % WORD)
}

/// Each word that `frames`, which is not empty, touches, and the bits that it covers there.
fn masks(frames: Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    (frames.start / WORD..frames.end.div_ceil(WORD)).map(move |index| {
        let below = frames.start.saturating_sub(index * WORD);
        let above = ((index + 1) * WORD).saturating_sub(frames.end);
        (index, (u64::MAX << below) & (u64::MAX >> above))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_an_owner_for_each_frame() {
        let mut rng = fastrand::Rng::with_seed(7);
        let (mut live, mut owners) = (LiveFrames::default(), vec![None; 8192]);
        for slot in 0..5000 {
            let start = rng.u64(..4096);
            let range = start..start + (1 << rng.u32(..=12));
            while let Some((taken, owner)) = live.take_first(range.clone()) {
                for frame in taken {
                    assert!(range.contains(&frame));
                    assert_eq!(owners[frame as usize].take(), Some(owner));
                }
            }
            let model = &mut owners[range.start as usize..range.end as usize];
            assert!(model.iter().all(Option::is_none));
            if rng.bool() {
                model.fill(Some(slot));
                live.insert(range, slot);
            }
        }
        while live.take_first(0..8192).is_some() {}
        assert!(live.words.is_empty() && live.gigantic.is_empty());
    }
}
