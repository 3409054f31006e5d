//! What [`Exclusive`](pagemate::platform::Exclusive) asks of a kernel: a barrier on every other
//! hart, by inter-processor interrupt.

use core::sync::atomic::{AtomicUsize, Ordering::SeqCst, fence};

use pagemate::CpuId;
use pagemate::platform::{Cpu, OwnCpu};

use crate::machine::{self, HARTS, hart};

/// Counts the fences that were asked for.
pub static ASKED: AtomicUsize = AtomicUsize::new(0);
/// For each hart, the last one that it has passed. A hart that is not running owes none.
static PASSED: [AtomicUsize; HARTS] = [const { AtomicUsize::new(usize::MAX) }; HARTS];

#[derive(Clone, Copy)]
pub struct Hart;

impl Cpu for Hart {
    fn current(&self) -> CpuId {
        CpuId::new(hart())
    }
}

// SAFETY: each hart has a number of its own, and calls `answer` before it first allocates. After
// that, its count reaches a ticket only behind a barrier.
unsafe impl OwnCpu for Hart {
    fn fence_others(&self) -> bool {
        // Two harts that waited for each other with interrupts off would wait for ever.
        if !machine::interrupts_are_on() {
            return false;
        }
        let ticket = ASKED.fetch_add(1, SeqCst) + 1;
        let others = (0..HARTS).filter(|&other| other != hart());
        let owes = |&other: &usize| PASSED[other].load(SeqCst) < ticket;
        others.clone().filter(owes).for_each(machine::interrupt);
        while others.clone().any(|other| owes(&other)) {
            core::hint::spin_loop();
        }
        true
    }
}

/// The handler of the interrupt. A hart also calls it as it starts.
pub fn answer() {
    PASSED[hart()].store(0, SeqCst);
    let asked = ASKED.load(SeqCst);
    fence(SeqCst);
    PASSED[hart()].store(asked, SeqCst);
}
