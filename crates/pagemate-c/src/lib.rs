//! pagemate as a C library. `include/pagemate.h` is generated from this source, and `docs/c.md` is
//! the manual.
//!
//! Every function that takes a pointer has the safety contract which the header opens with: a
//! handle is null or has a readable first word, and any other pointer is null or leads to as many
//! valid bytes as the call is told. Memory that is lent stays lent for as long as its allocator is
//! used, which is what `'static` means in this crate.

#![cfg_attr(target_os = "none", no_std)]
// A build of some parts does not use all that they share with the others.
#![cfg_attr(
    not(feature = "default"),
    allow(dead_code, unused_imports, unused_macros)
)]
#![allow(unsafe_code, clippy::missing_safety_doc)]
// Doc comments are copied to the C header, where identifiers are not Rust's.
#![allow(clippy::doc_markdown)]
#![deny(
    clippy::expect_used,
    clippy::float_arithmetic,
    clippy::panic,
    clippy::unreachable,
    clippy::unwrap_used
)]

// What C and Rust pass to each other.
pub mod error;
mod foreign;
mod opaque;
mod parts;
pub mod platform;
pub mod request;

// The library's generic types, behind one handle.
mod objects;
mod pages;

pub mod config;
pub mod handle;

mod plan;

// The entry points, in the order of the header.
#[cfg(feature = "_engine")]
pub mod setup;

#[cfg(feature = "heap")]
pub mod malloc;

#[cfg(feature = "_engine")]
pub mod frames;

#[cfg(feature = "heap")]
pub mod cache;

#[cfg(feature = "_engine")]
pub mod hotplug;

#[cfg(feature = "policies")]
pub mod reporting;

pub mod inspect;

#[cfg(feature = "arena")]
pub mod arena;

/// A Cortex-M0 has no atomic swap, so the default lock is taken with interrupts masked. A chip with
/// two such cores needs the lock callbacks, and can use only the arena.
#[cfg(all(target_arch = "arm", not(target_has_atomic = "ptr")))]
mod primask {
    use core::arch::asm;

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

/// The library does not panic on any input. Should damaged metadata make it, the kernel gets the
/// trap of an illegal instruction.
#[cfg(target_os = "none")]
#[panic_handler]
fn trap(_: &core::panic::PanicInfo) -> ! {
    loop {
        // SAFETY: the instruction raises an exception, and touches nothing.
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        unsafe {
            core::arch::asm!("ud2");
        }
        // SAFETY: as above.
        #[cfg(any(target_arch = "riscv32", target_arch = "riscv64"))]
        unsafe {
            core::arch::asm!("unimp");
        }
        // SAFETY: as above.
        #[cfg(any(target_arch = "aarch64", target_arch = "arm"))]
        unsafe {
            core::arch::asm!("udf #0");
        }
        core::hint::spin_loop();
    }
}
