//! The lists that a zone files its pageblocks on, with a mask of those that are not empty.

use super::pageblock::{Kind, Pageblock, UNLISTED};

/// The lists of one row.
const SLOTS: usize = 64;

/// One for each row, rounded up so that an index needs no division and no check.
const MASKS: usize = (Row::LOW.0 as usize + 1).next_power_of_two();

/// The lists that share a mask. Each kind has a row, and each migrate type a second one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Row(u8);

impl Row {
    pub(super) const WHOLE: Self = Self::first(Kind::Whole);
    /// Low memory: partly free pageblocks by their largest order, and then the whole ones.
    pub(super) const LOW: Self = Self(8);
    /// Those of the types that pin.
    pub(super) const PINNED: [Self; 4] = [
        Self::second(Kind::Unmovable),
        Self::second(Kind::Reclaimable),
        Self::first(Kind::Unmovable),
        Self::first(Kind::Reclaimable),
    ];
    /// Those of all migrate types.
    pub(super) const TYPED: [Self; 6] = [Self(1), Self(5), Self(2), Self(6), Self(3), Self(7)];

    #[inline(always)]
    pub(super) const fn first(kind: Kind) -> Self {
        Self(kind as u8)
    }

    /// That of the pageblocks which lie where their migrate type would rather not.
    #[inline(always)]
    pub(super) const fn second(kind: Kind) -> Self {
        Self(kind as u8 + Kind::Reserve as u8)
    }

    #[inline(always)]
    pub(super) const fn list(self, slot: u32) -> List {
        List(self.0 as u16 * SLOTS as u16 + slot as u16)
    }
}

/// One list: a row, and a slot below 64 whose meaning is the caller's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct List(u16);

impl List {
    #[inline(always)]
    pub(super) fn of(block: &Pageblock) -> Option<Self> {
        Some(Self(block.header.list.get())).filter(|list| list.0 != UNLISTED)
    }

    #[inline(always)]
    pub(super) const fn slot(self) -> u32 {
        self.0 as u32 % SLOTS as u32
    }

    #[inline(always)]
    const fn row(self) -> usize {
        self.0 as usize / SLOTS % MASKS
    }
}

/// Which end of a list a pageblock joins. The front is used first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    Front,
    Back,
}

/// Doubly linked lists. The first member's `prev` is the last; the last one's `next` is none.
pub(super) struct Lists<'a> {
    masks: [u64; MASKS],
    heads: &'a mut Heads<'a>,
}

/// The first member of every list.
type Heads<'a> = [Option<&'a Pageblock<'a>>; LISTS];
/// The length of [`Heads`].
pub(crate) const LISTS: usize = SLOTS * Row::LOW.0 as usize + SLOTS / 2;

impl<'a> Lists<'a> {
    pub(super) fn new(heads: &'a mut Heads<'a>) -> Self {
        Self {
            masks: [0; MASKS],
            heads,
        }
    }

    /// A bit for each slot of `row` that is not empty.
    #[inline(always)]
    pub(super) fn mask(&self, row: Row) -> u64 {
        self.masks[usize::from(row.0) % MASKS]
    }

    #[inline(always)]
    pub(super) fn first(&self, list: List) -> Option<&'a Pageblock<'a>> {
        *self.heads.get(usize::from(list.0))?
    }

    pub(super) fn iter(&self, list: List) -> impl Iterator<Item = &'a Pageblock<'a>> + use<'a> {
        core::iter::successors(self.first(list), |block| block.header.next.get())
    }

    /// Adds a pageblock that is on no list.
    pub(super) fn push(&mut self, list: List, end: End, block: &'a Pageblock<'a>) {
        self.push_in_line(list, end, block);
    }

    /// The same, for the fast path of huge pages.
    #[inline(always)]
    pub(super) fn push_in_line(&mut self, list: List, end: End, block: &'a Pageblock<'a>) {
        let Some(head) = self.heads.get_mut(usize::from(list.0)) else {
            return;
        };
        let Some(first) = *head else {
            return self.start(list, block);
        };
        block.header.list.set(list.0);
        let tail = first.header.prev.get();
        block.header.prev.set(tail);
        first.header.prev.set(Some(block));
        if end == End::Front {
            block.header.next.set(Some(first));
            *head = Some(block);
        } else if let Some(tail) = tail {
            block.header.next.set(None);
            tail.header.next.set(Some(block));
        }
    }

    /// The same, to a list that is empty.
    #[inline(always)]
    pub(super) fn start(&mut self, list: List, block: &'a Pageblock<'a>) {
        if let Some(head) = self.heads.get_mut(usize::from(list.0)) {
            block.header.list.set(list.0);
            block.header.prev.set(Some(block));
            block.header.next.set(None);
            *head = Some(block);
            self.masks[list.row()] |= 1 << list.slot();
        }
    }

    /// Takes the first pageblock off a list.
    #[inline(always)]
    pub(super) fn pop(&mut self, list: List) -> Option<&'a Pageblock<'a>> {
        let head = self.heads.get_mut(usize::from(list.0))?;
        let first = (*head)?;
        first.header.list.set(UNLISTED);
        *head = first.header.next.get();
        match *head {
            Some(next) => next.header.prev.set(first.header.prev.get()),
            None => self.masks[list.row()] &= !(1 << list.slot()),
        }
        Some(first)
    }

    /// Takes a pageblock off its list, if it is on one.
    pub(super) fn remove(&mut self, block: &'a Pageblock<'a>) {
        let list = List(block.header.list.get());
        let Some(head) = self.heads.get_mut(usize::from(list.0)) else {
            return;
        };
        block.header.list.set(UNLISTED);
        let (prev, next) = (block.header.prev.get(), block.header.next.get());
        if head.is_some_and(|first| core::ptr::eq(first, block)) {
            *head = next;
        } else if let Some(prev) = prev {
            prev.header.next.set(next);
        }
        match next.or(*head) {
            Some(after) => after.header.prev.set(prev),
            None => self.masks[list.row()] &= !(1 << list.slot()),
        }
    }

    /// The number of listed pageblocks, if every list is sound and they hold at most `most`.
    pub(super) fn count(&self, most: usize) -> Option<usize> {
        let mut total = 0;
        for list in (0..LISTS as u16).map(List) {
            let first = self.first(list);
            let mut last: Option<&Pageblock> = None;
            let follows = |block: &Pageblock<'a>, before: &Pageblock| {
                let prev = block.header.prev.get();
                prev.is_some_and(|prev| core::ptr::addr_eq(prev, before))
            };
            for block in self.iter(list) {
                total += 1;
                let linked = last.is_none_or(|last| follows(block, last));
                (total <= most && linked && List::of(block) == Some(list)).then_some(())?;
                last = Some(block);
            }
            let closed = first.zip(last).is_none_or(|(a, z)| follows(a, z));
            let masked = self.masks[list.row()] >> list.slot() & 1 != 0;
            (closed && masked == first.is_some()).then_some(())?;
        }
        Some(total)
    }
}
