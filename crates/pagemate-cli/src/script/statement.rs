//! What the lines after the set-up say.

use pagemate::{CpuId, Frame, FrameRange, MigrateType, NodeId, Order, Urgency, ZoneKind};

use crate::names::ReportName;

/// One line of a script.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    /// The line's number, from 1.
    pub line: u64,
    /// Its words, without the comment.
    pub text: String,
    /// The CPU that it runs on.
    pub cpu: CpuId,
    /// What it does.
    pub action: Action,
}

/// What a statement does.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Allocates pages.
    Alloc(Binding, Alloc, Repeat),
    /// Allocates objects from the heap.
    Malloc(Binding, std::alloc::Layout, Repeat),
    /// Frees the first of what a name still holds, and each that is `every` further.
    Free {
        /// The name.
        binding: Binding,
        /// 1 frees all.
        every: usize,
    },
    /// Moves movable pages together.
    Compact,
    /// Tells the host of every free pageblock that it has not been told of.
    Report,
    /// Takes memory out of use.
    Offline(FrameRange),
    /// Brings memory back into use, or adds it.
    Online(FrameRange),
    /// Prints a view of memory.
    Show(View),
    /// Fails unless this many pages are free.
    ExpectFree(u64),
    /// Fails unless every invariant holds.
    Check,
}

/// What one `alloc` or `malloc` got. A name that is given again starts a new binding.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Binding {
    /// The line that allocates.
    pub line: u64,
    /// The name; `(line N)` if it has none.
    pub name: String,
}

/// A request for pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Alloc {
    /// How many.
    pub amount: Amount,
    /// `movable`, `reclaimable`, or by default `unmovable`.
    pub migrate_type: MigrateType,
    /// `atomic`, or the default.
    pub urgency: Urgency,
    /// `dma` or `dma32`.
    pub zone: Option<ZoneKind>,
    /// `node N` or `bind N`.
    pub node: Option<NodeRule>,
    /// `at ADDRESS`.
    pub at: Option<Frame>,
    /// `contiguous`: exactly this many pages, even past the top order.
    pub contiguous: bool,
    /// `claim`: from reusable memory, whose occupants are moved out. It is `contiguous` too.
    pub claim: bool,
}

/// The size of a request for pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amount {
    /// This many pages.
    Pages(usize),
    /// A block that is aligned to its size.
    Block(Order),
}

/// Which node a request goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NodeRule {
    /// This one if possible, and otherwise the nearest.
    Prefer(NodeId),
    /// This one, or none.
    Bind(NodeId),
}

/// How often an allocation is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    /// This often, or until one is refused.
    Times(usize),
    /// Until memory runs out.
    UntilFull,
}

/// What `show` prints.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum View {
    /// The free blocks of each order.
    FreeLists,
    /// How memory is split.
    Tree,
    /// A strip of memory.
    Map,
    /// One of Linux's reports.
    Report(ReportName),
}
