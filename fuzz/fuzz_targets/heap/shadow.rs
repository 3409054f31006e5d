//! Calls to a heap, mirrored in an ordered map, with a pattern in every object.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeMap;
use std::ptr::NonNull;
use std::slice;

use arbitrary::Arbitrary;
use pagemate::heap::{CacheSettings, Heap, MisuseKind, PageSource, RawCache};
use pagemate::{CpuId, Error};

use crate::CPU;

/// A number with about as many digits as any other, up to 4 Mi.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub struct Size(u16, u8);

impl Size {
    pub fn get(self) -> usize {
        usize::from(self.0) << 6 >> (self.1 % 20)
    }
}

/// A `u16` picks a live object, and a `u8` a cache, a count or a power of two.
#[derive(Arbitrary, Clone, Copy, Debug)]
pub enum Action {
    Alloc(Size, u8),
    AllocZeroed(Size),
    AllocAligned(Size, u8),
    AllocTooMuch(u16),
    Realloc(u16, Size),
    GlobalAlloc(Size, u8),
    Free(u16),
    FreeEvery(u8),
    FreeTwice(u16),
    FreeInside(u16, Size),
    NewCache { size: Size, align: u8, debug: bool },
    CacheAlloc(u8, u8),
    DestroyCache(u8),
    SwitchCpu(u8),
    Shrink,
    Check,
}

/// Applies `actions`, frees what is left, and sees the heap give every page back.
pub fn exercise<S: PageSource>(heap: &Heap<S>, actions: &[Action]) {
    let mut shadow = Shadow {
        heap,
        live: Vec::new(),
        ends: BTreeMap::new(),
        caches: Vec::new(),
        objects: 0,
        misuses: 0,
    };
    for &action in actions {
        shadow.apply(action);
    }
    shadow.apply(Action::Check);
    shadow.apply(Action::FreeEvery(0));
    assert_eq!(heap.stats().misuses, shadow.misuses);
    drop(shadow);
    heap.shrink();
    assert_eq!((heap.check(), heap.held_pages()), (Ok(()), 0));
}

/// Where an object came from, and so how it is freed.
#[derive(Clone, Copy, PartialEq)]
enum Origin {
    Kmalloc,
    Global(Layout),
    Cache(usize),
}

#[derive(Clone, Copy)]
struct Live {
    object: NonNull<u8>,
    size: usize,
    seed: u8,
    origin: Origin,
}

impl Live {
    /// Places in the object and their bytes: both ends of it, and enough to meet every slot that
    /// could be laid over the rest.
    fn pattern(self) -> impl Iterator<Item = (usize, u8)> {
        let ends = (0..self.size.min(16)).flat_map(move |place| [place, self.size - 1 - place]);
        let places = ends.chain((0..self.size).step_by(self.size / 32 + 7));
        places.map(move |place| (place, self.seed.wrapping_add((place % 251) as u8)))
    }

    /// Verifies that the first `length` bytes at `object` are as they were written.
    fn assert_intact_at(self, object: NonNull<u8>, length: usize) {
        for (place, byte) in self.pattern().filter(|&(place, _)| place < length) {
            // SAFETY: the caller's object is live, and that long.
            assert_eq!(unsafe { object.add(place).read() }, byte, "byte {place}");
        }
    }
}

struct Shadow<'h, 'a, S: PageSource> {
    heap: &'h Heap<'a, S>,
    live: Vec<Live>,
    /// The end of each live object, by its start.
    ends: BTreeMap<usize, usize>,
    caches: Vec<Option<(RawCache<'h, S>, Layout)>>,
    objects: usize,
    misuses: usize,
}

impl<S: PageSource> Shadow<'_, '_, S> {
    fn apply(&mut self, action: Action) {
        let heap = self.heap;
        match action {
            Action::Alloc(size, times) => {
                for _ in 0..=times {
                    let Some(object) = granted(heap.alloc(size.get())) else {
                        break;
                    };
                    self.add(object, natural(size.get()), Origin::Kmalloc);
                }
            }
            Action::AllocZeroed(size) => {
                if let Some(object) = granted(heap.alloc_zeroed(size.get())) {
                    // SAFETY: the object is new, and these bytes were written.
                    let bytes = unsafe { slice::from_raw_parts(object.as_ptr(), size.get()) };
                    assert!(bytes[0] == 0 && bytes[1..] == bytes[..bytes.len() - 1]);
                    self.add(object, natural(size.get()), Origin::Kmalloc);
                }
            }
            Action::AllocAligned(size, align) => {
                let layout = layout(size, align);
                if let Some(object) = granted(heap.alloc_aligned(layout.size(), layout.align())) {
                    self.add(object, layout, Origin::Kmalloc);
                }
            }
            Action::AllocTooMuch(less) => {
                let size = (usize::MAX >> (less % 40)) - usize::from(less / 40);
                assert_eq!(granted(heap.alloc(size)), None);
            }
            Action::GlobalAlloc(size, align) => {
                let layout = layout(size, align);
                // SAFETY: the size is not zero.
                if let Some(object) = NonNull::new(unsafe { GlobalAlloc::alloc(heap, layout) }) {
                    self.add(object, layout, Origin::Global(layout));
                }
            }
            Action::Realloc(pick, size) => self.realloc(pick, size.get()),
            Action::Free(pick) => _ = self.pick(pick).map(|index| self.free(index)),
            Action::FreeEvery(step) => {
                for index in (0..self.live.len())
                    .rev()
                    .step_by(usize::from(step % 8) + 1)
                {
                    self.free(index);
                }
            }
            Action::FreeTwice(pick) => self.free_twice(pick),
            Action::FreeInside(pick, offset) => self.free_inside(pick, offset.get()),
            Action::NewCache { size, align, debug } => {
                let (layout, settings) = (layout(size, align), CacheSettings::named("fuzz"));
                let cache = granted(RawCache::new(heap, settings.debug(debug), layout));
                self.caches.push(cache.map(|cache| (cache, layout)));
            }
            Action::CacheAlloc(pick, times) => {
                let index = usize::from(pick) % self.caches.len().max(1);
                for _ in 0..=times {
                    if let Some(Some((cache, layout))) = self.caches.get(index)
                        && let Some(object) = granted(cache.alloc())
                    {
                        self.add(object, *layout, Origin::Cache(index));
                    } else {
                        break;
                    }
                }
            }
            Action::DestroyCache(pick) => self.destroy_cache(pick),
            Action::SwitchCpu(cpu) => CPU.switch_to(CpuId::new(usize::from(cpu % 5))),
            Action::Shrink => _ = heap.shrink(),
            Action::Check => self.check(),
        }
    }

    fn pick(&self, pick: u16) -> Option<usize> {
        usize::from(pick).checked_rem(self.live.len())
    }

    /// Verifies a new object, and fills it with a pattern of its own.
    fn add(&mut self, object: NonNull<u8>, layout: Layout, origin: Origin) {
        // SAFETY: the object is live.
        let usable = unsafe { self.heap.usable_size(object) }.unwrap();
        let start = object.addr().get();
        assert!(usable >= layout.size() && start.is_multiple_of(layout.align()));
        let before = self.ends.range(..start + usable).next_back();
        assert!(before.is_none_or(|(_, &end)| end <= start), "an overlap");
        self.ends.insert(start, start + usable);

        self.objects += 1;
        let live = Live {
            object,
            size: match origin {
                Origin::Global(layout) => layout.size(),
                _ => usable,
            },
            seed: self.objects as u8,
            origin,
        };
        for (place, byte) in live.pattern() {
            // SAFETY: the object is live, and that long.
            unsafe { object.add(place).write(byte) };
        }
        self.live.push(live);
    }

    fn remove(&mut self, index: usize) -> Live {
        let live = self.live.swap_remove(index);
        live.assert_intact_at(live.object, live.size);
        self.ends.remove(&live.object.addr().get());
        live
    }

    fn free(&mut self, index: usize) {
        let Live { object, origin, .. } = self.remove(index);
        // SAFETY: the object is live, and goes back the way that it came.
        unsafe {
            match origin {
                Origin::Kmalloc => self.heap.free(object).unwrap(),
                Origin::Global(layout) => self.heap.dealloc(object.as_ptr(), layout),
                Origin::Cache(index) => {
                    self.caches[index].as_ref().unwrap().0.free(object).unwrap();
                }
            }
        }
    }

    fn realloc(&mut self, pick: u16, size: usize) {
        let Some(index) = self.pick(pick) else { return };
        let old = self.live[index];
        old.assert_intact_at(old.object, old.size);
        // SAFETY: the object is live, and the layout is the one that it was allocated with.
        let (moved, layout, origin) = unsafe {
            match old.origin {
                Origin::Kmalloc => {
                    let moved = granted(self.heap.realloc(old.object, size));
                    // One that shrinks may stay where it is, if nothing else is to be had.
                    let stayed = moved == Some(old.object);
                    let layout = Layout::array::<u8>(size).unwrap();
                    (
                        moved,
                        if stayed { layout } else { natural(size) },
                        old.origin,
                    )
                }
                Origin::Global(was) => {
                    let layout = Layout::from_size_align(size.max(1), was.align()).unwrap();
                    let object = old.object.as_ptr();
                    let moved = GlobalAlloc::realloc(self.heap, object, was, layout.size());
                    (NonNull::new(moved), layout, Origin::Global(layout))
                }
                Origin::Cache(_) => return,
            }
        };
        if let Some(object) = moved {
            old.assert_intact_at(object, layout.size());
            self.live.swap_remove(index);
            self.ends.remove(&old.object.addr().get());
            self.add(object, layout, origin);
        }
    }

    fn free_twice(&mut self, pick: u16) {
        let Some(index) = self.pick(pick) else { return };
        let object = self.live[index].object;
        self.free(index);
        // SAFETY: a second free right after the first is among those that are always caught.
        unsafe { self.heap.free(object) }.unwrap_err();
        self.misuses += 1;
    }

    fn free_inside(&mut self, pick: u16, offset: usize) {
        if let Some(Live { object, size, .. }) = self.pick(pick).map(|index| self.live[index])
            && !offset.is_multiple_of(size)
        {
            // SAFETY: a pointer into an object is always caught.
            let misuse = unsafe { self.heap.free(object.add(offset % size)) }.unwrap_err();
            assert_eq!(misuse.kind, MisuseKind::InteriorPointer);
            self.misuses += 1;
        }
    }

    fn destroy_cache(&mut self, pick: u8) {
        let index = usize::from(pick) % self.caches.len().max(1);
        if let Some((cache, layout)) = self.caches.get_mut(index).and_then(Option::take) {
            self.caches[index] = cache.destroy().err().map(|cache| (cache, layout));
            let mut live = self.live.iter();
            let in_use = live.any(|live| live.origin == Origin::Cache(index));
            assert_eq!(self.caches[index].is_some(), in_use);
        }
    }

    fn check(&self) {
        assert_eq!(self.heap.check(), Ok(()));
        let stats = self.heap.stats();
        let held = stats.held_pages * self.heap.page_size().bytes();
        assert_eq!(
            stats.used_bytes + stats.free_bytes + stats.overhead_bytes,
            held
        );
        // Each named cache keeps its own state in one more object.
        let used: usize = self.ends.iter().map(|(start, end)| end - start).sum();
        let has_caches = self.caches.iter().any(Option::is_some);
        assert_eq!(stats.used_bytes.cmp(&used), has_caches.cmp(&false));
    }
}

/// What was asked for, unless it was refused for a reason that a sound request can have.
fn granted<T>(answer: Result<T, Error>) -> Option<T> {
    match answer {
        Ok(value) => Some(value),
        Err(Error::OutOfMemory(_) | Error::TooLarge { .. } | Error::ZeroSize) => None,
        Err(error) => panic!("{error}"),
    }
}

fn layout(size: Size, align: u8) -> Layout {
    Layout::from_size_align(size.get().max(1), 1 << (align % 20)).unwrap()
}

/// `size` bytes, with the alignment that they have unasked.
fn natural(size: usize) -> Layout {
    let align = match size {
        _ if size.is_power_of_two() => size,
        ..=8 => 1,
        _ => 16,
    };
    Layout::from_size_align(size, align).unwrap()
}
