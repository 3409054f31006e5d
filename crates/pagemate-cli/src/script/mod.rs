//! Scripts: a machine's description, and statements that allocate, free and look.
//!
//! [`Script::read`] finds every mistake before anything runs. A [`Session`] then gives an
//! [`Outcome`] for each statement, and a [`Snapshot`] of memory whenever it is asked for one.

// From text to statements.
mod parse;
mod read;
pub mod setup;
mod statement;
mod words;

// From statements to results.
mod holdings;
mod outcome;
mod session;
mod snapshot;
mod views;

pub use outcome::{Effect, Outcome};
pub use read::Script;
pub use session::Session;
pub use snapshot::{Segment, Snapshot, Use};
pub use statement::{Action, Alloc, Amount, Binding, NodeRule, Repeat, Statement, View};
pub use words::Mistake;
