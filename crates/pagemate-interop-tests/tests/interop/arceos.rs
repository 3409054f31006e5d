//! The two allocators, called as `ArceOS` calls them.

use std::alloc::Layout;

use ax_allocator::{AllocError, BaseAllocator, ByteAllocator, PageAllocator};
use pagemate::interop::{AxByteAllocator, AxPageAllocator};
use pagemate::platform::Threads;

use crate::{MIB, ram};

#[test]
fn pages_are_placed_counted_and_refused() {
    let mut pages = unsafe { AxPageAllocator::new(Threads) };
    assert!(matches!(
        pages.alloc_pages(1, 4096),
        Err(AllocError::NoMemory)
    ));
    let start = ram(16 * MIB);
    pages.init(start + 1, 4 << 20);
    let overlap = pages.add_memory(start + (4 << 20) - 4096, 8 << 20);
    assert!(matches!(overlap, Err(AllocError::MemoryOverlap)));
    pages.add_memory(start + (8 << 20), 8 << 20).unwrap();
    assert!((3050..3072).contains(&pages.total_pages()));

    let base = start + (3 << 20);
    assert_eq!(pages.alloc_pages_at(base, 4, 4096).unwrap(), base);
    assert!(matches!(
        pages.alloc_pages_at(base, 1, 4096),
        Err(AllocError::NoMemory)
    ));
    let long = pages.alloc_pages(1500, 1 << 20).unwrap();
    assert_eq!((long % (1 << 20), pages.used_pages()), (0, 1504));
    unsafe { std::ptr::with_exposed_provenance_mut::<u8>(long).write_bytes(0xff, 1500 * 4096) };
    for (count, align) in [(0, 4096), (1, 8), (1, 3 * 4096), (usize::MAX, 4096)] {
        assert!(matches!(
            pages.alloc_pages(count, align),
            Err(AllocError::InvalidParam)
        ));
    }

    pages.dealloc_pages(long, 1500);
    pages.dealloc_pages(base + 4096, 3);
    pages.dealloc_pages(base, 1);
    assert_eq!(pages.available_pages(), pages.total_pages());
    assert_eq!(pages.memory().unwrap().check(), Ok(()));
}

#[test]
fn bytes_grow_out_of_pages() {
    let (mut pages, mut bytes) =
        unsafe { (AxPageAllocator::new(Threads), AxByteAllocator::new(Threads)) };
    pages.init(ram(16 * MIB), 16 << 20);
    bytes.init(pages.alloc_pages(8, 4096).unwrap(), 8 * 4096);

    let mut live = Vec::new();
    for size in (0..400).map(|step| step * 37) {
        let layout = Layout::from_size_align(size, 1 << (size % 8)).unwrap();
        let object = loop {
            if let Ok(object) = bytes.alloc(layout) {
                break object;
            }
            let more = bytes.total_bytes().max(size).next_power_of_two();
            let region = pages.alloc_pages(more / 4096, 4096).unwrap();
            bytes.add_memory(region, more).unwrap();
        };
        assert_eq!(object.addr().get() % layout.align(), 0);
        unsafe { object.write_bytes(0xff, size) };
        live.push((object, layout));
    }
    assert!(bytes.used_bytes() >= 37 * 399 * 200);
    for (object, layout) in live {
        bytes.dealloc(object, layout);
    }
    assert_eq!(bytes.used_bytes(), 0);
}
