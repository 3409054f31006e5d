//! The heap over any page source. Live objects must never overlap or change, bad frees must be
//! refused, and in the end every page must come back.

#![no_main]

mod shadow;

use std::alloc::Layout;
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::slice;

use arbitrary::Arbitrary;
use pagemate::classic::{Fit, FitRule, Linux, List, Tree};
use pagemate::heap::{EngineSource, Heap, HeapSettings};
use pagemate::platform::{Cpu, SimulatedCpu, Spinning};
use pagemate::{CpuId, Engine, Error, MemoryMap, Order, PageSize, Region};
use pagemate_model::Host;

use shadow::{Action, Size, exercise};

const RAM_BYTES: usize = 4 << 20;

#[derive(Arbitrary, Debug)]
struct Input {
    source: Source,
    page_shift: u8,
    length: Size,
    cpus: u8,
    debug: bool,
    /// Whether to choose size classes as for a large machine.
    expects_more: bool,
    actions: Vec<Action>,
}

#[derive(Arbitrary, Clone, Copy, Debug)]
enum Source {
    /// The zoned allocator, in a region that starts this far into RAM and is cut in two.
    Zones {
        skew: u16,
        cut: Size,
    },
    List,
    Tree,
    FirstFit,
    BestFit,
    Linux,
}

static CPU: SimulatedCpu = SimulatedCpu::new();

#[derive(Clone, Copy)]
struct Running;

impl Cpu for Running {
    fn current(&self) -> CpuId {
        CPU.current()
    }
}

thread_local! {
    /// Aligned to its size, so that a run does not depend on where it lies.
    static RAM: *mut MaybeUninit<u8> = {
        let layout = Layout::from_size_align(RAM_BYTES, RAM_BYTES).unwrap();
        // SAFETY: the size is not zero.
        NonNull::new(unsafe { std::alloc::alloc(layout) }).unwrap().as_ptr().cast()
    };
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    CPU.switch_to(CpuId::new(0));
    // SAFETY: the last run is over, and has kept nothing.
    let ram = unsafe { slice::from_raw_parts_mut(RAM.with(|ram| *ram), RAM_BYTES) };
    let page = PageSize::new(16 << (input.page_shift % 13)).unwrap();
    let ram = &mut ram[..input.length.get().min(page.bytes() << 12)];
    let settings = HeapSettings::new()
        .cpus(usize::from(input.cpus % 4) + 1)
        .debug(input.debug)
        .expect_bytes(usize::from(input.expects_more) << 26);

    let start = ram.as_mut_ptr().expose_provenance();
    let regions = [Region::usable(0..ram.len() as u64)];
    let (map, host) = (MemoryMap::new(&regions, page).unwrap(), Host::default());
    let lend = |bytes: Result<usize, Error>| host.lend(bytes.unwrap());
    let engine: &mut (dyn Engine + Send) = match input.source {
        Source::Zones { skew, cut } => {
            let region = ram.get_mut(skew.into()..).unwrap_or_default();
            let (second, first) = region.split_at_mut(cut.get().min(region.len()));
            return in_regions(first, second, page, settings, &input.actions);
        }
        Source::List => {
            &mut List::new(map, List::DEFAULT_TOP, lend(List::metadata_bytes(map))).unwrap()
        }
        Source::Tree => &mut Tree::new(map, Order::MAX, lend(Tree::metadata_bytes(map))).unwrap(),
        Source::FirstFit => {
            &mut Fit::new(map, FitRule::First, lend(Fit::metadata_bytes(map))).unwrap()
        }
        Source::BestFit => {
            &mut Fit::new(map, FitRule::Best, lend(Fit::metadata_bytes(map))).unwrap()
        }
        Source::Linux => {
            let builder = Linux::builder(map, Spinning(Running)).cpus(2);
            &mut builder.build(lend(builder.metadata_bytes())).unwrap()
        }
    };
    let marks = lend(EngineSource::<List, Spinning<Running>>::metadata_bytes(map));
    // SAFETY: the engine is new, and manages this map.
    let source = unsafe { EngineSource::new(engine, Spinning(Running), map, marks) }.unwrap();
    let builder = Heap::builder(map).settings(settings).direct_map(start);
    let metadata = lend(builder.metadata_bytes());
    // SAFETY: the map describes `ram`, which nothing else uses.
    let heap = unsafe { builder.build(source, metadata) }.unwrap();
    exercise(&heap, &input.actions);
    assert_eq!(heap.source().check(), Ok(()));
    assert_eq!(heap.source().free_frames(), map.usable_frames());
});

fn in_regions<'a>(
    first: &'a mut [MaybeUninit<u8>],
    second: &'a mut [MaybeUninit<u8>],
    page: PageSize,
    settings: HeapSettings<'a>,
    actions: &[Action],
) {
    let too_small = |error| assert!(matches!(error, Error::MetadataTooSmall { .. }), "{error}");
    let heap = match Heap::in_region(Spinning(Running), first, page, settings) {
        Ok(heap) => heap,
        Err(error) => return too_small(error),
    };
    heap.add_region(second).unwrap_or_else(too_small);
    exercise(&heap, actions);
    assert_eq!(heap.source().check(), Ok(()));
    assert_eq!(heap.source().free_frames(), heap.source().managed_frames());
}
