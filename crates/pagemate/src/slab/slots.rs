//! One slab: its free chain, and in debug mode its red zones and poison.
//!
//! This is the only code that reads or writes the memory of free objects.

#![allow(unsafe_code)]

use core::ptr::{self, NonNull};

use super::page_map::{Entry, PageMap, Record};
use super::shape::{Extent, Shape, WORD};
use crate::atomic::GuardedUsize;
use crate::error::MisuseKind;

// The byte patterns are Linux's, so that a memory dump reads the same.
const ZONE_OF_FREE: u8 = 0xbb;
const ZONE_OF_LIVE: u8 = 0xcc;
const POISON: u8 = 0x6b;
const POISON_END: u8 = 0xa5;

/// Prepares an object of a new slab.
pub(crate) type Constructor<'a> = &'a (dyn Fn(NonNull<u8>) + Sync);

/// A slot that nobody uses, and that is in one place only: whoever has this value may hand it out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Slot(usize);

impl Slot {
    /// # Safety
    ///
    /// `object` starts a slot, which its holder gives up.
    #[inline(always)]
    pub(super) unsafe fn given_up(object: NonNull<u8>) -> Self {
        Self(object.addr().get())
    }

    #[inline(always)]
    pub(super) fn address(self) -> usize {
        self.0
    }

    /// Starts to fetch the object. The misses of a batch then overlap, where otherwise each first
    /// write would hold up the lock after it.
    #[inline(always)]
    pub(super) fn prefetch(self) {
        #[cfg(all(target_arch = "x86_64", not(miri)))]
        // SAFETY: a prefetch never faults, and changes nothing that a program can see.
        unsafe {
            core::arch::asm!(
                "prefetcht0 [{}]",
                in(reg) self.0,
                options(nomem, nostack, preserves_flags),
            );
        }
        let _ = self;
    }

    #[inline(always)]
    pub(super) fn hand_out(self) -> NonNull<u8> {
        // SAFETY: a slot lies in a page of the map, and none of those is at address 0.
        unsafe { NonNull::new_unchecked(ptr::with_exposed_provenance_mut(self.0)) }
    }
}

/// A place for a slot in an array.
pub(super) struct Place(GuardedUsize);

impl Place {
    /// What it holds at first lies in no slab, and is never handed out.
    pub(super) fn new() -> Self {
        Self(GuardedUsize::new(1))
    }

    #[inline(always)]
    pub(super) fn get(&self) -> Slot {
        Slot(self.0.get())
    }

    #[inline(always)]
    pub(super) fn set(&self, slot: Slot) {
        self.0.set(slot.0);
    }
}

/// The slabs of one cache: what it takes to find and read them.
#[derive(Clone, Copy)]
pub(super) struct Slabs<'s, 'a> {
    pub(super) map: &'s PageMap<'a>,
    pub(super) shape: &'s Shape,
    /// The address of the cache, which its pages' entries hold.
    pub(super) owner: usize,
}

impl<'s, 'a> Slabs<'s, 'a> {
    /// The slab that `address` lies in, if it is one of these.
    #[inline]
    pub(super) fn at(self, address: usize) -> Option<Slab<'s, 'a>> {
        let following = self.map.entry(address).following_in(self.owner)?;
        let last_page = self.map.page_after(address, following);
        // SAFETY: a slab's pages are marked after the record of its last page is written.
        let record = unsafe { self.map.record(last_page)? };
        Some(Slab {
            of: self,
            last_page,
            record,
        })
    }

    /// Makes an empty slab at `first`, and runs `construct` on every object.
    ///
    /// # Safety
    ///
    /// The pages are mapped, aligned as the shape demands, and the caller's to give away.
    pub(super) unsafe fn cut(
        self,
        first: usize,
        Extent { pages, slots }: Extent,
        construct: Option<Constructor>,
    ) -> Option<Slab<'s, 'a>> {
        let last_page = self.map.page_after(first, pages - 1);
        // SAFETY: the pages are the caller's.
        let record = unsafe { self.map.new_record(last_page)? };
        let slab = Slab {
            of: self,
            last_page,
            record,
        };
        record.slots.set(slots as u16);
        record.fresh.set(slots as u16);
        if self.shape.debug || construct.is_some() {
            for slot in (1..=slots).rev().map(|number| slab.slot(number)) {
                if self.shape.debug {
                    slab.dress_as_free(slot);
                }
                if let Some(construct) = construct {
                    construct(slot.hand_out());
                }
            }
        }
        let entry = |place| Entry::slab(self.owner, pages - 1 - place);
        // SAFETY: the record is written, and a cache outlives its slabs.
        unsafe { self.map.mark(first, pages, entry) };
        Some(slab)
    }
}

/// Damage to a free object, found as it was taken.
pub(super) type Damage = Option<(MisuseKind, usize)>;

/// A slab. Whoever changes it holds the lock of its cache's depot.
#[derive(Clone, Copy)]
pub(super) struct Slab<'s, 'a> {
    of: Slabs<'s, 'a>,
    /// The name by which lists know it.
    pub(super) last_page: usize,
    pub(super) record: &'a Record,
}

impl Slab<'_, '_> {
    pub(super) fn is_short(self) -> bool {
        self.slots() != self.of.shape.usual().slots
    }

    pub(super) fn pages(self) -> usize {
        let shape = self.of.shape;
        let extent = if self.is_short() {
            shape.shortest()
        } else {
            shape.usual()
        };
        extent.pages
    }

    #[inline]
    pub(super) fn taken(self) -> usize {
        self.record.taken.get().into()
    }

    #[inline]
    pub(super) fn is_full(self) -> bool {
        self.head() == 0 && self.fresh() == 0
    }

    #[inline]
    pub(super) fn contains(self, slot: Slot) -> bool {
        let to_last_byte = self.end().wrapping_sub(slot.address()).wrapping_sub(1);
        to_last_byte < self.slots() * self.of.shape.slot()
    }

    /// Fills `out` with free slots as far as there are any, and returns their number.
    pub(super) fn take(self, out: &[Place], damage: &mut Damage) -> usize {
        let (mut head, mut count) = (self.head(), 0);
        while head != 0
            && let Some(place) = out.get(count)
        {
            let slot = self.slot(head);
            place.set(slot);
            // The slots behind a broken link are lost: nothing says which they are.
            head = self.link_of(slot).unwrap_or_else(|| {
                *damage = Some((MisuseKind::UseAfterFree, slot.address()));
                0
            });
            count += 1;
        }
        let fresh = self.fresh().min(out.len() - count);
        let (first, size) = (self.slot(self.fresh()).0, self.of.shape.slot());
        for (before, place) in out[count..][..fresh].iter().enumerate() {
            place.set(Slot(first + before * size));
        }
        count += fresh;
        if self.of.shape.debug {
            for place in &out[..count] {
                *damage = self.dress_as_live(place.get()).or(*damage);
            }
        }
        self.record.chain.set(head as u16);
        self.record.fresh.set((self.fresh() - fresh) as u16);
        self.record.taken.set((self.taken() + count) as u16);
        count
    }

    /// Refuses a slot that is not out of the slab, as far as that shows without a search. In
    /// debug mode it always shows.
    pub(super) fn admit(self, address: usize) -> Result<(), MisuseKind> {
        let number = self.number(address);
        if number > self.slots() || self.slot(number).address() != address {
            return Err(MisuseKind::InteriorPointer);
        }
        if number <= self.fresh() || number == self.head() || self.taken() == 0 {
            return Err(MisuseKind::DoubleFree);
        }
        match self.of.shape.debug.then(|| self.zones(address)) {
            None | Some(Some(ZONE_OF_LIVE)) => Ok(()),
            Some(Some(ZONE_OF_FREE)) => Err(MisuseKind::DoubleFree),
            Some(_) => Err(MisuseKind::RedZone),
        }
    }

    /// Takes back a slot that was [admitted](Self::admit).
    #[inline]
    pub(super) fn put(self, slot: Slot) {
        let taken = self.taken() - 1;
        self.record.taken.set(taken as u16);
        if self.of.shape.debug {
            self.dress_as_free(slot);
        } else if taken == 0 {
            // Fresh slots are handed out in the order of their addresses, and without a read.
            self.record.chain.set(0);
            self.record.fresh.set(self.record.slots.get());
            return;
        }
        let link = self.head() as u32 ^ key(slot);
        // SAFETY: the link is aligned and lies within the slot, which is free.
        unsafe { self.link_place(slot).write(link) };
        self.record.chain.set(self.number(slot.address()) as u16);
    }

    /// Takes an empty slab out of the page map. Done under the depot's lock, this lets whoever holds
    /// that lock trust a slab that it has found, even by a stale pointer.
    pub(super) fn disown(self) {
        let Slabs { map, shape, .. } = self.of;
        let freed_entry = if shape.debug {
            Entry::RELEASED
        } else {
            Entry::FOREIGN
        };
        let first = self.last_page - ((self.pages() - 1) << map.page_size().shift());
        // SAFETY: the pages are still the cache's, and the entries lead to no record.
        unsafe { map.mark(first, self.pages(), |_| freed_entry) };
    }

    /// Whether the slot at `address` is free in the slab. It searches the chain.
    pub(super) fn holds(self, address: usize) -> bool {
        self.number(address) <= self.fresh() || self.chain().any(|slot| slot.address() == address)
    }

    /// Whether the counts agree with the chain, and in debug mode every pattern is intact.
    pub(super) fn is_sound(self) -> bool {
        let last = self.chain().last();
        let intact = |slot: Slot| {
            self.zones(slot.address()) == Some(ZONE_OF_LIVE) || self.damage(slot).is_none()
        };
        let mut all = (1..=self.slots()).map(|number| self.slot(number));
        last.is_none_or(|last| self.link_of(last) == Some(0))
            && self.chain().count() + self.fresh() + self.taken() == self.slots()
            && (!self.of.shape.debug || all.all(intact))
    }

    /// The chain, as far as its links are intact, and cut off if it runs in a circle.
    fn chain(self) -> impl Iterator<Item = Slot> {
        let slot = move |number| (number != 0).then(|| self.slot(number));
        let next = move |&at: &Slot| slot(self.link_of(at)?);
        core::iter::successors(slot(self.head()), next).take(self.slots())
    }

    #[inline]
    fn head(self) -> usize {
        self.record.chain.get().into()
    }

    #[inline]
    fn fresh(self) -> usize {
        self.record.fresh.get().into()
    }

    #[inline]
    fn slots(self) -> usize {
        self.record.slots.get().into()
    }

    /// The address after the slab, which is 0 at the top of the address space.
    #[inline]
    fn end(self) -> usize {
        self.of.map.page_after(self.last_page, 1)
    }

    /// The number of the slot at `address`, counted back from the end.
    #[inline]
    fn number(self, address: usize) -> usize {
        self.of.shape.slot_number(self.end().wrapping_sub(address))
    }

    #[inline]
    fn slot(self, number: usize) -> Slot {
        Slot(self.end().wrapping_sub(number * self.of.shape.slot()))
    }

    #[inline]
    fn link_place(self, slot: Slot) -> *mut u32 {
        ptr::with_exposed_provenance_mut(slot.address() + self.of.shape.link())
    }

    /// The number of the slot after `slot` on the chain, 0 at its end, or `None` if the link was
    /// overwritten.
    #[inline]
    fn link_of(self, slot: Slot) -> Option<usize> {
        // SAFETY: the slot is on the chain, so `put` wrote its link.
        let link = unsafe { self.link_place(slot).read() } ^ key(slot);
        Some(link as usize).filter(|&number| number <= self.slots())
    }

    /// The red zones before and after the object at `address`, as address and length.
    fn zone_places(self, address: usize) -> [(usize, usize); 2] {
        let (size, link) = (self.of.shape.size(), self.of.shape.link());
        [(address - WORD, WORD), (address + size, link - size)]
    }

    /// The pattern that fills both red zones of the slot at `address`, if one does.
    fn zones(self, address: usize) -> Option<u8> {
        let places = self.zone_places(address);
        // SAFETY: the red zones of a slot lie in its slab, and were written when that was cut.
        let filled = |byte| unsafe { places.iter().all(|&(at, len)| is_filled(at, len, byte)) };
        [ZONE_OF_LIVE, ZONE_OF_FREE]
            .into_iter()
            .find(|&byte| filled(byte))
    }

    fn fill_zones(self, slot: Slot, byte: u8) {
        for (at, len) in self.zone_places(slot.address()) {
            // SAFETY: the red zones of a slot lie in its slab, and belong to no object.
            unsafe { ptr::with_exposed_provenance_mut::<u8>(at).write_bytes(byte, len) };
        }
    }

    fn dress_as_free(self, slot: Slot) {
        self.fill_zones(slot, ZONE_OF_FREE);
        if !self.of.shape.constructed {
            let (object, last) = (slot.hand_out(), self.of.shape.size() - 1);
            // SAFETY: the object is free, and has `last + 1` bytes.
            unsafe {
                object.write_bytes(POISON, last);
                object.add(last).write(POISON_END);
            }
        }
    }

    fn dress_as_live(self, slot: Slot) -> Damage {
        let damage = self.damage(slot);
        self.fill_zones(slot, ZONE_OF_LIVE);
        damage.map(|kind| (kind, slot.address()))
    }

    /// What has become of a slot since it was dressed as free.
    fn damage(self, slot: Slot) -> Option<MisuseKind> {
        if self.zones(slot.address()) != Some(ZONE_OF_FREE) {
            return Some(MisuseKind::RedZone);
        }
        let (first, last) = (slot.address(), self.of.shape.size() - 1);
        // SAFETY: the object is free, and without a constructor it was poisoned.
        let intact = self.of.shape.constructed
            || unsafe { is_filled(first, last, POISON) && is_filled(first + last, 1, POISON_END) };
        (!intact).then_some(MisuseKind::UseAfterFree)
    }
}

/// What the link in `slot` is encoded with, so that no zero, small number or copy of another link
/// passes for one.
#[inline]
fn key(slot: Slot) -> u32 {
    (slot.address() as u32).wrapping_mul(0x9e37_79b1) & !(1 << 30) | 1 << 31
}

/// # Safety
///
/// The `len` bytes at `address` are initialised, and nobody writes them.
unsafe fn is_filled(address: usize, len: usize, byte: u8) -> bool {
    // SAFETY: that is the caller's promise.
    let bytes = unsafe { core::slice::from_raw_parts(ptr::with_exposed_provenance(address), len) };
    bytes.iter().all(|found: &u8| *found == byte)
}
