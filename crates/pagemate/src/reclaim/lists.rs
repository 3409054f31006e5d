//! One zone's five lists: rings through the descriptors, oldest page first.

use super::Content;
use crate::error::{Broken, Invariant};
use crate::memory::ReclaimCounts;
use crate::page::{Descriptor, Pages};
use crate::platform::Sleep;
use crate::units::Frame;

const BEFORE: usize = 0;
const AFTER: usize = 1;

/// Reclaim gives up after this many times the evictable frames were scanned in vain.
const PATIENCE: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum List {
    InactiveAnon,
    ActiveAnon,
    InactiveFile,
    ActiveFile,
    Unevictable,
}

impl List {
    const ALL: [Self; 5] = [
        Self::InactiveAnon,
        Self::ActiveAnon,
        Self::InactiveFile,
        Self::ActiveFile,
        Self::Unevictable,
    ];

    /// The active or the inactive list for the same pages.
    pub(super) const fn with_activity(self, active: bool) -> Self {
        match self {
            Self::Unevictable => self,
            _ => Self::ALL[self as usize & !1 | active as usize],
        }
    }
}

/// Where a page stands, as kept in its descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Place {
    pub(super) list: List,
    pub(super) unmapped_file: bool,
    /// Whether it has had its second chance.
    pub(super) seen: bool,
}

impl Place {
    pub(super) fn new(content: Content) -> Self {
        Self {
            list: match content {
                Content::Anonymous => List::InactiveAnon,
                Content::File | Content::MappedFile => List::InactiveFile,
                Content::Unevictable => List::Unevictable,
            },
            unmapped_file: content == Content::File,
            seen: false,
        }
    }

    /// `None` for a page that is on no list.
    pub(super) fn of(page: &Descriptor) -> Option<Self> {
        let byte = page.place().get();
        Some(Self {
            list: *List::ALL.get(usize::from(byte & 7).checked_sub(1)?)?,
            unmapped_file: byte & 8 != 0,
            seen: byte & 16 != 0,
        })
    }

    fn byte(self) -> u8 {
        (self.list as u8 + 1) | u8::from(self.unmapped_file) << 3 | u8::from(self.seen) << 4
    }
}

pub(super) struct Lists<'a, P: Sleep> {
    pages: &'a Pages<'a, P>,
    oldest: [Option<Frame>; List::ALL.len()],
    frames: [usize; List::ALL.len()],
    pub(super) unmapped_file: usize,
    /// Only its counts of events are kept up to date.
    pub(super) events: ReclaimCounts,
    /// The frames scanned since one was last freed in the zone.
    pub(super) in_vain: usize,
    /// The zone's count of freed frames when `in_vain` was reset.
    freed: u64,
}

impl<'a, P: Sleep> Lists<'a, P> {
    pub(super) fn new(pages: &'a Pages<'a, P>) -> Self {
        Self {
            pages,
            oldest: [None; List::ALL.len()],
            frames: [0; List::ALL.len()],
            unmapped_file: 0,
            events: ReclaimCounts::default(),
            in_vain: 0,
            freed: 0,
        }
    }

    pub(super) fn frames(&self, list: List) -> usize {
        self.frames[list as usize]
    }

    /// Makes the frame with number `after` follow the one with number `before`.
    fn join(&self, before: usize, after: usize) {
        for (number, side, other) in [(before, AFTER, after), (after, BEFORE, before)] {
            if let Some(page) = self.pages.descriptor(Frame::new(number)) {
                page.neighbours()[side].set(other);
            }
        }
    }

    /// Changes what is recorded of a page and counted for it, and leaves the rings alone.
    pub(super) fn record(&mut self, page: &Descriptor, place: Option<Place>) {
        let frames = page.frames().len();
        if let Some(old) = Place::of(page) {
            self.frames[old.list as usize] -= frames;
            self.unmapped_file -= frames * usize::from(old.unmapped_file);
        }
        if let Some(new) = place {
            self.frames[new.list as usize] += frames;
            self.unmapped_file += frames * usize::from(new.unmapped_file);
        }
        page.place().set(place.map_or(0, Place::byte));
    }

    /// Adds a page that is on no list, as the youngest.
    pub(super) fn push(&mut self, page: &Descriptor, place: Place) {
        let own = page.frame().number();
        let oldest = self.oldest[place.list as usize].get_or_insert(page.frame());
        let oldest = self.pages.descriptor(*oldest);
        match oldest.filter(|oldest| oldest.frame() != page.frame()) {
            Some(oldest) => {
                self.join(oldest.neighbours()[BEFORE].get(), own);
                self.join(own, oldest.frame().number());
            }
            None => self.join(own, own),
        }
        self.record(page, Some(place));
    }

    /// Takes a page off its list, if it is on one, and returns where it stood.
    pub(super) fn remove(&mut self, page: &Descriptor) -> Option<Place> {
        let place = Place::of(page)?;
        let [before, after] = [BEFORE, AFTER].map(|side| page.neighbours()[side].get());
        self.join(before, after);
        let oldest = &mut self.oldest[place.list as usize];
        if *oldest == Some(page.frame()) {
            *oldest = Some(Frame::new(after)).filter(|&next| next != page.frame());
        }
        self.record(page, None);
        Some(place)
    }

    /// Puts `new` exactly where `old` stands.
    pub(super) fn replace(&mut self, old: &Descriptor, new: &Descriptor) {
        let Some(place) = Place::of(old) else { return };
        let (own, after) = (new.frame().number(), old.neighbours()[AFTER].get());
        self.join(own, after);
        self.join(old.frame().number(), own);
        self.record(new, Some(place));
        self.remove(old);
    }

    /// Moves a page to the young end of the active or the inactive list of its kind.
    pub(super) fn set_active(&mut self, page: &Descriptor, active: bool) {
        let Some(old) = self.remove(page) else { return };
        let (list, seen) = (old.list.with_activity(active), false);
        self.push(page, Place { list, seen, ..old });
        let moved = page.frames().len() as u64 * u64::from(list != old.list);
        if active {
            self.events.activated += moved;
        } else {
            self.events.deactivated += moved;
        }
    }

    /// The oldest page of a list, which becomes the youngest.
    pub(super) fn turn(&mut self, list: List) -> Option<Descriptor<'a>> {
        let page = self.pages.descriptor(self.oldest[list as usize]?)?;
        self.oldest[list as usize] = Some(Frame::new(page.neighbours()[AFTER].get()));
        Some(page)
    }

    /// Whether reclaim has given up on the zone, which has had `freed` frames freed in all.
    pub(super) fn is_unreclaimable(&mut self, freed: u64, swap: bool) -> bool {
        if core::mem::replace(&mut self.freed, freed) != freed {
            self.in_vain = 0;
        }
        let anonymous = self.frames(List::InactiveAnon) + self.frames(List::ActiveAnon);
        let file = self.frames(List::InactiveFile) + self.frames(List::ActiveFile);
        let evictable = file + anonymous * usize::from(swap);
        self.in_vain >= evictable.saturating_mul(PATIENCE).max(1)
    }

    /// Verifies that each ring is closed both ways, and holds what is counted.
    pub(super) fn check(&self) -> Result<(), Broken> {
        let mut unmapped_file = 0;
        for list in List::ALL {
            let (oldest, mut frames) = (self.oldest[list as usize], 0);
            let mut next = oldest;
            while let Some(frame) = next.filter(|_| frames <= self.frames(list)) {
                let broken = Invariant::Lists.at(frame);
                let page = self.pages.descriptor(frame).ok_or(broken)?;
                let place = Place::of(&page).ok_or(broken)?;
                let after = Frame::new(page.neighbours()[AFTER].get());
                let follower = self.pages.descriptor(after).ok_or(broken)?;
                let linked = follower.neighbours()[BEFORE].get() == frame.number();
                if !linked || place.list != list || !self.pages.has_page(frame) {
                    return Err(broken);
                }
                frames += page.frames().len();
                unmapped_file += page.frames().len() * usize::from(place.unmapped_file);
                next = Some(after).filter(|_| Some(after) != oldest);
            }
            if frames != self.frames(list) {
                return Err(Invariant::Lists.into());
            }
        }
        let counted = unmapped_file == self.unmapped_file;
        counted.then_some(()).ok_or(Invariant::Lists.into())
    }
}

#[cfg(all(test, feature = "std"))]
mod tests {
    use std::boxed::Box;

    use super::*;
    use crate::map::{MemoryMap, Region};
    use crate::memory::Memory;
    use crate::platform::Threads;
    use crate::request::Request;
    use crate::units::PageSize;

    #[test]
    fn the_check_notices_damage() {
        let damages: [fn(&mut Lists<Threads>, &Descriptor); 5] = [
            |lists, _| lists.frames[List::InactiveFile as usize] += 1,
            |lists, _| lists.unmapped_file -= 1,
            |_, page| page.place().set(Place::new(Content::Anonymous).byte()),
            |_, page| page.neighbours()[BEFORE].set(page.frame().number()),
            |lists, page| lists.join(page.frame().number(), page.frame().number()),
        ];
        for damage in damages {
            let regions = [Region::usable(0..8 * 4096)];
            let map = MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap();
            let builder = Memory::builder(map, Threads);
            let mut metadata = Box::new_uninit_slice(builder.metadata_bytes().unwrap());
            let memory = builder.build(&mut metadata).unwrap();
            let mut table = Box::new_uninit_slice(Pages::metadata_bytes(&memory).unwrap());
            let pages = Pages::new(&memory, &mut table).unwrap();

            let mut lists = Lists::new(pages);
            let listed = [(); 3].map(|()| pages.alloc(Request::FRAME).unwrap());
            for page in &listed {
                lists.push(page, Place::new(Content::File));
            }
            assert_eq!(lists.check(), Ok(()));
            damage(&mut lists, &listed[1]);
            assert_eq!(lists.check().unwrap_err().invariant, Invariant::Lists);
        }
    }
}
