//! Input as people save it: a file or standard input, compressed or not, in any usual encoding.
//!
//! Traces, maps and scripts are all read through here, so they all accept the same forms.

mod ahead;
mod lines;

use std::fmt;
use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::error::{Error, Result};
use crate::size;

pub use lines::{LINE_LIMIT, Line, Lines};

/// How many bytes are looked at to tell what an input is.
const HEAD_BYTES: u64 = 64;

/// Containers that are recognised but not read, and the commands that unpack them.
const FOREIGN_CONTAINERS: [(&[u8], &str, &str); 4] = [
    (b"\xfd7zXZ\0", "xz", "xz -dc"),
    (b"BZh91AY", "bzip2", "bzip2 -dc"),
    (b"\x04\x22\x4d\x18", "lz4", "lz4 -dc"),
    (b"PK\x03\x04", "zip", "unzip -p"),
];

/// An open input, decompressed if its content is gzip or zstd.
pub struct Input<'a> {
    name: String,
    head: Vec<u8>,
    compressed: bool,
    rest: Box<dyn Read + 'a>,
}

/// Opens the file at `path`, or standard input for `-`, without reading from it. Returns its name
/// for messages, the reader, and its length if it has one.
pub fn open_raw(path: &Path) -> Result<(String, Box<dyn Read>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok(("standard input".into(), Box::new(io::stdin()), None));
    }
    let name = path.display().to_string();
    let file = File::open(path).map_err(|error| unreadable(&name, &error))?;
    let metadata = file.metadata().ok().filter(std::fs::Metadata::is_file);
    Ok((name, Box::new(file), metadata.map(|data| data.len())))
}

impl<'a> Input<'a> {
    /// Opens the file at `path`, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, reader, _) = open_raw(path)?;
        Self::new(name, reader)
    }

    /// Reads from `reader`, which messages call `name`.
    pub fn new(name: impl Into<String>, reader: impl Read + 'a) -> Result<Self> {
        let input = Self::with_head(name.into(), Box::new(reader))?;
        let name = input.name.clone();
        for (magic, format, command) in FOREIGN_CONTAINERS {
            if input.head.starts_with(magic) {
                return Err(Error::bad_input(format_args!(
                    "{name} is packed with {format}, and only gzip and zstd are read: \
                     pipe it in with `{command} FILE`, and give `-` as the file"
                )));
            }
        }
        let unpacked = match input.head[..] {
            [0x1f, 0x8b, ..] => Self::with_head(name, Box::new(MultiGzDecoder::new(input.whole()))),
            // A frame, or the skippable frame that `pzstd` starts with.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
                let decoder = zstd::Decoder::new(input.whole());
                let decoder = decoder.map_err(|error| unreadable(&name, &error))?;
                Self::with_head(name, Box::new(decoder))
            }
            _ => return Ok(input),
        };
        Ok(Self {
            compressed: true,
            ..unpacked?
        })
    }

    /// What messages call this input.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The first few bytes, by which binary formats are known. Empty only if the input is.
    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// All the bytes, refused as soon as there are more than `limit`.
    pub fn into_bytes(self, limit: u64) -> Result<Vec<u8>> {
        let (name, mut bytes) = (self.name.clone(), Vec::new());
        let read = self.whole().take(limit + 1).read_to_end(&mut bytes);
        if read.map_err(|error| unreadable(&name, &error))? as u64 > limit {
            return Err(Error::bad_input(format_args!(
                "{name} is larger than the limit of {}",
                size::human(limit)
            )));
        }
        Ok(bytes)
    }

    /// The input as lines of text.
    pub fn into_lines(self) -> Lines<'a> {
        let name = self.name.clone();
        match utf16_flavour(&self.head) {
            None => Lines::new(name, Box::new(self.whole())),
            encoding => {
                let mut decoder = DecodeReaderBytesBuilder::new();
                Lines::new(
                    name,
                    Box::new(decoder.encoding(encoding).build(self.whole())),
                )
            }
        }
    }

    fn with_head(name: String, mut rest: Box<dyn Read + 'a>) -> Result<Self> {
        let mut head = Vec::new();
        let read = rest.by_ref().take(HEAD_BYTES).read_to_end(&mut head);
        read.map_err(|error| unreadable(&name, &error))?;
        Ok(Self {
            name,
            head,
            compressed: false,
            rest,
        })
    }

    fn whole(self) -> impl Read + 'a {
        Cursor::new(self.head).chain(self.rest)
    }
}

impl fmt::Debug for Input<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Input({})", self.name)
    }
}

/// UTF-16 is known by its byte-order mark, or by the zero in every other byte of ASCII text.
fn utf16_flavour(head: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = head.as_chunks::<2>();
    let mostly_ascii = |low: usize| {
        let ascii = |unit: &&[u8; 2]| unit[low] != 0 && unit[1 - low] == 0;
        units.iter().filter(ascii).count() * 4 > units.len() * 3
    };
    if head.starts_with(b"\xff\xfe") || mostly_ascii(0) {
        Some(UTF_16LE)
    } else if head.starts_with(b"\xfe\xff") || mostly_ascii(1) {
        Some(UTF_16BE)
    } else {
        None
    }
}

fn unreadable(name: &str, error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::bad_input(format_args!(
            "cannot read {name}: its compressed data is cut off"
        )),
        _ => Error::bad_input(format_args!("cannot read {name}: {error}")),
    }
}

#[cfg(test)]
mod tests;
