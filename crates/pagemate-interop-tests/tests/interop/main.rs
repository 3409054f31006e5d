//! The optional features, each through the real crate, on memory that stands in for RAM.

// The machine's memory is plainly the tests'.
#![allow(unsafe_code, clippy::undocumented_unsafe_blocks)]

mod arceos;
mod maps;
mod tables;
mod virtio;

use pagemate::heap::GlobalHeap;
use pagemate::{Region, platform::Threads};

const MIB: u64 = 1 << 20;

/// The address of `bytes` of dirty memory, aligned to 64 KiB.
fn ram(bytes: u64) -> usize {
    let ram = vec![0xa5_u8; bytes as usize + (1 << 16)].leak();
    ram.as_mut_ptr()
        .expose_provenance()
        .next_multiple_of(1 << 16)
}

/// A heap over `regions`, which lie in the first 16 MiB, and the offset of its direct map.
fn boot(
    regions: impl IntoIterator<Item: Into<Region>, IntoIter: Clone>,
) -> (&'static GlobalHeap<Threads>, usize) {
    let (heap, direct_map) = (Box::leak(Box::new(GlobalHeap::new(Threads))), ram(16 * MIB));
    unsafe { heap.init_from_map(regions, direct_map).unwrap() };
    (heap, direct_map)
}
