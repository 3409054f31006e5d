//! A node of the tree, in 16 bits.

use crate::classic::blocks::State;

/// A node of order k stands for an aligned block of 2^k frames.
///
/// | Bits | Field |
/// |---|---|
/// | 0 to 4 | its own order |
/// | 5 to 9 | the largest free order on its left, plus one; 0 if nothing is free there |
/// | 10 to 14 | the same on its right |
/// | 15 | set if the block is whole |
///
/// A whole block has no left and right, so the left field says what it is used for, and the
/// nodes below it are never read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Node(u16);

const FIELD: u16 = 0b1_1111;
const LEFT: u32 = 5;
const RIGHT: u32 = 10;
const WHOLE: u16 = 1 << 15;

impl Node {
    /// A block that is not split. With no state it is a hole, or padding.
    pub(super) fn whole(order: u32, state: Option<State>) -> Self {
        let code = match state {
            None => 0,
            Some(State::Free) => 1,
            Some(State::Head) => 2,
            Some(State::Tail) => 3,
        };
        Self(WHOLE | code << LEFT | order as u16)
    }

    /// The parent of two buddies. If they are alike it is whole, which is all that merging takes.
    pub(super) fn join(left: Self, right: Self) -> Self {
        let order = left.order() + 1;
        if left.is_whole() && right.is_whole() && right.state() == continued(left.state()) {
            return Self::whole(order, left.state());
        }
        Self(right.room() << RIGHT | left.room() << LEFT | order as u16)
    }

    /// The halves of a whole block.
    pub(super) fn halves(self) -> [Self; 2] {
        [self.state(), continued(self.state())].map(|state| Self::whole(self.order() - 1, state))
    }

    pub(super) fn order(self) -> u32 {
        u32::from(self.0 & FIELD)
    }

    pub(super) fn is_whole(self) -> bool {
        self.0 & WHOLE != 0
    }

    /// What a whole block is used for.
    pub(super) fn state(self) -> Option<State> {
        match self.left() {
            1 => Some(State::Free),
            2 => Some(State::Head),
            3 => Some(State::Tail),
            _ => None,
        }
    }

    /// Whether a block of `order` is free within this one.
    pub(super) fn has_free(self, order: u32) -> bool {
        u32::from(self.room()) > order
    }

    /// Whether a block of `order` is free on the left of this split one.
    pub(super) fn has_free_on_left(self, order: u32) -> bool {
        u32::from(self.left()) > order
    }

    /// The largest free order within this block, plus one; 0 if nothing is free.
    fn room(self) -> u16 {
        if !self.is_whole() {
            self.left().max(self.0 >> RIGHT & FIELD)
        } else if self.state() == Some(State::Free) {
            (self.0 & FIELD) + 1
        } else {
            0
        }
    }

    fn left(self) -> u16 {
        self.0 >> LEFT & FIELD
    }
}

/// The state of the frames of a block after its first.
pub(super) fn continued(state: Option<State>) -> Option<State> {
    match state {
        Some(State::Head) => Some(State::Tail),
        other => other,
    }
}
