//! The `heap` suite: allocators of small objects, through `GlobalAlloc`.

// `GlobalAlloc` is unsafe to call.
#![allow(unsafe_code)]

mod allocators;
mod space;
mod workloads;

use std::cell::RefCell;
use std::io;

use crate::harness::{Contender, Options, compete};
use allocators::{Allocator, Arena};
use workloads::{Inputs, Work};

pub(crate) fn run(options: &Options) -> io::Result<()> {
    let (inputs, arena) = (&Inputs::default(), &RefCell::new(Arena::new()));
    let contenders = Allocator::ALL.map(|(name, allocator)| {
        Contender::new(name, move |&work: &Work| {
            let takes_part = work != Work::Fill || allocator.is_bounded();
            takes_part.then(|| allocator.measure(work, inputs, &mut arena.borrow_mut()))
        })
    });
    let title = "ns per operation; for handoff per object, and for fill % of 256 MiB";
    compete(options, title, &Work::ALL, &contenders)?;
    space::run(options)
}
