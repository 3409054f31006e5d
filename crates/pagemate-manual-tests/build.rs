//! Finds the manual's Rust blocks, and writes an item with a doctest for each.

use std::error::Error;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::{env, fs};

use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag, TagEnd};

const MANUAL: &str = "../../docs";
const SURROUNDINGS: &str = include_str!("surroundings.rs");
const PLACE: &str = "// The block goes here.";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={MANUAL}");
    assert!(SURROUNDINGS.contains(PLACE));
    let mut items = String::new();
    let mut paths = vec![PathBuf::from(MANUAL)];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            for entry in fs::read_dir(&path)? {
                paths.push(entry?.path());
            }
        } else if path.extension().is_some_and(|it| it == "md") {
            let page = path.strip_prefix(MANUAL)?.to_string_lossy();
            let page = page.replace(|it: char| !it.is_ascii_alphanumeric(), "_");
            for (line, code) in rust_blocks(&fs::read_to_string(&path)?) {
                let test = doctest(&code);
                writeln!(items, "#[doc = {test:?}] mod docs_{page}_line_{line} {{}}")?;
            }
        }
    }
    assert!(!items.is_empty(), "the manual has no Rust block");
    let blocks = Path::new(&env::var("OUT_DIR")?).join("blocks.rs");
    Ok(fs::write(blocks, items)?)
}

/// The line and the code of each block. No attribute, such as `ignore`, exempts one.
fn rust_blocks(page: &str) -> Vec<(usize, String)> {
    let (mut blocks, mut open) = (Vec::new(), None);
    for (event, place) in Parser::new(page).into_offset_iter() {
        match (event, &mut open) {
            (Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(info))), _)
                if matches!(info.split([',', ' ']).next(), Some("rust" | "rs")) =>
            {
                open = Some((page[..=place.start].lines().count(), String::new()));
            }
            (Event::Text(text), Some((_, code))) => code.push_str(&text),
            (Event::End(TagEnd::CodeBlock), _) => blocks.extend(open.take()),
            _ => {}
        }
    }
    blocks
}

fn doctest(code: &str) -> String {
    if !(code.starts_with("use ") && code.contains("assert")) {
        let program = SURROUNDINGS.replace(PLACE, code);
        format!("```no_run,standalone_crate\n{program}```")
    } else if code.contains("fn main(") {
        format!("```standalone_crate\n{code}```")
    } else {
        format!("```standalone_crate\n{code}Ok::<(), pagemate::Error>(())\n```")
    }
}
