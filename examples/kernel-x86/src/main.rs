//! A kernel for QEMU's PC that maps pages through the `x86_64` crate, uses `alloc`, checks the
//! outcome, and powers off. `memory.rs` is the part to copy.

#![no_std]
#![no_main]

extern crate alloc;

mod boot;
mod machine;
mod memory;

use alloc::collections::BTreeMap;
use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt::{Debug, Write};

use pagemate::platform::{OneCpu, Platform, TscAux, X86_64};
use pagemate::{CpuId, Report, Request};
use x86_64::VirtAddr;
use x86_64::instructions::interrupts;
use x86_64::registers::{control::Cr3, model_specific::Msr};
use x86_64::structures::paging::mapper::CleanUp;
use x86_64::structures::paging::{
    FrameAllocator, FrameDeallocator, Mapper, OffsetPageTable, Page, PageSize, PageTableFlags,
    PhysFrame, Size1GiB, Size2MiB, Size4KiB,
};

use boot::{BootInfo, DIRECT_MAP};
use memory::HEAP;

macro_rules! println {
    ($($arguments:tt)*) => { _ = writeln!(machine::Console, $($arguments)*) };
}

extern "C" fn main(boot: &BootInfo) -> ! {
    memory::init(boot).expect("cannot set memory up");
    let heap = HEAP.get().unwrap();
    let free = heap.source().free_frames();
    println!("\npagemate: {free} pages free");

    check_platform();
    use_collections();
    let page = heap.zeroed_frames(Request::frames(3)).unwrap();
    assert!(page.iter().all(|&byte| byte == 0));
    drop(page);

    let direct_map = VirtAddr::new(DIRECT_MAP as u64);
    let root = direct_map + Cr3::read().0.start_address().as_u64();
    // SAFETY: this is the active table, which nothing else refers to, and all RAM is mapped.
    let tables = &mut unsafe { OffsetPageTable::new(&mut *root.as_mut_ptr(), direct_map) };
    map_a_page::<Size4KiB>(tables);
    map_a_page::<Size2MiB>(tables);
    map_a_page::<Size1GiB>(tables);

    heap.shrink();
    let pages = heap.source();
    pages.drain();
    println!("\nbuddyinfo:\n{}", pages.report(Report::Buddyinfo));
    assert_eq!(pages.free_frames(), free, "free count not restored");
    assert_eq!((pages.check(), heap.check()), (Ok(()), Ok(())));
    println!("free count restored: {free} pages\nPASS");
    machine::power_off(true)
}

fn use_collections() {
    let names: BTreeMap<_, _> = (0..2000).map(|n| (n, n.to_string())).collect();
    let numbers: Vec<u64> = names.values().map(|name| name.parse().unwrap()).collect();
    assert!(numbers.iter().eq(names.keys()));
}

/// Maps a new frame, writes to it there, reads that through the direct map, and takes all down.
fn map_a_page<S: PageSize + Debug>(tables: &mut (impl Mapper<S> + CleanUp)) {
    let (mut frames, size) = (&HEAP, S::DEBUG_STR);
    let Some(frame): Option<PhysFrame<S>> = frames.allocate_frame() else {
        println!("no frame of {size}");
        return;
    };
    let page = Page::containing_address(VirtAddr::new(0x4000_0000_0000));
    let flags = PageTableFlags::PRESENT | PageTableFlags::WRITABLE;
    let physical = frame.start_address().as_u64();
    let last_word = |start: u64| (start + S::SIZE - 8) as *mut u64;
    // SAFETY: the page is unused, and the frame is ours until it is unmapped and freed.
    unsafe {
        let mapped = tables.map_to(page, frame, flags, &mut frames);
        mapped.unwrap().flush();
        last_word(page.start_address().as_u64()).write_volatile(physical);
        let seen = last_word(DIRECT_MAP as u64 + physical).read_volatile();
        assert_eq!(seen, physical);

        tables.unmap(page).unwrap().1.flush();
        frames.deallocate_frame(frame);
        tables.clean_up(&mut frames);
    }
    println!("mapped {size} at {physical:#x}");
}

/// Sees that masking nests, and that CPUs could be told apart. Interrupts are left on.
fn check_platform() {
    machine::silence_devices();
    interrupts::enable();
    let platform = X86_64(OneCpu);
    // SAFETY: the calls nest, and nothing else reads the register, which is `IA32_TSC_AUX`.
    unsafe {
        let outer = platform.disable_interrupts();
        platform.restore_interrupts(platform.disable_interrupts());
        assert!(!interrupts::are_enabled());
        platform.restore_interrupts(outer);
        assert!(interrupts::are_enabled());
        Msr::new(0xc000_0103).write(1 << 12 | 5);
    }
    assert_eq!(X86_64(TscAux).cpu(), CpuId::new(5));
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    println!("\nFAIL: {info}");
    machine::power_off(false)
}
