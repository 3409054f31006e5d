//! The frames that are live in the recorded kernel, and which allocation each belongs to.
//!
//! The kernel may free any part of an allocation, so this is a map of ranges. It is made of hash
//! tables, which makes it several times as fast as a search tree and just as sparse.

use std::collections::hash_map::Entry;
use std::ops::Range;

use foldhash::HashMap;

const WORD: u64 = u64::BITS as u64;

#[derive(Debug, Default)]
pub(super) struct LiveFrames {
    /// By frame number over 64. A word with no live frame is left out.
    words: HashMap<u64, Word>,
    /// By first frame.
    pieces: HashMap<u64, Piece>,
}

/// A bit for each of 64 frames.
#[derive(Debug, Default)]
struct Word {
    live: u64,
    starts_piece: u64,
}

/// Consecutive live frames of one allocation.
#[derive(Debug)]
struct Piece {
    frames: u32,
    slot: u32,
}

impl LiveFrames {
    /// Gives `frames`, of which none is live, to `slot`.
    pub(super) fn insert(&mut self, frames: Range<u64>, slot: u32) {
        let mut first = bit(frames.start);
        for (index, mask) in masks(frames.clone()) {
            let word = self.words.entry(index).or_default();
            word.live |= mask;
            word.starts_piece |= std::mem::take(&mut first);
        }
        self.put_piece(frames, slot);
    }

    /// Removes the lowest live frames in `within` that belong to one slot, and returns them.
    pub(super) fn take_first(&mut self, within: Range<u64>) -> Option<(Range<u64>, u32)> {
        let first = masks(within.clone()).find_map(|(index, mask)| {
            let live = self.words.get(&index)?.live & mask;
            (live != 0).then(|| index * WORD + u64::from(live.trailing_zeros()))
        })?;
        let start = self.start_of_piece(first)?;
        let Piece { frames, slot } = self.pieces.remove(&start)?;
        let end = start + u64::from(frames);
        let taken = first..end.min(within.end);

        for (index, mask) in masks(taken.clone()) {
            if let Entry::Occupied(mut entry) = self.words.entry(index) {
                let word = entry.get_mut();
                word.live &= !mask;
                word.starts_piece &= !mask;
                if word.live == 0 {
                    entry.remove();
                }
            }
        }
        if start < taken.start {
            self.put_piece(start..taken.start, slot);
        }
        if taken.end < end {
            self.words.entry(taken.end / WORD).or_default().starts_piece |= bit(taken.end);
            self.put_piece(taken.end..end, slot);
        }
        Some((taken, slot))
    }

    /// The first frame of the piece that holds the live `frame`.
    fn start_of_piece(&self, frame: u64) -> Option<u64> {
        let (mut index, mut mask) = (frame / WORD, bit(frame) | (bit(frame) - 1));
        loop {
            if let Some(highest) = (self.words.get(&index)?.starts_piece & mask).checked_ilog2() {
                return Some(index * WORD + u64::from(highest));
            }
            (index, mask) = (index.checked_sub(1)?, u64::MAX);
        }
    }

    fn put_piece(&mut self, range: Range<u64>, slot: u32) {
        let frames = (range.end - range.start) as u32;
        self.pieces.insert(range.start, Piece { frames, slot });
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
        let (mut live, mut owners) = (LiveFrames::default(), [None; 1024]);
        for slot in 0..5000 {
            let start = rng.u64(..768);
            let range = start..start + (1 << rng.u32(..=8));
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
        while live.take_first(0..1024).is_some() {}
        assert!(live.words.is_empty() && live.pieces.is_empty());
    }
}
