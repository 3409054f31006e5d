//! QEMU's `virt` machine: harts and their interrupts, the timer, the console and the power switch.

use core::arch::{asm, global_asm};
use core::fmt;
use core::ops::Range;

pub const HARTS: usize = 4;

/// In `sstatus`: interrupts are on.
const INTERRUPTS_ON: usize = 1 << 1;
/// In `sie`: the timer interrupts.
const TIMER_ON: usize = 1 << 5;
/// In `sie` and `sip`: another hart interrupts.
const SOFTWARE_ON: usize = 1 << 1;
const SOFTWARE_CAUSE: usize = 1 << 63 | 1;
const TIMER_CAUSE: usize = 1 << 63 | 5;
/// A millisecond of the 10 MHz clock.
const TICK: u64 = 10_000;

const UART: *mut u8 = 0x1000_0000 as _;
const POWER: *mut u32 = 0x10_0000 as _;

global_asm!(
    include_str!("entry.s"),
    harts = const HARTS,
    stack_shift = const 14,
    first_hart = sym crate::first_hart,
    other_hart = sym crate::other_hart,
    trap = sym trap,
);

unsafe extern "C" {
    safe static _start: u8;
    safe static kernel_start: u8;
    safe static kernel_end: u8;
}

/// Where the kernel lies, with its stacks.
pub fn image() -> Range<u64> {
    &raw const kernel_start as u64..&raw const kernel_end as u64
}

/// The number of the running hart.
pub fn hart() -> usize {
    let hart;
    // SAFETY: it reads the register that `_start` set.
    unsafe { asm!("mv {}, tp", out(reg) hart) };
    hart
}

pub fn start_other_harts() {
    for other in (0..HARTS).filter(|&other| other != hart()) {
        sbi_rt::hart_start(other, (&raw const _start).addr(), 0).expect("a hart did not start");
    }
}

pub fn start_interrupts() {
    crate::fence::answer();
    // SAFETY: `_start` has installed the trap handler.
    unsafe { asm!("csrs sie, {}", "csrs sstatus, {}", in(reg) SOFTWARE_ON, in(reg) INTERRUPTS_ON) };
}

pub fn interrupts_are_on() -> bool {
    let status: usize;
    // SAFETY: it only reads a register.
    unsafe { asm!("csrr {}, sstatus", out(reg) status) };
    status & INTERRUPTS_ON != 0
}

pub fn interrupt(hart: usize) {
    sbi_rt::send_ipi(sbi_rt::HartMask::from_mask_base(1, hart)).expect("no interrupt was sent");
}

pub fn start_timer() {
    set_timer();
    // SAFETY: `_start` has installed the trap handler.
    unsafe { asm!("csrs sie, {}", in(reg) TIMER_ON) };
}

pub fn stop_timer() {
    // SAFETY: it only masks an interrupt.
    unsafe { asm!("csrc sie, {}", in(reg) TIMER_ON) };
}

fn set_timer() {
    let now: u64;
    // SAFETY: it only reads the clock.
    unsafe { asm!("rdtime {}", out(reg) now) };
    sbi_rt::set_timer(now + TICK);
}

extern "C" fn trap(cause: usize, address: usize) {
    if cause == SOFTWARE_CAUSE {
        // SAFETY: it only acknowledges the interrupt.
        unsafe { asm!("csrc sip, {}", in(reg) SOFTWARE_ON) };
        return crate::fence::answer();
    }
    assert!(cause == TIMER_CAUSE, "trap {cause:#x} at {address:#x}");
    crate::work::tick();
    set_timer();
}

pub fn halt() -> ! {
    loop {
        // SAFETY: it only waits.
        unsafe { asm!("wfi") };
    }
}

/// Makes QEMU exit with `status`.
pub fn power_off(status: u32) -> ! {
    let command = if status == 0 { 0x5555 } else { 0x3333 };
    // SAFETY: the machine has this device.
    unsafe { POWER.write_volatile(status << 16 | command) };
    halt()
}

pub struct Console;

impl fmt::Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            // SAFETY: the machine has a 16550 there. Bit 5 of register 5 says that it has room.
            unsafe {
                while UART.add(5).read_volatile() & 1 << 5 == 0 {}
                UART.write_volatile(byte);
            }
        }
        Ok(())
    }
}
