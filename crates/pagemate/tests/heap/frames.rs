//! Frames with an owner, zeroed frames, and requests from layouts.

use std::alloc::Layout;

use pagemate::heap::{GlobalHeap, Heap};
use pagemate::platform::Threads;
use pagemate::{Error, Frame, Memory, MemoryMap, OwnedFrames, PageSize, Region, Request};

use crate::from_map::Machine;

fn heap_of(pages: usize) -> &'static Heap<'static, Memory<'static, Threads>> {
    let machine = Machine::new(pages, GlobalHeap::new(Threads));
    let ram = Region::usable(0..pages as u64 * 4096);
    machine.boot([ram].into_iter()).unwrap();
    machine.heap.get().unwrap()
}

#[test]
fn only_the_handle_frees_its_frames() {
    let memory = heap_of(256).source();
    let free = memory.free_frames();
    let frames = memory.alloc_owned(Request::frames(3)).unwrap();
    assert_eq!(
        memory.free(frames.start()),
        Err(Error::HeldByHeap(frames.start()))
    );
    assert!(memory.free_range(frames.range()).is_err());

    let range = frames.into_raw();
    assert_eq!(memory.free_frames(), free - 3);
    drop(unsafe { OwnedFrames::from_raw(memory, range) });
    assert_eq!((memory.free_frames(), memory.check()), (free, Ok(())));
}

#[test]
fn frames_are_zeroed_each_time_and_lie_at_their_pointers() {
    let heap = heap_of(256);
    for count in [1, 7, 1, 7, 64] {
        let mut frames = heap.zeroed_frames(Request::frames(count)).unwrap();
        assert!(frames.len() == count * 4096 && frames.iter().all(|&byte| byte == 0));
        frames.fill(0xff);
        let pointer = heap.pointer_to(frames.start()).unwrap();
        assert_eq!(pointer.as_ptr(), frames.as_mut_ptr());
        assert_eq!(heap.frame_of(pointer), frames.start());
    }
    for outside in [256, usize::MAX] {
        assert_eq!(heap.pointer_to(Frame::new(outside)), None);
    }
    assert_eq!(heap.check(), Ok(()));
}

#[test]
fn frames_that_the_heap_does_not_know_are_never_written() {
    let mut ram = vec![0xff_u8; 9 * 4096];
    let start = ram.as_mut_ptr().expose_provenance().next_multiple_of(4096) as u64;
    let regions = [
        Region::usable(start..start + 8 * 4096),
        Region::usable(0..64 * 4096),
    ];
    let map = |regions| MemoryMap::new(regions, PageSize::SIZE_4K).unwrap();
    let pages = Memory::builder(map(&regions), Threads);
    let mut for_pages = Box::new_uninit_slice(pages.metadata_bytes().unwrap());
    let memory = pages.build(&mut for_pages).unwrap();
    let builder = Heap::builder(map(&regions[..1]));
    let mut for_heap = Box::new_uninit_slice(builder.metadata_bytes().unwrap());
    let heap = unsafe { builder.build(&memory, &mut for_heap) }.unwrap();

    let all: Vec<_> = std::iter::from_fn(|| heap.zeroed_frames(Request::FRAME).ok()).collect();
    assert_eq!((all.len(), memory.free_frames()), (8, 64));
    let unmapped = Frame::new(5);
    let refusal = heap.zeroed_frames(Request::FRAME.at(unmapped));
    assert_eq!(refusal.unwrap_err(), Error::NotManaged(unmapped));
    assert_eq!(memory.free_frames(), 64);
}

#[test]
fn a_layout_gets_its_pages_and_alignment_and_no_more() {
    let memory = heap_of(8192).source();
    let request = |size, align| {
        let layout = Layout::from_size_align(size, align).unwrap();
        Request::for_layout(layout, PageSize::SIZE_4K)
    };
    for (size, align, count, step) in [
        (1, 1, 1, 1),
        (4097, 8, 2, 1),
        (4096, 1 << 16, 1, 16),
        (2 << 20, 2 << 20, 512, 512),
        (8 << 20, 8 << 20, 2048, 2048),
        ((5 << 20) + 1, 8192, 1281, 2),
    ] {
        let request = request(size, align);
        assert_eq!(
            (request.count(), request.alignment().frames()),
            (count, step)
        );
        let frames = memory.alloc_owned(request).unwrap();
        assert_eq!(frames.start().number() % step, 0);
    }
    assert_eq!(memory.alloc(request(0, 1)), Err(Error::ZeroSize));
}
