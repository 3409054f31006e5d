//! The words that an arena keeps in its memory.
//!
//! ```text
//!               ┌ the block's address
//!  used   │ tag │ object                             │
//!  free   │ tag │ next │ back │               │ size │
//!  fence  │ tag │ start │ end │ next fence │
//! ```
//!
//! A tag holds the block's size and two flags, plus [`SEAL`]. No tag that says "used" outlives its
//! block, so a stale pointer never finds one.

use core::ptr::{self, NonNull};

pub(super) const WORD: usize = size_of::<usize>();
/// Every block's address and size are multiples of this.
pub(super) const GRAIN: usize = 2 * WORD;
/// The room for what a free block holds.
pub(super) const MIN_BLOCK: usize = 4 * WORD;

/// Added to every tag, so that other data is unlikely to pass for one. It ends in binary 001, which
/// leaves the flags where they are, and rules out zero and every aligned pointer.
const SEAL: usize = 0x9e37_79b9_b7e1_5161_u64 as usize;
const FREE: usize = 2;
/// The block before this one is on a list, and ends in its size.
const AFTER_FREE: usize = 4;

/// The size of a block that holds `bytes`, which are at most `isize::MAX`.
#[inline(always)]
pub(super) fn size_for(bytes: usize) -> usize {
    ((bytes + WORD + GRAIN - 1) & !(GRAIN - 1)).max(MIN_BLOCK)
}

/// A block's first word, without the seal.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Tag(usize);

impl Tag {
    #[inline(always)]
    pub(super) fn used(size: usize) -> Self {
        Self(size)
    }

    #[inline(always)]
    pub(super) fn free(size: usize) -> Self {
        Self(size + FREE)
    }

    /// The tag of a used block that has changed its size.
    #[inline(always)]
    pub(super) fn resized(self, size: usize) -> Self {
        Self(size | self.0 & AFTER_FREE)
    }

    #[inline(always)]
    pub(super) fn size(self) -> usize {
        self.0 & !(FREE | AFTER_FREE)
    }

    #[inline(always)]
    pub(super) fn is_free(self) -> bool {
        self.0 & FREE != 0
    }

    #[inline(always)]
    pub(super) fn is_after_free(self) -> bool {
        self.0 & AFTER_FREE != 0
    }

    /// Whether it could be the tag of a used block in an arena of `total` bytes.
    #[inline(always)]
    pub(super) fn is_of_object(self, total: usize) -> bool {
        self.0 & (GRAIN - 1) & !AFTER_FREE == 0
            && (self.0 & !AFTER_FREE).wrapping_sub(MIN_BLOCK) < total
    }

    /// Whether it could be the tag of any block there.
    pub(super) fn is_of_block(self, total: usize) -> bool {
        Self(self.0 & !FREE).is_of_object(total)
    }
}

/// The address of a block, which is that of its object.
///
/// The methods that read and write are safe to call only because the type stays inside the arena,
/// which calls them under its lock, on blocks of its own regions, for words that such a block has.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Block(pub(super) usize);

impl Block {
    pub(super) const NONE: Self = Self(0);

    #[inline(always)]
    pub(super) fn some(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }

    /// The block that starts `bytes` further on.
    #[inline(always)]
    pub(super) fn plus(self, bytes: usize) -> Self {
        Self(self.0 + bytes)
    }

    #[inline(always)]
    pub(super) fn object(self) -> Option<NonNull<u8>> {
        NonNull::new(ptr::with_exposed_provenance_mut(self.0))
    }

    /// Where the word lies that is `index` words behind the block's address.
    #[inline(always)]
    pub(super) fn place(self, index: isize) -> *mut usize {
        ptr::with_exposed_provenance_mut::<usize>(self.0).wrapping_offset(index)
    }

    #[inline(always)]
    pub(super) fn word(self, index: isize) -> usize {
        // SAFETY: see the type. Regions are exposed when they are added, and blocks are aligned.
        unsafe { self.place(index).read() }
    }

    #[inline(always)]
    pub(super) fn set_word(self, index: isize, value: usize) {
        // SAFETY: as in `word`.
        unsafe { self.place(index).write(value) }
    }

    #[inline(always)]
    pub(super) fn tag(self) -> Tag {
        Tag(self.word(-1).wrapping_sub(SEAL))
    }

    #[inline(always)]
    pub(super) fn set_tag(self, tag: Tag) {
        self.set_word(-1, tag.0.wrapping_add(SEAL));
    }

    /// The size of a free block, whose tag never has the other flag.
    #[inline(always)]
    pub(super) fn free_size(self) -> usize {
        self.tag().0.wrapping_sub(FREE)
    }

    /// Writes both ends of a free block.
    #[inline(always)]
    pub(super) fn set_free(self, size: usize) {
        self.set_tag(Tag::free(size));
        self.plus(size).set_word(-2, size);
    }

    /// Spoils the tag of a block that becomes part of another, so that it tells of a double free.
    #[inline(always)]
    pub(super) fn retire(self) {
        self.set_tag(Tag::free(MIN_BLOCK));
    }

    #[inline(always)]
    pub(super) fn set_after_free(self, on: bool) {
        let rest = self.word(-1) & !AFTER_FREE;
        self.set_word(-1, if on { rest | AFTER_FREE } else { rest });
    }

    /// The size of the block before this one, if that is on a list.
    #[inline(always)]
    pub(super) fn size_before(self) -> usize {
        self.word(-2)
    }
}

/// Starts to load the bytes at `address`, which may be any. It is for the end of a block, whose cache
/// miss would otherwise begin only once the tag in front has come.
#[inline(always)]
#[allow(unused_variables)]
pub(super) fn prefetch(address: usize) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch never faults, and changes nothing that a program can see.
    unsafe {
        core::arch::asm!(
            "prefetcht0 [{}]",
            in(reg) address,
            options(nomem, nostack, preserves_flags),
        );
    }
}
