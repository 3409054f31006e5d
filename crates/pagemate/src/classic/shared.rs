//! Any engine under the user's lock.

use core::fmt;
use core::mem::MaybeUninit;

use lock_api::{Mutex, MutexGuard, RawMutex};

use crate::engine::Engine;
use crate::error::{Broken, Error};
use crate::request::Request;
use crate::units::{Frame, FrameRange};

/// An engine that several threads or CPUs share under a lock of type `R`. A reference to it is an
/// [`Engine`] that takes the lock for each call.
///
/// If interrupt handlers allocate, `R` must keep interrupts off while it is held.
///
/// ```
/// use pagemate::classic::{List, Shared};
/// use pagemate::platform::SpinLock;
/// use pagemate::{Engine, MemoryMap, PageSize, Region, Request};
///
/// let regions = [Region::usable(0..0x10_0000)];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
/// let mut bytes = Vec::<u8>::with_capacity(List::metadata_bytes(map)?);
/// let list = List::new(map, List::DEFAULT_TOP, bytes.spare_capacity_mut())?;
///
/// let shared = Shared::<SpinLock, _>::new(list);
/// std::thread::scope(|scope| {
///     for _ in 0..4 {
///         scope.spawn(|| shared.lock().alloc(Request::FRAME).unwrap());
///     }
/// });
/// assert_eq!(shared.into_inner().free_frames(), 252);
/// # Ok::<(), pagemate::Error>(())
/// ```
pub struct Shared<R, E>(Mutex<R, E>);

impl<R: RawMutex, E> Shared<R, E> {
    /// Puts `engine` under a new lock.
    pub const fn new(engine: E) -> Self {
        Self(Mutex::new(engine))
    }

    /// Waits for the lock, and lends the engine until the guard is dropped.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, R, E> {
        self.0.lock()
    }

    /// Gives the engine back to a single owner.
    pub fn into_inner(self) -> E {
        self.0.into_inner()
    }
}

impl<'a, R: RawMutex, E: Engine<'a>> Engine<'a> for &Shared<R, E> {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        self.lock().alloc(request)
    }

    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        self.lock().free(first)
    }

    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        self.lock().free_sized(allocation)
    }

    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        self.lock().free_range(range)
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        self.lock().metadata_bytes_to_add(range)
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        self.lock().add_range(range, metadata)
    }

    fn free_frames(&self) -> usize {
        self.lock().free_frames()
    }

    fn managed_frames(&self) -> usize {
        self.lock().managed_frames()
    }

    /// `visit` runs under the lock, so it must not call this allocator.
    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.lock().for_each_free(visit);
    }

    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.lock().for_each_free_run(visit);
    }

    fn check(&self) -> Result<(), Broken> {
        self.lock().check()
    }
}

impl<R: RawMutex, E: fmt::Debug> fmt::Debug for Shared<R, E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Shared").field(&self.0).finish()
    }
}
