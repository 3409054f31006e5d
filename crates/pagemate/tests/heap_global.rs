//! The heap as the global allocator of a whole program: this one, test harness and all.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::thread;

use pagemate::heap::{GlobalHeap, HeapSettings};
use pagemate::platform::Threads;

static mut ARENA: [u8; 64 << 20] = [0; _];

#[global_allocator]
// SAFETY: nothing else uses the arena.
static HEAP: GlobalHeap<Threads> =
    unsafe { GlobalHeap::new(Threads).over(&raw mut ARENA) }.settings(HeapSettings::new().cpus(4));

#[test]
fn collections_built_on_one_thread_are_dropped_on_another() {
    let build = |offset: usize| {
        let entry = move |n: usize| (n.to_string(), vec![n + offset; n % 300]);
        thread::spawn(move || (0..3000).map(entry).collect::<BTreeMap<_, _>>())
    };
    let maps = [0, 1, 2, 3].map(build).map(|thread| thread.join().unwrap());
    for (offset, map) in maps.iter().enumerate() {
        assert_eq!(map["2999"], [2999 + offset; 299]);
    }
    let heap = HEAP.get().unwrap();
    let used = heap.stats().used_bytes;
    drop(maps);
    let words = 4 * (0..3000).map(|n| n % 300).sum::<usize>();
    assert!(used - heap.stats().used_bytes > words * size_of::<usize>());
    assert!(heap.slabinfo().to_string().contains("\nkmalloc-8 "));
    assert_eq!((heap.check(), heap.stats().last_misuse), (Ok(()), None));
}

/// Unwinding from `GlobalAlloc` is undefined behaviour, and safe code supplies the hooks.
#[test]
#[cfg(all(unix, target_arch = "x86_64", not(miri)))]
fn a_hook_that_panics_aborts_the_program() {
    use std::alloc::{GlobalAlloc, Layout};
    use std::os::unix::process::ExitStatusExt;

    const SIGABRT: i32 = 6;

    if let Ok(hook) = std::env::var("PANICKING_HOOK") {
        let heap = GlobalHeap::new(Threads)
            .settings(HeapSettings::new().on_misuse(&|_| panic!()))
            .on_out_of_memory(|_, _| panic!());
        let (layout, mut foreign) = (Layout::new::<u8>(), 0);
        // SAFETY: the layout has a size, and the heap refuses a foreign pointer.
        unsafe {
            match hook.as_str() {
                "misuse" => heap.dealloc(&raw mut foreign, layout),
                _ => assert!(heap.alloc(layout).is_null()),
            }
        }
        return;
    }
    for hook in ["misuse", "out of memory"] {
        let child = std::process::Command::new(std::env::current_exe().unwrap())
            .arg("a_hook_that_panics")
            .env("PANICKING_HOOK", hook)
            .env("RUST_BACKTRACE", "0")
            .output();
        assert_eq!(child.unwrap().status.signal(), Some(SIGABRT), "{hook}");
    }
}
