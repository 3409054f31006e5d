//! Page tables for the `aarch64-paging` crate.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::ptr::NonNull;

use aarch64_paging::descriptor::{PagingAttributes, PhysicalAddress};
use aarch64_paging::paging::{PageTable, Translation};

use crate::frames::OwnedFrames;
use crate::heap::Heap;
use crate::request::Request;
use crate::slab::PageSource;
use crate::units::{Frame, FrameRange};

/// Pass `HEAP.get().unwrap()` to `Mapping::new`. Tables are zeroed frames, seen through the heap's
/// direct map.
///
/// # Panics
///
/// The trait has no way to fail. So it panics when no frame is left, and for a table that is not in
/// the heap's memory.
#[allow(clippy::expect_used)]
impl<S: PageSource, A: PagingAttributes> Translation<A> for &Heap<'_, S> {
    fn allocate_table(&mut self) -> (NonNull<PageTable<A>>, PhysicalAddress) {
        let request = Request::for_layout(Layout::new::<PageTable<A>>(), self.page_size());
        let frames = self
            .zeroed_frames(request)
            .expect("no frame for a page table");
        let table = frames.pointer().cast();
        let address = self
            .page_size()
            .address_of(frames.into_frames().into_raw().start());
        (table, PhysicalAddress(address as usize))
    }

    unsafe fn deallocate_table(&mut self, table: NonNull<PageTable<A>>) {
        let count = self.page_size().frames_for(size_of::<PageTable<A>>());
        let range = FrameRange::new(self.frame_of(table.cast()), count);
        // SAFETY: the caller returns what `allocate_table` gave up.
        drop(unsafe { OwnedFrames::from_raw(self.source(), range) });
    }

    fn physical_to_virtual(&self, address: PhysicalAddress) -> NonNull<PageTable<A>> {
        let table = self.pointer_to(Frame::new(address.0 >> self.page_size().shift()));
        table
            .expect("a page table outside the heap's memory")
            .cast()
    }
}
