//! A kernel for QEMU's RISC-V `virt` machine that works pagemate hard on four harts, checks the
//! outcome, and powers off. `memory.rs` and `fence.rs` are the parts to copy.

#![no_std]
#![no_main]

extern crate alloc;

mod fence;
mod machine;
mod memory;
mod work;

use core::fmt::Write;
use core::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fdt::Fdt;
use pagemate::{Report, Request};

use machine::{Console, HARTS};
use work::{Block, Hoard, heap, pages};

macro_rules! println {
    ($($arguments:tt)*) => { _ = writeln!(Console, $($arguments)*) };
}

/// The frames that the harts held together when memory ran out.
static HOARDED: AtomicUsize = AtomicUsize::new(0);

extern "C" fn first_hart(blob: *const u8) -> ! {
    machine::start_interrupts();
    // SAFETY: OpenSBI passes a device tree, and `memory::init` reserves it.
    let tree = unsafe { Fdt::from_ptr(blob) }.expect("bad device tree");
    memory::init(&tree, blob as u64, machine::image()).expect("cannot set memory up");
    let free = pages().free_frames();
    println!("\npagemate: {free} pages free, {HARTS} harts");
    misbehave(tree.chosen().bootargs());

    machine::start_other_harts();
    every_hart();
    println!("interrupts that allocated, by hart: {:?}", work::TICKS);
    let hoarded = HOARDED.load(SeqCst);
    println!("exhausted memory with {hoarded} pages");
    println!("fences by interrupt: {:?}", fence::ASKED);

    heap().shrink();
    pages().drain();
    println!("\nbuddyinfo:\n{}", pages().report(Report::Buddyinfo));
    assert_eq!(pages().free_frames(), free, "free count not restored");
    assert_eq!(hoarded, free, "some pages could not be had");
    pages().check().unwrap();
    heap().check().unwrap();
    println!("free count restored: {free} pages\nPASS");
    machine::power_off(0)
}

extern "C" fn other_hart() -> ! {
    machine::start_interrupts();
    every_hart();
    machine::halt()
}

fn every_hart() {
    machine::start_timer();
    meet();
    let live = work::churn();
    meet();
    if machine::hart() == 0 {
        println!("\nslabinfo:\n{}", heap().slabinfo());
    }
    meet();
    drop(live);

    let mut hoard = Hoard::default();
    hoard.take_all();
    machine::stop_timer();
    meet();
    hoard.take_all(); // What an interrupt on another hart held the first time.
    HOARDED.fetch_add(hoard.frames, SeqCst);
    meet();
    assert_eq!(pages().free_frames(), 0);
    meet();
    drop(hoard);
    meet();
}

/// Waits until every hart is here.
fn meet() {
    static ARRIVALS: AtomicUsize = AtomicUsize::new(0);
    let everyone = (ARRIVALS.fetch_add(1, SeqCst) + 1).next_multiple_of(HARTS);
    while ARRIVALS.load(SeqCst) < everyone {
        core::hint::spin_loop();
    }
}

/// Commits the fault that the command line names, to show that the checks can fail.
fn misbehave(fault: Option<&str>) {
    let page = || Block::new(Request::frames(1)).unwrap();
    match fault {
        Some("leak") => core::mem::forget(page()),
        Some("use-after-free") => {
            let stale = page();
            pages().free(stale.first).unwrap();
            drop((stale, page()));
        }
        _ => {}
    }
}

#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    println!("\nFAIL: hart {} {info}", machine::hart());
    machine::power_off(1)
}
