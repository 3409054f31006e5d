//! The heap's frees from another CPU. Its pages come from a plain stack, to keep the model small.

// Freeing by address is unsafe, and the tests' objects are plainly theirs.
#![allow(clippy::undocumented_unsafe_blocks)]

use std::mem::MaybeUninit;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use loom::sync::Mutex;
use loom::thread::JoinHandle;
use pagemate::heap::{Heap, HeapSettings, MisuseKind, PageSource};
use pagemate::{Error, Frame, FrameRange, MemoryMap, PageSize, Region, Request, Scarcity};

use crate::platform::{Model, spawn, with_and_without_owners};

const PAGE: usize = 16 << 10;
const PAGES: usize = 8;
/// With these settings every slab is one page.
const SETTINGS: HeapSettings = HeapSettings::new().cpus(2).expect_bytes(4 << 20);
/// A slab holds four objects of this size, a sheaf two and the barn two.
const SIZE: usize = PAGE / 4;

struct Host {
    free: Mutex<Vec<Frame>>,
}

unsafe impl PageSource for Host {
    type Platform = Model;

    fn platform(&self) -> &Model {
        &Model
    }

    fn take_pages(&self, request: Request) -> Result<Frame, Error> {
        assert_eq!(request.count(), 1);
        let frame = self.free.lock().unwrap().pop();
        frame.ok_or(Error::OutOfMemory(Scarcity::Exhausted))
    }

    unsafe fn return_pages(&self, pages: FrameRange) {
        let mut free = self.free.lock().unwrap();
        assert!(!free.contains(&pages.start()));
        free.push(pages.start());
    }
}

type Shared = Arc<Heap<'static, Host>>;

fn model(test: fn(&Shared)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.max_branches = 10_000;
    let run = move || {
        let mut ram = Vec::<u8>::with_capacity((PAGES + 1) * PAGE);
        let start = ram.as_mut_ptr().expose_provenance().next_multiple_of(PAGE);
        let regions = [Region::usable(0..(PAGES * PAGE) as u64)];
        let map = MemoryMap::new(&regions, PageSize::new(PAGE).unwrap()).unwrap();
        let builder = Heap::builder(map).settings(SETTINGS);
        let mut metadata = Box::new_uninit_slice(builder.metadata_bytes().unwrap());
        let metadata: *mut [MaybeUninit<u8>] = &raw mut *metadata;
        let free = Mutex::new((0..PAGES).map(Frame::new).collect());
        let heap = unsafe {
            builder
                .direct_map(start)
                .build(Host { free }, &mut *metadata)
        };
        let heap = Arc::new(heap.unwrap());
        test(&heap);
        assert_eq!(heap.check(), Ok(()));
        heap.shrink();
        assert_eq!(heap.source().free.lock().unwrap().len(), PAGES);
    };
    builder.check(move || spawn(0, run).join().unwrap());
}

fn take(heap: &Shared, count: usize, size: usize) -> Vec<usize> {
    let alloc = |_| heap.alloc(size).unwrap().as_ptr().expose_provenance();
    (0..count).map(alloc).collect()
}

fn pointer(address: usize) -> NonNull<u8> {
    NonNull::new(ptr::with_exposed_provenance_mut(address)).unwrap()
}

fn free(heap: &Shared, address: usize) -> Result<(), MisuseKind> {
    unsafe { heap.free(pointer(address)) }.map_err(|misuse| misuse.kind)
}

fn free_all(heap: &Shared, addresses: &[usize]) {
    for &address in addresses {
        free(heap, address).unwrap();
    }
}

/// Frees `addresses` on `cpu`, in the background.
fn free_on(cpu: usize, heap: &Shared, addresses: Vec<usize>) -> JoinHandle<()> {
    let heap = Arc::clone(heap);
    spawn(cpu, move || free_all(&heap, &addresses))
}

fn assert_distinct(mut addresses: Vec<usize>) {
    addresses.sort_unstable();
    assert!(addresses.is_sorted_by(|a, b| a + SIZE <= *b));
}

#[test]
fn one_cpu_allocates_from_the_slabs_that_another_frees_to() {
    model(allocate_while_frees_come_from::<1>);
}

#[test]
fn and_so_do_two_threads_that_count_as_one_cpu() {
    model(allocate_while_frees_come_from::<0>);
}

fn allocate_while_frees_come_from<const OTHER: usize>(heap: &Shared) {
    let mut mine = take(heap, 8, SIZE);
    let other = free_on(OTHER, heap, mine.split_off(1));
    mine.extend(take(heap, 5, SIZE));
    other.join().unwrap();
    assert_distinct(mine.clone());
    free_all(heap, &mine);
}

#[test]
fn two_cpus_empty_the_same_slabs() {
    model(|heap| {
        let objects = take(heap, 16, SIZE);
        let half = |first| objects.iter().copied().skip(first).step_by(2).collect();
        let other = free_on(1, heap, half(1));
        free_all(heap, &half(0));
        other.join().unwrap();
    });
}

#[test]
fn a_shrink_meets_a_remote_free_and_the_page_is_used_again() {
    with_and_without_owners(|| {
        model(|heap| {
            let other = free_on(1, heap, take(heap, 4, SIZE));
            heap.shrink();
            let mine = take(heap, 1, 2 * SIZE);
            other.join().unwrap();
            free_all(heap, &mine);
        })
    });
}

#[test]
fn a_stale_pointer_is_refused_while_its_page_becomes_another_slab() {
    model(|heap| {
        let (stale, shared) = (take(heap, 1, SIZE)[0], Arc::clone(heap));
        free_all(heap, &[stale]);
        let other = spawn(1, move || {
            shared.shrink();
            take(&shared, 1, 3000)
        });
        assert!(unsafe { heap.verify(pointer(stale)) }.is_err());
        free_all(heap, &other.join().unwrap());
    });
}

#[test]
fn of_two_cpus_that_free_one_large_object_one_is_refused() {
    model(|heap| {
        let (object, shared) = (take(heap, 1, PAGE)[0], Arc::clone(heap));
        let other = spawn(1, move || free(&shared, object));
        let outcomes = [free(heap, object), other.join().unwrap()];
        assert!(outcomes.contains(&Ok(())) && outcomes.contains(&Err(MisuseKind::DoubleFree)));
    });
}
