//! Scripts: a machine's description, and statements that allocate, free and look.

pub mod setup;
mod words;

pub use words::Mistake;
