//! The `pagemate` command.

fn main() {}
