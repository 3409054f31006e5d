//! The platforms for `AArch64` and for RISC-V's machine mode, bare on the second CPU of QEMU's
//! `virt` machines. It exits with 0 if they mask, nest and number as they should.

#![no_std]
#![no_main]

use pagemate::platform::Platform;

extern "C" fn main() -> ! {
    let platform = machine::PLATFORM;
    assert_eq!(platform.cpu().index(), 1);
    assert_eq!(machine::enabled(), 0);
    machine::enable();
    assert_eq!(machine::enabled(), machine::ALL);
    // SAFETY: the calls nest.
    unsafe {
        let outer = platform.disable_interrupts();
        assert_eq!(machine::enabled(), 0);
        platform.restore_interrupts(platform.disable_interrupts());
        assert_eq!(machine::enabled(), 0);
        platform.restore_interrupts(outer);
    }
    assert_eq!(machine::enabled(), machine::ALL);
    machine::exit(0)
}

/// The exit status is the line of the assertion that failed.
#[panic_handler]
fn panic(info: &core::panic::PanicInfo) -> ! {
    machine::exit(info.location().map_or(1, core::panic::Location::line))
}

#[cfg(target_arch = "aarch64")]
mod machine {
    use core::arch::{asm, global_asm};

    use pagemate::platform::{Aarch64, Mpidr};

    pub const PLATFORM: Aarch64<Mpidr> = Aarch64(Mpidr);
    /// IRQ and FIQ.
    pub const ALL: usize = 3 << 6;

    // The first CPU starts the second through PSCI, which turns its vector registers on.
    global_asm!(
        ".global _start",
        "_start: ldr x0, =0xc4000003; mov x1, 1; adr x2, 2f; hvc 0",
        "1: wfi; b 1b",
        "2: mov x0, 3 << 20; msr cpacr_el1, x0; isb",
        "mov x0, 0x42000000; mov sp, x0; b {}",
        sym super::main,
    );

    pub fn enable() {
        // SAFETY: no device is set up to interrupt.
        unsafe { asm!("msr daifclr, 3") };
    }

    pub fn enabled() -> usize {
        let masks: usize;
        // SAFETY: it only reads a register.
        unsafe { asm!("mrs {}, daif", out(reg) masks) };
        !masks & ALL
    }

    pub fn exit(status: u32) -> ! {
        let reason = [0x20026, u64::from(status)];
        // SAFETY: this is the semihosting call that ends the program.
        unsafe { asm!("hlt 0xf000", in("x0") 0x18, in("x1") &raw const reason, options(noreturn)) }
    }
}

#[cfg(target_arch = "riscv32")]
mod machine {
    use core::arch::{asm, global_asm};

    use pagemate::platform::{HartId, RiscvMachine};

    pub const PLATFORM: RiscvMachine<HartId> = RiscvMachine(HartId);
    pub const ALL: usize = 1 << 3;

    global_asm!(".global _start", "_start: li sp, 0x82000000", "tail {}", sym super::main);

    pub fn enable() {
        // SAFETY: no device is set up to interrupt.
        unsafe { asm!("csrs mstatus, {}", in(reg) ALL) };
    }

    pub fn enabled() -> usize {
        let status: usize;
        // SAFETY: it only reads a register.
        unsafe { asm!("csrr {}, mstatus", out(reg) status) };
        status & ALL
    }

    pub fn exit(status: u32) -> ! {
        loop {
            // SAFETY: the machine has its power switch there.
            unsafe { (0x10_0000 as *mut u32).write_volatile(status << 16 | 0x3333) };
        }
    }
}
