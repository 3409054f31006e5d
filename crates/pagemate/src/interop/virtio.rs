//! DMA memory for the `virtio-drivers` crate.

#![allow(unsafe_code)]

use core::alloc::Layout;
use core::marker::PhantomData;
use core::ptr::NonNull;

use virtio_drivers::{BufferDirection, Hal, PAGE_SIZE, PhysAddr};

use crate::frames::OwnedFrames;
use crate::heap::Heap;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::request::Request;
use crate::units::FrameRange;

/// What [`VirtioHal`] needs to know of a kernel.
///
/// # Safety
///
/// [`heap`](Self::heap) always gives the same heap, and [`mmio`](Self::mmio) keeps the promises of
/// `Hal::mmio_phys_to_virt`.
pub unsafe trait VirtioHost {
    /// The heap's platform.
    type Platform: Platform + 'static;

    /// The heap, such as `HEAP.get().unwrap()`.
    fn heap() -> &'static Heap<'static, Memory<'static, Self::Platform>>;

    /// Where a PCI device's registers are mapped.
    ///
    /// # Safety
    ///
    /// A device has `size` bytes of registers at `address`.
    unsafe fn mmio(address: PhysAddr, size: usize) -> NonNull<u8>;
}

/// The `Hal` of a machine whose devices see physical addresses, and are coherent with its caches.
///
/// A buffer in the heap's memory is shared where it lies. Any other, such as one on the boot stack,
/// is copied to frames and back.
///
/// # Panics
///
/// `Hal::share` has no way to fail, and panics if there are no frames for such a copy.
#[derive(Debug)]
pub struct VirtioHal<H>(PhantomData<H>);

impl<H: VirtioHost> VirtioHal<H> {
    fn request(pages: usize) -> Option<Request> {
        let layout = Layout::from_size_align(pages.checked_mul(PAGE_SIZE)?, PAGE_SIZE).ok()?;
        Some(Request::for_layout(layout, H::heap().page_size()))
    }

    /// Zeroed frames, which are not at address 0, since the drivers take that for a failure.
    fn take(pages: usize) -> Option<(PhysAddr, NonNull<u8>)> {
        let (heap, request) = (H::heap(), Self::request(pages)?);
        let request = request.within((1..usize::MAX).into());
        let frames = heap
            .zeroed_frames(request.urgency(heap.terms().urgency))
            .ok()?;
        let pointer = frames.pointer();
        let first = frames.into_frames().into_raw().start();
        Some((heap.page_size().address_of(first), pointer))
    }

    /// The physical address of `buffer`, if all of it lies in the heap's direct map.
    fn in_place(buffer: NonNull<[u8]>) -> Option<PhysAddr> {
        let (heap, size) = (H::heap(), H::heap().page_size());
        let (first, offset) = (
            heap.frame_of(buffer.cast()),
            buffer.addr().get() % size.bytes(),
        );
        heap.address_of(FrameRange::new(
            first,
            size.frames_for(offset + buffer.len()),
        ))?;
        Some(size.address_of(first) + offset as u64)
    }
}

// SAFETY: `take` gives zeroed, aligned frames that nothing else can free, and the host has promised
// the rest.
unsafe impl<H: VirtioHost> Hal for VirtioHal<H> {
    fn dma_alloc(pages: usize, _: BufferDirection) -> (PhysAddr, NonNull<u8>) {
        Self::take(pages).unwrap_or((0, NonNull::dangling()))
    }

    unsafe fn dma_dealloc(_: PhysAddr, pointer: NonNull<u8>, pages: usize) -> i32 {
        let heap = H::heap();
        let count = heap.page_size().frames_for(pages * PAGE_SIZE);
        let range = FrameRange::new(heap.frame_of(pointer), count);
        // SAFETY: the caller returns what `take` gave up.
        drop(unsafe { OwnedFrames::from_raw(heap.source(), range) });
        0
    }

    unsafe fn mmio_phys_to_virt(address: PhysAddr, size: usize) -> NonNull<u8> {
        // SAFETY: the caller's promise is passed on.
        unsafe { H::mmio(address, size) }
    }

    #[allow(clippy::expect_used)]
    unsafe fn share(buffer: NonNull<[u8]>, _: BufferDirection) -> PhysAddr {
        Self::in_place(buffer).unwrap_or_else(|| {
            let frames = Self::take(buffer.len().div_ceil(PAGE_SIZE));
            let (address, copy) = frames.expect("no frames for the copy of a virtio buffer");
            // In either direction, so that what the device does not write stays as it was.
            // SAFETY: the caller lends the buffer, and the new frames are as long.
            unsafe { copy.copy_from_nonoverlapping(buffer.cast(), buffer.len()) };
            address
        })
    }

    unsafe fn unshare(address: PhysAddr, buffer: NonNull<[u8]>, direction: BufferDirection) {
        let heap = H::heap();
        let copy = heap.page_size().frame_at(address);
        let copy = copy.filter(|_| Self::in_place(buffer) != Some(address));
        if let Some(copy) = copy.and_then(|frame| heap.pointer_to(frame)) {
            // SAFETY: `share` took these frames for this buffer, which the caller still lends.
            unsafe {
                if direction != BufferDirection::DriverToDevice {
                    copy.copy_to_nonoverlapping(buffer.cast(), buffer.len());
                }
                Self::dma_dealloc(address, copy, buffer.len().div_ceil(PAGE_SIZE));
            }
        }
    }
}
