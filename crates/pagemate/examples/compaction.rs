//! Compaction: huge pages out of memory in which every other page is in use.

use std::collections::HashSet;
use std::sync::Mutex;

use pagemate::platform::Threads;
use pagemate::{Error, Frame, FrameRange, Hooks, Memory, MemoryMap, MigrateType, Mover, Order};
use pagemate::{PageSize, Region, Request};

#[derive(Default)]
struct PageTable(Mutex<HashSet<Frame>>);

impl Mover for PageTable {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        // A kernel would unmap the page, copy it, and map the copy.
        let mut mapped = self.0.lock().unwrap();
        mapped.remove(&from.start()) && mapped.insert(to)
    }
}

impl Hooks<Threads> for PageTable {
    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }
}

fn main() -> Result<(), Error> {
    let table = PageTable::default();
    let regions = [Region::usable(0..64 << 20)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;

    let mut pages = vec![Frame::new(0); 16_384];
    memory.alloc_bulk(
        Request::FRAME.migrate_type(MigrateType::Movable),
        &mut pages,
    )?;
    for page in pages.extract_if(.., |page| page.number() % 2 == 1) {
        memory.free(page)?;
    }
    table.0.lock().unwrap().extend(pages);
    let huge = Request::order(Order::PAGEBLOCK);
    assert!(memory.alloc(huge).is_err());

    // With a mover among the hooks, a request empties the pageblock that costs least.
    memory.set_hooks(&table);
    let first = memory.alloc(huge)?;
    assert_eq!(memory.stats().moved, 256);
    memory.free(first)?;

    // A full compaction does the work beforehand, for as many as fit.
    memory.compact(&table);
    let blocks = memory.zones().next().unwrap().free_blocks;
    assert_eq!(blocks.frames_from(Order::PAGEBLOCK), 16 * 512);
    Ok(())
}
