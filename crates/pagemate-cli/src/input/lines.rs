//! Clean lines from a stream of text.

use std::borrow::Cow;
use std::fmt;
use std::io::{ErrorKind, Read};

use memchr::{memchr, memchr2, memchr3};

use super::unreadable;
use crate::error::{Error, Result};

/// The most bytes that a line can have.
pub const LINE_LIMIT: usize = 64 << 10;

const BUFFER_BYTES: usize = 4 * LINE_LIMIT;
const ESCAPE: u8 = 0x1b;
const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
/// The longest line ending: a serial console turns CR LF into this.
const SERIAL_ENDING: &[u8] = b"\r\r\n";

/// One line, without its ending, byte-order mark or terminal escape codes.
#[derive(Clone, Copy, Debug)]
pub struct Line<'l> {
    /// The line's number, from 1.
    pub number: u64,
    /// The text, which need not be UTF-8.
    pub bytes: &'l [u8],
    /// False for a last line with no ending, which may have been cut off.
    pub ended: bool,
}

impl<'l> Line<'l> {
    /// The text, with U+FFFD for whatever is not UTF-8.
    pub fn text(&self) -> Cow<'l, str> {
        String::from_utf8_lossy(self.bytes)
    }
}

/// A reader of lines that end in LF, CR LF or CR.
pub struct Lines<'a> {
    name: String,
    reader: Box<dyn Read + 'a>,
    buffer: Box<[u8]>,
    /// What has been read and not yet returned is `buffer[start..end]`.
    start: usize,
    end: usize,
    exhausted: bool,
    number: u64,
}

impl<'a> Lines<'a> {
    pub(super) fn new(name: String, reader: Box<dyn Read + 'a>) -> Self {
        Self {
            name,
            reader,
            buffer: vec![0; BUFFER_BYTES].into(),
            start: 0,
            end: 0,
            exhausted: false,
            number: 0,
        }
    }

    /// What messages call this input.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The next line, or `None` at the end. One longer than [`LINE_LIMIT`] is an error.
    #[inline]
    pub fn next_line(&mut self) -> Result<Option<Line<'_>>> {
        let (length, ending, has_escape) = loop {
            let unread = &self.buffer[self.start..self.end];
            let special = memchr3(b'\n', b'\r', ESCAPE, unread);
            let has_escape = special.is_some_and(|at| unread[at] == ESCAPE);
            let stop = if has_escape {
                memchr2(b'\n', b'\r', unread)
            } else {
                special
            };
            let length = stop.unwrap_or(unread.len());
            if length > LINE_LIMIT {
                let message = "the line is longer than the limit of 64 KiB";
                return Err(Error::at_line(&self.name, self.number + 1, message));
            }
            match &unread[length..] {
                [b'\n', ..] => break (length, 1, has_escape),
                [b'\r', b'\n', ..] => break (length, 2, has_escape),
                rest if rest.starts_with(SERIAL_ENDING) => break (length, 3, has_escape),
                rest if SERIAL_ENDING.starts_with(rest) && !self.exhausted => self.refill()?,
                [] if length == 0 => return Ok(None),
                rest => break (length, rest.len().min(1), has_escape),
            }
        };
        let line = &mut self.buffer[self.start..][..length];
        self.start += length + ending;
        self.number += 1;
        let bytes = if has_escape {
            strip_escapes(line)
        } else {
            line
        };
        Ok(Some(Line {
            number: self.number,
            bytes: bytes.strip_prefix(BYTE_ORDER_MARK).unwrap_or(bytes),
            ended: ending > 0,
        }))
    }

    fn refill(&mut self) -> Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        match self.reader.read(&mut self.buffer[self.end..]) {
            Ok(0) => self.exhausted = true,
            Ok(count) => self.end += count,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(unreadable(&self.name, &error)),
        }
        Ok(())
    }
}

impl fmt::Debug for Lines<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Lines({}, after line {})", self.name, self.number)
    }
}

/// Closes `line` up over its ECMA-48 escape sequences, and returns what is left.
#[cold]
fn strip_escapes(line: &mut [u8]) -> &[u8] {
    let (mut kept, mut at) = (0, 0);
    while at < line.len() {
        let text = memchr(ESCAPE, &line[at..]).unwrap_or(line.len() - at);
        line.copy_within(at..at + text, kept);
        kept += text;
        at += text;
        at += escape_length(&line[at..]);
    }
    &line[..kept]
}

/// The length of the escape sequence that `text` starts with.
fn escape_length(text: &[u8]) -> usize {
    let run = |from: usize, within: fn(&u8) -> bool| {
        from + text
            .iter()
            .skip(from)
            .take_while(|&byte| within(byte))
            .count()
    };
    let length = match text {
        // Colours and cursor movement: parameters, then a letter.
        [_, b'[', ..] => run(2, |byte| (0x20..0x40).contains(byte)) + 1,
        // A window title, which ends at a bell or at the next sequence.
        [_, b']', ..] => {
            let end = run(2, |&byte| byte != 0x07 && byte != ESCAPE);
            end + usize::from(text.get(end) == Some(&0x07))
        }
        _ => run(1, |byte| (0x20..0x30).contains(byte)) + 1,
    };
    length.min(text.len())
}
