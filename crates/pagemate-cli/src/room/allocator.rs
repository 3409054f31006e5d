//! The system's allocator, which ends the command with a message where Rust would abort it.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{self, Write};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::{process, ptr, thread};

/// The exit code of bad input, which includes input that is too large.
const EXIT_CODE: i32 = 2;
const MESSAGE: &str = "error: too little memory: the job needs more than this process may have. \
                       Raise its limit (`ulimit -v`, or the container's), or give it a smaller \
                       input or machine\n";

/// What the system's allocator keeps beside each block.
const OVERHEAD: i64 = 16;

/// Whether there is a limit that the system would not tell of by refusing.
static HAS_BUDGET: AtomicBool = AtomicBool::new(false);
/// The bytes that are left of it.
static BUDGET: AtomicI64 = AtomicI64::new(0);

thread_local! {
    /// Whether the caller deals with a refusal itself.
    static FALLIBLE: Cell<bool> = const { Cell::new(false) };
}

/// The command's global allocator.
#[derive(Debug)]
pub struct Allocator;

/// Calls `attempt`, whose allocations may fail without ending the command.
pub fn fallibly<T>(attempt: impl FnOnce() -> T) -> T {
    let before = FALLIBLE.replace(true);
    let result = attempt();
    FALLIBLE.set(before);
    result
}

pub(super) fn set_budget(bytes: u64) {
    BUDGET.store(bytes.try_into().unwrap_or(i64::MAX), Relaxed);
    HAS_BUDGET.store(true, Relaxed);
}

/// The bytes that can still be allocated, as far as the budget goes.
pub(super) fn budget() -> u64 {
    if HAS_BUDGET.load(Relaxed) {
        BUDGET.load(Relaxed).try_into().unwrap_or(0)
    } else {
        u64::MAX
    }
}

/// glibc sets 64 MiB of addresses aside for each thread, which a cap on them counts as used.
pub(super) fn share_one_arena_if_capped() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        let mut limit = libc::rlimit {
            rlim_cur: libc::RLIM_INFINITY,
            rlim_max: libc::RLIM_INFINITY,
        };
        // SAFETY: `limit` is valid for writing.
        unsafe { libc::getrlimit(libc::RLIMIT_AS, &raw mut limit) };
        if limit.rlim_cur != libc::RLIM_INFINITY {
            // SAFETY: this only sets a number that glibc reads when a thread first allocates.
            unsafe { libc::mallopt(libc::M_ARENA_MAX, 1) };
        }
    }
}

/// Takes `bytes`, which may be negative, from the budget, and tells whether it had them.
#[inline]
fn spend(bytes: i64) -> bool {
    !HAS_BUDGET.load(Relaxed) || BUDGET.fetch_sub(bytes, Relaxed) >= bytes || bytes <= 0
}

fn cost(size: usize) -> i64 {
    // A size fits an `isize`. Any near that is refused, and must not wrap the budget around.
    i64::try_from(size).map_or(1 << 56, |size| size.min(1 << 56)) + OVERHEAD
}

#[inline]
fn granted(bytes: i64, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
    let block = if spend(bytes) {
        allocate()
    } else {
        ptr::null_mut()
    };
    if block.is_null() {
        spend(-bytes);
        give_up();
    }
    block
}

#[cold]
fn give_up() {
    static GIVEN_UP: AtomicBool = AtomicBool::new(false);
    if FALLIBLE.replace(true) {
        return;
    }
    // One thread speaks for all that run out together.
    if GIVEN_UP.swap(true, Relaxed) {
        loop {
            thread::sleep(std::time::Duration::MAX);
        }
    }
    let _ = io::stderr().write_all(MESSAGE.as_bytes());
    process::exit(EXIT_CODE);
}

// SAFETY: every block is the system allocator's, and nothing here unwinds.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        granted(cost(layout.size()), || unsafe { System.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        let allocate = || unsafe { System.alloc_zeroed(layout) };
        granted(cost(layout.size()), allocate)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        let resize = || unsafe { System.realloc(block, layout, size) };
        granted(cost(size) - cost(layout.size()), resize)
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        spend(-cost(layout.size()));
        // SAFETY: the caller's promise is passed on.
        unsafe { System.dealloc(block, layout) }
    }
}
