//! What a heap may do to get pages for a caller.

use crate::request::{Effort, Request, Restriction, Urgency};

/// What a heap may do should an object need new pages: the part of a [`Request`] that depends on
/// the caller's context. Linux passes the same to `kmalloc` as flags.
///
/// ```
/// use pagemate::heap::Terms;
/// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
/// # let mut region = Box::new_uninit_slice(1 << 20);
/// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
///
/// const IN_A_FILE_SYSTEM: Terms = Terms::new().no_fs();
/// heap.alloc_on(100, 8, IN_A_FILE_SYSTEM)?;
///
/// assert!(heap.alloc_on(2 << 20, 8, Terms::new().opportunistic()).is_err());
/// assert_eq!(heap.stats().failures, 0);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Terms {
    pub(crate) urgency: Urgency,
    restriction: Restriction,
    pub(super) effort: Effort,
}

impl Terms {
    /// Those of a plain request: it may block, and the hooks may do anything.
    #[inline]
    pub const fn new() -> Self {
        Self::of(Request::FRAME)
    }

    /// As [`Request::urgency`].
    #[inline]
    pub const fn urgency(mut self, urgency: Urgency) -> Self {
        self.urgency = urgency;
        self
    }

    /// As [`Request::no_fs`].
    #[inline]
    pub const fn no_fs(self) -> Self {
        Self::of(self.apply(Request::FRAME).no_fs())
    }

    /// As [`Request::no_io`].
    #[inline]
    pub const fn no_io(self) -> Self {
        Self::of(self.apply(Request::FRAME).no_io())
    }

    /// As [`Request::no_retry`].
    #[inline]
    pub const fn no_retry(self) -> Self {
        Self::of(self.apply(Request::FRAME).no_retry())
    }

    /// As [`Request::opportunistic`]. The heap is not shrunk either, and counts no failure.
    #[inline]
    pub const fn opportunistic(self) -> Self {
        Self::of(self.apply(Request::FRAME).opportunistic())
    }

    pub(crate) const fn is_opportunistic(self) -> bool {
        matches!(self.effort, Effort::Opportunistic)
    }

    /// `request`, on these terms.
    #[inline]
    pub(super) const fn apply(self, request: Request) -> Request {
        Request {
            urgency: self.urgency,
            restriction: self.restriction,
            effort: self.effort,
            ..request
        }
    }

    #[inline]
    const fn of(request: Request) -> Self {
        Self {
            urgency: request.urgency,
            restriction: request.restriction,
            effort: request.effort,
        }
    }
}

impl Default for Terms {
    fn default() -> Self {
        Self::new()
    }
}

impl From<Urgency> for Terms {
    #[inline]
    fn from(urgency: Urgency) -> Self {
        Self::new().urgency(urgency)
    }
}
