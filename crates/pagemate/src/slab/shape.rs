//! The geometry of a cache: how large its slots and slabs are.
//!
//! Slots are laid out from the *end* of a slab, and what is left over lies at its front. So an
//! address in a slab starts a slot exactly if its distance to the end is a multiple of the slot
//! size, whatever the length of the slab.

use crate::error::Error;
use crate::units::{Order, PageSize};

/// The least size and alignment of a slot, and the least width of a red zone.
pub(super) const WORD: usize = 8;

/// What a cache holds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contents {
    pub(crate) size: usize,
    /// A power of two.
    pub(crate) align: usize,
    /// Whether free objects keep their bytes, because a constructor made them.
    pub(crate) constructed: bool,
    pub(crate) debug: bool,
}

/// How large slabs may be on one heap.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SlabPolicy {
    page_size: PageSize,
    /// The largest slab that is taken by choice, in bytes: a power of two.
    largest: usize,
    /// Whether memory is so scarce that a half-empty slab costs more than a ragged one.
    tight: bool,
}

impl SlabPolicy {
    /// A slab that holds a few objects is not enlarged past this just to waste less.
    const COMFORTABLE: usize = 32 << 10;

    /// The policy for `memory` bytes: one slab of every size class stays a small part of them.
    pub(crate) fn new(page_size: PageSize, memory: usize) -> Self {
        let share = (memory / 256).max((memory / 64).min(8 << 10));
        let largest = 1 << share.clamp(1, 128 << 10).ilog2();
        let longest = page_size.bytes().saturating_mul(Shape::MOST_PAGES);
        Self {
            page_size,
            largest: usize::clamp(largest, page_size.bytes(), longest),
            tight: memory < 2 << 20,
        }
    }

    pub(crate) fn is_tight(self) -> bool {
        self.tight
    }

    /// The largest object that is better off in a slab than in pages of its own.
    pub(crate) fn largest_object(self) -> usize {
        let half_a_page = self.page_size.bytes() / 2;
        (self.largest / 4).max(half_a_page).clamp(16, 32 << 10)
    }

    /// The bytes of a slab for slots of `slot` bytes: a power of two, which leaves no crumbs in a
    /// buddy allocator. It is the smallest with enough slots and little left over, or else the
    /// one that wastes least.
    pub(crate) fn slab_bytes(self, slot: usize) -> usize {
        let (enough, tolerance) = if self.tight { (2, 8) } else { (8, 32) };
        let wanted = slot.min(self.largest / enough) * enough;
        let mut best = wanted.next_power_of_two().max(self.page_size.bytes());
        let mut bytes = best * 2;
        while bytes <= self.largest.min(Self::COMFORTABLE) && best % slot > best / tolerance {
            if bytes % slot < best % slot * (bytes / best) {
                best = bytes;
            }
            bytes *= 2;
        }
        best
    }
}

/// The size of a slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Extent {
    pub(super) pages: usize,
    pub(super) slots: usize,
}

/// The layout of a cache's slots and slabs.
///
/// | Cache | Slot |
/// |---|---|
/// | plain | the object; the link of the free chain overlays its first bytes |
/// | constructed | the object, the link |
/// | debug | the object, a red zone, the link, padding, the red zone before the next object |
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    /// 2^64 / `slot`, rounded up, which tests for a multiple of `slot` without a division.
    reciprocal: u64,
    size: u32,
    slot: u32,
    link: u32,
    slots: u16,
    fewest_slots: u16,
    pages: u8,
    fewest_pages: u8,
    align_shift: u8,
    pub(super) constructed: bool,
    pub(super) debug: bool,
}

impl Shape {
    /// The longest slab. The page map has six bits for a page's place in it.
    pub(super) const MOST_PAGES: usize = 64;
    /// A slab counts its slots in 16 bits, so in pages beyond 256 KiB the smallest are padded.
    const MOST_SLOTS: usize = 1 << 15;

    pub(crate) fn new(contents: Contents, policy: SlabPolicy) -> Result<Self, Error> {
        let Contents { size, debug, .. } = contents;
        let align = contents.align.max(WORD);
        let too_large = Error::TooLarge {
            top: Order::saturating(Self::MOST_PAGES.ilog2()),
        };
        if size == 0 {
            return Err(Error::ZeroSize);
        }
        if size.max(align) > 1 << 28 {
            return Err(too_large);
        }
        let padded = size.next_multiple_of(WORD);
        let (link, used) = match (debug, contents.constructed) {
            (true, _) => (padded + WORD, padded + 3 * WORD),
            (false, true) => (padded, padded + WORD),
            (false, false) => (0, padded),
        };
        let smallest = policy.page_size.bytes() / Self::MOST_SLOTS;
        let slot = used.max(smallest).next_multiple_of(align);
        let first_zone = usize::from(debug) * WORD;
        let least = (slot + first_zone).next_multiple_of(align);
        let fewest_pages = policy.page_size.frames_for(least);
        if fewest_pages > Self::MOST_PAGES {
            return Err(too_large);
        }
        let slots_in = |pages: usize| ((pages << policy.page_size.shift()) - first_zone) / slot;
        let mut pages = policy.page_size.frames_for(policy.slab_bytes(slot));
        if slots_in(pages) <= slots_in(fewest_pages) {
            pages = fewest_pages;
        }
        Ok(Self {
            reciprocal: u64::MAX / slot as u64 + 1,
            size: size as u32,
            slot: slot as u32,
            link: link as u32,
            align_shift: align.ilog2() as u8,
            slots: slots_in(pages) as u16,
            fewest_slots: slots_in(fewest_pages) as u16,
            pages: pages as u8,
            fewest_pages: fewest_pages as u8,
            constructed: contents.constructed,
            debug,
        })
    }

    /// The bytes of an object that its holder may use.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.size as usize
    }

    #[inline]
    pub(crate) fn slot(&self) -> usize {
        self.slot as usize
    }

    #[inline]
    pub(crate) fn align(&self) -> usize {
        1 << self.align_shift
    }

    /// Where in a slot the link of the free chain lies.
    #[inline]
    pub(super) fn link(&self) -> usize {
        self.link as usize
    }

    /// The slab that is made as a rule.
    #[inline]
    pub(super) fn usual(&self) -> Extent {
        Extent {
            pages: self.pages.into(),
            slots: self.slots.into(),
        }
    }

    /// The slab that is made when memory is short or in pieces. It may be the usual one.
    #[inline]
    pub(super) fn shortest(&self) -> Extent {
        Extent {
            pages: self.fewest_pages.into(),
            slots: self.fewest_slots.into(),
        }
    }

    /// Whether `pages` of an object's own are easier to find than the shortest slab.
    pub(crate) fn asks_more_than(&self, pages: usize, page_size: PageSize) -> bool {
        self.shortest().pages > pages || self.align() > page_size.bytes()
    }

    /// The number of the slot that starts `distance` bytes before the end of a slab. The last
    /// is number 1.
    #[inline]
    pub(super) fn slot_number(&self, distance: usize) -> usize {
        ((distance as u64 * ((self.reciprocal >> 32) + 1)) >> 32) as usize
    }

    /// Whether a slot starts `distance` bytes before the end of a slab.
    #[inline(always)]
    pub(super) fn starts_slot(&self, distance: usize) -> bool {
        (distance as u64).wrapping_mul(self.reciprocal) < self.reciprocal
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shape_holds_an_aligned_object_and_finds_its_slots() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let page_size = PageSize::new(1 << random.u32(4..=30)).unwrap();
            let policy = SlabPolicy::new(page_size, 1 << random.u32(10..31));
            let most = 1 << random.u32(1..18);
            let contents = Contents {
                size: random.usize(1..most),
                align: 1 << random.u32(0..15),
                constructed: random.bool(),
                debug: random.bool(),
            };
            let Ok(shape) = Shape::new(contents, policy) else {
                assert!(contents.size + 24 + 2 * contents.align.max(8) > page_size.bytes() * 64);
                continue;
            };
            assert!(shape.shortest().pages <= shape.usual().pages && shape.usual().pages <= 64);
            assert_eq!(shape.slot() % contents.align, 0);
            for Extent { pages, slots } in [shape.shortest(), shape.usual()] {
                let bytes = pages * page_size.bytes();
                let spare = bytes - slots * shape.slot();
                assert!(spare < shape.slot() + WORD && bytes.is_multiple_of(contents.align));
                let number = random.usize(1..=slots);
                let start = number * shape.slot();
                assert_eq!(shape.slot_number(start), number);
                for distance in start - 7..=start + 7 {
                    assert_eq!(shape.starts_slot(distance), distance == start);
                }
            }
        }
    }

    #[test]
    fn a_slab_is_the_smallest_that_wastes_little_or_else_the_one_that_wastes_least() {
        for (memory, enough, tolerance) in [(1 << 20, 2, 8), (8 << 20, 8, 32), (1 << 30, 8, 32)] {
            let policy = SlabPolicy::new(PageSize::SIZE_4K, memory);
            assert_eq!(policy.is_tight(), enough == 2);
            for slot in (8..=policy.largest_object()).step_by(8) {
                let least = (slot * enough)
                    .next_power_of_two()
                    .clamp(4096, policy.largest);
                let larger = (12..=15).map(|shift| 1 << shift);
                let larger = larger.filter(|bytes| (least..=policy.largest).contains(bytes));
                let mut sizes = [least].into_iter().chain(larger);
                let thriftiest = sizes
                    .clone()
                    .min_by_key(|bytes| bytes % slot * ((1 << 17) / bytes));
                let good = sizes.find(|bytes| bytes % slot * tolerance <= *bytes);
                assert_eq!(Some(policy.slab_bytes(slot)), good.or(thriftiest), "{slot}");
            }
        }
    }

    #[test]
    fn objects_up_to_half_a_page_always_share_one() {
        let largest = |memory| SlabPolicy::new(PageSize::SIZE_4K, memory).largest_object();
        let memories = [64 << 10, 1 << 20, 8 << 20, 32 << 20];
        assert_eq!(memories.map(largest), [2 << 10, 2 << 10, 8 << 10, 32 << 10]);
    }
}
