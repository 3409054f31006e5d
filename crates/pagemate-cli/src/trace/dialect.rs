//! Lines that have no timestamp and colon before the event.
//!
//! ```text
//!  1)               |  /* mm_page_free: page=... */                         function_graph
//! [    1.204178] mm_page_free: page=...                                     tp_printk
//!  init 1  1 0 00000000 0000001d [00336f39] 3370.809ms (+0.107ms): mm_page_free: page=...
//!   tar  4410 [000]  kmem:mm_page_free: page=...                            perf, any columns
//!   tar  4410 [000]  17.929666: page=...                                    perf, no event
//! [10:15:02.41] (+0.01) box kmem_mm_page_free: { cpu_id = 0 }, { page = ... }      LTTng
//! ```
//!
//! Here the fields are found first. The event is the word before them.

use memchr::memmem;

use super::event::Kind;
use super::line::{EventText, Shape};
use super::scan::{decimal, hexadecimal, split_word};

/// What precedes the number in each note of lost events.
const LOSSES: [(&str, &str); 6] = [
    ("EVENTS]", "[LOST "),
    ("EVENTS DROPPED]", "["),
    ("PERF_RECORD_LOST", " lost "),
    ("printk messages dropped", "** "),
    (" kernel messages", "Missed "),
    ("Tracer discarded ", "Tracer discarded "),
];

/// The shape of `line`, which has no blanks around it.
pub(super) fn shape(line: &[u8]) -> Shape<'_> {
    match find_event(line) {
        // Any message in a kernel's log may look like an event.
        Some(event) if event.is_foreign() && is_logged(line) => Shape::Furniture,
        Some(event) => Shape::Event(event),
        None => shape_of_other(line),
    }
}

/// Rewrites babeltrace's `{ cpu_id = 1 }, { pfn = 7 }` as `cpu_id=1 pfn=7`, and returns the CPU.
pub(super) fn flatten(fields: &[u8], flat: &mut Vec<u8>) -> Option<u64> {
    flat.clear();
    for word in fields.split(|byte| b" \t,{}".contains(byte)) {
        if word != b"=" && !flat.ends_with(b"=") {
            flat.push(b' ');
        }
        flat.extend(word);
    }
    number_after(flat, " cpu_id=")
}

fn find_event(line: &[u8]) -> Option<EventText<'_>> {
    let mut rest = line;
    while let (word @ [_, ..], after) = split_word(rest) {
        let before = &line[..line.len() - word.len() - after.len()];
        let event = |name, fields| {
            let cpu = cpu(before).unwrap_or(0);
            Some(EventText { cpu, name, fields })
        };
        if word.starts_with(b"page=")
            || word.starts_with(b"pfn=")
            || word.starts_with(b"call_site=")
        {
            return event(b"", &line[before.len()..]);
        }
        if let Some(name) = word.strip_suffix(b":") {
            // perf joins the subsystem to the name, and /dev/kmsg its prefix.
            let name = name.rsplit(|byte| b":;".contains(byte)).next()?;
            let (next, _) = split_word(after);
            let is_known = Kind::named(name).is_some();
            let has_fields = next.contains(&b'=') || next == b"{";
            let is_name = name.first().is_some_and(u8::is_ascii_alphabetic);
            if is_name && has_fields || is_known && matches!(next, [] | [b'(' | b'[', ..]) {
                return event(name, after);
            }
        }
        rest = after;
    }
    None
}

/// The CPU, from what precedes the event: `[001]`, `1)`, or the verbose format's fifth last word.
fn cpu(prefix: &[u8]) -> Option<u64> {
    let words = || {
        let words = prefix.rsplit(u8::is_ascii_whitespace);
        words.filter(|word| !word.is_empty())
    };
    if prefix.trim_ascii_end().ends_with(b"):") {
        let mut words = words().skip_while(|word| !word.starts_with(b"["));
        return decimal(words.nth(4)?);
    }
    let is_graph = prefix.trim_ascii_end().ends_with(b"/*");
    words().find_map(|word| match word {
        [b'[', number @ .., b']'] if number.len() >= 3 && !is_graph => decimal(number),
        [number @ .., b')'] if is_graph => decimal(number),
        _ => None,
    })
}

fn shape_of_other(line: &[u8]) -> Shape<'_> {
    let starts = |text: &str| line.starts_with(text.as_bytes());
    let (first, rest) = split_word(line);
    let mut losses = LOSSES.into_iter();
    if let Some((_, before)) = losses.find(|(mark, before)| has(line, mark) && has(line, before)) {
        Shape::Lost(number_after(line, before))
    } else if has(line, "some messages lost") {
        Shape::Lost(None)
    } else if line.is_empty()
        || ["#", "=>", "cpus=", "version = ", "-- "].into_iter().any(starts)
        || line.ends_with(b" stack trace>")
        || line.ends_with(b"<stack trace>")
        || starts("CPU ") && line.ends_with(b" is empty")
        // A frame of a call chain from perf: `ffffffff8123 symbol+0x10 (object)`.
        || hexadecimal(first).is_some() && rest.ends_with(b")")
    {
        Shape::Furniture
    } else if !has_event_field(line) && (is_logged(line) || is_call(line)) {
        Shape::Aside
    } else {
        Shape::Unknown
    }
}

/// Whether `line` has a part of an event that is replayed.
pub(super) fn has_event_field(line: &[u8]) -> bool {
    let keys = ["pfn=", " order=", "gfp_flags=", "ptr="];
    keys.into_iter().any(|key| has(line, key))
        || line.starts_with(b"order=")
        || has(line, "pfn") && names_page_event(line)
}

/// Whether `line` names a page event anywhere.
pub(super) fn names_page_event(line: &[u8]) -> bool {
    ["mm_page_alloc", "mm_page_free"].into_iter().any(|name| {
        memmem::find_iter(line, name).any(|at| line.get(at + name.len()) != Some(&b'_'))
    })
}

/// Whether `line` is from a kernel's log: it starts with a time in brackets or a level.
fn is_logged(line: &[u8]) -> bool {
    let bracketed = line.strip_prefix(b"[").and_then(|rest| {
        let (time, after) = rest.split_at(memchr::memchr(b']', rest)?);
        Some(time.iter().any(|byte| b".:".contains(byte)) && !after.starts_with(b"] (+"))
    });
    bracketed == Some(true) || matches!(line, [b'<', b'0'..=b'9', ..]) || has(line, " kernel: ")
}

/// Whether `line` is from a tracer of functions or system calls.
fn is_call(line: &[u8]) -> bool {
    let marks = [" <-", " => ", ": sys_", "|  ", "=========="];
    marks.into_iter().any(|mark| has(line, mark))
        || line.iter().all(|&byte| byte == b'-')
        || matches!(line, [b'}'] | [.., b')', b';'] | [.., b')', b' ', b'{'])
}

fn has(line: &[u8], text: &str) -> bool {
    memmem::find(line, text.as_bytes()).is_some()
}

fn number_after(line: &[u8], text: &str) -> Option<u64> {
    let at = memmem::find(line, text.as_bytes())?;
    decimal(split_word(&line[at + text.len()..]).0)
}
