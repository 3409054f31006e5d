//! Lists the public items in the rustdoc JSON file that is its argument, one a line.

use std::error::Error;

/// Of the traits that the compiler implements, only `Send` and `Sync` are promised.
const UNPROMISED: [&str; 4] = [
    "::Freeze ",
    "Unpin ",
    "UnwindSafe ",
    "::StructuralPartialEq ",
];

/// The line of a standard trait's implementation stands for its method.
const IMPLIED: [&str; 6] = [
    "::clone(",
    "::cmp(",
    "::eq(",
    "::fmt(",
    "::hash<",
    "::partial_cmp(",
];

fn main() -> Result<(), Box<dyn Error>> {
    let json = std::env::args().nth(1).ok_or("usage: pagemate-api FILE")?;
    let api = public_api::Builder::from_rustdoc_json(json)
        .omit_blanket_impls(true)
        .build()?;
    for line in api.items().map(ToString::to_string) {
        if !UNPROMISED
            .iter()
            .chain(&IMPLIED)
            .any(|it| line.contains(it))
        {
            println!("{line}");
        }
    }
    Ok(())
}
