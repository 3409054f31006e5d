//! One complete binary tree in an array, over an aligned power of two of frames.
//!
//! The root has index 1, and the children of node i are 2i and 2i + 1. So the leaves, one for
//! each frame, are the second half of the array.

use super::node::{Node, continued};
use crate::classic::blocks::{Block, State};
use crate::classic::table::Entry;
use crate::error::{Broken, Error, Invariant};
use crate::raw::{Budget, Carver};
use crate::units::{Frame, FrameRange, Order};

const ROOT: usize = 1;

pub(super) struct Window<'a> {
    first: usize,
    pub(super) nodes: &'a mut [Node],
}

impl Entry for Window<'_> {
    /// The frames under the root, padding included.
    #[inline]
    fn frames(&self) -> FrameRange {
        FrameRange::new(Frame::new(self.first), self.leaves())
    }
}

impl<'a> Window<'a> {
    /// `budget`, and what [`build`](Self::build) will carve for `frames`.
    pub(super) fn budget(budget: Budget, frames: FrameRange) -> Budget {
        budget.slice::<Node>(frames.len().saturating_mul(2))
    }

    /// Builds the tree over `frames` from the bottom up. What no block covers is a hole.
    pub(super) fn build(
        frames: FrameRange,
        blocks: impl Iterator<Item = Block>,
        carver: &mut Carver<'a>,
    ) -> Result<Self, Error> {
        let first = frames.start().number();
        let nodes = carver.slice(2 * frames.len(), |_| Node::whole(0, None))?;
        for block in blocks {
            let mut state = Some(block.state);
            for frame in block.frames.intersection(frames).numbers() {
                nodes[frames.len() + (frame - first)] = Node::whole(0, state);
                state = continued(state);
            }
        }
        for index in (ROOT..frames.len()).rev() {
            nodes[index] = Node::join(nodes[2 * index], nodes[2 * index + 1]);
        }
        Ok(Self { first, nodes })
    }

    /// The free block in which the leftmost fit for `order` lies.
    pub(super) fn leftmost(&self, order: Order) -> Option<FrameRange> {
        if !self.nodes[ROOT].has_free(order.get()) {
            return None;
        }
        let mut index = ROOT;
        while !self.nodes[index].is_whole() {
            index = 2 * index + usize::from(!self.nodes[index].has_free_on_left(order.get()));
        }
        Some(self.frames_of(index))
    }

    /// The block that holds `frame`, which lies in this window, unless that is a hole.
    pub(super) fn block_at(&self, frame: Frame) -> Option<Block> {
        let leaf = self.leaf(frame);
        let mut path = (0..=self.height()).rev().map(|order| leaf >> order);
        self.block(path.find(|&index| self.nodes[index].is_whole())?)
    }

    /// Makes the block of `order` at `first`, which lies in this window, whole and of `state`.
    pub(super) fn set(&mut self, first: Frame, order: Order, state: State) {
        let leaf = self.leaf(first);
        for above in (order.get() + 1..=self.height()).rev() {
            let index = leaf >> above;
            if self.nodes[index].is_whole() {
                [self.nodes[2 * index], self.nodes[2 * index + 1]] = self.nodes[index].halves();
            }
        }
        let mut index = leaf >> order.get();
        self.nodes[index] = Node::whole(order.get(), Some(state));
        while index > ROOT {
            index /= 2;
            let node = self.joined(index);
            if node == self.nodes[index] {
                break;
            }
            self.nodes[index] = node;
        }
    }

    /// The blocks, by address, without the holes.
    pub(super) fn blocks(&self) -> impl Iterator<Item = Block> {
        self.walk().filter_map(|index| self.block(index))
    }

    /// Verifies every node that is in use against its place and its children.
    pub(super) fn check(&self) -> Result<(), Broken> {
        for index in self.walk() {
            let (node, frames) = (self.nodes[index], self.frames_of(index));
            let order = frames.len().ilog2();
            let broken = if node.is_whole() || order == 0 {
                (node != Node::whole(order, node.state())).then_some(Invariant::FrameState)
            } else if self.joined(index).is_whole() {
                Some(Invariant::Merged)
            } else {
                (node != self.joined(index)).then_some(Invariant::LargestOrder)
            };
            if let Some(invariant) = broken {
                return Err(invariant.at(frames.start()));
            }
        }
        Ok(())
    }

    /// The nodes that are in use, each before its left side and that before its right.
    fn walk(&self) -> impl Iterator<Item = usize> {
        core::iter::successors(Some(ROOT), |&index| {
            if index < self.leaves() && !self.nodes[index].is_whole() {
                return Some(2 * index);
            }
            // Climb while this is a right child, and cross over.
            let left = index >> index.trailing_ones();
            (left >= ROOT).then_some(left + 1)
        })
    }

    fn block(&self, index: usize) -> Option<Block> {
        let node = self.nodes[index];
        let state = node.state().filter(|_| node.is_whole())?;
        let frames = self.frames_of(index);
        Some(Block { frames, state })
    }

    fn joined(&self, index: usize) -> Node {
        Node::join(self.nodes[2 * index], self.nodes[2 * index + 1])
    }

    fn frames_of(&self, index: usize) -> FrameRange {
        let order = self.height() - index.ilog2();
        let offset = (index << order) - self.leaves();
        FrameRange::new(Frame::new(self.first + offset), 1 << order)
    }

    fn leaf(&self, frame: Frame) -> usize {
        self.leaves() + (frame.number() - self.first)
    }

    fn leaves(&self) -> usize {
        self.nodes.len() / 2
    }

    fn height(&self) -> u32 {
        self.leaves().trailing_zeros()
    }
}
