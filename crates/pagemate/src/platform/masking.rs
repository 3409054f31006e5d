//! Platforms that mask interrupts with the processor's own instructions.
//!
//! No `asm!` that masks or unmasks says `nomem`, so the compiler moves no access across one.

use core::arch::asm;

use super::{Cpu, Exclusive, OwnCpu, Platform, Sleep, SpinLock, without_unwinding};
use crate::units::CpuId;

/// Declares a platform from the code that masks interrupts, and the code that undoes that.
macro_rules! platform {
    ($(#[$about:meta])* $name:ident, || $disable:block, |$saved:ident| $restore:block) => {
        $(#[$about])*
        ///
        /// It takes spin locks with interrupts masked. `C` says which CPU and task is running; its
        /// own interrupt methods are not called. In a less privileged mode, every allocation traps.
        #[derive(Clone, Copy, Debug, Default)]
        pub struct $name<C = super::OneCpu>(pub C);

        // SAFETY: the provided locking methods are kept, and the safe `Cpu` cannot unwind.
        unsafe impl<C: Cpu> Platform for $name<C> {
            type Lock = SpinLock;
            type Saved = usize;

            #[inline]
            fn cpu(&self) -> CpuId {
                without_unwinding(|| self.0.current())
            }

            #[inline]
            unsafe fn disable_interrupts(&self) -> usize {
                // SAFETY: it only reads the mask, and sets it.
                unsafe { $disable }
            }

            #[inline]
            unsafe fn restore_interrupts(&self, $saved: usize) {
                // SAFETY: interrupts come on only if they were on before.
                unsafe { $restore }
            }

            #[inline]
            fn task(&self) -> usize {
                without_unwinding(|| self.0.task())
            }
        }

        // SAFETY: as above, and `OwnCpu` promises what `owns_cpu` does.
        unsafe impl<C: OwnCpu> Platform for Exclusive<$name<C>> {
            type Lock = SpinLock;
            type Saved = usize;

            #[inline]
            fn cpu(&self) -> CpuId {
                self.0.cpu()
            }

            #[inline]
            unsafe fn disable_interrupts(&self) -> usize {
                // SAFETY: the caller's promise is passed on.
                unsafe { self.0.disable_interrupts() }
            }

            #[inline]
            unsafe fn restore_interrupts(&self, saved: usize) {
                // SAFETY: the caller's promise is passed on.
                unsafe { self.0.restore_interrupts(saved) }
            }

            #[inline]
            fn task(&self) -> usize {
                self.0.task()
            }

            #[inline(always)]
            fn owns_cpu(&self) -> bool {
                true
            }

            fn fence_others(&self) -> bool {
                without_unwinding(|| self.0.0.fence_others())
            }
        }

        impl<C: Cpu> Sleep for $name<C> {
            sleep_by_spinning!();
        }
    };
}

/// Declares a [`Cpu`] from the code that reads its number.
macro_rules! numbering {
    ($(#[$about:meta])* $name:ident, || $read:block) => {
        $(#[$about])*
        #[derive(Clone, Copy, Debug, Default)]
        pub struct $name;

        impl Cpu for $name {
            #[inline]
            fn current(&self) -> CpuId {
                // SAFETY: it only reads a register.
                CpuId::new(unsafe { $read })
            }
        }
    };
}

#[cfg(target_arch = "x86_64")]
platform!(
    /// The platform of an x86-64 kernel in ring 0: `X86_64(OneCpu)`, or `X86_64(TscAux)`.
    X86_64,
    || {
        let flags;
        asm!("pushfq", "pop {}", "cli", out(reg) flags);
        flags
    },
    |flags| {
        if flags & 1 << 9 != 0 {
            asm!("sti", options(nostack));
        }
    }
);

#[cfg(target_arch = "x86_64")]
numbering!(
    /// The number that the kernel has written to each CPU's `IA32_TSC_AUX`, in its low 12 bits as
    /// Linux does. It is read by `rdtscp`; a [`Cpu`] of your own that reads through `gs` is faster.
    TscAux,
    || {
        let number: usize;
        asm!("rdtscp", out("rax") _, out("rdx") _, out("rcx") number, options(nomem, nostack));
        number & 0xfff
    }
);

#[cfg(target_arch = "aarch64")]
platform!(
    /// The platform of an `AArch64` kernel at EL1 or above: `Aarch64(OneCpu)`, or `Aarch64(Mpidr)`.
    /// It masks both IRQ and FIQ.
    Aarch64,
    || {
        let masks;
        asm!("mrs {}, daif", "msr daifset, #3", out(reg) masks, options(nostack));
        masks
    },
    |masks| { asm!("msr daif, {}", in(reg) masks, options(nostack)) }
);

#[cfg(target_arch = "aarch64")]
numbering!(
    /// The core's number in `MPIDR_EL1`, plus 16 for each cluster before its own. The threads of a
    /// core share a number.
    Mpidr,
    || {
        let register: usize;
        asm!("mrs {}, mpidr_el1", out(reg) register, options(nomem, nostack));
        let has_threads = register & 1 << 24 != 0;
        let affinity = if has_threads { register >> 8 } else { register };
        (affinity & 0xff) + 16 * (affinity >> 8 & 0xff)
    }
);

#[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
platform!(
    /// The platform of a RISC-V kernel in supervisor mode: `RiscvSupervisor(OneCpu)`, or
    /// `RiscvSupervisor(ThreadPointer)`.
    RiscvSupervisor,
    || {
        let status: usize;
        asm!("csrrci {}, sstatus, 2", out(reg) status, options(nostack));
        status & 2
    },
    |enabled| { asm!("csrs sstatus, {}", in(reg) enabled, options(nostack)) }
);

#[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
platform!(
    /// The platform of RISC-V firmware in machine mode: `RiscvMachine(OneCpu)`, or
    /// `RiscvMachine(HartId)`.
    RiscvMachine,
    || {
        let status: usize;
        asm!("csrrci {}, mstatus, 8", out(reg) status, options(nostack));
        status & 8
    },
    |enabled| { asm!("csrs mstatus, {}", in(reg) enabled, options(nostack)) }
);

#[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
numbering!(
    /// The number that the kernel keeps in each hart's `tp`, as xv6 does.
    ThreadPointer,
    || {
        let number;
        asm!("mv {}, tp", out(reg) number, options(nomem, nostack));
        number
    }
);

#[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
numbering!(
    /// The number in `mhartid`, which only machine mode can read.
    HartId,
    || {
        let number;
        asm!("csrr {}, mhartid", out(reg) number, options(nomem, nostack));
        number
    }
);
