//! The page of `--html`: one file with its styles, its script and its data.
//!
//! | Module | Makes the data of |
//! |---|---|
//! | `trace` | `replay` and `compare`: maps of memory at a few hundred moments |
//! | `script` | `run`: a step for each split and merge |
//! | `series` | the charts of both |
//!
//! Both keep a model of memory of their own, and never ask an engine for its free blocks. That would
//! drain the per-CPU caches, and so change where later allocations go.
//!
//! The page's own sources are in the crate's `page` folder.

mod script;
mod series;
mod trace;

use std::io::{self, Write};

use serde::Serialize;

pub use script::Lesson;
pub use trace::Recording;

const TEMPLATE: &str = include_str!("../../page/page.html");
const STYLE: &str = include_str!("../../page/page.css");

/// The parts of the script. They share one scope, and each uses only those before it.
const SCRIPT: [&str; 10] = [
    include_str!("../../page/text.js"),
    include_str!("../../page/drawing.js"),
    include_str!("../../page/timeline.js"),
    include_str!("../../page/charts.js"),
    include_str!("../../page/film.js"),
    include_str!("../../page/maps.js"),
    include_str!("../../page/runs.js"),
    include_str!("../../page/diagram.js"),
    include_str!("../../page/lesson.js"),
    include_str!("../../page/main.js"),
];

/// Writes the page that shows `data`.
fn write_page(out: &mut impl Write, data: &impl Serialize) -> io::Result<()> {
    // Text from the input is only ever in the data, and without `<` it cannot end that element.
    let data = serde_json::to_string(data)?.replace('<', "\\u003c");
    let page = TEMPLATE
        .replacen("/* style */", STYLE, 1)
        .replacen("/* script */", &SCRIPT.join("\n"), 1)
        .replacen("/* data */", &data, 1);
    out.write_all(page.as_bytes())
}
