//! A heap over a simulated machine. It writes to its pages, so real memory lies behind them.

#![allow(unsafe_code)]

use std::collections::HashSet;
use std::num::NonZero;
use std::ptr::NonNull;

use pagemate::heap::{EngineSource, Heap, HeapSettings, MisuseKind, PageSource};
use pagemate::{Error as Refusal, FrameRange, MemoryMap};

use super::{AnyEngine, Simulated, Store};
use crate::error::{Error, Result};
use crate::size;

/// The simulated and the real address of a byte agree in the bits below this, so that alignments
/// up to it hold for both. It is the largest page size.
const CONGRUENCE: usize = 1 << 30;
/// It takes as many spare addresses, so this much has to do where they are capped.
const LEAST_CONGRUENCE: usize = 8 << 20;

/// Where a heap gets its pages, on any engine.
pub type Source<'a> = &'a (dyn PageSource<Platform = Simulated> + 'a);

/// A textbook engine that serves a heap too.
pub(super) type Sourced<'a> = EngineSource<'a, AnyEngine<'a>, Simulated>;

/// Puts one of the library's textbook engines, which manages `map`, where a heap can share it.
pub(super) fn share<'a>(
    engine: AnyEngine<'a>,
    map: MemoryMap<'_>,
    store: &'a Store,
) -> Result<&'a Sourced<'a>> {
    let bytes = store.lend("the heap", Sourced::metadata_bytes(map).map_err(unfit)?)?;
    // SAFETY: the engine is one of the library's own. The machine's other way to `linux` only reports.
    let source = unsafe { EngineSource::new(engine, Simulated::default(), map, bytes) };
    Ok(store.keep(source.map_err(unfit)?))
}

/// A heap whose objects are named by their simulated addresses.
#[derive(Debug)]
pub struct MappedHeap<'a> {
    heap: Heap<'a, Source<'a>>,
    /// The frames that have memory behind them.
    mapped: FrameRange,
    /// The real address of a byte less its simulated one, wrapping.
    offset: usize,
    /// The largest alignment that holds for both.
    congruence: usize,
    live: HashSet<u64>,
}

impl<'a> MappedHeap<'a> {
    /// Maps memory behind `map`, and behind the `later` ranges that may be added to it.
    pub(super) fn new(
        source: Source<'a>,
        map: MemoryMap<'_>,
        later: &[FrameRange],
        cpus: usize,
        store: &'a Store,
    ) -> Result<Self> {
        let ranges = map
            .runs()
            .map(|run| run.frames)
            .chain(later.iter().copied());
        let hull = ranges.map(FrameRange::numbers);
        let hull = hull.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end));
        let mapped = FrameRange::from(hull.unwrap_or_default());
        let [start, end] = [mapped.start(), mapped.end()].map(|at| map.page_size().address_of(at));
        let map_for = |congruence: usize| {
            let length = usize::try_from((end - start).saturating_add(congruence as u64));
            let base = store.map(length.unwrap_or(usize::MAX));
            base.map(|base| (base, congruence))
        };
        let modest = LEAST_CONGRUENCE.max(map.page_size().bytes());
        let mapping = map_for(CONGRUENCE).or_else(|_| map_for(modest));
        let (base, congruence) = mapping.map_err(|error| {
            Error::bad_input(format_args!(
                "the heap needs a mapping of {}, from the lowest RAM to the highest: {error}; \
                 raise the limit on memory, or choose a smaller machine with --memory or `ram`",
                size::human(end - start)
            ))
        })?;
        let least = base.wrapping_sub(start as usize);
        let offset = least.wrapping_add(congruence - 1) & !(congruence - 1);

        let settings = HeapSettings::new().cpus(cpus);
        let builder = Heap::builder(map).settings(settings).direct_map(offset);
        let bytes = store.lend("the heap", builder.metadata_bytes().map_err(unfit)?)?;
        // SAFETY: `offset` puts every frame of `mapped` inside the new mapping, whose provenance
        // is exposed, which nothing else uses, and which the store keeps for `'a`.
        let heap = unsafe { builder.build(source, bytes) }.map_err(unfit)?;
        Ok(Self {
            heap,
            mapped,
            offset,
            congruence,
            live: HashSet::new(),
        })
    }

    /// The heap itself, which deals in real pointers.
    pub fn raw(&self) -> &Heap<'a, Source<'a>> {
        &self.heap
    }

    /// The number of objects from [`alloc`](Self::alloc) that have not been freed.
    pub fn live_objects(&self) -> usize {
        self.live.len()
    }

    /// Allocates an object, and returns its address on the simulated machine.
    pub fn alloc(&mut self, size: usize, align: usize) -> Result<u64, Refusal> {
        if align > CONGRUENCE {
            // Whether the heap could serve it would depend on where the mapping happens to lie.
            return Err(Refusal::BadSetting("an alignment can be at most 1 GiB"));
        }
        if align > self.congruence {
            return Err(Refusal::BadSetting(
                "this process may have too little memory for that alignment",
            ));
        }
        let object = self.heap.alloc_aligned(size, align)?;
        let address = object.as_ptr().expose_provenance();
        let address = address.wrapping_sub(self.offset) as u64;
        self.live.insert(address);
        Ok(address)
    }

    /// Frees the object at `address`. The heap is never shown one that is not live, since it is
    /// not bound to notice.
    pub fn free(&mut self, address: u64) -> Result<(), Refusal> {
        let misuse = |kind| Refusal::Misuse {
            kind,
            address: address as usize,
        };
        let real = NonZero::new((address as usize).wrapping_add(self.offset));
        let real = real.filter(|_| self.live.remove(&address));
        let object = NonNull::with_exposed_provenance(real.ok_or(misuse(MisuseKind::DoubleFree))?);
        // SAFETY: `alloc` returned this object, and it has not been freed since.
        unsafe { self.heap.free(object) }.map_err(|found| misuse(found.kind))
    }

    /// Tells the heap of frames that its engine is about to get. The inner error is its refusal.
    pub(super) fn add_range(
        &self,
        range: FrameRange,
        store: &'a Store,
    ) -> Result<Result<(), Refusal>> {
        if self.mapped.intersection(range) != range {
            return Ok(Err(Refusal::BadSetting("the heap has no mapping there")));
        }
        let needed = self.heap.metadata_bytes_to_add(range).map_err(unfit)?;
        let bytes = store.lend("the heap", needed)?;
        // SAFETY: the range lies in `mapped`.
        Ok(unsafe { self.heap.add_range(range, bytes) })
    }
}

fn unfit(error: Refusal) -> Error {
    Error::bad_input(format_args!("the heap cannot use this machine: {error}"))
}
