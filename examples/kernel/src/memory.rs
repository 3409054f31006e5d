//! All that a kernel needs to run on pagemate.

use core::ops::Range;

use fdt::Fdt;
use pagemate::heap::{GlobalHeap, HeapSettings};
use pagemate::platform::{Exclusive, RiscvSupervisor};
use pagemate::{Error, interop::device_tree_regions};

use crate::fence::Hart;

/// `RiscvSupervisor(ThreadPointer)` does without `fence.rs`, and takes a lock on each call.
pub type Platform = Exclusive<RiscvSupervisor<Hart>>;

#[global_allocator]
pub static HEAP: GlobalHeap<Platform> =
    GlobalHeap::new(Exclusive(RiscvSupervisor(Hart))).settings(SETTINGS);

const SETTINGS: HeapSettings = HeapSettings::new()
    .cpus(crate::machine::HARTS)
    .on_misuse(&|misuse| panic!("{misuse}"));

/// `tree` lies at the address `blob`, and the kernel with its stacks at `image`.
pub fn init(tree: &Fdt, blob: u64, image: Range<u64>) -> Result<(), Error> {
    // SAFETY: paging is off, and the map reserves all that is in use.
    unsafe { HEAP.init_from_map(device_tree_regions(tree, blob, image), 0) }
}
