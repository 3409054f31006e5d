//! What is recorded of one page.

use core::fmt;
use core::ops::BitOr;

use super::word::Word;
use crate::atomic::{AtomicU32, AtomicUsize, GuardedU8, GuardedUsize, Ordering};
use crate::units::{Frame, FrameRange};

/// A set of a page's flags. Only [`ACCESSED`](Self::ACCESSED) means anything to the library.
///
/// ```
/// use pagemate::page::Flags;
///
/// const SWAP_BACKED: Flags = Flags::custom(0).unwrap();
/// assert!((Flags::DIRTY | SWAP_BACKED).contains(SWAP_BACKED));
/// assert_eq!(Flags::custom(24), None);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Flags(u32);

impl Flags {
    /// No flag.
    pub const NONE: Self = Self(0);
    /// Used since reclaim last looked, which clears it.
    pub const ACCESSED: Self = Self(1);
    /// Newer than its copy on disk.
    pub const DIRTY: Self = Self(2);
    /// Its contents have been read in.
    pub const UP_TO_DATE: Self = Self(4);
    /// Being written out.
    pub const WRITEBACK: Self = Self(8);

    /// One of 24 flags whose meaning is the host's.
    pub const fn custom(number: u32) -> Option<Self> {
        if number < 24 {
            Some(Self(0x100 << number))
        } else {
            None
        }
    }

    /// Whether every flag of `other` is in this set.
    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The storage that each frame has. It is in use at the first frame of a page.
pub(super) struct Record {
    pub(super) word: Word,
    flags: AtomicU32,
    /// One less than the number of frames.
    further: AtomicU32,
    place: GuardedU8,
    tag: AtomicUsize,
    neighbours: [GuardedUsize; 2],
}

impl Record {
    pub(super) fn new() -> Self {
        Self {
            word: Word::new(),
            flags: AtomicU32::new(0),
            further: AtomicU32::new(0),
            place: GuardedU8::new(0),
            tag: AtomicUsize::new(0),
            neighbours: [GuardedUsize::new(0), GuardedUsize::new(0)],
        }
    }

    /// Fills in a vacant record. Its word then publishes it.
    pub(super) fn prepare(&self, frames: usize, flags: Flags, tag: usize) {
        self.further.store((frames - 1) as u32, Ordering::Relaxed);
        self.flags.store(flags.0, Ordering::Relaxed);
        self.tag.store(tag, Ordering::Relaxed);
    }
}

/// The descriptor of a page: its frames, its flags, and a word for its owner.
pub struct Descriptor<'a> {
    pub(super) first: Frame,
    pub(super) record: &'a Record,
}

impl Descriptor<'_> {
    /// The first frame.
    pub fn frame(&self) -> Frame {
        self.first
    }

    /// All its frames: as many as the request counted.
    pub fn frames(&self) -> FrameRange {
        let further = self.record.further.load(Ordering::Relaxed) as usize;
        FrameRange::new(self.first, further + 1)
    }

    /// The number of references, not counting a place on the reclaim lists.
    pub fn references(&self) -> usize {
        self.record.word.references()
    }

    /// The flags that are set.
    pub fn flags(&self) -> Flags {
        Flags(self.record.flags.load(Ordering::Acquire))
    }

    /// Sets `flags` atomically, and returns all that were set before.
    pub fn set_flags(&self, flags: Flags) -> Flags {
        Flags(self.record.flags.fetch_or(flags.0, Ordering::AcqRel))
    }

    /// Clears `flags` atomically, and returns all that were set before.
    pub fn clear_flags(&self, flags: Flags) -> Flags {
        Flags(self.record.flags.fetch_and(!flags.0, Ordering::AcqRel))
    }

    /// The owner's word, by which it finds its way back from the page. It starts as 0.
    pub fn tag(&self) -> usize {
        self.record.tag.load(Ordering::Acquire)
    }

    /// Changes the owner's word.
    pub fn set_tag(&self, tag: usize) {
        self.record.tag.store(tag, Ordering::Release);
    }

    /// A byte for whoever keeps pages on lists, under that list's lock.
    pub(crate) fn place(&self) -> &GuardedU8 {
        &self.record.place
    }

    /// The numbers of the frames before and after it on that list.
    pub(crate) fn neighbours(&self) -> &[GuardedUsize; 2] {
        &self.record.neighbours
    }

    /// Starts or stops keeping the page alive without a reference, for a caller that has one.
    /// Returns false if it has none after all.
    pub(crate) fn set_kept(&self, kept: bool) -> bool {
        self.record.word.set_kept(kept)
    }
}

impl fmt::Debug for Descriptor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Descriptor")
            .field("frames", &self.frames())
            .field("references", &self.references())
            .field("flags", &self.flags())
            .field("tag", &self.tag())
            .finish()
    }
}
