use crate::boot::{BootInfo, DIRECT_MAP};
use pagemate::{Error, heap::GlobalHeap, platform::OneCpu, platform::X86_64};

#[global_allocator]
pub static HEAP: GlobalHeap<X86_64> = GlobalHeap::new(X86_64(OneCpu));

pub fn init(boot: &BootInfo) -> Result<(), Error> {
    // SAFETY: the map's usable RAM is unused, and mapped at DIRECT_MAP.
    unsafe { HEAP.init_from_map(boot.regions(), DIRECT_MAP) }
}
