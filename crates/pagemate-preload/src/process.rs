//! The heap of the process, and what happens to it at start, `fork` and exit.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::{env, fmt, process, ptr, slice, thread};

use pagemate::heap::{GlobalHeap, HeapSettings, Shortfall};
use pagemate::platform::Threads;

/// The heap grows by multiples of this: little enough that real programs need several regions.
const GROWTH: usize = 16 << 20;

const SETTINGS: HeapSettings = HeapSettings::new()
    .cpus(8)
    .expect_bytes(256 << 20)
    .debug(cfg!(feature = "debug"))
    .on_misuse(&|misuse| die(misuse));

pub(crate) static HEAP: GlobalHeap<Threads> = GlobalHeap::new(Threads)
    .settings(SETTINGS)
    .on_out_of_memory(map_more);

fn map_more(heap: &GlobalHeap<Threads>, shortfall: Shortfall) -> bool {
    let Some(len) = heap
        .advised_bytes(shortfall)
        .checked_next_multiple_of(GROWTH)
    else {
        return false;
    };
    let (access, kind) = (
        libc::PROT_READ | libc::PROT_WRITE,
        libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
    );
    // SAFETY: a new mapping belongs to nobody else, and this one is never unmapped.
    unsafe {
        let start = libc::mmap(ptr::null_mut(), len, access, kind, -1, 0);
        start != libc::MAP_FAILED
            && heap
                .add_region(slice::from_raw_parts_mut(start.cast(), len))
                .is_ok()
    }
}

fn die(reason: &dyn fmt::Display) -> ! {
    eprintln!("pagemate: {reason}");
    process::abort()
}

/// The calls that are under way, plus [`FORKING`] while no new one may start.
static CALLS: AtomicUsize = AtomicUsize::new(0);
const FORKING: usize = 1 << (usize::BITS - 1);

/// Runs `call`, and keeps any `fork` waiting meanwhile: the child would inherit a held lock.
pub(crate) fn outside_fork<R>(call: impl FnOnce() -> R) -> R {
    enter(|calls| calls + 1);
    let result = call();
    CALLS.fetch_sub(1, Ordering::Release);
    result
}

fn enter(change: fn(usize) -> usize) {
    let unless_forking = |calls| (calls < FORKING).then(|| change(calls));
    while CALLS
        .fetch_update(Ordering::Acquire, Ordering::Relaxed, unless_forking)
        .is_err()
    {
        thread::yield_now();
    }
}

extern "C" fn before_fork() {
    enter(|calls| calls + FORKING);
    while CALLS.load(Ordering::Acquire) != FORKING {
        thread::yield_now();
    }
}

extern "C" fn after_fork() {
    CALLS.store(0, Ordering::Release);
}

extern "C" fn at_start() {
    // SAFETY: the handlers are plain functions of a library that is never unloaded.
    unsafe { libc::pthread_atfork(Some(before_fork), Some(after_fork), Some(after_fork)) };
}

extern "C" fn at_exit() {
    let Some((path, heap)) = env::var_os("PAGEMATE_LOG").zip(HEAP.get()) else {
        return;
    };
    if let Err(broken) = outside_fork(|| heap.check().and_then(|()| heap.source().check())) {
        die(&broken);
    }
    let program = env::current_exe().unwrap_or_default();
    let name = program.file_name().unwrap_or_default();
    let line = format!("{} {}\n", name.display(), heap.peak_pages());
    let log = File::options().create(true).append(true).open(path);
    if let Err(error) = log.and_then(|mut log| log.write_all(line.as_bytes())) {
        die(&error);
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_START: extern "C" fn() = at_start;

#[used]
#[unsafe(link_section = ".fini_array")]
static AT_EXIT: extern "C" fn() = at_exit;
