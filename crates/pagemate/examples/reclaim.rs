//! Reclaim: a page cache that keeps its hot pages while a file of ten times memory streams by.

use std::collections::HashMap;
use std::sync::Mutex;

use pagemate::page::{Descriptor, Flags};
use pagemate::platform::Threads;
use pagemate::reclaim::{Content, Pager, Reclaimer};
use pagemate::{Error, Frame, Memory, MemoryMap, MigrateType, PageSize, Region, Request};

/// The frame of each offset that is in memory. A page's tag is its offset.
#[derive(Default)]
struct PageCache(Mutex<HashMap<usize, Frame>>);

impl Pager for PageCache {
    fn evict(&self, page: &Descriptor) -> bool {
        // This runs inside other allocations, so it refuses rather than wait.
        let index = self.0.try_lock();
        index.is_ok_and(|mut index| index.remove(&page.tag()).is_some())
    }
}

fn main() -> Result<(), Error> {
    let cache = PageCache::default();
    let regions = [Region::usable(0..4 << 20)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    let mut lists = Box::new_uninit_slice(Reclaimer::metadata_bytes(&memory)?);
    let reclaimer = Reclaimer::install(&memory, &cache, &mut lists)?;

    // Returns whether the page was in memory.
    let read = |offset| -> Result<bool, Error> {
        if let Some(&frame) = cache.0.lock().unwrap().get(&offset) {
            reclaimer.pages().get(frame)?.set_flags(Flags::ACCESSED);
            return Ok(true);
        }
        let page = reclaimer
            .pages()
            .alloc(Request::FRAME.migrate_type(MigrateType::Movable))?;
        page.set_tag(offset);
        cache.0.lock().unwrap().insert(offset, page.frame());
        reclaimer.add(&page, Content::File)?;
        Ok(false)
    };

    let mut hot_misses = 0;
    for offset in 0..10_240 {
        read(1000 + offset)?;
        hot_misses += usize::from(!read(offset % 100)?);
    }
    assert_eq!(hot_misses, 100);
    Ok(())
}
