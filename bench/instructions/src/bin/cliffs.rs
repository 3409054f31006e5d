//! Runs a pattern that makes a hidden scan slow inside [`counted`], at a given size, and prints the
//! number of operations. `.ci/steps/cliffs` compares the instructions at two sizes.

#![allow(unsafe_code)]

use std::hint::black_box;
use std::mem::MaybeUninit;
use std::process::ExitCode;
use std::ptr::NonNull;

use pagemate::classic::{Fit, FitRule, Linux, List, Tree};
use pagemate::heap::{Heap, HeapSettings};
use pagemate::platform::{Cpu, SimulatedCpu, Spinning};
use pagemate::{CpuId, Engine, Error, Memory, MemoryMap, Order, PageSize, Region, Request};

static CPU: SimulatedCpu = SimulatedCpu::new();

#[derive(Clone)]
struct Running;

impl Cpu for Running {
    fn current(&self) -> CpuId {
        CPU.current()
    }
}

type Objects = Heap<'static, Memory<'static, Spinning<Running>>>;

fn main() -> Result<ExitCode, Error> {
    let mut arguments = std::env::args().skip(1);
    let pattern = arguments.next().unwrap_or_default();
    let Some(Ok(size)) = arguments.next().map(|size| size.parse()) else {
        return Ok(usage());
    };
    let regions = [Region::usable(0..512 << 20)];
    let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
    let fit = |rule| Fit::new(map, rule, lend(Fit::metadata_bytes(map)?));
    let operations = match pattern.as_str() {
        "zones" => {
            let builder = Memory::builder(map, Spinning(Running));
            let metadata = lend(builder.metadata_bytes()?);
            frames(&mut builder.build(metadata)?, size)
        }
        "linux" => {
            let builder = Linux::builder(map, Spinning(Running));
            let metadata = lend(builder.metadata_bytes()?);
            frames(&mut builder.build(metadata)?, size)
        }
        "list" => {
            let metadata = lend(List::metadata_bytes(map)?);
            frames(&mut List::new(map, List::DEFAULT_TOP, metadata)?, size)
        }
        "tree" => {
            let metadata = lend(Tree::metadata_bytes(map)?);
            frames(&mut Tree::new(map, Order::MAX, metadata)?, size)
        }
        "first-fit" => frames(&mut fit(FitRule::First)?, size),
        "best-fit" => frames(&mut fit(FitRule::Best)?, size),
        "heap" => {
            let heap = heap()?;
            even_then_odd(&take(&heap, size, 8), |object| free(&heap, object))
        }
        "align-8" => aligned(&heap()?, size, 8),
        "align-64" => aligned(&heap()?, size, 64),
        "align-128" => aligned(&heap()?, size, 128),
        "remote" => remote(&heap()?, size),
        _ => return Ok(usage()),
    };
    println!("{operations}");
    Ok(ExitCode::SUCCESS)
}

fn usage() -> ExitCode {
    eprintln!("usage: cliffs ENGINE|heap|align-(8|64|128)|remote SIZE");
    ExitCode::from(2)
}

fn lend(bytes: usize) -> &'static mut [MaybeUninit<u8>] {
    Box::leak(Box::new_uninit_slice(bytes))
}

fn heap() -> Result<Objects, Error> {
    let (region, settings) = (lend(64 << 20), HeapSettings::new().cpus(2));
    Heap::in_region(Spinning(Running), region, PageSize::SIZE_4K, settings)
}

fn take(heap: &Objects, count: usize, size: usize) -> Vec<NonNull<u8>> {
    let objects = (0..count).map(|_| heap.alloc(size).expect("free memory"));
    objects.collect()
}

fn free(heap: &Objects, object: NonNull<u8>) {
    // SAFETY: each object came from this heap, and is freed once.
    unsafe { heap.free(object) }.expect("a live object");
}

fn frames(engine: &mut dyn Engine, count: usize) -> usize {
    let frames = (0..count).map(|_| engine.alloc(Request::FRAME).expect("free memory"));
    let frames: Vec<_> = frames.collect();
    even_then_odd(&frames, |frame| assert!(engine.free_sized(frame).is_ok()))
}

/// Nothing merges during the first half, so free lists get as long as they can.
fn even_then_odd<T: Copy>(all: &[T], mut free: impl FnMut(T)) -> usize {
    let half = |first| all.iter().copied().skip(first).step_by(2);
    counted(&mut || half(0).chain(half(1)).for_each(&mut free));
    all.len()
}

/// Takes more objects of 24 bytes while `live` of them are held.
fn aligned(heap: &Objects, live: usize, align: usize) -> usize {
    const MORE: usize = 2000;
    let take = |count| (0..count).for_each(|_| assert!(heap.alloc_aligned(24, align).is_ok()));
    take(live);
    counted(&mut || take(MORE));
    MORE
}

/// One CPU frees an object in each of a few among many full slabs, and another takes them again.
fn remote(heap: &Objects, live: usize) -> usize {
    const FREED: usize = 25;
    let objects = take(heap, live.next_multiple_of(64), 64);
    let pages = heap.held_pages();
    counted(&mut || {
        CPU.switch_to(CpuId::new(1));
        for &object in objects.iter().step_by(live / FREED).take(FREED) {
            free(heap, object);
        }
        heap.shrink();
        CPU.switch_to(CpuId::new(0));
        take(heap, FREED, 64);
    });
    assert_eq!(heap.held_pages(), pages);
    2 * FREED
}

#[inline(never)]
fn counted(work: &mut dyn FnMut()) {
    black_box(work)();
}
