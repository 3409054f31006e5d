//! Where a heap gets its pages.

#![allow(unsafe_code)]

use crate::error::Error;
use crate::platform::Platform;
use crate::request::{Request, Urgency};
use crate::units::{CpuId, Frame, FrameRange, NodeId};

/// A page allocator that a heap can stand on: the zoned [`Memory`](crate::Memory), any textbook
/// engine inside an [`EngineSource`](super::EngineSource), or one of your own.
///
/// The heap holds none of its locks during these calls, so they may shrink it or allocate from it.
///
/// # Safety
///
/// The frames that [`take_pages`](Self::take_pages) and [`resize_pages`](Self::resize_pages) hand
/// out are aligned as the request says, and are the caller's alone until it returns them: no safe
/// call can free them, move them or hand them out again. [`platform`](Self::platform) always gives
/// the same platform. The two `unsafe` methods do not unwind.
pub unsafe trait PageSource: Sync {
    /// The host's services, which the heap shares.
    type Platform: Platform;

    /// The platform.
    fn platform(&self) -> &Self::Platform;

    /// Allocates exactly `request.count()` frames, and returns the first.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], or what is wrong with the request.
    fn take_pages(&self, request: Request) -> Result<Frame, Error>;

    /// Frees what [`take_pages`](Self::take_pages) gave.
    ///
    /// # Safety
    ///
    /// `pages` is one whole allocation that the caller took from this source and uses no more.
    unsafe fn return_pages(&self, pages: FrameRange);

    /// Makes an allocation `count` frames long without moving it, and says whether it could.
    ///
    /// # Safety
    ///
    /// `pages` is one whole allocation that the caller took from this source. `count` is not
    /// zero, and the caller uses no frame beyond it any more.
    unsafe fn resize_pages(&self, pages: FrameRange, count: usize) -> bool {
        let _ = (pages, count);
        false
    }

    /// The node whose frames [`take_pages`](Self::take_pages) prefers on `cpu`. The heap keeps the
    /// slabs of each node of its map apart. By default every CPU is on node 0.
    fn node_of_cpu(&self, cpu: CpuId) -> NodeId {
        let _ = cpu;
        NodeId::ZERO
    }

    /// How many more frames a heap could take with `urgency`, without the help of hooks. `known`
    /// returns the first run of its argument that the heap can use, or no frames.
    ///
    /// It may understate, and by default says none.
    fn spare_pages(&self, urgency: Urgency, known: &dyn Fn(FrameRange) -> FrameRange) -> usize {
        let _ = (urgency, known);
        0
    }

    /// The longest run of those frames that one [`Request::contiguous`] is sure to get.
    ///
    /// It may understate, and by default says none.
    fn longest_spare_run(
        &self,
        urgency: Urgency,
        known: &dyn Fn(FrameRange) -> FrameRange,
    ) -> FrameRange {
        let _ = (urgency, known);
        (0..0).into()
    }
}

/// See [`PageSource::spare_pages`].
pub(super) type FirstUsableRun<'k> = &'k dyn Fn(FrameRange) -> FrameRange;

/// The runs of `frames` that a heap can use, lowest first.
pub(super) fn known_parts(
    known: FirstUsableRun,
    mut frames: FrameRange,
) -> impl Iterator<Item = FrameRange> {
    core::iter::from_fn(move || {
        let part = known(frames).intersection(frames);
        frames = (part.end().number()..frames.end().number()).into();
        (!part.is_empty()).then_some(part)
    })
}

/// The longer of two runs, or the first.
pub(super) fn longer(one: FrameRange, other: FrameRange) -> FrameRange {
    if other.len() > one.len() { other } else { one }
}

// SAFETY: every call goes to the one source behind the reference.
unsafe impl<S: PageSource + ?Sized> PageSource for &S {
    type Platform = S::Platform;

    #[inline(always)]
    fn platform(&self) -> &Self::Platform {
        S::platform(self)
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Error> {
        S::take_pages(self, request)
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        // SAFETY: the caller's promise is passed on.
        unsafe { S::return_pages(self, pages) }
    }

    unsafe fn resize_pages(&self, pages: FrameRange, count: usize) -> bool {
        // SAFETY: the caller's promise is passed on.
        unsafe { S::resize_pages(self, pages, count) }
    }

    fn node_of_cpu(&self, cpu: CpuId) -> NodeId {
        S::node_of_cpu(self, cpu)
    }

    fn spare_pages(&self, urgency: Urgency, known: FirstUsableRun) -> usize {
        S::spare_pages(self, urgency, known)
    }

    fn longest_spare_run(&self, urgency: Urgency, known: FirstUsableRun) -> FrameRange {
        S::longest_spare_run(self, urgency, known)
    }
}
