//! A wrapper that shows each allocation and free of any heap.

#![allow(unsafe_code)]

use core::alloc::{GlobalAlloc, Layout};
use core::fmt;
use core::ptr::{self, NonNull};

use allocator_api2::alloc::{AllocError, Allocator};

use crate::platform::without_unwinding;

/// What an [`Observed`] heap tells its observer.
///
/// For one address, `Allocated` and `Freed` alternate, however many CPUs call. To that end a
/// reallocation is a `Freed` before and an `Allocated` after. If it fails, there is a `Refused`
/// between them, and what is `Allocated` is the old object again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum HeapEvent {
    /// An object has been allocated, and its owner is about to get it.
    Allocated {
        /// Its first byte.
        address: usize,
        /// What was asked for.
        layout: Layout,
    },
    /// An object is about to be freed.
    Freed {
        /// Its first byte.
        address: usize,
        /// What its owner says it has.
        layout: Layout,
    },
    /// A request has failed.
    Refused {
        /// What was asked for.
        layout: Layout,
    },
}

/// A heap that calls an observer for each allocation and free through `GlobalAlloc` or `Allocator`.
///
/// The observer runs in the caller's context, with no lock of the heap's held, so it can take a
/// backtrace. If it allocates from this heap it is called again. If it panics, the program aborts.
/// Objects of no size take no memory, and are not shown.
///
/// ```
/// use pagemate::heap::{Arena, HeapEvent, Observed};
/// use pagemate::platform::Threads;
///
/// let live = std::cell::Cell::new(0);
/// let heap = Observed::new(Arena::new(Threads), |event| match event {
///     HeapEvent::Allocated { layout, .. } => live.set(live.get() + layout.size()),
///     HeapEvent::Freed { layout, .. } => live.set(live.get() - layout.size()),
///     _ => {}
/// });
/// heap.heap().init(Box::leak(Box::new_uninit_slice(1024)))?;
///
/// let boxed = allocator_api2::boxed::Box::new_in([0_u8; 100], &heap);
/// assert_eq!(live.get(), 100);
/// drop(boxed);
/// assert_eq!(live.get(), 0);
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Observed<H, F = fn(HeapEvent)> {
    heap: H,
    observer: F,
}

impl<H, F: Fn(HeapEvent)> Observed<H, F> {
    /// Wraps `heap`.
    pub const fn new(heap: H, observer: F) -> Self {
        Self { heap, observer }
    }

    /// The heap itself, for its set-up and its figures. Calls to it are not observed.
    pub const fn heap(&self) -> &H {
        &self.heap
    }

    /// Shows the outcome of a request, which is null if it has failed.
    fn answered(&self, object: *mut u8, layout: Layout) -> *mut u8 {
        let event = match object.addr() {
            0 => HeapEvent::Refused { layout },
            address => HeapEvent::Allocated { address, layout },
        };
        self.show(event, layout);
        object
    }

    fn freeing(&self, object: *mut u8, layout: Layout) {
        let address = object.addr();
        self.show(HeapEvent::Freed { address, layout }, layout);
    }

    fn show(&self, event: HeapEvent, layout: Layout) {
        if layout.size() != 0 {
            without_unwinding(|| (self.observer)(event));
        }
    }

    /// Shows the reallocation that `call` makes, whose result leads to the new object by `start`.
    fn resizing<R: Copy>(
        &self,
        object: *mut u8,
        (old, new): (Layout, Layout),
        start: fn(R) -> *mut u8,
        call: impl FnOnce() -> R,
    ) -> R {
        self.freeing(object, old);
        let result = call();
        if self.answered(start(result), new).is_null() {
            self.answered(object, old);
        }
        result
    }
}

// SAFETY: every call goes to the heap as it came, and the observer cannot unwind.
unsafe impl<H: GlobalAlloc, F: Fn(HeapEvent)> GlobalAlloc for Observed<H, F> {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        self.answered(unsafe { self.heap.alloc(layout) }, layout)
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        self.answered(unsafe { self.heap.alloc_zeroed(layout) }, layout)
    }

    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        self.freeing(object, layout);
        // SAFETY: the caller's promise is passed on.
        unsafe { self.heap.dealloc(object, layout) }
    }

    unsafe fn realloc(&self, object: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller has promised that the size makes a layout. The rest is passed on.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, old.align());
            let call = || self.heap.realloc(object, old, size);
            self.resizing(object, (old, new), |moved| moved, call)
        }
    }
}

type AllocResult = Result<NonNull<[u8]>, AllocError>;

fn start_of(answer: AllocResult) -> *mut u8 {
    answer.map_or(ptr::null_mut(), |object| object.cast().as_ptr())
}

// SAFETY: as for `GlobalAlloc`.
unsafe impl<H: Allocator, F: Fn(HeapEvent)> Allocator for Observed<H, F> {
    fn allocate(&self, layout: Layout) -> AllocResult {
        let answer = self.heap.allocate(layout);
        self.answered(start_of(answer), layout);
        answer
    }

    unsafe fn deallocate(&self, object: NonNull<u8>, layout: Layout) {
        self.freeing(object.as_ptr(), layout);
        // SAFETY: the caller's promise is passed on.
        unsafe { self.heap.deallocate(object, layout) }
    }

    unsafe fn grow(&self, object: NonNull<u8>, old: Layout, new: Layout) -> AllocResult {
        // SAFETY: the caller's promise is passed on.
        let call = || unsafe { self.heap.grow(object, old, new) };
        self.resizing(object.as_ptr(), (old, new), start_of, call)
    }

    unsafe fn shrink(&self, object: NonNull<u8>, old: Layout, new: Layout) -> AllocResult {
        // SAFETY: the caller's promise is passed on.
        let call = || unsafe { self.heap.shrink(object, old, new) };
        self.resizing(object.as_ptr(), (old, new), start_of, call)
    }
}

impl<H: fmt::Debug, F> fmt::Debug for Observed<H, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Observed")
            .field("heap", &self.heap)
            .finish_non_exhaustive()
    }
}
