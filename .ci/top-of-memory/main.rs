//! A heap in the last MiB of a 32-bit address space. No hosted program can map that, so this runs
//! bare on QEMU's 32-bit RISC-V `virt` machine, whose RAM ends there if it has 2 GiB.

#![no_std]
#![no_main]

use core::fmt::{self, Write};
use core::ptr::{self, NonNull};

use pagemate::heap::{Heap, HeapSettings};
use pagemate::platform::{Cpu, Spinning};
use pagemate::{CpuId, PageSize};

const START: usize = 0xfff0_0000;
const LENGTH: usize = 0x10_0000;

core::arch::global_asm!(".global _start", "_start: li sp, 0x81000000", "tail {}", sym main);

#[derive(Clone)]
struct OnlyCpu;

impl Cpu for OnlyCpu {
    fn current(&self) -> CpuId {
        CpuId::new(0)
    }
}

extern "C" fn main() -> ! {
    for debug in [false, true] {
        for size in [16, 100, 4096, 3 * 4096] {
            fill_and_empty(HeapSettings::new().debug(debug), size);
        }
    }
    exit(0)
}

fn fill_and_empty(settings: HeapSettings, size: usize) {
    // SAFETY: this is RAM, and the last heap over it is gone.
    let region = unsafe { &mut *ptr::slice_from_raw_parts_mut(START as *mut _, LENGTH) };
    let heap = Heap::in_region(Spinning(OnlyCpu), region, PageSize::SIZE_4K, settings).unwrap();

    let mut last: Option<NonNull<u8>> = None;
    while let Ok(object) = heap.alloc_zeroed(size) {
        // Rust and C both need the address behind an object to exist.
        let address = object.addr().get();
        assert!(
            address >= START && address.checked_add(size).is_some(),
            "{size} at {object:p}"
        );
        // SAFETY: the object is new, and longer than a pointer.
        unsafe { object.cast().write(last) };
        last = Some(object);
    }
    assert!(heap.held_pages() > 180, "{size}: {:?}", heap.stats());
    heap.check().unwrap();

    while let Some(object) = last {
        // SAFETY: the object is live, and holds the link to the one before it.
        last = unsafe { object.cast().read() };
        // SAFETY: it is not used again.
        unsafe { heap.free(object).unwrap() };
    }
    heap.shrink();
    assert_eq!((heap.held_pages(), heap.check()), (0, Ok(())));
}

struct Uart;

impl Write for Uart {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            // SAFETY: the machine has a 16550 there.
            unsafe { (0x1000_0000 as *mut u8).write_volatile(byte) };
        }
        Ok(())
    }
}

fn exit(status: u32) -> ! {
    loop {
        // SAFETY: the machine has its power switch there.
        unsafe { (0x10_0000 as *mut u32).write_volatile(status << 16 | 0x3333) };
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    _ = writeln!(Uart, "{info}");
    exit(1)
}
