//! The caches as Linux's `/proc/slabinfo` shows them.

use core::fmt;

use super::Heap;
use crate::slab::PageSource;

const HEADER: &str = "slabinfo - version: 2.1\n\
    # name            <active_objs> <num_objs> <objsize> <objperslab> <pagesperslab> \
    : tunables <limit> <batchcount> <sharedfactor> \
    : slabdata <active_slabs> <num_slabs> <sharedavail>\n";

impl<S: PageSource> Heap<'_, S> {
    /// A line for each cache, in the layout of `/proc/slabinfo`. Unlike in Linux, objects that
    /// wait in per-CPU arrays do not count as active. The writer may allocate from this heap.
    ///
    /// ```
    /// # use pagemate::{heap::{Heap, HeapSettings}, PageSize, platform::Threads};
    /// # let mut region = Box::new_uninit_slice(1 << 20);
    /// # let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
    /// heap.alloc(192)?;
    /// assert!(heap.slabinfo().to_string().contains(
    ///     "kmalloc-192            1     21    192   21    1 : tunables    0    0    0 \
    ///      : slabdata      1      1      0\n"
    /// ));
    /// # Ok::<(), pagemate::Error>(())
    /// ```
    pub fn slabinfo(&self) -> impl fmt::Display {
        crate::compat::text(|f| {
            f.write_str(HEADER)?;
            self.caches().try_for_each(|cache| {
                writeln!(
                    f,
                    "{:<17} {:>6} {:>6} {:>6} {:>4} {:>4} : tunables    0    0    0 \
                     : slabdata {slabs:>6} {slabs:>6}      0",
                    cache.name,
                    cache.live_objects,
                    cache.slots,
                    cache.slot_size,
                    cache.slots_per_slab,
                    cache.pages_per_slab,
                    slabs = cache.slabs,
                )
            })
        })
    }
}
