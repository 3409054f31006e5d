//! What came of a statement.

use std::ops::Range;

use pagemate::{Frame, FrameRange};

use crate::machine::HeapPages;

/// The result of one statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// The exact number of free pages afterwards.
    pub free_pages: usize,
    /// What was done. A statement that is refused part of the way has done some of its work.
    pub effect: Effect,
    /// The blocks that were moved on the way, each with its new first frame.
    pub moves: Vec<(FrameRange, Frame)>,
    /// The pages that the heap took and returned on the way.
    pub heap: HeapPages,
    /// Why the allocator refused, if it did. The script goes on.
    pub refusal: Option<String>,
}

impl Outcome {
    /// The number of pages that were moved.
    pub fn pages_moved(&self) -> usize {
        self.moves.iter().map(|(from, _)| from.len()).sum()
    }
}

/// What a statement did. Ranges are addresses in bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Effect {
    /// Nothing that the count of free pages does not tell.
    #[default]
    None,
    /// These blocks or objects were allocated, in this order.
    Allocated(Vec<Range<u64>>),
    /// These blocks or objects were freed, in this order.
    Freed(Vec<Range<u64>>),
    /// The host was told of this many free pages.
    Reported(usize),
    /// This text is to be shown.
    Shown(String),
    /// An `expect` or a `check` held.
    Passed,
    /// An `expect` or a `check` failed, for this reason.
    Failed(String),
}
