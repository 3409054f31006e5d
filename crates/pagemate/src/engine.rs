//! What all page allocators have in common.

use core::mem::MaybeUninit;

use crate::error::{Broken, Error};
use crate::request::Request;
use crate::units::{Frame, FrameRange};

/// A page allocator over metadata that is lent for `'a`.
///
/// It deals in frame numbers and never touches the memory that it manages.
pub trait Engine<'a> {
    /// Allocates frames. The result is longer than was asked for on an engine that rounds up. An
    /// engine without zones, nodes or migrate types ignores those parts of the request.
    ///
    /// # Errors
    ///
    /// [`Error::OutOfMemory`], or what is wrong with the request.
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error>;

    /// Frees the one allocation that starts at `first`, and returns its number of frames.
    ///
    /// # Errors
    ///
    /// [`Error::DoubleFree`], [`Error::WildFree`] or [`Error::InteriorFree`].
    fn free(&mut self, first: Frame) -> Result<usize, Error>;

    /// Frees `allocation`, which must be exactly one allocation.
    ///
    /// # Errors
    ///
    /// As [`free`](Self::free), and [`Error::WrongSize`].
    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error>;

    /// Frees any run of allocated frames: part of one allocation, or several. What remains of an
    /// allocation before the run, and what remains after it, is each an allocation of its own.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`], or [`Error::DoubleFree`] or [`Error::WildFree`] with the first frame
    /// that is not allocated.
    fn free_range(&mut self, range: FrameRange) -> Result<(), Error>;

    /// The bytes that [`add_range`](Self::add_range) needs for `range`.
    ///
    /// # Errors
    ///
    /// [`Error::Limit`] if the range is too large.
    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error>;

    /// Takes over more frames, all free. They merge with free neighbours.
    ///
    /// # Errors
    ///
    /// [`Error::ZeroSize`], [`Error::AlreadyManaged`], [`Error::MetadataTooSmall`] or
    /// [`Error::Limit`].
    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error>;

    /// The exact number of free frames.
    fn free_frames(&self) -> usize;

    /// The number of frames managed, free or not.
    fn managed_frames(&self) -> usize;

    /// Shows `visit` every free block, or every free run on an engine without blocks, in no
    /// particular order.
    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange));

    /// Shows `visit` the free frames as runs that [`Request::contiguous`] can take. The textbook
    /// engines join blocks that touch; by default each block is a run.
    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.for_each_free(visit);
    }

    /// Verifies every invariant.
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    fn check(&self) -> Result<(), Broken>;
}

/// Lets a borrowed engine, such as one that was chosen at run time, stand where an owned one can.
impl<'a, E: Engine<'a> + ?Sized> Engine<'a> for &mut E {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        E::alloc(self, request)
    }

    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        E::free(self, first)
    }

    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        E::free_sized(self, allocation)
    }

    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        E::free_range(self, range)
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        E::metadata_bytes_to_add(self, range)
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        E::add_range(self, range, metadata)
    }

    fn free_frames(&self) -> usize {
        E::free_frames(self)
    }

    fn managed_frames(&self) -> usize {
        E::managed_frames(self)
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        E::for_each_free(self, visit);
    }

    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        E::for_each_free_run(self, visit);
    }

    fn check(&self) -> Result<(), Broken> {
        E::check(self)
    }
}
