//! The binary form of a device tree, read as leniently as Linux's libfdt reads it.
//!
//! Memory is described in the top two levels, so deeper nodes are only walked over.

use std::borrow::Cow;
use std::ops::Range;

pub(in crate::maps) const MAGIC: [u8; 4] = [0xd0, 0x0d, 0xfe, 0xed];

const OLDEST_VERSION: u32 = 2;
const NEWEST_VERSION: u32 = 17;
/// Before this version, a node's name was its path, and long values were aligned to 8 bytes.
const COMPACT_VERSION: u32 = 16;

// The tags of the structure block.
const BEGIN_NODE: u32 = 1;
const END_NODE: u32 = 2;
const PROPERTY: u32 = 3;
const NOTHING: u32 = 4;

/// The root, its children and theirs.
const LEVELS: usize = 3;

#[derive(Debug)]
pub(super) struct Blob<'b> {
    pub(super) root: Node<'b>,
    /// The `/memreserve/` entries.
    pub(super) reservations: Vec<Range<u64>>,
}

#[derive(Debug, Default)]
pub(super) struct Node<'b> {
    name: &'b [u8],
    /// The strings from each property's name on, and its value.
    properties: Vec<(&'b [u8], &'b [u8])>,
    pub(super) children: Vec<Node<'b>>,
}

impl<'b> Blob<'b> {
    /// Reads the tree that `bytes` start with. QEMU and flash images pad the file beyond it.
    pub(super) fn read(bytes: &'b [u8]) -> Result<Self, String> {
        let cut_off = || "the device tree is cut off".to_owned();
        let header = |index: usize| Reader::at(bytes, 4 * index).cell().ok_or_else(cut_off);
        let (version, readable_as) = (header(5)?, header(6)?);
        if version < OLDEST_VERSION || readable_as > NEWEST_VERSION {
            return Err(format!(
                "the device tree has version {version} of the format, which Linux does not read \
                 either: convert it with `dtc -I dtb -O dtb -V {NEWEST_VERSION}`"
            ));
        }
        let bytes = bytes.get(..header(1)? as usize).ok_or_else(cut_off)?;
        let damaged = |part| format!("the device tree is damaged in its {part}");
        let strings = bytes.get(header(3)? as usize..);
        let strings = strings.ok_or_else(|| damaged("header"))?;
        let structure = bytes.get(header(2)? as usize..);
        let mut structure = Reader::at(structure.ok_or_else(|| damaged("header"))?, 0);
        let reservations = Reader::at(bytes, header(4)? as usize).reservations();
        Ok(Self {
            root: (structure.root(strings, version)).ok_or_else(|| damaged("nodes"))?,
            reservations: reservations.ok_or_else(|| damaged("reservations"))?,
        })
    }
}

impl<'b> Node<'b> {
    pub(super) fn name(&self) -> Cow<'b, str> {
        String::from_utf8_lossy(if self.name.is_empty() {
            b"/"
        } else {
            self.name
        })
    }

    /// Whether the node is called `name`, with any address after it.
    pub(super) fn is_called(&self, name: &str) -> bool {
        matches!(
            self.name.strip_prefix(name.as_bytes()),
            Some([] | [b'@', ..])
        )
    }

    pub(super) fn child(&self, name: &str) -> Option<&Self> {
        self.children.iter().find(|child| child.is_called(name))
    }

    pub(super) fn property(&self, name: &str) -> Option<&'b [u8]> {
        let is_it = |strings: &[u8]| matches!(strings.strip_prefix(name.as_bytes()), Some([0, ..]));
        let found = self.properties.iter().find(|(strings, _)| is_it(strings));
        found.map(|&(_, value)| value)
    }

    pub(super) fn has(&self, property: &str) -> bool {
        self.property(property).is_some()
    }

    /// The strings of a property; none if there is no such property.
    pub(super) fn texts(&self, property: &str) -> impl Iterator<Item = &'b [u8]> {
        let value = self.property(property).into_iter();
        value.flat_map(|value| value.split(|&byte| byte == 0))
    }

    /// The whole cells of a property; none if there is no such property.
    pub(super) fn cells(&self, property: &str) -> Vec<u32> {
        let (cells, _) = self.property(property).unwrap_or_default().as_chunks();
        cells.iter().copied().map(u32::from_be_bytes).collect()
    }
}

/// A place in some bytes. Each method gives `None` if they end too soon or make no sense.
struct Reader<'b> {
    bytes: &'b [u8],
    at: usize,
}

impl<'b> Reader<'b> {
    fn at(bytes: &'b [u8], at: usize) -> Self {
        Self { bytes, at }
    }

    /// The next `length` bytes. What follows them starts at a multiple of 4.
    fn take(&mut self, length: usize) -> Option<&'b [u8]> {
        let taken = self.bytes.get(self.at..)?.get(..length)?;
        self.at += length.next_multiple_of(4);
        Some(taken)
    }

    fn cell(&mut self) -> Option<u32> {
        Some(u32::from_be_bytes(self.take(4)?.try_into().ok()?))
    }

    fn reservations(mut self) -> Option<Vec<Range<u64>>> {
        let mut number = || Some(u64::from_be_bytes(self.take(8)?.try_into().ok()?));
        let mut reservations = Vec::new();
        while let (start, size @ 1..) = (number()?, number()?) {
            reservations.push(start..start.saturating_add(size));
        }
        Some(reservations)
    }

    fn root(&mut self, strings: &'b [u8], version: u32) -> Option<Node<'b>> {
        let (mut open, mut depth) = (Vec::<Node<'b>>::new(), 0usize);
        loop {
            match self.cell()? {
                BEGIN_NODE => {
                    let length = memchr::memchr(0, self.bytes.get(self.at..)?)?;
                    let path = &self.take(length + 1)?[..length];
                    depth += 1;
                    if depth <= LEVELS {
                        open.push(Node {
                            name: path.rsplit(|&byte| byte == b'/').next()?,
                            ..Node::default()
                        });
                    }
                }
                PROPERTY => {
                    let (length, name) = (self.cell()? as usize, self.cell()? as usize);
                    if version < COMPACT_VERSION && length >= 8 {
                        self.at = self.at.next_multiple_of(8);
                    }
                    let property = (strings.get(name..)?, self.take(length)?);
                    if depth <= LEVELS {
                        open.last_mut()?.properties.push(property);
                    }
                }
                END_NODE => {
                    depth = depth.checked_sub(1)?;
                    if depth < LEVELS {
                        let node = open.pop()?;
                        match open.last_mut() {
                            Some(parent) => parent.children.push(node),
                            None => return Some(node),
                        }
                    }
                }
                NOTHING => {}
                _ => return None,
            }
        }
    }
}
