//! What the readers of textual maps share.

use std::ops::Range;

/// `text` in lower case, with single spaces between its words and none around them.
pub(super) fn normalised(text: &str) -> String {
    let mut words = String::with_capacity(text.len() + 1);
    words.extend(text.split_whitespace().flat_map(|word| [word, " "]));
    words.pop();
    words.make_ascii_lowercase();
    words
}

/// Reads a hexadecimal number, with or without `0x` and blanks.
pub(super) fn hex(text: &str) -> Option<u64> {
    let text = text.trim();
    u64::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16).ok()
}

/// Reads `START-END` in hexadecimal.
pub(super) fn hex_pair(text: &str) -> Option<(u64, u64)> {
    // A word processor turns the hyphen into a dash.
    let (start, end) = text.split_once(['-', '\u{2013}'])?;
    Some((hex(start)?, hex(end)?))
}

/// Reads `[mem START-END]`, and returns what follows it too.
pub(super) fn bracketed(text: &str) -> Option<((u64, u64), &str)> {
    let (range, rest) = text.trim_start().strip_prefix("[mem")?.split_once(']')?;
    Some((hex_pair(range)?, rest.trim_start()))
}

/// The addresses from `first` to `last`, both included.
pub(super) fn inclusive((first, last): (u64, u64)) -> Result<Range<u64>, String> {
    if last < first {
        return Err(format!(
            "the range ends at {last:#x}, before its start at {first:#x}"
        ));
    }
    Ok(first..last.saturating_add(1))
}

/// What follows the first `mark` in `text`.
pub(super) fn after<'t>(text: &'t str, mark: &str) -> Option<&'t str> {
    // Most lines have no mark, and `contains` is the quickest to say so.
    text.contains(mark)
        .then(|| Some(text.split_once(mark)?.1))?
}

/// The option of a kernel's command line that changes its memory, if there is one.
pub(super) fn memory_option(command_line: &str) -> Option<&str> {
    let mut options = command_line.split_whitespace();
    options.find(|option| {
        let value = option.strip_prefix("mem=");
        value.is_some_and(|value| value != "nopentium") || option.starts_with("memmap=")
    })
}
