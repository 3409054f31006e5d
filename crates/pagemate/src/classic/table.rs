//! Entries for disjoint ranges of frames, by address, in metadata that is lent bit by bit.
//!
//! It is a treap: a search tree in which no node outranks its parent. Ranks are scattered, so the
//! depth is logarithmic in whatever order entries come. Each brings its own node, so adding one
//! costs the same bytes however many there are. Unlike `raw::Table`, it lends entries mutably.

use crate::error::Error;
use crate::raw::{Budget, Carver};
use crate::units::{Frame, FrameRange};

/// The ancestors that a walk remembers. When it has used them up, it starts from the root again.
const TRAIL: usize = 4;

pub(super) trait Entry {
    /// The frames that it stands for: some, and always the same.
    fn frames(&self) -> FrameRange;
}

type Subtree<'a, T> = Option<&'a mut Node<'a, T>>;

struct Node<'a, T> {
    entry: T,
    lower: Subtree<'a, T>,
    higher: Subtree<'a, T>,
}

impl<T: Entry> Node<'_, T> {
    /// Long ranges are looked for most, and so lie nearest to the root.
    fn rank(&self) -> (u32, u64) {
        let frames = self.entry.frames();
        let stir = |bits: u64| (bits ^ bits >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let scattered = stir(stir(frames.start().number() as u64));
        (!frames.len().leading_zeros(), scattered)
    }
}

pub(super) struct Table<'a, T>(Subtree<'a, T>);

impl<'a, T: Entry> Table<'a, T> {
    pub(super) const fn new() -> Self {
        Self(None)
    }

    /// `budget`, and what [`insert`](Self::insert) will carve.
    pub(super) const fn budget(budget: Budget) -> Budget {
        budget.slice::<Node<'a, T>>(1)
    }

    /// Puts `entry` in place of those that lie within it. No other may overlap it.
    pub(super) fn insert(&mut self, entry: T, carver: &mut Carver<'a>) -> Result<(), Error> {
        let frames = entry.frames();
        let node = carver.one(Node {
            entry,
            lower: None,
            higher: None,
        })?;
        let (lower, rest) = split(self.0.take(), frames.start());
        let (_, higher) = split(rest, frames.end());
        self.0 = join(join(lower, Some(node)), higher);
        Ok(())
    }

    /// The entry that holds `frame`.
    #[inline]
    pub(super) fn find(&self, frame: Frame) -> Option<&T> {
        let mut node = self.0.as_deref()?;
        while !node.entry.frames().contains(frame) {
            let is_lower = frame < node.entry.frames().start();
            node = if is_lower { &node.lower } else { &node.higher }.as_deref()?;
        }
        Some(&node.entry)
    }

    /// As [`find`](Self::find).
    #[inline]
    pub(super) fn find_mut(&mut self, frame: Frame) -> Option<&mut T> {
        let mut node = self.0.as_deref_mut()?;
        while !node.entry.frames().contains(frame) {
            let is_lower = frame < node.entry.frames().start();
            let (lower, higher) = (&mut node.lower, &mut node.higher);
            node = if is_lower { lower } else { higher }.as_deref_mut()?;
        }
        Some(&mut node.entry)
    }

    /// The entries that overlap `range`, lowest first.
    #[inline]
    pub(super) fn over(&self, range: FrameRange) -> Walk<'_, 'a, T> {
        Walk {
            root: self.0.as_deref(),
            unseen: None,
            trail: [None; TRAIL],
            rest: range,
        }
    }

    /// Every entry, lowest first.
    #[inline]
    pub(super) fn iter(&self) -> Walk<'_, 'a, T> {
        self.over(FrameRange::ALL)
    }
}

/// The entries of `tree` that start below `frame`, and the others.
fn split<T: Entry>(mut tree: Subtree<'_, T>, frame: Frame) -> (Subtree<'_, T>, Subtree<'_, T>) {
    let (mut lower, mut higher) = (None, None);
    let (mut lower_edge, mut higher_edge) = (&mut lower, &mut higher);
    while let Some(node) = tree {
        if node.entry.frames().start() < frame {
            tree = node.higher.take();
            lower_edge = &mut lower_edge.insert(node).higher;
        } else {
            tree = node.lower.take();
            higher_edge = &mut higher_edge.insert(node).lower;
        }
    }
    (lower, higher)
}

/// One tree of two, where all of `lower` lies below all of `higher`.
fn join<'a, T: Entry>(mut lower: Subtree<'a, T>, mut higher: Subtree<'a, T>) -> Subtree<'a, T> {
    let mut root = None;
    let mut edge = &mut root;
    loop {
        match (lower, higher) {
            (Some(low), Some(high)) if low.rank() > high.rank() => {
                (lower, higher) = (low.higher.take(), Some(high));
                edge = &mut edge.insert(low).higher;
            }
            (Some(low), Some(high)) => {
                (lower, higher) = (Some(low), high.lower.take());
                edge = &mut edge.insert(high).lower;
            }
            (low, high) => {
                *edge = low.or(high);
                return root;
            }
        }
    }
}

/// See [`Table::over`].
pub(super) struct Walk<'t, 'a, T> {
    root: Option<&'t Node<'a, T>>,
    /// The subtree that comes next, and the ancestors that come after it, nearest first.
    unseen: Option<&'t Node<'a, T>>,
    trail: [Option<&'t Node<'a, T>>; TRAIL],
    rest: FrameRange,
}

impl<'t, T: Entry> Iterator for Walk<'t, '_, T> {
    type Item = &'t T;

    #[inline]
    fn next(&mut self) -> Option<&'t T> {
        let mut below = self
            .unseen
            .or(self.root.filter(|_| self.trail[0].is_none()));
        let [mut first, mut second, mut third, mut fourth] = self.trail;
        while let Some(node) = below {
            if node.entry.frames().end() > self.rest.start() {
                [first, second, third, fourth] = [Some(node), first, second, third];
                below = node.lower.as_deref();
            } else {
                below = node.higher.as_deref();
            }
        }
        let node = first.filter(|it| !it.entry.frames().intersection(self.rest).is_empty())?;
        (self.unseen, self.trail) = (node.higher.as_deref(), [second, third, fourth, None]);
        self.rest = (node.entry.frames().end().number()..self.rest.end().number()).into();
        Some(&node.entry)
    }
}

#[cfg(test)]
mod tests {
    use std::boxed::Box;
    use std::vec::Vec;

    use super::*;

    impl Entry for FrameRange {
        fn frames(&self) -> FrameRange {
            *self
        }
    }

    fn depth(tree: &Subtree<'_, FrameRange>) -> usize {
        (tree.as_ref()).map_or(0, |node| 1 + depth(&node.lower).max(depth(&node.higher)))
    }

    #[test]
    fn entries_in_any_order_are_found_and_listed_in_a_shallow_tree() {
        const COUNT: usize = 4096;
        for stride in [1, COUNT - 1, 1237] {
            let needed = (0..=COUNT).fold(Budget::default(), |budget, _| {
                Table::<FrameRange>::budget(budget)
            });
            let needed = needed.bytes().unwrap();
            let mut bytes = Box::new_uninit_slice(needed);
            let (carver, mut table) = (&mut Carver::new(&mut bytes, needed).unwrap(), Table::new());
            let entry = |index: usize| FrameRange::new(Frame::new(index * 512), 3);
            for step in 0..COUNT {
                table.insert(entry(step * stride % COUNT), carver).unwrap();
            }
            assert!(depth(&table.0) <= 36, "{}", depth(&table.0));

            let wide = FrameRange::from(1000..9000);
            table.insert(wide, carver).unwrap();
            let mut all: Vec<_> = (0..2).chain(18..COUNT).map(entry).collect();
            all.insert(2, wide);
            assert!(table.iter().eq(&all));
            assert!(table.over((514..9217).into()).eq(&all[1..4]));
            assert_eq!(table.over((515..1000).into()).count(), 0);
            for entry in &all {
                assert_eq!(table.find(entry.start()), Some(entry));
                assert_eq!(table.find_mut(entry.end()), None);
            }
        }
    }
}
