//! The shared allocator as one engine among the others.

use core::mem::MaybeUninit;

use super::Memory;
use crate::engine::Engine;
use crate::error::{Broken, Error};
use crate::platform::Platform;
use crate::request::Request;
use crate::units::{Frame, FrameRange};

macro_rules! engine {
    ($memory:ty) => {
        impl<'a, P: Platform> Engine<'a> for $memory {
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

            /// Drains the caches first. No lock is held while `visit` runs.
            fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
                self.drain();
                for (zone, piece) in self.pieces(FrameRange::ALL) {
                    let snapshot = self.lock(zone).snapshot(piece.block);
                    snapshot.for_each_free(self.top_order(), &mut *visit);
                }
            }

            fn check(&self) -> Result<(), Broken> {
                Memory::check(self)
            }
        }
    };
}

engine!(Memory<'a, P>);
// For an owner that also lends the allocator to a heap.
engine!(&Memory<'a, P>);
