//! Page tables that the two crates build from the allocator's frames, and take down again.

use pagemate::platform::Threads;
use pagemate::{Error, Frame, Memory, MemoryMap, PageSize, Region, Request};
use x86_64::structures::paging::{self as paging, FrameAllocator, FrameDeallocator, PhysFrame};
use x86_64::{PhysAddr, VirtAddr};

use crate::{MIB, boot};

#[test]
fn x86_64_maps_pages_and_gives_every_table_back() {
    use paging::mapper::{CleanUp, Translate};
    use paging::{Mapper, OffsetPageTable, Page, PageTable, PageTableFlags, Size4KiB};

    let (mut frames, direct_map) = boot([Region::usable(0..16 * MIB)]);
    let memory = frames.get().unwrap().source();
    let (free, mut root) = (memory.free_frames(), Box::new(PageTable::new()));
    let mut tables = unsafe { OffsetPageTable::new(&mut root, VirtAddr::new(direct_map as u64)) };

    let page = Page::<Size4KiB>::containing_address(VirtAddr::new(0x4444_4444_0000));
    let frame = frames.allocate_frame().unwrap();
    let mapped = unsafe { tables.map_to(page, frame, PageTableFlags::PRESENT, &mut frames) };
    mapped.unwrap().ignore();
    assert_eq!(
        tables.translate_addr(page.start_address()),
        Some(frame.start_address())
    );
    assert_eq!(memory.free_frames(), free - 4);

    let (frame, flush) = tables.unmap(page).unwrap();
    flush.ignore();
    unsafe {
        frames.deallocate_frame(frame);
        tables.clean_up(&mut frames);
    }
    assert_eq!((memory.free_frames(), memory.check()), (free, Ok(())));
}

/// Takes every frame of size `S`, frees them, and returns how many there were.
fn count<S: paging::PageSize>(mut memory: &Memory<Threads>) -> usize {
    let free = memory.free_frames();
    let all: Vec<PhysFrame<S>> = std::iter::from_fn(|| memory.allocate_frame()).collect();
    assert_eq!(
        memory.free_frames(),
        free - all.len() * (S::SIZE / 4096) as usize
    );
    let first = Frame::new((all[0].start_address().as_u64() / 4096) as usize);
    assert_eq!(memory.free(first), Err(Error::HeldByHeap(first)));
    for &frame in &all {
        unsafe { memory.deallocate_frame(frame) };
    }
    assert_eq!((memory.free_frames(), memory.check()), (free, Ok(())));
    all.len()
}

#[test]
fn x86_64_gets_frames_of_all_three_sizes() {
    let regions = [Region::usable(MIB..2049 * MIB)];
    let builder = Memory::builder(
        MemoryMap::new(&regions, PageSize::SIZE_4K).unwrap(),
        Threads,
    );
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes().unwrap());
    let mut memory = &builder.build(&mut metadata).unwrap();
    assert_eq!(count::<paging::Size4KiB>(memory), 2048 * 256);
    assert_eq!(count::<paging::Size2MiB>(memory), 1023);
    assert_eq!(count::<paging::Size1GiB>(memory), 1);

    let plain = PageSize::SIZE_4K.address_of(memory.alloc(Request::FRAME).unwrap());
    for address in [0, plain] {
        let frame = PhysFrame::<paging::Size4KiB>::containing_address(PhysAddr::new(address));
        unsafe { memory.deallocate_frame(frame) };
    }
    assert_eq!(memory.free_frames(), 2048 * 256);
}

#[test]
fn aarch64_paging_maps_pages_and_gives_every_table_back() {
    use aarch64_paging::Mapping;
    use aarch64_paging::descriptor::{El1Attributes, PhysicalAddress};
    use aarch64_paging::paging::{Constraints, El1And0, MemoryRegion, VaRange};

    let heap = boot([Region::usable(0..16 * MIB)]).0.get().unwrap();
    let free = heap.source().free_frames();
    let mut tables = Mapping::with_asid_and_va_range(heap, 1, 0, El1And0, VaRange::Lower);
    let (pages, target) = (MemoryRegion::new(0x5000, 0x7000), PhysicalAddress(0x9000));
    let flags = El1Attributes::VALID | El1Attributes::ACCESSED;
    tables
        .map_range(&pages, target, flags, Constraints::empty())
        .unwrap();
    assert_eq!(heap.source().free_frames(), free - 4);
    assert!(tables.root_address().0 < 16 << 20);

    let mut targets = Vec::new();
    let walked = tables.walk_range(&MemoryRegion::new(0, 1 << 30), &mut |_, entry, _| {
        targets.extend(entry.is_valid().then(|| entry.output_address().0));
        Ok(())
    });
    assert_eq!((walked, targets), (Ok(()), vec![0x9000, 0xa000]));
    drop(tables);
    assert_eq!(heap.source().free_frames(), free);
}
