//! The part of a cache that a node's CPUs share: its slabs, by state, and a barn of spilled slots.

use super::sheaf::Sheaf;
use super::slots::{Damage, Place, Slab, Slabs, Slot};
use crate::error::MisuseKind;

/// The list that a slab is on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Partial,
    Empty,
    Full,
}

impl State {
    pub(super) const ALL: [Self; 3] = [Self::Partial, Self::Empty, Self::Full];

    #[inline]
    pub(super) fn of(slab: Slab) -> Self {
        if slab.taken() == 0 {
            Self::Empty
        } else if slab.is_full() {
            Self::Full
        } else {
            Self::Partial
        }
    }
}

/// What work under a depot's lock leaves to be done once no lock is held.
#[derive(Default)]
#[must_use]
pub(crate) struct Surplus {
    /// The last page of the first slab to give back, or 0. Its record names the next, and in place
    /// of the previous has its number of pages, since the cache may be gone before its turn.
    pub(super) slabs: usize,
    /// The latest damage, to be reported.
    pub(super) damage: Damage,
}

/// The most empty slabs that a cache keeps.
const SPARE_SLABS: u32 = 2;

/// Sums over a cache's slabs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    /// The slots that are out of their slabs: live, or cached.
    pub(super) taken: usize,
    pub(super) slabs: usize,
    pub(super) short_slabs: u32,
    pub(super) empty_slabs: u32,
}

impl core::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.taken += other.taken;
        self.slabs += other.slabs;
        self.short_slabs += other.short_slabs;
        self.empty_slabs += other.empty_slabs;
    }
}

/// With a lock of up to a word, it fits one cache line.
pub(super) struct Depot<'a> {
    /// The last page of the first slab in each [`State`], or 0.
    lists: [usize; 3],
    /// Batches on their way from a CPU that frees to one that allocates. They pass as arrays, so
    /// neither CPU touches the objects.
    barn: Option<&'a Sheaf<'a>>,
    pub(super) totals: Totals,
}

impl<'a> Depot<'a> {
    pub(super) fn new(barn: Option<&'a Sheaf<'a>>) -> Self {
        Self {
            lists: [0; 3],
            barn,
            totals: Totals::default(),
        }
    }

    pub(super) fn in_barn(&self) -> &[Place] {
        self.barn.map_or(&[], Sheaf::contents)
    }

    /// Takes in a new, empty slab.
    pub(super) fn adopt(&mut self, slabs: Slabs, slab: Slab) {
        self.totals.slabs += 1;
        self.totals.short_slabs += u32::from(slab.is_short());
        self.link(slabs, slab, State::Empty);
    }

    /// Fills `out` as far as it can, with the slot to hand out first at the end, and returns how
    /// far that is. It turns to an empty slab only if it has found nothing else.
    pub(super) fn take(&mut self, slabs: Slabs, out: &[Place], surplus: &mut Surplus) -> usize {
        let mut count = self.barn.map_or(0, |barn| {
            barn.open();
            barn.pop_into(out)
        });
        if count > 0 {
            return count;
        }
        while count < out.len() {
            let empty = || self.first(slabs, State::Empty).filter(|_| count == 0);
            let Some(slab) = self.first(slabs, State::Partial).or_else(empty) else {
                break;
            };
            let before = State::of(slab);
            count += slab.take(&out[count..], &mut surplus.damage);
            self.refile(slabs, slab, before);
        }
        let (front, back) = out[..count].split_at(count / 2);
        for (one, other) in front.iter().zip(back.iter().rev()) {
            let slot = one.get();
            one.set(other.get());
            other.set(slot);
        }
        self.totals.taken += count;
        count
    }

    /// Takes a batch that a sheaf has no room for.
    pub(super) fn spill(&mut self, slabs: Slabs, batch: &[Place], surplus: &mut Surplus) {
        // A barn that overflows has no takers. It stays closed until one comes, so that its slots
        // do not keep slabs from emptying.
        if !self.barn.is_some_and(|barn| barn.push_all(batch)) {
            self.empty_barn(slabs, surplus);
            self.put_all(slabs, batch, surplus);
        }
    }

    /// Returns slots to their slabs. One that is there already was freed twice.
    pub(super) fn put_all(&mut self, slabs: Slabs, batch: &[Place], surplus: &mut Surplus) {
        let mut rest = batch;
        while let Some(first) = rest.split_off_first().map(Place::get) {
            let Some(slab) = slabs.at(first.address()) else {
                surplus.damage = Some((MisuseKind::DoubleFree, first.address()));
                continue;
            };
            // Objects that were freed together tend to be neighbours.
            let (before, taken) = (State::of(slab), slab.taken());
            let mut next = Some(first);
            while let Some(slot) = next {
                match slab.admit(slot.address()) {
                    Ok(()) => slab.put(slot),
                    Err(kind) => surplus.damage = Some((kind, slot.address())),
                }
                next = rest
                    .first()
                    .map(Place::get)
                    .filter(|&slot| slab.contains(slot));
                rest = &rest[usize::from(next.is_some())..];
            }
            self.totals.taken = self.totals.taken.saturating_sub(taken - slab.taken());
            if State::of(slab) != before {
                self.move_to_front(slabs, slab, before, surplus);
            }
        }
    }

    /// Returns a slot to its slab, for a cache without sheaves. Its lists must then put the slot
    /// freed last in front.
    pub(super) fn put(
        &mut self,
        slabs: Slabs,
        slot: Slot,
        surplus: &mut Surplus,
    ) -> Result<(), MisuseKind> {
        let slab = slabs.at(slot.address()).ok_or(MisuseKind::DoubleFree)?;
        slab.admit(slot.address())?;
        let before = State::of(slab);
        slab.put(slot);
        self.totals.taken = self.totals.taken.saturating_sub(1);
        self.move_to_front(slabs, slab, before, surplus);
        Ok(())
    }

    /// Empties the barn and gives up every empty slab.
    pub(super) fn shrink(&mut self, slabs: Slabs, surplus: &mut Surplus) {
        self.empty_barn(slabs, surplus);
        while let Some(slab) = self.first(slabs, State::Empty) {
            self.retire(slabs, slab, surplus);
        }
    }

    /// The slabs in `state`. The walk is cut off if the list runs in a circle.
    pub(super) fn list<'s, 'm>(
        &self,
        slabs: Slabs<'s, 'm>,
        state: State,
    ) -> impl Iterator<Item = Slab<'s, 'm>> + use<'s, 'm> {
        let next = move |slab: &Slab| listed(slabs, slab.record.next.get());
        core::iter::successors(self.first(slabs, state), next).take(self.totals.slabs + 1)
    }

    fn empty_barn(&mut self, slabs: Slabs, surplus: &mut Surplus) {
        if let Some(barn) = self.barn {
            self.put_all(slabs, barn.close(), surplus);
        }
    }

    /// Makes a slab that has taken slots back the first of its list.
    fn move_to_front(&mut self, slabs: Slabs, slab: Slab, before: State, surplus: &mut Surplus) {
        self.unlink(slabs, slab, before);
        self.link(slabs, slab, State::of(slab));
        if self.totals.empty_slabs > SPARE_SLABS {
            self.retire_one(slabs, surplus);
        }
    }

    /// Gives up an empty slab, and if possible not the first, which is the warmest.
    fn retire_one(&mut self, slabs: Slabs, surplus: &mut Surplus) {
        if let Some(slab) = self.list(slabs, State::Empty).take(2).last() {
            self.retire(slabs, slab, surplus);
        }
    }

    fn retire(&mut self, slabs: Slabs, slab: Slab, surplus: &mut Surplus) {
        self.unlink(slabs, slab, State::Empty);
        self.totals.slabs -= 1;
        self.totals.short_slabs -= u32::from(slab.is_short());
        slab.disown();
        slab.record.previous.set(slab.pages());
        slab.record.next.set(surplus.slabs);
        surplus.slabs = slab.last_page;
    }

    fn first<'s, 'm>(&self, slabs: Slabs<'s, 'm>, state: State) -> Option<Slab<'s, 'm>> {
        listed(slabs, self.lists[state as usize])
    }

    fn refile(&mut self, slabs: Slabs, slab: Slab, before: State) {
        if State::of(slab) != before {
            self.unlink(slabs, slab, before);
            self.link(slabs, slab, State::of(slab));
        }
    }

    fn link(&mut self, slabs: Slabs, slab: Slab, state: State) {
        if let Some(first) = self.first(slabs, state) {
            first.record.previous.set(slab.last_page);
        }
        slab.record.previous.set(0);
        slab.record.next.set(self.lists[state as usize]);
        self.lists[state as usize] = slab.last_page;
        self.totals.empty_slabs += u32::from(state == State::Empty);
    }

    fn unlink(&mut self, slabs: Slabs, slab: Slab, state: State) {
        let (previous, next) = (slab.record.previous.get(), slab.record.next.get());
        match listed(slabs, previous) {
            Some(previous) => previous.record.next.set(next),
            None => self.lists[state as usize] = next,
        }
        if let Some(next) = listed(slabs, next) {
            next.record.previous.set(previous);
        }
        self.totals.empty_slabs -= u32::from(state == State::Empty);
    }
}

/// The slab that a list's link names.
#[inline]
fn listed<'s, 'm>(slabs: Slabs<'s, 'm>, last_page: usize) -> Option<Slab<'s, 'm>> {
    if last_page == 0 {
        return None;
    }
    slabs.at(last_page)
}
