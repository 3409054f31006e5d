//! All that a kernel needs to run on pagemate: a platform, a map, and the set-up.

use core::arch::asm;
use core::mem::MaybeUninit;
use core::slice;

use fdt::{Fdt, node::FdtNode};
use pagemate::heap::{GlobalHeap, Heap, HeapSettings};
use pagemate::platform::{Cpu, Spinning};
use pagemate::{CpuId, Error, Frame, FrameRange, Memory, MemoryMap, PageSize, Region, Request};

use crate::machine::{self, HARTS, INTERRUPTS_ON};

pub const PAGE: PageSize = PageSize::SIZE_4K;

#[derive(Clone, Copy)]
pub struct Hart;

// Neither `asm!` says `nomem`, so the compiler moves no access to a lock across them.
impl Cpu for Hart {
    fn current(&self) -> CpuId {
        CpuId::new(machine::hart())
    }

    fn disable_interrupts(&self) -> usize {
        let status: usize;
        // SAFETY: it only masks interrupts.
        unsafe { asm!("csrrci {}, sstatus, {}", out(reg) status, const INTERRUPTS_ON) };
        status & INTERRUPTS_ON
    }

    fn restore_interrupts(&self, saved: usize) {
        // SAFETY: interrupts come on only if they were on before.
        unsafe { asm!("csrs sstatus, {}", in(reg) saved) };
    }
}

pub type Pages = Memory<'static, Spinning<Hart>>;

#[global_allocator]
static HEAP: GlobalHeap<Spinning<Hart>> = GlobalHeap::new(Spinning(Hart));

pub fn heap() -> &'static Heap<'static, Pages> {
    HEAP.get().expect("memory is not set up yet")
}

pub fn pages() -> &'static Pages {
    heap().source()
}

/// Where `frame` is mapped. Paging is off, so that is its physical address.
pub fn pointer_to<T>(frame: Frame) -> *mut T {
    PAGE.address_of(frame) as *mut T
}

/// Sets up the page allocator and the heap. `blob` is the address of `tree`.
pub fn init(tree: &Fdt, blob: usize) -> Result<(), Error> {
    // There is no heap yet, so the map goes on the stack. Empty entries do no harm.
    let mut regions = [Region::reserved(0..0); 32];
    let mut slots = regions.iter_mut();
    read_map(tree, blob, |region| {
        *slots.next().expect("too many ranges") = region;
    });
    let map = MemoryMap::new(&regions, PAGE)?;

    let builder = Memory::builder(map, Spinning(Hart)).cpus(HARTS);
    // SAFETY: the allocator sets these frames aside, and never hands them out.
    let memory = builder.build_in_place(|frames| unsafe { bytes_of(frames) })?;

    let settings = HeapSettings::new().cpus(HARTS);
    let builder = Heap::builder(map).settings(settings.on_misuse(&|misuse| panic!("{misuse}")));
    let count = PAGE.frames_for(builder.metadata_bytes()?);
    let metadata = FrameRange::new(memory.alloc(Request::contiguous(count))?, count);
    // SAFETY: the map's frames are RAM that nothing else uses, and `metadata` is never freed.
    HEAP.init_with(unsafe { builder.build(memory, bytes_of(metadata))? })?;

    // Before a request for pages fails, the heap gives back what it can spare.
    pages().set_hooks(heap());
    Ok(())
}

/// Lists RAM, and all in it that is taken. Order, overlap and alignment do not matter.
fn read_map(tree: &Fdt, blob: usize, mut add: impl FnMut(Region)) {
    let bytes = |start: usize, length: usize| start as u64..(start + length) as u64;
    let ram = tree.find_all_nodes("/memory");
    for range in ram.filter_map(FdtNode::reg).flatten() {
        let start = range.starting_address.addr();
        add(Region::usable(bytes(start, range.size.unwrap_or(0))));
    }

    let mut reserve = |start, length| add(Region::reserved(bytes(start, length)));
    let firmware = tree.find_node("/reserved-memory").into_iter();
    let firmware = firmware.flat_map(FdtNode::children);
    for range in firmware.filter_map(FdtNode::reg).flatten() {
        reserve(range.starting_address.addr(), range.size.unwrap_or(0));
    }
    for range in tree.memory_reservations() {
        reserve(range.address().addr(), range.size());
    }
    let kernel = (&raw const machine::kernel_start).addr();
    reserve(kernel, (&raw const machine::kernel_end).addr() - kernel);
    reserve(blob, tree.total_size());
}

/// # Safety
///
/// Nothing else ever uses `frames`.
unsafe fn bytes_of(frames: FrameRange) -> &'static mut [MaybeUninit<u8>] {
    // SAFETY: RAM is mapped, and the caller owns this part of it.
    unsafe { slice::from_raw_parts_mut(pointer_to(frames.start()), frames.len() * PAGE.bytes()) }
}
