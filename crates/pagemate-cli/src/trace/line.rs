//! The shape of a line, as tracefs, `trace-cmd report` and `perf script` print it.
//!
//! ```text
//!   Web Content-4211  [002] d..1.  812.004417: mm_page_alloc: page=... pfn=0x1a2b40 order=0
//!          make 7310  [001]        812.004600: kmem:mm_page_free: page=... pfn=1534720 order=0
//! ```
//!
//! A task's name can hold anything, so a line is not read from the left: the timestamp is found
//! first, the event follows it, and the CPU is the nearest number in brackets before it.

use memchr::memchr_iter;

use super::dialect;
use super::event::Kind;
use super::scan::{decimal, split_word, without_number};

/// The most bytes in the name of a task.
const TASK_NAME_BYTES: usize = 16;

/// What a line is.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Shape<'l> {
    Event(EventText<'l>),
    /// A note that events were lost, and how many if it says so.
    Lost(Option<u64>),
    /// What the tools print besides events: headers, stack traces, blank lines.
    Furniture,
    /// Another tracer's line, or a message of the kernel's. It may be an event that was cut off.
    Aside,
    Unknown,
}

/// An event whose fields have not been read yet.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct EventText<'l> {
    pub(super) cpu: u64,
    /// Without the `kmem:` that perf puts before it. Empty if the line does not name its event.
    pub(super) name: &'l [u8],
    pub(super) fields: &'l [u8],
}

impl EventText<'_> {
    /// Whether it is named, and is none of those that are replayed.
    pub(super) fn is_foreign(&self) -> bool {
        !self.name.is_empty() && Kind::named(self.name).is_none()
    }
}

pub(super) fn shape(line: &[u8]) -> Shape<'_> {
    if matches!(line, [b'#'] | [b'#', b' ' | b'\t' | b'#', ..]) {
        return overwritten(line).map_or(Shape::Furniture, |count| Shape::Lost(Some(count)));
    }
    let line = line.trim_ascii_end();
    match find_event(line) {
        // A logger's time and `kernel:` have the same shape.
        Some(event) if event.name != b"kernel" => Shape::Event(event),
        _ => dialect::shape(line.trim_ascii_start()),
    }
}

fn find_event(line: &[u8]) -> Option<EventText<'_>> {
    let mut found = None;
    for colon in memchr_iter(b':', line) {
        let Some(prefix) = before_timestamp(&line[..colon]) else {
            continue;
        };
        let Some((name, fields)) = split_name(&line[colon + 1..]) else {
            continue;
        };
        found = Some(EventText {
            cpu: cpu(prefix).unwrap_or(0),
            name,
            fields,
        });
        // This early in the line it may be a task's name that only looks like an event.
        let ahead_of_any_name = &line[..colon.saturating_sub(TASK_NAME_BYTES - 1)];
        if !ahead_of_any_name.trim_ascii_end().is_empty() {
            break;
        }
    }
    found
}

/// What precedes the timestamp that `text` ends in: `812.004417`, a counter, or `1432us+`.
fn before_timestamp(text: &[u8]) -> Option<&[u8]> {
    let text = match text {
        [number @ .., b'u', b's', _] | [number @ .., b'u', b's'] => number,
        _ => text,
    };
    text.last().filter(|last| last.is_ascii_digit())?;
    let prefix = without_number(text);
    matches!(prefix, [] | [.., b' ' | b'\t' | b']']).then_some(prefix)
}

/// Splits ` name: fields`. Before the name, perf may print a period and trace-cmd a `(+delay)`.
#[inline(always)]
fn split_name(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let (mut word, mut rest) = split_word(text);
    if matches!(word, [b'0'..=b'9' | b'(', ..]) && !word.ends_with(b":") {
        (word, rest) = split_word(rest);
    }
    let name = word.strip_suffix(b":")?;
    Some((name.strip_prefix(b"kmem:").unwrap_or(name), rest))
}

/// The CPU, from what precedes the timestamp.
fn cpu(prefix: &[u8]) -> Option<u64> {
    let prefix = prefix.trim_ascii_end();
    // The usual widths, with no flags or with four or five.
    if let [.., b'[', hundreds, tens, ones, b']']
    | [.., b'[', hundreds, tens, ones, b']', b' ', _, _, _, _]
    | [.., b'[', hundreds, tens, ones, b']', b' ', _, _, _, _, _] = *prefix
    {
        return decimal(&[hundreds, tens, ones]);
    }
    let last = |text: &[u8], wanted: u8| text.iter().rposition(|&byte| byte == wanted);
    let bracketed = || {
        let close = last(prefix, b']')?;
        // Only the flags may follow; more than that shows that the brackets are the task's.
        let flags = prefix[close + 1..].trim_ascii_start();
        let number = &prefix[last(&prefix[..close], b'[')? + 1..close];
        (flags.len() <= 8 && !flags.starts_with(b"-"))
            .then(|| decimal(number.trim_ascii_start()))?
    };
    // The latency format joins the CPU to the flags: `2d..1.`.
    let joined = || {
        let word = prefix.rsplit(u8::is_ascii_whitespace).next()?;
        let (number, flags) = word.split_at(word.iter().position(|byte| !byte.is_ascii_digit())?);
        (flags.contains(&b'.') && !flags.contains(&b'-')).then(|| decimal(number))?
    };
    bracketed().or_else(joined)
}

/// The events that a full ring buffer overwrote, if this is the header line that shows it.
fn overwritten(line: &[u8]) -> Option<u64> {
    let counts = line[1..]
        .trim_ascii_start()
        .strip_prefix(b"entries-in-buffer/entries-written:")?;
    let mut counts = split_word(counts)
        .0
        .split(|&byte| byte == b'/')
        .map(decimal);
    let (kept, written) = (counts.next()??, counts.next()??);
    written.checked_sub(kept).filter(|&lost| lost > 0)
}
