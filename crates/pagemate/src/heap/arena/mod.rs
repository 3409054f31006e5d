//! A heap without pages: blocks with boundary tags, on segregated lists.

#![allow(unsafe_code)]

mod block;

mod lists;
mod regions;

mod space;

mod check;
mod growth;

mod adapters;

use core::alloc::Layout;
use core::cell::UnsafeCell;
use core::fmt;
use core::mem::MaybeUninit;
use core::ptr::{self, NonNull};

use super::Shortfall;
use crate::error::{Broken, Error, MisuseKind, Scarcity};
use crate::platform::{Platform, RawMutex, without_unwinding};
use crate::slab::{Misuse, MisuseHook};
use block::{Block, GRAIN, WORD};
use space::{Resize, Space};

/// How often the out-of-memory hook is called for one request.
const GROWTH_ATTEMPTS: usize = 8;

/// A heap for firmware and early boot. It needs no pages, costs one word for each object, and
/// allocates and frees in constant time under one lock.
///
/// ```
/// use pagemate::{heap::Arena, platform::Threads};
///
/// static mut MEMORY: [u8; 1 << 20] = [0; 1 << 20];
/// #[global_allocator]
/// // SAFETY: nothing else uses the memory.
/// static HEAP: Arena<Threads> = unsafe { Arena::new(Threads).over(&raw mut MEMORY) };
///
/// # fn main() {
/// let before = HEAP.free_bytes();
/// let squares: Vec<u64> = (0..1000).map(|n| n * n).collect();
/// assert!(before - HEAP.free_bytes() > size_of_val(&squares[..]));
/// drop(squares);
/// assert_eq!(HEAP.free_bytes(), before);
/// # }
/// ```
///
/// Where the memory is known only at run time, leave out [`over`](Self::over) and call
/// [`init`](Self::init). An arena can be moved, even while it has objects.
#[repr(C)]
pub struct Arena<P: Platform> {
    lock: P::Lock,
    platform: P,
    grow: Option<fn(&Self, Shortfall) -> bool>,
    on_misuse: Option<MisuseHook<'static>>,
    /// The memory of `over`, until it is first needed. The lock guards it too.
    promised: UnsafeCell<Option<NonNull<[u8]>>>,
    space: UnsafeCell<Space>,
}

// SAFETY: the cells, and the memory that they lead to, are reached only under the lock.
unsafe impl<P: Platform> Sync for Arena<P> {}
// SAFETY: the memory is lent for ever, and is tied to no thread.
unsafe impl<P: Platform + Send> Send for Arena<P> {}

impl<P: Platform> Arena<P> {
    /// An arena with no memory yet.
    pub const fn new(platform: P) -> Self {
        Self {
            lock: P::Lock::INIT,
            platform,
            grow: None,
            on_misuse: None,
            promised: UnsafeCell::new(None),
            space: UnsafeCell::new(Space::EMPTY),
        }
    }

    /// Takes `region` when it is first used. One that [`add_region`](Self::add_region) would refuse
    /// is left alone.
    ///
    /// # Safety
    ///
    /// `region` can be read and written for as long as the arena or an object of it is used, and
    /// nothing else uses it.
    #[must_use]
    pub const unsafe fn over(mut self, region: *mut [u8]) -> Self {
        *self.promised.get_mut() = NonNull::new(region);
        self
    }

    /// Calls `hook` for every pointer that is refused, with no lock held. If it panics, the program
    /// aborts.
    #[must_use]
    pub const fn on_misuse(mut self, hook: &'static (dyn Fn(&Misuse) + Sync)) -> Self {
        self.on_misuse = Some(hook);
        self
    }

    /// Calls `hook` when a request fails, with no lock held. If it returns true, having
    /// [added a region](Self::add_region) or freed something, the request is tried again, up to
    /// eight times.
    ///
    /// If the latest region came just behind an earlier one, the hook is asked only for what is
    /// lacking there. Should its next region lie elsewhere, it is called again for the whole.
    ///
    /// The hook must not allocate from this arena. If it panics, the program aborts.
    #[must_use]
    pub const fn on_out_of_memory(mut self, hook: fn(&Self, Shortfall) -> bool) -> Self {
        self.grow = Some(hook);
        self
    }

    /// Gives the arena its first region.
    ///
    /// # Errors
    ///
    /// As [`add_region`](Self::add_region), and [`Error::BadSetting`] if it has memory already.
    pub fn init(&self, region: &'static mut [MaybeUninit<u8>]) -> Result<(), Error> {
        self.started(|space| match space.regions.total {
            0 => space.add(region.as_mut_ptr().expose_provenance(), region.len()),
            _ => Err(Error::BadSetting("the arena is set up already")),
        })
    }

    /// Adds `region`, which needs no alignment. It becomes one with the regions that it touches, so
    /// that an object can lie across them. The time grows with the number of separate regions.
    ///
    /// ```
    /// use pagemate::{heap::Arena, platform::Threads};
    ///
    /// let (low, high) = Box::leak(Box::new_uninit_slice(8192)).split_at_mut(4096);
    /// let arena = Arena::new(Threads);
    /// arena.add_region(high)?;
    /// arena.add_region(low)?;
    /// assert!(arena.largest_request() > 8000);
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::MetadataTooSmall`] if it is shorter than 12 words, and [`Error::BadSetting`] if it
    /// overlaps a region of the arena. Nothing is written then.
    pub fn add_region(&self, region: &'static mut [MaybeUninit<u8>]) -> Result<(), Error> {
        self.started(|space| space.add(region.as_mut_ptr().expose_provenance(), region.len()))
    }

    /// The bytes in all blocks, free or used.
    pub fn total_bytes(&self) -> usize {
        self.started(|space| space.regions.total)
    }

    /// The bytes in free blocks. An object takes its size and one word, rounded up to two words.
    pub fn free_bytes(&self) -> usize {
        self.started(|space| space.free_bytes())
    }

    /// A size that can be allocated at an alignment of two words or less, if nobody else calls
    /// first; or 0. It is exact unless the largest free blocks are more than eight and nearly equal.
    pub fn largest_request(&self) -> usize {
        self.started(|space| space.largest_request())
    }

    /// How many pointers have been refused.
    pub fn misuses(&self) -> usize {
        self.started(|space| space.misuses)
    }

    /// Verifies every tag and list. It holds the lock for a time that grows with the blocks.
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold, as after a write past an object or to a free one.
    pub fn check(&self) -> Result<(), Broken> {
        self.started(|space| space.check()).map_err(Broken::from)
    }

    /// Frees `object`, whose size need not be known.
    ///
    /// ```
    /// use pagemate::heap::{Arena, MisuseKind};
    /// use pagemate::platform::Threads;
    /// use std::{alloc::{GlobalAlloc, Layout}, ptr::NonNull};
    ///
    /// let arena = Arena::new(Threads);
    /// arena.init(Box::leak(Box::new_uninit_slice(1024)))?;
    /// // SAFETY: the size is not zero, and nothing is allocated between the two frees.
    /// unsafe {
    ///     let object = NonNull::new(arena.alloc(Layout::new::<[u8; 100]>())).unwrap();
    ///     assert!(arena.usable_size(object)? >= 100);
    ///     arena.free(object)?;
    ///     assert_eq!(arena.free(object).unwrap_err().kind, MisuseKind::DoubleFree);
    /// }
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// A [`Misuse`], if the word before `object` is not the tag of a live one. Nothing is changed.
    ///
    /// # Safety
    ///
    /// If `object` is live, the caller owns it and gives it up. Any other pointer lies outside the
    /// regions, or follows a word that has been written, is not being written, and does not imitate
    /// a tag. Where more than eight regions are separate, what lies between them counts as inside.
    #[inline(always)]
    pub unsafe fn free(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        let block = Block(object.addr().get());
        self.locked(
            #[inline(always)]
            |space| {
                let tag = space.tag_of_object(block);
                let tag = tag.ok_or_else(|| space.refuse(block))?;
                space.release_tagged(block, tag);
                Ok(())
            },
        )
        .map_err(|kind| self.report(kind, block))
    }

    /// The bytes of `object` that its owner may use.
    ///
    /// # Errors
    ///
    /// As [`free`](Self::free).
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free), but the object stays live.
    pub unsafe fn usable_size(&self, object: NonNull<u8>) -> Result<usize, Misuse> {
        let block = Block(object.addr().get());
        self.with_object(block, |_| block.tag().size() - WORD)
    }

    /// Gives `object` a new size and alignment, and keeps its bytes. It stays in place if it
    /// shrinks, or if the block behind it is free and large enough. No copy is made under the lock.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], or what [`free`](Self::free) refuses. The object is then as it was.
    ///
    /// # Safety
    ///
    /// As for [`free`](Self::free). After a success, only the new pointer is used.
    pub unsafe fn resize(&self, object: NonNull<u8>, new: Layout) -> Result<NonNull<u8>, Error> {
        let (old, mut growths) = (Block(object.addr().get()), 0);
        let plan = loop {
            match self.with_object(old, |space| space.resize(old, new))? {
                Some(plan) => break plan,
                None if self.ask_for_more(new, Some(old), &mut growths) => {}
                None if self.free_bytes() < new.size() => return Err(EXHAUSTED),
                None => return Err(Error::OutOfMemory(Scarcity::Fragmented)),
            }
        };
        let (Resize::Move { to, bytes } | Resize::Slide { to, bytes }) = plan else {
            return old.object().ok_or(EXHAUSTED);
        };
        // SAFETY: both stretches lie in used blocks that only this call knows of or owns.
        unsafe { ptr::copy(old.place(0).cast::<u8>(), to.place(0).cast(), bytes) };
        self.started(|space| match plan {
            Resize::Slide { .. } => space.trim(to, new),
            _ => space.release(old),
        });
        to.object().ok_or(EXHAUSTED)
    }

    #[inline(always)]
    fn take(&self, layout: Layout) -> Option<NonNull<u8>> {
        if layout.align() <= GRAIN
            && let Some(block) = self.locked(
                #[inline(always)]
                |space| space.take_quickly(layout.size()),
            )
        {
            return block.object();
        }
        self.take_slowly(layout)
    }

    #[cold]
    #[inline(never)]
    fn take_slowly(&self, layout: Layout) -> Option<NonNull<u8>> {
        let mut growths = 0;
        loop {
            if let Some(block) = self.started(|space| space.search(layout)) {
                return block.object();
            }
            if !self.ask_for_more(layout, None, &mut growths) {
                return None;
            }
        }
    }

    /// Calls the hook, unless that has been done often enough. Returns whether to try again.
    #[cold]
    #[inline(never)]
    fn ask_for_more(&self, layout: Layout, old: Option<Block>, growths: &mut usize) -> bool {
        *growths += 1;
        let Some(grow) = self.grow.filter(|_| *growths <= GROWTH_ATTEMPTS) else {
            return false;
        };
        let Some(region_bytes) = self.started(|space| space.lack(layout, old)) else {
            return false;
        };
        let shortfall = Shortfall {
            layout,
            region_bytes,
        };
        without_unwinding(|| grow(self, shortfall))
    }

    /// Runs `work` under the lock if `block` is an object's, and otherwise reports the misuse.
    #[inline(always)]
    fn with_object<R>(
        &self,
        block: Block,
        work: impl FnOnce(&mut Space) -> R,
    ) -> Result<R, Misuse> {
        self.started(|space| match space.tag_of_object(block) {
            Some(_) => Ok(work(space)),
            None => Err(space.refuse(block)),
        })
        .map_err(|kind| self.report(kind, block))
    }

    #[inline(always)]
    fn report(&self, kind: MisuseKind, Block(address): Block) -> Misuse {
        self.call_misuse_hook(kind, address);
        Misuse {
            kind,
            address,
            cache: None,
        }
    }

    #[cold]
    #[inline(never)]
    fn call_misuse_hook(&self, kind: MisuseKind, address: usize) {
        if let Some(hook) = self.on_misuse {
            let misuse = Misuse {
                kind,
                address,
                cache: None,
            };
            without_unwinding(|| hook(&misuse));
        }
    }

    /// Runs `work` under the lock, with interrupts off. `raw::Locked` cannot be made in a constant.
    #[inline(always)]
    fn locked<R>(&self, work: impl FnOnce(&mut Space) -> R) -> R {
        // SAFETY: the lock is held while the cell is borrowed, and each step is undone in turn.
        unsafe {
            let saved = self.platform.disable_interrupts();
            self.platform.lock(&self.lock);
            let result = work(&mut *self.space.get());
            self.platform.unlock(&self.lock);
            self.platform.restore_interrupts(saved);
            result
        }
    }

    /// As [`locked`](Self::locked) for the calls that are rare, which share its code. The region of
    /// [`over`](Self::over) is added first.
    #[inline(always)]
    fn started<R>(&self, work: impl FnOnce(&mut Space) -> R) -> R {
        // SAFETY: the lock is held while the cell is borrowed, and `enter` is undone.
        unsafe {
            let saved = self.enter();
            let result = work(&mut *self.space.get());
            self.platform.unlock(&self.lock);
            self.platform.restore_interrupts(saved);
            result
        }
    }

    /// # Safety
    ///
    /// The caller unlocks, and restores the interrupts.
    #[inline(never)]
    unsafe fn enter(&self) -> P::Saved {
        // SAFETY: the lock is held while the cells are borrowed.
        unsafe {
            let saved = self.platform.disable_interrupts();
            self.platform.lock(&self.lock);
            if let Some(region) = (*self.promised.get()).take() {
                // A refusal shows as an arena without memory.
                let _ = (*self.space.get()).add(region.as_ptr().expose_provenance(), region.len());
            }
            saved
        }
    }
}

const EXHAUSTED: Error = Error::OutOfMemory(Scarcity::Exhausted);

impl<P: Platform> fmt::Debug for Arena<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Arena")
            .field("total_bytes", &self.total_bytes())
            .field("free_bytes", &self.free_bytes())
            .finish_non_exhaustive()
    }
}
