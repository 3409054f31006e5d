//! Free blocks, on a list for each range of sizes.

use core::hint::select_unpredictable;
use core::iter;

use super::block::{Block, GRAIN, WORD, prefetch};

const BITS: usize = usize::BITS as usize;
const MAP_WORDS: usize = 3;
pub(super) const LISTS: usize = MAP_WORDS * BITS;

/// Below this, each size has a list of its own.
const EXACT_BELOW: usize = 32 * GRAIN;
/// From there on, this many lists share a doubling. The last list takes all that is larger.
const PER_DOUBLING: usize = BITS / 8;

/// How the sizes of one doubling find their list: `first + (size >> shift)`.
#[derive(Clone, Copy)]
struct Doubling {
    shift: u8,
    first: u8,
}

/// By the highest bit of a size. A branch in its place would often be mispredicted.
const DOUBLINGS: [Doubling; BITS] = {
    let mut table = [Doubling { shift: 0, first: 0 }; BITS];
    let (mut bit, mut next_list) = (0, EXACT_BELOW / GRAIN);
    while bit < usize::BITS {
        let (shift, first) = if 1 << bit < EXACT_BELOW {
            (GRAIN.ilog2(), 0)
        } else if next_list < LISTS {
            next_list += PER_DOUBLING;
            (bit - PER_DOUBLING.ilog2(), next_list - 2 * PER_DOUBLING)
        } else {
            (bit, LISTS - 2)
        };
        assert!(first + ((usize::MAX >> (usize::BITS - 1 - bit)) >> shift) < LISTS);
        let (shift, first) = (shift as u8, first as u8);
        table[bit as usize] = Doubling { shift, first };
        bit += 1;
    }
    table
};

/// The list for blocks of `size` bytes.
#[inline(always)]
pub(super) fn list_of(size: usize) -> usize {
    let Doubling { shift, first } = DOUBLINGS[(size | 1).ilog2() as usize];
    let list = usize::from(first) + (size >> shift);
    // SAFETY: the table has asserted that for the largest size of each doubling.
    unsafe { core::hint::assert_unchecked(list < LISTS) };
    list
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
        map: [0; MAP_WORDS],
        nowhere: 0,
        heads: [0; LISTS],
    };

    #[inline(always)]
    fn head(&self, list: usize) -> Option<Block> {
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

    /// Takes the first block of the list for `size` if it is large enough, and otherwise that of the
    /// next list, where all are.
    #[inline(always)]
    pub(super) fn pop(&mut self, size: usize) -> Option<Block> {
        let mut list = list_of(size);
        let block = loop {
            list = self.first_from(list)?;
            // SAFETY: only lists that exist have a bit.
            unsafe { core::hint::assert_unchecked(list < LISTS) };
            let block = Block(self.heads[list]);
            prefetch(block.0.wrapping_add(size - WORD));
            if block.free_size() >= size {
                break block;
            }
            list += 1;
        };
        let next = Block(block.word(NEXT));
        self.heads[list] = next.0;
        self.map[list / BITS] ^= usize::from(next == Block::NONE) << (list % BITS);
        self.link_back(next, list);
        Some(block)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_follow_sizes_in_order_and_all_but_the_last_are_narrow() {
        let (mut size, mut list) = (EXACT_BELOW, EXACT_BELOW / GRAIN);
        assert!((0..=list).all(|exact| list_of(exact * GRAIN) == exact));
        while list < LISTS - 1 {
            size += (1 << size.ilog2()) / PER_DOUBLING;
            assert_eq!((list_of(size - GRAIN), list_of(size)), (list, list + 1));
            list += 1;
        }
        let mut beyond = (size.ilog2() + 1..usize::BITS).map(|bit| 1 << bit);
        assert!(beyond.all(|size| list_of(size) == list && list_of(size | (size - 1)) == list));
    }
}
