//! What the heaps make of a few kilobytes. Nothing here is timed, and every run gives the same.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::RefCell;
use std::ptr::{self, NonNull};
use std::{io, iter};

use fastrand::Rng;
use memmap2::MmapMut;
use pagemate::heap::{Arena, GlobalHeap};
use pagemate::platform::Threads;
use talc::{TalcCell, source::Claim};

use crate::harness::{Contender, Options, Workload, compete};

const KIB: usize = 1 << 10;
const FILLS: u32 = 50;
const TLS_RECORD: usize = 16_717;

#[derive(Clone, Copy)]
enum Work {
    /// Allocates 8 to 512 bytes at a time in this many KiB, until a request fails.
    Fill(usize),
    /// Keeps this percentage of 200 KiB live in objects of 8 to 512 bytes, which are replaced at
    /// random. After every 100, it asks for the buffer of a TLS record.
    Refused(usize),
}

impl Workload for Work {
    fn name(&self) -> String {
        match self {
            Self::Fill(kib) => format!("fill{kib}k"),
            Self::Refused(live) => format!("refused{live}"),
        }
    }

    fn key(&self) -> &'static str {
        "percent"
    }
}

/// Makes a heap over memory that it has to itself, and that outlives it.
type Maker = unsafe fn(*mut [u8]) -> Box<dyn GlobalAlloc>;

pub(super) fn run(options: &Options) -> io::Result<()> {
    // SAFETY: in each, the caller's promise is passed on.
    let makers: [(_, Maker); 3] = unsafe {
        [
            ("pagemate-arena", |memory| {
                Box::new(Arena::new(Threads).over(memory))
            }),
            ("pagemate-small", |memory| {
                Box::new(GlobalHeap::small(Threads).over(memory))
            }),
            ("talc", |memory| {
                Box::new(TalcCell::new(Claim::new(memory.cast(), memory.len())))
            }),
        ]
    };
    let memory = &RefCell::new(MmapMut::map_anon(256 * KIB)?);
    let contenders = makers.map(|(name, make)| {
        Contender::new(name, move |work: &Work| {
            Some(work.measure(make, &mut memory.borrow_mut()))
        })
    });
    let fills = [1, 4, 16, 64].map(Work::Fill);
    let works = [&fills[..], &[60, 75, 80].map(Work::Refused)].concat();
    let title = "% of a small arena that is filled, and % of large buffers that are refused";
    compete(options, title, &works, &contenders).map(drop)
}

impl Work {
    fn measure(self, make: Maker, memory: &mut [u8]) -> f64 {
        // SAFETY: each heap is gone before the next is made.
        let mut heap = |kib: usize| unsafe { make(ptr::from_mut(&mut memory[..kib * KIB])) };
        let random = &mut Rng::with_seed(0);
        match self {
            Self::Fill(kib) => {
                let bytes: usize = (0..FILLS).map(|_| fill(&*heap(kib), random)).sum();
                100.0 * bytes as f64 / f64::from(FILLS) / (kib * KIB) as f64
            }
            Self::Refused(live) => refused(&*heap(200), 2 * KIB * live, random),
        }
    }
}

fn take(heap: &dyn GlobalAlloc, size: usize) -> Option<(NonNull<u8>, Layout)> {
    let layout = Layout::from_size_align(size, 8).ok()?;
    // SAFETY: no size here is zero.
    Some((NonNull::new(unsafe { heap.alloc(layout) })?, layout))
}

fn fill(heap: &dyn GlobalAlloc, random: &mut Rng) -> usize {
    let objects = iter::from_fn(|| take(heap, random.usize(8..=512)));
    objects.map(|(_, layout)| layout.size()).sum()
}

/// A heap that cannot hold the small objects has refused every buffer.
fn refused(heap: &dyn GlobalAlloc, live_bytes: usize, random: &mut Rng) -> f64 {
    let free = |(object, layout): (NonNull<u8>, Layout)| {
        // SAFETY: each object comes from `take`, and is passed here once.
        unsafe { heap.dealloc(object.as_ptr(), layout) };
        layout.size()
    };
    let (mut live, mut held, mut refusals) = (Vec::new(), 0, 0);
    for step in 1..=100_000 {
        while held < live_bytes {
            let Some(object) = take(heap, random.usize(8..=512)) else {
                return 100.0;
            };
            held += object.1.size();
            live.push(object);
        }
        held -= free(live.swap_remove(random.usize(..live.len())));
        refusals += u32::from(step % 100 == 0 && take(heap, TLS_RECORD).map(free).is_none());
    }
    f64::from(refusals) / 10.0
}
