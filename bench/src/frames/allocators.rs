//! Each page allocator behind one trait, through its public, thread-safe entry points.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering};

use buddy_slab_allocator::BuddyAllocator;
use buddy_system_allocator::FrameAllocator;
use pagemate::classic::{Fit, FitRule, List, Shared, Tree};
use pagemate::platform::{Cpu, Platform, SpinLock, Spinning, Threads};
use pagemate::{Builder, CpuId, Engine, Frame, Memory, MemoryMap, MigrateType, Order};
use pagemate::{PageSize, Region, Request, Reserves, ZoneLimits};

const PAGE: usize = 4096;
const CPUS: usize = 2;

type Spin<T> = lock_api::Mutex<SpinLock, T>;

/// A page allocator that threads share.
pub(crate) trait Frames: Sync {
    /// What a thread keeps for itself.
    type Local: Default;

    /// The first frame of a new block. No workload exhausts memory.
    fn alloc(&self, local: &mut Self::Local, order: u32, migrate_type: MigrateType) -> usize;

    fn free(&self, local: &mut Self::Local, first: usize, order: u32);

    /// Says which of the two threads is running.
    fn enter(&self, _thread: usize) {}
}

#[inline(always)]
fn request(order: u32, migrate_type: MigrateType) -> Request {
    Request::order(Order::new(order).expect("a small order")).migrate_type(migrate_type)
}

fn with_map<R>(frames: usize, then: impl FnOnce(MemoryMap) -> R) -> R {
    let regions = [Region::usable(0..(frames * PAGE) as u64)];
    then(MemoryMap::new(&regions, PageSize::SIZE_4K).expect("one range"))
}

/// A bare stack for each thread, which checks nothing and knows no sizes: the cost of the loop.
pub(crate) struct Floor(AtomicUsize);

impl Floor {
    pub(crate) fn new(frames: usize) -> Self {
        Self(AtomicUsize::new(frames))
    }
}

impl Frames for Floor {
    type Local = Vec<usize>;

    #[inline(always)]
    fn alloc(&self, stack: &mut Vec<usize>, _: u32, _: MigrateType) -> usize {
        stack.pop().unwrap_or_else(|| {
            let end = self.0.fetch_sub(64, Ordering::Relaxed);
            stack.extend((1..64).map(|back| end.wrapping_sub(back)));
            end
        })
    }

    #[inline(always)]
    fn free(&self, stack: &mut Vec<usize>, first: usize, _: u32) {
        stack.push(first);
    }
}

thread_local! {
    static CPU: Cell<usize> = const { Cell::new(0) };
}

/// A kernel's CPU, whose number is a thread-local where a kernel has a register.
pub(crate) struct ThreadCpu;

impl Cpu for ThreadCpu {
    #[inline(always)]
    fn current(&self) -> CpuId {
        CpuId::new(CPU.get())
    }
}

/// pagemate's shared allocator.
pub(crate) struct Zoned<'a, P: Platform>(pub(crate) Memory<'a, P>);

impl<P: Platform> Zoned<'_, P> {
    pub(crate) fn with<R>(builder: Builder<P>, then: impl FnOnce(&Zoned<P>) -> R) -> R {
        let mut bytes = Vec::with_capacity(builder.metadata_bytes().expect("a sound machine"));
        let memory = builder.build(bytes.spare_capacity_mut());
        then(&Zoned(memory.expect("enough metadata")))
    }
}

impl Zoned<'_, Threads> {
    pub(crate) fn plain<R>(frames: usize, then: impl FnOnce(&Zoned<Threads>) -> R) -> R {
        with_map(frames, |map| {
            Self::with(Memory::builder(map, Threads).cpus(CPUS), then)
        })
    }

    pub(crate) fn linux<R>(frames: usize, then: impl FnOnce(&Zoned<Threads>) -> R) -> R {
        with_map(frames, |map| {
            let builder = Memory::builder(map, Threads).cpus(CPUS);
            Self::with(
                builder.zones(ZoneLimits::LINUX).reserves(Reserves::LINUX),
                then,
            )
        })
    }
}

impl Zoned<'_, Spinning<ThreadCpu>> {
    pub(crate) fn spinning<R>(
        frames: usize,
        then: impl FnOnce(&Zoned<Spinning<ThreadCpu>>) -> R,
    ) -> R {
        with_map(frames, |map| {
            Self::with(Memory::builder(map, Spinning(ThreadCpu)).cpus(CPUS), then)
        })
    }
}

impl<P: Platform> Frames for Zoned<'_, P> {
    type Local = ();

    #[inline(always)]
    fn alloc(&self, (): &mut (), order: u32, migrate_type: MigrateType) -> usize {
        let first = self.0.alloc(request(order, migrate_type));
        first.expect("free memory").number()
    }

    #[inline(always)]
    fn free(&self, (): &mut (), first: usize, _: u32) {
        self.0.free(Frame::new(first)).expect("an allocation");
    }

    fn enter(&self, thread: usize) {
        CPU.set(thread);
    }
}

/// A textbook engine under a spin lock.
pub(crate) struct Classic<E>(Shared<SpinLock, E>);

impl<'a, E: Engine<'a> + Send> Frames for Classic<E> {
    type Local = ();

    #[inline(always)]
    fn alloc(&self, (): &mut (), order: u32, migrate_type: MigrateType) -> usize {
        let frames = self.0.lock().alloc(request(order, migrate_type));
        frames.expect("free memory").start().number()
    }

    #[inline(always)]
    fn free(&self, (): &mut (), first: usize, _: u32) {
        self.0
            .lock()
            .free(Frame::new(first))
            .expect("an allocation");
    }
}

pub(crate) fn with_list<R>(frames: usize, then: impl FnOnce(&Classic<List>) -> R) -> R {
    with_map(frames, |map| {
        let mut bytes = Vec::with_capacity(List::metadata_bytes(map).expect("a sound map"));
        let engine = List::new(map, List::DEFAULT_TOP, bytes.spare_capacity_mut());
        then(&Classic(Shared::new(engine.expect("enough metadata"))))
    })
}

pub(crate) fn with_tree<R>(frames: usize, then: impl FnOnce(&Classic<Tree>) -> R) -> R {
    with_map(frames, |map| {
        let mut bytes = Vec::with_capacity(Tree::metadata_bytes(map).expect("a sound map"));
        let engine = Tree::new(map, Order::MAX, bytes.spare_capacity_mut());
        then(&Classic(Shared::new(engine.expect("enough metadata"))))
    })
}

pub(crate) fn with_fit<R>(
    frames: usize,
    rule: FitRule,
    then: impl FnOnce(&Classic<Fit>) -> R,
) -> R {
    with_map(frames, |map| {
        let mut bytes = Vec::with_capacity(Fit::metadata_bytes(map).expect("a sound map"));
        let engine = Fit::new(map, rule, bytes.spare_capacity_mut());
        then(&Classic(Shared::new(engine.expect("enough metadata"))))
    })
}

/// The page layer of `buddy-slab-allocator`. It keeps its metadata in the region that it manages,
/// and touches no other part of it.
pub(crate) struct BuddySlab {
    buddy: Spin<BuddyAllocator<PAGE>>,
    _region: Vec<u8>,
}

impl BuddySlab {
    #[allow(unsafe_code)]
    pub(crate) fn new(frames: usize) -> Self {
        let bytes = frames * PAGE;
        let metadata = BuddyAllocator::<PAGE>::required_meta_size(bytes);
        let mut region = vec![0; bytes + metadata + (4 << 20)];
        let mut buddy = BuddyAllocator::new();
        // SAFETY: the region is writable, and lives as long as the allocator.
        unsafe { buddy.init(&mut region) }.expect("a large region");
        Self {
            buddy: Spin::new(buddy),
            _region: region,
        }
    }
}

impl Frames for BuddySlab {
    type Local = ();

    #[inline(always)]
    fn alloc(&self, (): &mut (), order: u32, _: MigrateType) -> usize {
        let address = self.buddy.lock().alloc_pages(1 << order, PAGE);
        address.expect("free memory") / PAGE
    }

    #[inline(always)]
    fn free(&self, (): &mut (), first: usize, order: u32) {
        self.buddy.lock().dealloc_pages(first * PAGE, 1 << order);
    }
}

/// The frame allocator of `buddy_system_allocator`.
pub(crate) struct BuddySystem(Spin<FrameAllocator>);

impl BuddySystem {
    pub(crate) fn new(frames: usize) -> Self {
        let mut allocator = FrameAllocator::new();
        allocator.add_frame(0, frames);
        Self(Spin::new(allocator))
    }
}

impl Frames for BuddySystem {
    type Local = ();

    #[inline(always)]
    fn alloc(&self, (): &mut (), order: u32, _: MigrateType) -> usize {
        self.0.lock().alloc(1 << order).expect("free memory")
    }

    #[inline(always)]
    fn free(&self, (): &mut (), first: usize, order: u32) {
        self.0.lock().dealloc(first, 1 << order);
    }
}
