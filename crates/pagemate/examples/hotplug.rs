//! Hotplug: a memory module that is added, used, emptied and taken away.

use std::cell::Cell;

use pagemate::ZoneLimits;
use pagemate::platform::Threads;
use pagemate::{Error, FrameRange, Memory, MemoryMap, MigrateType, PageSize, Region, Request};

fn main() -> Result<(), Error> {
    // Only movable pages go above 4 GiB, so that memory there can always be offlined.
    let regions = [Region::usable(0..64 << 20)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads)
        .zones(ZoneLimits::NONE.movable_from(4 << 30));
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;

    let module = FrameRange::from(0x10_0000..0x10_8000);
    let mut more = Box::new_uninit_slice(memory.metadata_bytes_to_add(module)?);
    memory.add_range(module, &mut more)?;
    let page = Cell::new(memory.alloc(Request::FRAME.migrate_type(MigrateType::Movable))?);
    assert!(module.contains(page.get()));
    assert!(!module.contains(memory.alloc(Request::FRAME)?));

    // An owner may refuse. The error names the page, and the module stays in use.
    assert_eq!(
        memory.offline(module, &|_, _| false),
        Err(Error::Immovable(page.get()))
    );
    let follow = |_, to| {
        page.set(to);
        true
    };
    assert_eq!(memory.offline(module, &follow), Ok(1));
    assert!(!module.contains(page.get()));
    assert_eq!(memory.managed_frames(), 0x4000);

    memory.online(module)?;
    assert_eq!(memory.managed_frames(), 0x4000 + 0x8000);
    Ok(())
}
