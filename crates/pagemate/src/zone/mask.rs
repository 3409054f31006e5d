//! A set of the frames of one pageblock, and the search for a run in a row of such sets.

use core::ops::Range;

use super::Want;
use super::bitmap::{FRAMES, WORDS, masks, ones};
use crate::units::FrameRange;

/// A bit for each frame of a pageblock. It is a copy, so it can be read without the lock.
#[derive(Clone, Copy)]
pub(crate) struct Mask(pub(super) [u64; WORDS]);

impl Mask {
    pub(super) const NONE: Self = Self([0; WORDS]);
    pub(super) const ALL: Self = Self([u64::MAX; WORDS]);

    pub(super) fn remove(&mut self, indices: Range<usize>) {
        for (word, bits) in masks(indices) {
            self.0[word % WORDS] &= !bits;
        }
    }

    /// The members that lie among `indices`.
    pub(super) fn among(mut self, indices: Range<usize>) -> Self {
        self.remove(0..indices.start);
        self.remove(indices.end..FRAMES);
        self
    }

    pub(super) fn iter(self) -> impl Iterator<Item = usize> {
        (0..WORDS).flat_map(move |word| ones(self.0[word]).map(move |bit| word * 64 + bit))
    }

    /// The first index from `from` on that is a member, or the first that is none.
    fn next(&self, from: usize, member: bool) -> Option<usize> {
        let flip = if member { 0 } else { u64::MAX };
        masks(from..FRAMES).find_map(|(word, bits)| {
            Some(word * 64 + ones((self.0[word % WORDS] ^ flip) & bits).next()?)
        })
    }

    /// The first run of members from `from` on.
    pub(super) fn first_run(&self, from: usize) -> Option<Range<usize>> {
        let start = self.next(from, true)?;
        Some(start..self.next(start, false).unwrap_or(FRAMES))
    }

    /// Where the run of members starts that ends at `end`.
    fn start_before(&self, end: usize) -> usize {
        let gaps = masks(0..end).filter_map(|(word, bits)| {
            Some(word * 64 + (!self.0[word % WORDS] & bits).checked_ilog2()? as usize + 1)
        });
        gaps.last().unwrap_or(0)
    }

    /// The indices at which `count` members start.
    fn starts_of(mut self, count: usize) -> Self {
        let mut covered = 1;
        while covered < count.min(FRAMES + 1) && self.0.iter().any(|&word| word != 0) {
            let step = covered.min(count - covered);
            let (skip, shift) = (step / 64, (step % 64) as u32);
            for at in 0..WORDS {
                let word = |at: usize| self.0.get(at + skip).copied().unwrap_or(0);
                self.0[at] &= word(at) >> shift | word(at + 1).unbounded_shl(64 - shift);
            }
            covered += step;
        }
        self
    }
}

/// Finds the lowest place for a request among pageblocks that it is shown from the lowest up.
pub(crate) struct Finder<'w> {
    want: &'w Want,
    /// The usable frames at the end of what it has seen.
    open: FrameRange,
}

impl<'w> Finder<'w> {
    pub(crate) fn new(want: &'w Want) -> Self {
        let open = FrameRange::from(0..0);
        Self { want, open }
    }

    /// Takes in `frames` of one pageblock, of which those in `usable` can be had.
    pub(crate) fn see(&mut self, frames: FrameRange, usable: Mask) -> Option<FrameRange> {
        let (start, end) = (frames.start().number(), frames.end().number());
        let base = start - start % FRAMES;
        let usable = usable.among(start - base..end - base);
        let gap = base.saturating_add(usable.next(start - base, false).unwrap_or(FRAMES));
        let joins = self.open.end() == frames.start();
        let front = FrameRange::from(if joins { self.open } else { frames }.start().number()..gap);
        self.open = if gap == end {
            front
        } else {
            FrameRange::from(base + usable.start_before(end - base)..end)
        };
        self.want.fit(front).or_else(|| {
            let (starts, mut from) = (usable.starts_of(self.want.count), gap - base);
            loop {
                let rest = FrameRange::from(base + starts.next(from, true)?..end);
                let place = self.want.fit(rest)?;
                from = place.start().number() - base;
                if starts.next(from, true) == Some(from) {
                    return Some(place);
                }
            }
        })
    }
}

#[cfg(all(test, not(loom)))]
mod tests {
    use std::vec;

    use super::*;
    use crate::units::Order;
    use crate::zone::Owner;

    #[test]
    fn the_place_found_is_the_lowest_that_suits() {
        const END: usize = 3 * FRAMES;
        let mut rng = fastrand::Rng::with_seed(5);
        let mut found = 0;
        for _ in 0..if cfg!(miri) { 10 } else { 3000 } {
            let (mut usable, mut masks) = (vec![true; END], [Mask::ALL; 3]);
            for _ in 0..rng.usize(..4) << rng.u32(..9) {
                let at = rng.usize(..END);
                usable[at] = false;
                masks[at / FRAMES].remove(at % FRAMES..at % FRAMES + 1);
            }
            let count = 1 + (rng.usize(..1024) >> rng.u32(..10));
            let within = rng.usize(..300)..END - rng.usize(..300);
            let want = Want {
                count,
                align: Order::saturating(rng.u32(..10) * rng.u32(..2)),
                boundary: Order::holding(count << rng.u32(..2)).filter(|_| rng.bool()),
                within: within.clone().into(),
                owner: Owner::MOVABLE,
            };
            let mut places = within.map(|first| FrameRange::from(first..first + count));
            let lowest = places.find(|&place| {
                want.fit(place).is_some() && usable[place.numbers()].iter().all(|&it| it)
            });
            let mut finder = Finder::new(&want);
            let place = (0..3).find_map(|block| {
                let frames = FrameRange::from(block * FRAMES..(block + 1) * FRAMES);
                finder.see(frames.intersection(want.within), masks[block])
            });
            assert_eq!(place, lowest, "{want:?}");
            found += usize::from(place.is_some());
        }
        assert!(cfg!(miri) || (1000..2900).contains(&found), "{found}");
    }
}
