//! An arena, mirrored in ordered maps, with a pattern in every object. It knows what the manual
//! promises and nothing of the lists. The fuzz target uses it too.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeMap;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use pagemate::Error;
use pagemate::heap::Arena;
use pagemate::platform::Threads;

const WORD: usize = size_of::<usize>();
/// What lies in memory that the arena was never given.
const UNTOUCHED: u8 = 0xa5;

#[derive(Clone, Copy)]
struct Live {
    object: NonNull<u8>,
    usable: usize,
    seed: u8,
}

impl Live {
    /// Every byte near the ends, where tags and links would land, and some between.
    fn pattern(self) -> impl Iterator<Item = (usize, u8)> {
        let Self { usable, seed, .. } = self;
        let ends = (0..usable.min(64)).chain(usable.saturating_sub(64)..usable);
        let places = ends.chain((0..usable).step_by(61));
        places.map(move |place| (place, seed.wrapping_add((place % 251) as u8)))
    }

    fn assert_intact_in(self, object: NonNull<u8>, len: usize) {
        for (place, byte) in self.pattern().filter(|&(place, _)| place < len) {
            assert_eq!(unsafe { object.add(place).read() }, byte);
        }
    }
}

pub(crate) struct Shadow {
    arena: Arena<Threads>,
    memory: NonNull<[u8]>,
    /// The ends of the regions, by their starts. Those that touch are one.
    regions: BTreeMap<usize, usize>,
    /// The same for objects.
    ends: BTreeMap<usize, usize>,
    live: Vec<Live>,
    used_bytes: usize,
    seed: u8,
    pub(crate) refusals: usize,
}

impl Shadow {
    /// An empty arena, and `len` bytes from which it can be given regions.
    pub(crate) fn new(len: usize) -> Self {
        Self {
            arena: Arena::new(Threads),
            memory: NonNull::from(vec![UNTOUCHED; len].leak()),
            regions: BTreeMap::new(),
            ends: BTreeMap::new(),
            live: Vec::new(),
            used_bytes: 0,
            seed: 0,
            refusals: 0,
        }
    }

    /// Adds the bytes at `offsets`, unless the arena has some of them.
    pub(crate) fn add_region(&mut self, offsets: Range<usize>) {
        if offsets.end > self.memory.len() {
            return;
        }
        let first = unsafe { self.memory.cast::<MaybeUninit<u8>>().add(offsets.start) };
        let (mut start, mut end) = (first.addr().get(), first.addr().get() + offsets.len());
        if overlaps(&self.regions, start..end) {
            return;
        }
        let region = unsafe { slice::from_raw_parts_mut(first.as_ptr(), offsets.len()) };
        let added = self.arena.add_region(region);
        if offsets.len() < 12 * WORD {
            return assert_eq!(added, Err(Error::MetadataTooSmall { needed: 12 * WORD }));
        }
        assert_eq!(added, Ok(()));
        end = self.regions.remove(&end).unwrap_or(end);
        let before = self.regions.range(..start).next_back();
        start = before
            .filter(|old| *old.1 == start)
            .map_or(start, |old| *old.0);
        self.regions.insert(start, end);
    }

    pub(crate) fn alloc(&mut self, layout: Layout) {
        let (largest, free) = (self.arena.largest_request(), self.arena.free_bytes());
        if let Some(object) = NonNull::new(unsafe { self.arena.alloc(layout) }) {
            return self.keep(object, layout);
        }
        assert!(layout.size() > largest || layout.align() > 2 * WORD);
        assert!(layout.size() + layout.align() + 8 * WORD > largest / 4 * 3);
        assert_eq!(self.arena.free_bytes(), free);
        self.refusals += 1;
    }

    /// Takes the largest request, which must succeed, and frees it.
    pub(crate) fn take_largest(&mut self) {
        let largest = self.arena.largest_request();
        assert!(largest > 0 || self.arena.free_bytes() < 4 * WORD);
        if largest > 0 {
            self.alloc(Layout::from_size_align(largest, 8).unwrap());
            self.free(self.live.len() - 1);
        }
    }

    /// Frees one of the objects, if there is any.
    pub(crate) fn free(&mut self, which: usize) {
        if let Some(live) = self.forget(which) {
            assert_eq!(unsafe { self.arena.free(live.object) }, Ok(()));
        }
    }

    /// Frees one of the objects twice.
    pub(crate) fn free_twice(&mut self, which: usize) {
        let Some(Live { object, .. }) = self.forget(which) else {
            return;
        };
        assert_eq!(unsafe { self.arena.free(object) }, Ok(()));
        let misuse = unsafe { self.arena.free(object) }.unwrap_err();
        assert_eq!(misuse.address, object.addr().get());
    }

    pub(crate) fn resize(&mut self, which: usize, new: Layout) {
        let Some(old) = self.forget(which) else {
            return;
        };
        let stays = new.size() <= old.usable && old.object.addr().get() % new.align() == 0;
        match unsafe { self.arena.resize(old.object, new) } {
            Ok(object) => {
                assert!(!stays || object == old.object);
                old.assert_intact_in(object, new.size());
                self.keep(object, new);
            }
            Err(error) => {
                assert!(!stays && matches!(error, Error::OutOfMemory(_)), "{error}");
                old.assert_intact_in(old.object, old.usable);
                self.keep(old.object, Layout::from_size_align(old.usable, 1).unwrap());
                self.refusals += 1;
            }
        }
    }

    pub(crate) fn check(&self) {
        assert_eq!(self.arena.check(), Ok(()));
        let total = self.arena.total_bytes();
        assert_eq!(self.arena.free_bytes(), total - self.used_bytes);
        let given: usize = self.regions.iter().map(|(start, end)| end - start).sum();
        assert!(given - total <= self.regions.len() * 8 * WORD);
    }

    /// Frees everything. Each region must then be one block, and all other memory as it was.
    pub(crate) fn finish(mut self) {
        self.check();
        while !self.live.is_empty() {
            self.free(0);
        }
        self.check();
        for _ in 0..self.regions.len() {
            let largest = Layout::from_size_align(self.arena.largest_request(), 8).unwrap();
            assert!(!unsafe { self.arena.alloc(largest) }.is_null());
        }
        assert_eq!(self.arena.free_bytes(), 0);

        let memory = unsafe { Box::from_raw(self.memory.as_ptr()) };
        let (base, mut from) = (memory.as_ptr().addr(), 0);
        let regions = self
            .regions
            .iter()
            .map(|(start, end)| (start - base, end - base));
        for (start, end) in regions.chain([(memory.len(), 0)]) {
            assert!(memory[from..start].iter().all(|&byte| byte == UNTOUCHED));
            from = end;
        }
    }

    fn keep(&mut self, object: NonNull<u8>, layout: Layout) {
        let usable = unsafe { self.arena.usable_size(object) }.unwrap();
        let (start, end) = (object.addr().get(), object.addr().get() + usable);
        assert!(start.is_multiple_of(layout.align().max(2 * WORD)));
        assert!((layout.size()..layout.size() + 6 * WORD).contains(&usable));
        assert!(!overlaps(&self.ends, start..end));
        assert!(end <= *self.regions.range(..start).next_back().unwrap().1);
        self.ends.insert(start, end);
        self.used_bytes += usable + WORD;
        self.seed = self.seed.wrapping_add(7);
        let live = Live {
            object,
            usable,
            seed: self.seed,
        };
        for (place, byte) in live.pattern() {
            unsafe { object.add(place).write(byte) };
        }
        self.live.push(live);
    }

    fn forget(&mut self, which: usize) -> Option<Live> {
        let live = self.live.swap_remove(which.checked_rem(self.live.len())?);
        live.assert_intact_in(live.object, live.usable);
        self.ends.remove(&live.object.addr().get());
        self.used_bytes -= live.usable + WORD;
        Some(live)
    }
}

fn overlaps(ends: &BTreeMap<usize, usize>, new: Range<usize>) -> bool {
    let before = ends.range(..new.end).next_back();
    before.is_some_and(|(_, &end)| end > new.start)
}
