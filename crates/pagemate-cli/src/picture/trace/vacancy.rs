//! Free frames, counted as the blocks of a buddy system whose top order is a pageblock.

use std::ops::Range;

use pagemate::Order;
use rangemap::RangeSet;

const TOP: usize = Order::PAGEBLOCK.get() as usize;

#[derive(Debug, Default)]
pub(super) struct Vacancy {
    runs: RangeSet<u64>,
    blocks: [u64; TOP + 1],
}

impl Vacancy {
    pub(super) fn new(runs: &[Range<u64>]) -> Self {
        let mut vacancy = Self::default();
        for run in runs {
            vacancy.release(run.clone());
        }
        vacancy
    }

    /// The number of free blocks of each order.
    pub(super) fn blocks(&self) -> &[u64] {
        &self.blocks
    }

    pub(super) fn take(&mut self, frames: Range<u64>) {
        self.recount(&frames, true);
        self.runs.remove(frames);
    }

    pub(super) fn release(&mut self, frames: Range<u64>) {
        self.runs.insert(frames.clone());
        self.recount(&frames, false);
    }

    /// Counts the parts of the run around `frames` in place of the whole, or the other way round.
    fn recount(&mut self, frames: &Range<u64>, taken: bool) {
        let Some(run) = self.runs.get(&frames.start) else {
            return;
        };
        let (below, above) = (
            blocks_of(run.start..frames.start),
            blocks_of(frames.end..run.end),
        );
        let whole = blocks_of(run.clone());
        for (order, count) in self.blocks.iter_mut().enumerate() {
            let (parts, whole) = (below[order] + above[order], whole[order]);
            *count = if taken {
                *count + parts - whole
            } else {
                *count + whole - parts
            };
        }
    }
}

/// Blocks shrink away from the roundest frame of a run, so the length of each side spells them.
fn blocks_of(run: Range<u64>) -> [u64; TOP + 1] {
    let shift = (run.start ^ run.end).checked_ilog2().unwrap_or(0);
    let roundest = run.end >> shift << shift;
    let (below, above) = (roundest - run.start, run.end - roundest);
    std::array::from_fn(|order| match order {
        TOP => (below >> TOP) + (above >> TOP),
        _ => (below >> order & 1) + (above >> order & 1),
    })
}

#[cfg(test)]
mod tests {
    use pagemate::FrameRange;

    use super::*;

    #[test]
    fn the_counts_are_those_of_cutting_each_run_into_blocks() {
        let mut rng = fastrand::Rng::with_seed(2);
        let (mut vacancy, mut held) = (Vacancy::new(&[3..700, 700..9000]), Vec::new());
        for _ in 0..3000 {
            let start = rng.u64(..9000);
            if let Some(run) = vacancy.runs.get(&start) {
                held.push(start..run.end.min(start + rng.u64(1..600)));
                vacancy.take(held[held.len() - 1].clone());
            } else if !held.is_empty() {
                vacancy.release(held.swap_remove(rng.usize(..held.len())));
            }
            let mut expected = [0; TOP + 1];
            for run in vacancy.runs.iter() {
                let frames = FrameRange::from(run.start as usize..run.end as usize);
                for (_, order) in frames.blocks(Order::PAGEBLOCK) {
                    expected[order.get() as usize] += 1;
                }
            }
            assert_eq!(vacancy.blocks(), expected);
        }
    }
}
