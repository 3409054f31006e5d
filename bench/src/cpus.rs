//! Threads that stand for CPUs: each has a number and a core of its own.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::sync::OnceLock;

use core_affinity::CoreId;
use pagemate::CpuId;
use pagemate::platform::{Cpu, OwnCpu};

/// No workload has more threads.
pub(crate) const CPUS: usize = 2;

thread_local! {
    static NUMBER: Cell<usize> = const { Cell::new(0) };
}

/// The cores that the process had before any thread was pinned.
pub(crate) fn cores() -> &'static [CoreId] {
    static CORES: OnceLock<Vec<CoreId>> = OnceLock::new();
    CORES.get_or_init(|| core_affinity::get_core_ids().unwrap_or_default())
}

/// Makes this thread CPU `number`, on a core of its own if there is one. Two threads that the
/// scheduler has put on one core measure the scheduler.
///
/// The main thread is CPU 0, and calls no allocator under test while another thread is that.
pub(crate) fn settle_on(number: usize) {
    NUMBER.set(number);
    if let Some(&core) = cores().get(number) {
        core_affinity::set_for_current(core);
    }
}

/// The CPU that the running thread has settled on. There are no interrupts to mask.
#[derive(Clone, Copy)]
pub(crate) struct Settled;

impl Cpu for Settled {
    #[inline(always)]
    fn current(&self) -> CpuId {
        CpuId::new(NUMBER.get())
    }
}

// SAFETY: threads that run at once settle on different numbers, and pass one on only by starting or
// joining a thread. `membarrier` returns once every running thread has passed a barrier.
unsafe impl OwnCpu for Settled {
    #[cfg(target_os = "linux")]
    fn fence_others(&self) -> bool {
        use rustix::thread::{MembarrierCommand, membarrier};

        static REGISTERED: OnceLock<bool> = OnceLock::new();
        *REGISTERED.get_or_init(|| membarrier(MembarrierCommand::RegisterPrivateExpedited).is_ok())
            && membarrier(MembarrierCommand::PrivateExpedited).is_ok()
    }

    #[cfg(not(target_os = "linux"))]
    fn fence_others(&self) -> bool {
        false
    }
}
