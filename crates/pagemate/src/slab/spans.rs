//! A table of disjoint ranges that grows while other CPUs search it.

use crate::atomic::GuardedUsize;
use crate::raw::Link;
use crate::units::{Frame, FrameRange};

/// Each level of the skip list has a quarter of the spans below it: enough for 4,096 ranges.
const LEVELS: usize = 6;

type Tower<'a, T> = [Link<'a, Span<'a, T>>; LEVELS];

/// A range, and what is kept about it.
pub(super) struct Span<'a, T> {
    pub(super) range: FrameRange,
    pub(super) value: T,
    next: Tower<'a, T>,
}

impl<T> Span<'_, T> {
    pub(super) fn new(range: FrameRange, value: T) -> Self {
        Self {
            range,
            value,
            next: core::array::from_fn(|_| Link::none()),
        }
    }
}

/// An append-only skip list of spans. Readers take no lock; writers take turns.
pub(super) struct Spans<'a, T> {
    first: Tower<'a, T>,
    count: GuardedUsize,
}

impl<'a, T> Spans<'a, T> {
    pub(super) fn new() -> Self {
        Self {
            first: core::array::from_fn(|_| Link::none()),
            count: GuardedUsize::new(0),
        }
    }

    /// The span that holds `frame`, and the frame's place in it.
    pub(super) fn find(&self, frame: Frame) -> Option<(&'a Span<'a, T>, usize)> {
        let span = self.first_ending_after(frame, |_, _| ())?;
        let place = frame.number().checked_sub(span.range.start().number())?;
        Some((span, place))
    }

    /// The first frame of `range` that lies in a span.
    pub(super) fn overlap(&self, range: FrameRange) -> Option<Frame> {
        let span = self.first_ending_after(range.start(), |_, _| ())?;
        let shared = span.range.intersection(range);
        (!shared.is_empty()).then_some(shared.start())
    }

    /// Adds a span that overlaps no other.
    pub(super) fn insert(&self, span: &'a Span<'a, T>) {
        self.count.set(self.count.get() + 1);
        let height = self.count.get().trailing_zeros() as usize / 2 + 1;
        let mut before = [&self.first; LEVELS];
        self.first_ending_after(span.range.start(), |level, tower| before[level] = tower);
        // From the bottom, so that a reader who meets the span can always descend from it.
        for (level, tower) in before.iter().enumerate().take(height) {
            span.next[level].set(tower[level].get());
            tower[level].set(Some(span));
        }
    }

    /// Also shows `descend` the last tower before that span on each level.
    fn first_ending_after<'s>(
        &'s self,
        frame: Frame,
        mut descend: impl FnMut(usize, &'s Tower<'a, T>),
    ) -> Option<&'a Span<'a, T>> {
        let (mut tower, mut next) = (&self.first, None);
        for level in (0..LEVELS).rev() {
            next = tower[level].get();
            while let Some(span) = next.filter(|span| span.range.end() <= frame) {
                tower = &span.next;
                next = tower[level].get();
            }
            descend(level, tower);
        }
        next
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;

    #[test]
    fn spans_added_in_any_order_are_found_and_their_gaps_are_not() {
        let span = |index| Span::new(FrameRange::new(Frame::new(index * 10 + 2), 5), index);
        let mut all: Vec<_> = (0..3000).map(span).collect();
        fastrand::Rng::with_seed(2).shuffle(&mut all);
        let spans = Spans::new();
        for span in &all {
            assert_eq!(spans.overlap(span.range), None);
            spans.insert(span);
        }
        for frame in 0..30_000 {
            let found = spans.find(Frame::new(frame));
            let expected = (2..7).contains(&(frame % 10));
            let expected = expected.then(|| (frame / 10, frame % 10 - 2));
            assert_eq!(found.map(|(span, place)| (span.value, place)), expected);
        }
        assert_eq!(spans.overlap((17..23).into()), Some(Frame::new(22)));
    }
}
