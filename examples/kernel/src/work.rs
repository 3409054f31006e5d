//! What the harts and their timer interrupts do with memory.

use alloc::boxed::Box;
use alloc::collections::{BTreeMap, VecDeque};
use alloc::string::ToString;
use alloc::vec::Vec;
use core::hint::black_box;
use core::slice;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use pagemate::{Frame, Memory, Order, Request, Urgency, heap::Heap};

use crate::machine::{HARTS, hart};
use crate::memory::{HEAP, Platform};

type Pages = Memory<'static, Platform>;

pub fn heap() -> &'static Heap<'static, Pages> {
    HEAP.get().expect("memory is not set up yet")
}

pub fn pages() -> &'static Pages {
    heap().source()
}

fn pointer_to<T>(frame: Frame) -> *mut T {
    heap().pointer_to(frame).unwrap().as_ptr().cast()
}

/// For each hart, the timer interrupts that got both a page and an object.
pub static TICKS: [AtomicUsize; HARTS] = [const { AtomicUsize::new(0) }; HARTS];

/// Pages that are filled with a tag of their own, and must still hold it when they are dropped.
pub struct Block {
    pub first: Frame,
    words: &'static mut [usize],
    tag: usize,
}

impl Block {
    pub fn new(request: Request) -> Option<Self> {
        static TAGS: AtomicUsize = AtomicUsize::new(1);
        let tag = TAGS.fetch_add(1, Relaxed);
        let first = pages().alloc(request).ok()?;
        let length = request.count() * pages().page_size().bytes() / size_of::<usize>();
        // SAFETY: these pages are ours until `drop`.
        let words = unsafe { slice::from_raw_parts_mut(pointer_to(first), length) };
        words.fill(tag);
        Some(Self { first, words, tag })
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        let intact = self.words.iter().all(|&word| word == self.tag);
        assert!(intact, "pages at {:p} were overwritten", self.words);
        pages().free(self.first).unwrap();
    }
}

/// Keeps replacing pages and collections, until this hart has been interrupted often enough.
/// Returns those that are still live.
pub fn churn() -> impl Sized {
    let mut live = VecDeque::new();
    let mut names = BTreeMap::new();
    let mut round = 0;
    while round < 2000 || TICKS[hart()].load(Relaxed) < 100 {
        let block = Block::new(Request::frames(1 + round % 7)).expect("out of memory");
        let tag = block.tag;
        let numbers: Box<[usize]> = (tag..tag + round * 37 % 1500).collect();
        names.insert(tag, tag.to_string());
        live.push_back((block, numbers));

        if live.len() > 32 {
            let (block, numbers) = live.swap_remove_back(round * 13 % 32).unwrap();
            assert!(numbers.iter().zip(block.tag..).all(|(&is, was)| is == was));
            assert_eq!(names.remove(&block.tag).unwrap().parse(), Ok(block.tag));
        }
        round += 1;
    }
    (live, names)
}

/// The timer interrupt. It may have stopped this hart anywhere, and memory may be exhausted.
pub fn tick() {
    let page = Block::new(Request::frames(1).urgency(Urgency::Atomic));
    let mut object = Vec::new();
    if let Some(page) = page
        && object.try_reserve(1).is_ok()
    {
        black_box(&mut object).push(page);
        TICKS[hart()].fetch_add(1, Relaxed);
    }
}

/// All the memory that a hart could get. Each block holds the link to the one before it.
#[derive(Default)]
pub struct Hoard {
    last: Option<Frame>,
    pub frames: usize,
}

impl Hoard {
    /// Takes ever smaller blocks, until not even one page is left.
    pub fn take_all(&mut self) {
        for order in (0..=10).rev().filter_map(Order::new) {
            while let Ok(block) = pages().alloc(Request::order(order)) {
                // SAFETY: the block is ours.
                unsafe { pointer_to::<Option<Frame>>(block).write(self.last) };
                self.last = Some(block);
                self.frames += order.frames();
            }
        }
    }
}

impl Drop for Hoard {
    fn drop(&mut self) {
        while let Some(block) = self.last {
            // SAFETY: `take_all` wrote the link, and the block is still ours.
            self.last = unsafe { pointer_to::<Option<Frame>>(block).read() };
            self.frames -= pages().free(block).unwrap();
        }
        assert_eq!(self.frames, 0, "blocks were lost");
    }
}
