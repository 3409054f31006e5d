//! The free frames of one pageblock, a bit each.
//!
//! Free buddies are adjacent bits, so nothing is ever split or merged: the buddy system's blocks
//! are read off the bits when they are wanted.

use core::ops::Range;

use crate::atomic::GuardedU64;

/// The frames in a pageblock.
pub(crate) const FRAMES: usize = 512;
pub(super) const WORDS: usize = FRAMES / 64;
/// The order of a whole word.
const WORD_ORDER: u32 = 6;

/// By order, the bits at which an aligned group can start.
const STARTS: [u64; 7] = [
    u64::MAX,
    0x5555_5555_5555_5555,
    0x1111_1111_1111_1111,
    0x0101_0101_0101_0101,
    0x0001_0001_0001_0001,
    0x0000_0001_0000_0001,
    1,
];

/// From the starts of the set groups of `order`, the starts of those one order up.
#[inline(always)]
const fn parents(groups: u64, order: u32) -> u64 {
    groups & groups >> (1 << order) & STARTS[order as usize + 1]
}

/// Replaces `groups` by their parents, and returns those that have none.
#[inline(always)]
const fn climb(groups: &mut u64, order: u32) -> u64 {
    let above = parents(*groups, order);
    let lone = *groups & !(above | above << (1 << order));
    *groups = above;
    lone
}

/// The order of the largest aligned group of set bits; 0 if there is none.
#[inline(always)]
fn largest_group(mut groups: u64) -> u32 {
    let mut largest = 0;
    for order in 0..WORD_ORDER {
        groups = parents(groups, order);
        largest += u32::from(groups != 0);
    }
    largest
}

/// Whether an aligned group of `order` is all set: the test for a zero byte, at any width.
#[inline(always)]
const fn has_group(word: u64, order: u32) -> bool {
    let starts = STARTS[order as usize];
    (!word).wrapping_sub(starts) & word & starts.rotate_right(1) != 0
}

/// `count` bits from bit `start`, for a count from 1 to 64.
#[inline(always)]
pub(super) const fn bits(start: usize, count: usize) -> u64 {
    u64::MAX >> (64 - count) << (start % 64)
}

/// The words that `range` touches, each with its bits.
#[inline(always)]
pub(super) fn masks(range: Range<usize>) -> impl Iterator<Item = (usize, u64)> {
    let mut next = range.start;
    core::iter::from_fn(move || {
        let start = next;
        (start < range.end).then(|| {
            next = range.end.min((start | 63) + 1);
            (start / 64, bits(start, next - start))
        })
    })
}

/// A set bit is a free frame. The zone's lock guards it.
pub(super) struct Bitmap([GuardedU64; WORDS]);

impl Bitmap {
    #[inline]
    pub(super) fn empty() -> Self {
        Self(core::array::from_fn(|_| GuardedU64::zero()))
    }

    pub(super) fn words(&self) -> [u64; WORDS] {
        self.0.each_ref().map(GuardedU64::get)
    }

    pub(super) fn copy(&self) -> Self {
        let copy = Self::empty();
        for (to, from) in copy.0.iter().zip(&self.0) {
            to.set(from.get());
        }
        copy
    }

    #[inline(always)]
    fn word(&self, word: usize) -> &GuardedU64 {
        &self.0[word % WORDS]
    }

    #[inline]
    pub(super) fn fill(&self, free: bool) {
        for word in &self.0 {
            word.set(if free { u64::MAX } else { 0 });
        }
    }

    pub(super) fn is_set(&self, index: usize) -> bool {
        self.word(index / 64).get() & bits(index, 1) != 0
    }

    pub(super) fn set_one(&self, index: usize) {
        let word = self.word(index / 64);
        word.set(word.get() | bits(index, 1));
    }

    /// The number of set bits in `range`.
    pub(super) fn count(&self, range: Range<usize>) -> usize {
        let set = masks(range).map(|(word, mask)| (self.word(word).get() & mask).count_ones());
        set.sum::<u32>() as usize
    }

    /// Sets `mask` in one word. Returns the order of the largest free block, which was `largest`.
    #[inline(always)]
    pub(super) fn set_in_word(&self, word: usize, mask: u64, largest: u32) -> u32 {
        let value = self.word(word).get() | mask;
        self.word(word).set(value);
        if !has_group(value, WORD_ORDER.min(largest + 1)) {
            return largest;
        }
        if value == u64::MAX {
            return WORD_ORDER + largest_group(self.full_words());
        }
        largest_group(value)
    }

    /// Sets `range`, and returns an order as [`set_in_word`](Self::set_in_word) does.
    pub(super) fn set(&self, range: Range<usize>, largest: u32) -> u32 {
        if !range.is_empty() && range.start / 64 == (range.end - 1) / 64 {
            return self.set_in_word(range.start / 64, bits(range.start, range.len()), largest);
        }
        for (word, mask) in masks(range) {
            self.word(word).set(self.word(word).get() | mask);
        }
        self.largest()
    }

    pub(super) fn clear(&self, range: Range<usize>) {
        for (word, mask) in masks(range) {
            self.word(word).set(self.word(word).get() & !mask);
        }
    }

    /// Clears `count` bits from `start`, which are all or the front of one aligned block.
    #[inline(always)]
    pub(super) fn clear_block(&self, start: usize, count: usize) {
        if count > 64 {
            return self.clear(start..start + count);
        }
        let word = self.word(start / 64);
        word.set(word.get() & !bits(start, count));
    }

    /// A bit for each word that is all set.
    fn full_words(&self) -> u64 {
        let words = self.0.iter().rev();
        words.fold(0, |full, word| {
            full << 1 | u64::from(word.get() == u64::MAX)
        })
    }

    /// The order of the largest free block; 0 if there is none.
    pub(super) fn largest(&self) -> u32 {
        match self.full_words() {
            0 => self.0.iter().fold(0, |largest, word| {
                let word = word.get();
                if has_group(word, WORD_ORDER.min(largest + 1)) {
                    largest_group(word)
                } else {
                    largest
                }
            }),
            full => WORD_ORDER + largest_group(full),
        }
    }

    /// Clears up to `most` bits, lowest first, and shows `taken` each index. Returns how many.
    #[inline(always)]
    pub(super) fn take_lowest(&self, most: usize, mut taken: impl FnMut(usize)) -> usize {
        let words = self.0.iter().rev();
        let mut in_use = words.fold(0u32, |in_use, word| 2 * in_use + u32::from(word.get() != 0));
        let mut count = 0;
        while count < most && in_use != 0 {
            let index = in_use.trailing_zeros() as usize;
            let value = self.word(index).get();
            taken(index * 64 + value.trailing_zeros() as usize);
            let rest = value & value.wrapping_sub(1);
            self.word(index).set(rest);
            in_use &= in_use - u32::from(rest == 0);
            count += 1;
        }
        count
    }

    /// Shows `visit` the index and order of each free block of at least order `least`, smallest
    /// first and then lowest first, until it returns false. It may clear the bits it is shown.
    #[inline]
    pub(super) fn blocks(&self, least: u32, mut visit: impl FnMut(usize, u32) -> bool) {
        let mut groups = [0; WORDS];
        let mut partial = 0;
        if least < WORD_ORDER {
            for (index, (word, group)) in self.0.iter().zip(&mut groups).enumerate() {
                *group = word.get();
                partial |= u64::from(*group != u64::MAX && has_group(*group, least)) << index;
            }
        }
        let mut order = 0;
        while partial != 0 && order < WORD_ORDER {
            for word in ones(partial) {
                let group = &mut groups[word % WORDS];
                let lone = climb(group, order);
                partial &= !(u64::from(*group == 0) << word);
                if order >= least && !ones(lone).all(|bit| visit(word * 64 + bit, order)) {
                    return;
                }
            }
            order += 1;
        }
        let mut full = self.full_words();
        for level in 0..=WORDS.ilog2() {
            let (lone, order) = (climb(&mut full, level), WORD_ORDER + level);
            if order >= least && !ones(lone).all(|word| visit(word * 64, order)) {
                return;
            }
        }
    }
}

/// The positions of the set bits, lowest first.
#[inline(always)]
pub(super) fn ones(mut mask: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let bit = core::num::NonZero::new(mask)?.trailing_zeros();
        mask &= mask - 1;
        Some(bit as usize)
    })
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::vec::Vec;

    use super::*;
    use crate::units::{FrameRange, Order};

    #[test]
    fn blocks_are_those_of_a_buddy_system() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..3000 {
            let bitmap = Bitmap::empty();
            let mut free = [false; FRAMES];
            for _ in 0..rng.usize(..12) {
                let (start, most) = (rng.usize(..FRAMES) >> rng.u32(..10), 1 << rng.u32(..11));
                let range = start..FRAMES.min(start + rng.usize(1..=most));
                let before = bitmap.largest();
                let setting = rng.u32(..3) > 0;
                free[range.clone()].fill(setting);
                if setting {
                    assert_eq!(bitmap.set(range, before), bitmap.largest());
                } else {
                    bitmap.clear(range);
                }
            }
            let (mut expected, mut next) = (Vec::new(), 0);
            for run in free.chunk_by(|a, b| a == b) {
                let range = next..next + run.len();
                if run[0] {
                    let blocks = FrameRange::from(range.clone()).blocks(Order::PAGEBLOCK);
                    expected.extend(blocks.map(|(first, order)| (order.get(), first.number())));
                }
                next = range.end;
            }
            expected.sort_unstable();
            assert_eq!(bitmap.largest(), expected.last().map_or(0, |last| last.0));

            let least = rng.u32(..10);
            expected.retain(|&(order, _)| order >= least);
            let mut found = Vec::new();
            bitmap.blocks(least, |index, order| {
                found.push((order, index));
                true
            });
            assert_eq!(found, expected);
        }
    }
}
