//! Free blocks, on a list for each range of sizes.

use core::hint::select_unpredictable;
use core::iter;

use super::block::{Block, GRAIN};

const BITS: usize = usize::BITS as usize;
const MAP_WORDS: usize = 3;
pub(super) const LISTS: usize = MAP_WORDS * BITS;

/// Below this, each size has a list of its own.
pub(super) const EXACT_BELOW: usize = 32 * GRAIN;
/// From there on, this many lists share a doubling. The last list takes all that is larger.
const PER_DOUBLING: usize = BITS / 8;

/// The list for blocks of `size` bytes.
#[inline(always)]
pub(super) fn list_of(size: usize) -> usize {
    const FIRST_SHIFT: usize = (EXACT_BELOW / PER_DOUBLING).ilog2() as usize;
    if size < EXACT_BELOW {
        return size / GRAIN;
    }
    let shift = (size.ilog2() - PER_DOUBLING.ilog2()) as usize;
    let list = EXACT_BELOW / GRAIN + (shift - FIRST_SHIFT) * PER_DOUBLING + (size >> shift);
    (list - PER_DOUBLING).min(LISTS - 1)
}

/// The lists are linked both ways. The first block of each links back to the list's number, and
/// not to its head, so that an arena can be moved. Every block's address is above those numbers.
pub(super) struct Lists {
    /// A bit for each list that is not empty.
    map: [usize; MAP_WORDS],
    /// Takes the back link that a list's end has no place for, which saves a branch.
    nowhere: usize,
    heads: [usize; LISTS],
}

const NEXT: isize = 0;
const BACK: isize = 1;

impl Lists {
    pub(super) const EMPTY: Self = Self {
        map: [0; _],
        nowhere: 0,
        heads: [0; _],
    };

    #[inline(always)]
    pub(super) fn head(&self, list: usize) -> Option<Block> {
        Block(*self.heads.get(list)?).some()
    }

    /// The blocks of a list. The link to the next is read only when that is asked for.
    pub(super) fn blocks(&self, list: usize) -> impl Iterator<Item = Block> {
        let mut seen: Option<Block> = None;
        iter::from_fn(move || {
            seen = seen.map_or_else(|| self.head(list), |block| Block(block.word(NEXT)).some());
            seen
        })
    }

    /// The block before `block` on its list, or the number of the list.
    pub(super) fn back_link(block: Block) -> usize {
        block.word(BACK)
    }

    /// The first list from `list` on that is not empty.
    #[inline(always)]
    pub(super) fn first_from(&self, list: usize) -> Option<usize> {
        let mut word = list / BITS;
        let bits = self.map.get(word)? >> (list % BITS);
        if bits != 0 {
            return Some(list + bits.trailing_zeros() as usize);
        }
        loop {
            word += 1;
            let bits = *self.map.get(word)?;
            if bits != 0 {
                return Some(word * BITS + bits.trailing_zeros() as usize);
            }
        }
    }

    /// The last list that is not empty.
    pub(super) fn last(&self) -> Option<usize> {
        let mut words = self.map.iter().enumerate().rev();
        words.find_map(|(word, bits)| Some(word * BITS + bits.checked_ilog2()? as usize))
    }

    /// Makes `block` a free block of `size` bytes, and the first of its list.
    #[inline(always)]
    pub(super) fn push(&mut self, block: Block, size: usize) {
        let list = list_of(size);
        let next = Block(core::mem::replace(&mut self.heads[list], block.0));
        self.map[list / BITS] |= 1 << (list % BITS);
        block.set_free(size);
        block.set_word(NEXT, next.0);
        block.set_word(BACK, list);
        self.link_back(next, block.0);
    }

    /// Takes the first block from a list that has one.
    #[inline(always)]
    pub(super) fn pop(&mut self, list: usize) -> Block {
        // SAFETY: the list has a block, so it exists.
        unsafe { core::hint::assert_unchecked(list < LISTS) };
        let block = Block(self.heads[list]);
        let next = Block(block.word(NEXT));
        self.heads[list] = next.0;
        self.map[list / BITS] ^= usize::from(next == Block::NONE) << (list % BITS);
        self.link_back(next, list);
        block
    }

    /// Takes `block` from its list.
    #[inline(always)]
    pub(super) fn remove(&mut self, block: Block) {
        let (next, back) = (Block(block.word(NEXT)), block.word(BACK));
        self.link_back(next, back);
        let head = self.heads.as_mut_ptr().wrapping_add(back);
        let link = select_unpredictable(back < LISTS, head, Block(back).place(NEXT));
        // SAFETY: it is one of the heads, or the link of a block on a list.
        unsafe { link.write(next.0) };
        if back < LISTS && next == Block::NONE {
            self.map[back / BITS] &= !(1 << (back % BITS));
        }
    }

    #[inline(always)]
    fn link_back(&mut self, block: Block, to: usize) {
        let nowhere = &raw mut self.nowhere;
        let link = select_unpredictable(block == Block::NONE, nowhere, block.place(BACK));
        // SAFETY: it is a field of this value, or the link of a block on a list.
        unsafe { link.write(to) };
    }
}
