//! One symbol for each use of the library that `measure` reports. It is compiled, never run.
//!
//! Settings and requests are arguments, so that the optimiser can drop no path.

#![no_std]
#![cfg_attr(not(feature = "pages"), allow(unused))]

use core::alloc::{GlobalAlloc, Layout};
use core::fmt::Write;
use core::hint::black_box;
use core::mem::MaybeUninit;
use core::ptr::NonNull;

use pagemate::classic::{Fit, FitRule, List, Tree};
use pagemate::heap::{GlobalHeap, HeapBuilder, RawCache};
use pagemate::{
    Builder, Engine, Frame, FrameRange, Memory, MemoryMap, Mover, NodeId, Order, Report, Request,
};

#[cfg(target_arch = "riscv64")]
mod host {
    use core::arch::asm;

    use pagemate::CpuId;
    use pagemate::platform::{Cpu, Spinning};

    pub type Platform = Spinning<Hart>;

    #[derive(Clone)]
    pub struct Hart;

    impl Cpu for Hart {
        fn current(&self) -> CpuId {
            let hart;
            // SAFETY: it reads a register.
            unsafe { asm!("mv {}, tp", out(reg) hart) };
            CpuId::new(hart)
        }

        fn disable_interrupts(&self) -> usize {
            let status: usize;
            // SAFETY: it masks interrupts.
            unsafe { asm!("csrrci {}, sstatus, 2", out(reg) status) };
            status & 2
        }

        fn restore_interrupts(&self, saved: usize) {
            // SAFETY: interrupts come on only if they were on before.
            unsafe { asm!("csrs sstatus, {}", in(reg) saved) };
        }
    }
}

#[cfg(target_arch = "x86_64")]
mod host {
    use core::arch::asm;

    use pagemate::CpuId;
    use pagemate::platform::{Cpu, Spinning};

    pub type Platform = Spinning<Core>;

    #[derive(Clone)]
    pub struct Core;

    impl Cpu for Core {
        fn current(&self) -> CpuId {
            let number;
            // SAFETY: it reads the CPU's own data.
            unsafe { asm!("mov {}, gs:[0]", out(reg) number) };
            CpuId::new(number)
        }

        fn disable_interrupts(&self) -> usize {
            let flags;
            // SAFETY: it masks interrupts.
            unsafe { asm!("pushfq", "pop {}", "cli", out(reg) flags) };
            flags
        }

        fn restore_interrupts(&self, saved: usize) {
            // SAFETY: interrupts come on only if they were on before.
            unsafe { asm!("push {}", "popfq", in(reg) saved) };
        }
    }
}

#[cfg(target_arch = "arm")]
mod host {
    use core::arch::asm;

    pub type Platform = pagemate::platform::SingleCore;

    struct Primask;
    critical_section::set_impl!(Primask);

    // SAFETY: on one core, nothing else runs while interrupts are masked.
    unsafe impl critical_section::Impl for Primask {
        unsafe fn acquire() -> usize {
            let mask;
            // SAFETY: it masks interrupts.
            unsafe { asm!("mrs {}, PRIMASK", "cpsid i", out(reg) mask) };
            mask
        }

        unsafe fn release(mask: usize) {
            // SAFETY: interrupts come on only if they were on before.
            unsafe { asm!("msr PRIMASK, {}", in(reg) mask) };
        }
    }
}

type Pages = Memory<'static, host::Platform>;
type Heap = pagemate::heap::Heap<'static, Pages>;
type Global = GlobalHeap<host::Platform>;
type Arena = pagemate::heap::Arena<host::Platform>;
type Bytes = &'static mut [MaybeUninit<u8>];

/// Exports functions that evaluate each of their expressions and keep its result.
macro_rules! probes {
    ($($name:ident($($argument:ident: $type:ty),*) { $($call:expr;)* })*) => {$(
        #[unsafe(no_mangle)]
        #[allow(unused_unsafe)]
        unsafe fn $name($($argument: $type),*) {
            // SAFETY: nothing calls this function.
            $(unsafe { black_box(&$call) };)*
        }
    )*};
}

probes! {
    arena_set_up(arena: &Arena, region: Bytes) { arena.init(region); }
    arena_add(arena: &Arena, region: Bytes) { arena.add_region(region); }
    arena_alloc(arena: &Arena, layout: Layout) { arena.alloc(layout); }
    arena_realloc(arena: &Arena, object: *mut u8, layout: Layout, size: usize) {
        arena.realloc(object, layout, size);
    }
    arena_free(arena: &Arena, object: *mut u8, layout: Layout) { arena.dealloc(object, layout); }
    arena_inspect(arena: &Arena) { arena.free_bytes(); arena.largest_request(); arena.check(); }
}

#[cfg(feature = "pages")]
probes! {
    pages_set_up(builder: Builder<host::Platform>, bytes: Bytes) {
        builder.build_in_place(|_| bytes);
    }
    pages_alloc(pages: &Pages, request: Request) { pages.alloc(request); }
    pages_free(pages: &Pages, range: FrameRange) {
        pages.free(range.start());
        pages.free_sized(range);
        pages.free_range(range);
    }
    pages_hooks(pages: &Pages, hooks: &'static dyn pagemate::Hooks<host::Platform>) {
        pages.set_hooks(hooks);
    }
    pages_check(pages: &Pages) { pages.check(); }
    pages_report(pages: &Pages, report: Report, out: &mut dyn Write) {
        write!(out, "{}", pages.report(report));
    }
    pages_compact(pages: &Pages, mover: &dyn Mover) { pages.compact(mover); }
    pages_background(pages: &Pages, node: NodeId) { pages.background_step(node); }
    pages_add(pages: &Pages, range: FrameRange, bytes: Bytes) { pages.add_range(range, bytes); }
    pages_offline(pages: &Pages, range: FrameRange, by: &dyn Mover) { pages.offline(range, by); }
    pages_online(pages: &Pages, range: FrameRange) { pages.online(range); }

    heap_set_up(builder: HeapBuilder<'static, '_, Pages>, pages: Pages, bytes: Bytes) {
        builder.build(pages, bytes);
    }
    heap_alloc(heap: &Heap, layout: Layout) { heap.alloc_aligned(layout.size(), layout.align()); }
    heap_realloc(heap: &Heap, object: NonNull<u8>, size: usize) { heap.realloc(object, size); }
    heap_free(heap: &Heap, object: NonNull<u8>) { heap.free(object); }
    heap_cache(heap: &Heap, name: &str, layout: Layout) {
        RawCache::new(heap, name, layout).map(|cache| cache.alloc().map(|new| cache.free(new)));
    }
    heap_shrink(heap: &Heap) { heap.shrink(); }
    heap_check(heap: &Heap) { heap.check(); }
    heap_report(heap: &Heap, out: &mut dyn Write) { write!(out, "{}", heap.slabinfo()); }

    global_set_up(heap: &Global, region: Bytes) { heap.init(region); }
    global_from_map(heap: &'static Global, regions: &[pagemate::Region], offset: usize) {
        heap.init_from_map(regions.iter().copied(), offset);
    }
    global_alloc(heap: &Global, layout: Layout) { heap.alloc(layout); }
    global_realloc(heap: &Global, object: *mut u8, layout: Layout, size: usize) {
        heap.realloc(object, layout, size);
    }
    global_free(heap: &Global, object: *mut u8, layout: Layout) { heap.dealloc(object, layout); }

    list(map: MemoryMap, top: Order, bytes: Bytes) { List::new(map, top, bytes).map(work); }
    tree(map: MemoryMap, top: Order, bytes: Bytes) { Tree::new(map, top, bytes).map(work); }
    fit(map: MemoryMap, rule: FitRule, bytes: Bytes) { Fit::new(map, rule, bytes).map(work); }
}

fn work<'a>(mut engine: impl Engine<'a>) {
    let engine = black_box(&mut engine);
    black_box(&engine.alloc(black_box(Request::frames(1))));
    black_box(&engine.free(black_box(Frame::new(0))));
    black_box(&engine.check());
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
