//! Page descriptors: a shared page, its lock, and its last reference.

use std::thread;

use pagemate::page::{Flags, Pages};
use pagemate::platform::Threads;
use pagemate::{Error, Memory, MemoryMap, PageSize, Region, Request};

fn main() -> Result<(), Error> {
    let regions = [Region::usable(0..1 << 20)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    let mut table = Box::new_uninit_slice(Pages::metadata_bytes(&memory)?);
    let pages = Pages::new(&memory, &mut table)?;

    // A reader sleeps on the page's lock until the page has been read in.
    let page = pages.alloc(Request::FRAME)?;
    let (reading_in, shared) = (page.lock(), pages.get(page.frame())?);
    thread::scope(|scope| {
        scope.spawn(|| {
            let _lock = shared.lock();
            assert!(shared.flags().contains(Flags::UP_TO_DATE));
        });
        page.set_flags(Flags::UP_TO_DATE);
        drop(reading_in);
    });

    // A page table keeps its reference as a bare frame number.
    let mapped = shared.into_frame();
    drop(page);
    assert_eq!(memory.free_frames(), 255);
    assert_eq!(pages.put(mapped), Ok(true));
    assert_eq!(memory.free_frames(), 256);
    Ok(())
}
