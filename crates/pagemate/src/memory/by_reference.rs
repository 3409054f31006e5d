//! A shared reference to the allocator as an engine, for an owner that also lends it to a heap.

use core::mem::MaybeUninit;

use super::Memory;
use crate::engine::Engine;
use crate::error::{Broken, Error};
use crate::platform::Platform;
use crate::request::Request;
use crate::units::{Frame, FrameRange};

impl<'a, P: Platform> Engine<'a> for &Memory<'a, P> {
    #[inline]
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        Memory::alloc(self, request).map(|first| FrameRange::new(first, request.count()))
    }

    #[inline]
    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        Memory::free(self, first)
    }

    #[inline]
    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        Memory::free_sized(self, allocation)
    }

    #[inline]
    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        Memory::free_range(self, range)
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        Memory::metadata_bytes_to_add(self, range)
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        Memory::add_range(self, range, metadata)
    }

    fn free_frames(&self) -> usize {
        Memory::free_frames(self)
    }

    fn managed_frames(&self) -> usize {
        Memory::managed_frames(self)
    }

    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        Memory::for_each_free(self, visit);
    }

    fn check(&self) -> Result<(), Broken> {
        Memory::check(self)
    }
}
