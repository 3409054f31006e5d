//! Small objects: `kmalloc`, named object caches, and Rust's allocator traits.
//!
//! | To | Use |
//! |---|---|
//! | be the `#[global_allocator]` | [`GlobalHeap`] |
//! | be that in firmware or early boot, where every byte counts | [`Arena`] |
//! | manage one region of memory | [`Heap::in_region`] |
//! | stand on a [`Memory`] of your own | [`Heap::builder`] |
//! | stand on a textbook engine | [`EngineSource`], then [`Heap::builder`] |
//! | see each allocation and free, as to find a leak | [`Observed`] |
//! | keep objects of one type | [`Cache`], [`Pool`], or without a type [`RawCache`] |

mod classes;
mod registry;
mod settings;
mod zero_size;

mod builder;
mod inspect;
mod kmalloc;
mod large;

mod adapters;
mod mapped;
mod raw_cache;
mod shrinker;
mod slabinfo;
mod typed;

mod region_source;

mod region;
mod region_length;

mod global;

mod from_map;

mod arena;

mod observed;

#[cfg(doctest)]
mod must_not_compile;

pub use crate::error::MisuseKind;
pub use crate::slab::{CacheInfo, CacheName, EngineSource, Misuse, PageSource, Terms};
pub use arena::Arena;
pub use builder::HeapBuilder;
pub use global::{GlobalHeap, Shortfall, SmallGlobalHeap};
pub use inspect::HeapStats;
pub use mapped::MappedFrames;
pub use observed::{HeapEvent, Observed};
pub use raw_cache::RawCache;
pub use settings::{CacheSettings, HeapSettings};
pub use typed::{Cache, Object, Pool};

use core::fmt;
use core::ops::Range;

use crate::atomic::AtomicUsize;
use crate::memory::{Hooks, Memory, Shortage};
use crate::slab::{ALL_CPUS, Cpus, SlabCache, SlabPolicy, Supply, Surplus};
use crate::units::{CpuId, PageSize};
use classes::Classes;
use registry::Registry;

/// A SLUB heap over the pages of `S`, with metadata that is lent for `'a`.
///
/// It is a value that can be moved, and shared between CPUs. Dropping it returns nothing to its
/// source: [`shrink`](Self::shrink) it first.
///
/// ```
/// use pagemate::heap::{Heap, HeapSettings, MisuseKind};
/// use pagemate::{PageSize, platform::Threads};
///
/// let mut region = Box::new_uninit_slice(1 << 20);
/// let heap = Heap::in_region(Threads, &mut region, PageSize::SIZE_4K, HeapSettings::new())?;
///
/// let object = heap.alloc(100)?;
/// // SAFETY: the object is not used again, and the second free comes right after the first.
/// unsafe {
///     assert_eq!(heap.usable_size(object), Ok(112));
///     heap.free(object)?;
///     assert_eq!(heap.free(object).unwrap_err().kind, MisuseKind::DoubleFree);
/// }
/// heap.shrink();
/// assert_eq!(heap.held_pages(), 0);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[repr(C)]
pub struct Heap<'a, S: PageSource> {
    classes: Classes<'a, S::Platform>,
    /// Those of the calls which name none.
    terms: Terms,
    plan: Plan<'a>,
    supply: Supply<'a, S>,
    registry: Registry<'a, S::Platform>,
    large_pages: AtomicUsize,
    failures: AtomicUsize,
}

/// The figures by which every cache of a heap is sized.
#[derive(Clone, Copy, Debug)]
struct Plan<'a> {
    policy: SlabPolicy,
    /// The bytes that the heap expects to have.
    memory: usize,
    cpus: Cpus<'a>,
    debug: bool,
}

impl<'a, S: PageSource> Heap<'a, S> {
    /// Where the pages come from.
    pub fn source(&self) -> &S {
        &self.supply.source
    }

    /// The size of a page.
    pub fn page_size(&self) -> PageSize {
        self.supply.map.page_size()
    }

    /// Returns every CPU's cached objects to their slabs, and every empty slab to the source.
    /// Returns the number of pages that went back.
    ///
    /// The heap does this itself before it fails a request. So that requests for pages get the
    /// same service, pass the heap to [`Memory::set_hooks`], or call this from your own hooks.
    pub fn shrink(&self) -> usize {
        self.shrink_cpus(ALL_CPUS)
    }

    /// As [`shrink`](Self::shrink), but the other CPUs keep their objects. Call it when `cpu` goes
    /// offline, and then [`Memory::drain_cpu`].
    pub fn shrink_cpu(&self, cpu: CpuId) -> usize {
        self.shrink_cpus(cpu.index()..cpu.index().saturating_add(1))
    }

    fn shrink_cpus(&self, cpus: Range<usize>) -> usize {
        let (supply, visit) = (&self.supply, &self.supply.visit());
        let drain = |cache: &SlabCache<'a, S::Platform>| {
            let mut surplus = Surplus::default();
            cache.drain(supply, visit, cpus.clone(), &mut surplus);
            surplus
        };
        let mut pages = 0;
        for class in self.classes.all() {
            pages += drain(class).settle(supply, || class.name());
        }
        let named = (self.registry).each(supply.platform(), |cache| (drain(cache), cache.name()));
        for (surplus, name) in named {
            pages += surplus.settle(supply, || name);
        }
        pages
    }
}

/// The least that a host can do in the page allocator's slow path: shrink the heap.
impl<S: PageSource> Hooks<S::Platform> for Heap<'_, S> {
    fn reclaim(&self, _: &Memory<'_, S::Platform>, _: &Shortage) -> usize {
        self.shrink()
    }
}

impl<S: PageSource> fmt::Debug for Heap<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Heap")
            .field("held_pages", &self.held_pages())
            .finish_non_exhaustive()
    }
}
