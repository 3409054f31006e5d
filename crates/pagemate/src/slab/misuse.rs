//! What the heap says when a caller has broken its rules.

use core::fmt::{self, Write};

use crate::error::{Error, MisuseKind};

/// A bad free, or damage to memory that the heap looks after. A bad free has changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Misuse {
    /// What went wrong.
    pub kind: MisuseKind,
    /// The pointer that was passed, or the object that is damaged.
    pub address: usize,
    /// The cache that the address lies in, if any.
    pub cache: Option<CacheName>,
}

impl fmt::Display for Misuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Error::from(*self).fmt(f)?;
        self.cache.map_or(Ok(()), |name| write!(f, " in {name}"))
    }
}

impl core::error::Error for Misuse {}

impl From<Misuse> for Error {
    fn from(Misuse { kind, address, .. }: Misuse) -> Self {
        Self::Misuse { kind, address }
    }
}

/// The name of a cache, fit to be one field of slabinfo: at most 39 characters, with `_` in place
/// of all but visible ASCII.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CacheName {
    bytes: [u8; 39],
    len: u8,
}

impl CacheName {
    pub(crate) fn new(name: impl fmt::Display) -> Self {
        let mut writer = NameWriter(Self {
            bytes: [0; 39],
            len: 0,
        });
        // An error only says that the name was cut off.
        let _ = write!(writer, "{name}");
        writer.0
    }

    /// The name that Linux gives the size class of `bytes`. It is spelt out here, so that a heap
    /// does not link the code that formats numbers.
    pub(crate) fn of_class(bytes: usize) -> Self {
        const PREFIX: &[u8] = b"kmalloc-";
        let in_kib = bytes.is_multiple_of(1024);
        let mut number = if in_kib { bytes / 1024 } else { bytes };
        let end = PREFIX.len() + number.checked_ilog10().unwrap_or(0) as usize + 1;
        let mut name = [0; 39];
        name[..PREFIX.len()].copy_from_slice(PREFIX);
        for digit in name[PREFIX.len()..end].iter_mut().rev() {
            (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
        }
        name[end] = if in_kib { b'k' } else { 0 };
        let len = end as u8 + u8::from(in_kib);
        Self { bytes: name, len }
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        let bytes = self.bytes.get(..self.len.into()).unwrap_or_default();
        str::from_utf8(bytes).unwrap_or_default()
    }
}

struct NameWriter(CacheName);

impl Write for NameWriter {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let CacheName { bytes, len } = &mut self.0;
        for c in text.chars() {
            // Readers of slabinfo skip a line that starts with `#`.
            let fit = c.is_ascii_graphic() && (c != '#' || *len > 0);
            *bytes.get_mut(usize::from(*len)).ok_or(fmt::Error)? = if fit { c as u8 } else { b'_' };
            *len += 1;
        }
        Ok(())
    }
}

impl fmt::Display for CacheName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for CacheName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self.as_str(), f)
    }
}

impl PartialEq<&str> for CacheName {
    fn eq(&self, other: &&str) -> bool {
        self.as_str() == *other
    }
}
