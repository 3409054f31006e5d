//! The ways to hold a page: a reference, its lock, and the sole hold that reclaim takes.

use core::fmt;
use core::mem::ManuallyDrop;
use core::ops::Deref;

use super::{Descriptor, Pages};
use crate::platform::Sleep;
use crate::units::Frame;

/// A counted reference to a page. The page neither moves nor is evicted while it has one, and is
/// freed when the last is dropped.
pub struct Page<'a, P: Sleep> {
    pub(super) pages: &'a Pages<'a, P>,
    pub(super) descriptor: Descriptor<'a>,
}

impl<'a, P: Sleep> Page<'a, P> {
    /// Keeps the reference as a bare frame number, for a page table. [`Pages::put`] drops it.
    #[must_use = "the page stays allocated until the frame is put"]
    pub fn into_frame(self) -> Frame {
        ManuallyDrop::new(self).frame()
    }

    /// Takes the page's lock, and sleeps while another holds it.
    pub fn lock(&self) -> PageLock<'_, 'a, P> {
        while !self.record.word.try_lock() {
            self.pages.sleep(self);
        }
        PageLock(self)
    }

    /// Takes the page's lock if that needs no wait.
    pub fn try_lock(&self) -> Option<PageLock<'_, 'a, P>> {
        self.record.word.try_lock().then(|| PageLock(self))
    }

    /// Releases a lock whose guard was [forgotten](core::mem::forget): a read that one task starts
    /// is often finished by an interrupt handler.
    pub fn unlock(&self) {
        self.pages.wake(self, self.record.word.unlock());
    }

    pub(crate) fn belongs_to(&self, pages: &Pages<'a, P>) -> bool {
        core::ptr::eq(self.pages, pages)
    }
}

impl<'a, P: Sleep> Deref for Page<'a, P> {
    type Target = Descriptor<'a>;

    fn deref(&self) -> &Descriptor<'a> {
        &self.descriptor
    }
}

impl<P: Sleep> Drop for Page<'_, P> {
    fn drop(&mut self) {
        // It fails only if the reference or the frames were given up behind this value's back.
        let _ = self.pages.release(&self.descriptor);
    }
}

impl<P: Sleep> fmt::Debug for Page<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.descriptor.fmt(f)
    }
}

/// A page's lock, held. Dropping it wakes those who wait.
#[must_use = "the lock is released at once"]
pub struct PageLock<'p, 'a, P: Sleep>(&'p Page<'a, P>);

impl<P: Sleep> Drop for PageLock<'_, '_, P> {
    fn drop(&mut self) {
        self.0.unlock();
    }
}

impl<P: Sleep> fmt::Debug for PageLock<'_, '_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("PageLock").field(self.0).finish()
    }
}

/// The sole hold on a page that a list keeps: it is locked, and no reference can be had.
/// Dropping it may wake tasks, so no lock of the library may be held then.
pub(crate) struct Seized<'p, 'a, P: Sleep> {
    pages: &'p Pages<'a, P>,
    descriptor: Descriptor<'a>,
}

impl<'a, P: Sleep> Pages<'a, P> {
    /// Seizes the page at `frame`, if it is kept, unlocked and without a reference.
    pub(crate) fn seize(&self, frame: Frame) -> Option<Seized<'_, 'a, P>> {
        let descriptor = self.descriptor(frame)?;
        descriptor.record.word.seize().then(|| Seized {
            pages: self,
            descriptor,
        })
    }
}

impl<P: Sleep> Seized<'_, '_, P> {
    /// A second page like this one, in frames that were allocated at `to` for the purpose.
    pub(crate) fn twin(&self, to: Frame) -> Option<Self> {
        let descriptor = self.pages.vacant(to).ok()?;
        let twin = Self {
            pages: self.pages,
            descriptor,
        };
        twin.copy_from(self);
        twin.record.word.publish_seized();
        Some(twin)
    }

    /// Takes over the size, the flags and the tag of `other`.
    pub(crate) fn copy_from(&self, other: &Descriptor) {
        let frames = other.frames().len();
        self.record.prepare(frames, other.flags(), other.tag());
    }

    /// Ends the page. Its frames stay allocated.
    pub(crate) fn vacate(self) {
        let this = ManuallyDrop::new(self);
        this.pages.wake(&this, this.record.word.vacate());
    }
}

impl<'a, P: Sleep> Deref for Seized<'_, 'a, P> {
    type Target = Descriptor<'a>;

    fn deref(&self) -> &Descriptor<'a> {
        &self.descriptor
    }
}

impl<P: Sleep> Drop for Seized<'_, '_, P> {
    fn drop(&mut self) {
        self.pages.wake(self, self.record.word.let_go());
    }
}
