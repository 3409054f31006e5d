// What the manual's blocks take for granted. A name that a new block needs is added here.
#![allow(unused)]

use core::alloc::Layout;
use core::mem::MaybeUninit;
use pagemate::{classic::*, heap::*, page::*, platform::*, reclaim::*, *};

// The platforms of other processors are tried by the CI step `kernel-x86`.
#[cfg(not(target_arch = "aarch64"))]
use pagemate::platform::{OneCpu as Mpidr, Spinning as Aarch64};
#[cfg(not(target_arch = "x86_64"))]
use pagemate::platform::{OneCpu as TscAux, Spinning as X86_64};

mod boot {
    pub const DIRECT_MAP: usize = 0;
    pub struct BootInfo;
    impl BootInfo {
        pub fn regions(&self) -> impl Iterator<Item = pagemate::Region> + Clone {
            core::iter::empty()
        }
    }
}

use boot::DIRECT_MAP;
const CPUS: usize = 4;
static mut ARENA: [u8; 4096] = [0; 4096];
static HEAP: GlobalHeap<X86_64<TscAux>> = GlobalHeap::new(X86_64(TscAux));

struct Task {
    pid: u32,
}

unsafe fn bytes_of(_: FrameRange) -> &'static mut [MaybeUninit<u8>] {
    &mut []
}
fn fetch(bytes: usize) -> Option<&'static mut [MaybeUninit<u8>]> {
    None
}
fn remember(address: usize, bytes: usize) {}
fn forget(address: usize) {}
fn cpu_number() -> usize {
    0
}
fn interrupts_are_on() -> bool {
    true
}
fn interrupt_others_and_wait() -> bool {
    true
}
fn tell_the_host(ranges: &[FrameRange]) -> bool {
    true
}

fn block(
    regions: [Region; 2],
    kernel_end: u64,
    map: MemoryMap<'_>,
    platform: Threads,
    memory: Memory<'static, X86_64<TscAux>>,
    heap: Heap<'static, Memory<'static, Threads>>,
    [node, node0, node1]: [NodeId; 3],
    layout: Layout,
    mover: &dyn Mover,
) -> Result<(), Error> {
    // The block goes here.
    Ok(())
}

fn main() {}
