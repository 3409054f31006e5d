//! Each page allocator behind one trait, through its public, thread-safe entry points.

use std::sync::atomic::{AtomicUsize, Ordering};

use buddy_slab_allocator::BuddyAllocator;
use buddy_system_allocator::FrameAllocator;
use memmap2::{MmapMut, MmapOptions};
use pagemate::classic::{Fit, FitRule, Linux, List, Shared, Tree};
use pagemate::platform::{Exclusive, Platform, SpinLock, Spinning};
use pagemate::{Builder, Engine, Frame, Memory, MemoryMap, MigrateType, Order};
use pagemate::{PageSize, Region, Request, Reserves, ZoneLimits};

use crate::cpus::{CPUS, Settled};

const PAGE: usize = 4096;

type Spin<T> = lock_api::Mutex<SpinLock, T>;

/// A page allocator that threads share.
pub(crate) trait Frames: Sync {
    /// What a thread keeps for itself.
    type Local: Default;

    /// The first frame of a new block. No workload exhausts memory.
    fn alloc(&self, local: &mut Self::Local, order: u32, migrate_type: MigrateType) -> usize;

    fn free(&self, local: &mut Self::Local, first: usize, order: u32);

    /// The first of at least `count` frames. A plain buddy allocator rounds up.
    #[inline(always)]
    fn alloc_frames(&self, local: &mut Self::Local, count: usize) -> usize {
        self.alloc(
            local,
            count.next_power_of_two().ilog2(),
            MigrateType::Unmovable,
        )
    }

    #[inline(always)]
    fn free_frames(&self, local: &mut Self::Local, first: usize, count: usize) {
        self.free(local, first, count.next_power_of_two().ilog2());
    }
}

/// Something to measure on any page allocator.
pub(crate) trait Trial {
    fn run<F: Frames>(self, frames: &F) -> f64;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Allocator {
    Floor,
    Pagemate,
    /// With Linux's zones and reserves.
    PagemateLinux,
    PagemateSpinning,
    BuddySlab,
    BuddySystem,
    List,
    Tree,
    Fit(FitRule),
    Linux,
}

impl Allocator {
    pub(crate) const ALL: [(&str, Self); 11] = [
        ("floor", Self::Floor),
        ("pagemate", Self::Pagemate),
        ("pagemate-linux", Self::PagemateLinux),
        ("pagemate-spinning", Self::PagemateSpinning),
        ("buddy-slab", Self::BuddySlab),
        ("buddy-system", Self::BuddySystem),
        ("list", Self::List),
        ("tree", Self::Tree),
        ("first-fit", Self::Fit(FitRule::First)),
        ("best-fit", Self::Fit(FitRule::Best)),
        ("linux-engine", Self::Linux),
    ];

    /// Runs `trial` on a new allocator over this many frames.
    pub(crate) fn measure(self, frames: usize, trial: impl Trial) -> f64 {
        const ROOM: &str = "enough metadata";
        let mut bytes = Vec::with_capacity(self.metadata_bytes(frames).unwrap_or(0));
        let bytes = bytes.spare_capacity_mut();
        with_map(frames, |map| match self {
            Self::Floor => trial.run(&Floor(AtomicUsize::new(frames))),
            Self::Pagemate | Self::PagemateLinux => trial.run(
                &self
                    .builder(map, Exclusive(Settled))
                    .build(bytes)
                    .expect(ROOM),
            ),
            Self::PagemateSpinning => trial.run(
                &self
                    .builder(map, Spinning(Settled))
                    .build(bytes)
                    .expect(ROOM),
            ),
            Self::BuddySlab => trial.run(&BuddySlab::new(frames)),
            Self::BuddySystem => trial.run(&BuddySystem::new(frames)),
            Self::List => {
                let list = List::new(map, List::DEFAULT_TOP, bytes);
                trial.run(&Shared::new(list.expect(ROOM)))
            }
            Self::Tree => trial.run(&Shared::new(Tree::new(map, Order::MAX, bytes).expect(ROOM))),
            Self::Fit(rule) => trial.run(&Shared::new(Fit::new(map, rule, bytes).expect(ROOM))),
            Self::Linux => {
                let linux = Linux::builder(map, Spinning(Settled))
                    .cpus(CPUS)
                    .build(bytes);
                trial.run(&Shared::new(linux.expect(ROOM)))
            }
        })
    }

    /// `None` for those that keep their lists on a heap.
    pub(crate) fn metadata_bytes(self, frames: usize) -> Option<usize> {
        let bytes = with_map(frames, |map| match self {
            Self::Floor | Self::BuddySystem => None,
            Self::Pagemate | Self::PagemateLinux | Self::PagemateSpinning => {
                Some(self.builder(map, Spinning(Settled)).metadata_bytes())
            }
            Self::BuddySlab => Some(Ok(BuddySlab::metadata_bytes(frames))),
            Self::List => Some(List::metadata_bytes(map)),
            Self::Tree => Some(Tree::metadata_bytes(map)),
            Self::Fit(_) => Some(Fit::metadata_bytes(map)),
            Self::Linux => Some(
                Linux::builder(map, Spinning(Settled))
                    .cpus(CPUS)
                    .metadata_bytes(),
            ),
        });
        Some(bytes?.expect("a sound machine"))
    }

    fn builder<P: Platform>(self, map: MemoryMap<'_>, platform: P) -> Builder<'_, P> {
        let plain = Memory::builder(map, platform).cpus(CPUS);
        match self {
            Self::PagemateLinux => plain.zones(ZoneLimits::LINUX).reserves(Reserves::LINUX),
            _ => plain,
        }
    }
}

#[inline(always)]
fn request(order: u32, migrate_type: MigrateType) -> Request {
    Request::order(Order::new(order).expect("a small order")).migrate_type(migrate_type)
}

pub(crate) fn with_map<R>(frames: usize, then: impl FnOnce(MemoryMap) -> R) -> R {
    let regions = [Region::usable(0..(frames * PAGE) as u64)];
    then(MemoryMap::new(&regions, PageSize::SIZE_4K).expect("one range"))
}

/// A bare stack for each thread, which checks nothing and knows no sizes: the cost of the loop.
struct Floor(AtomicUsize);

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

impl<P: Platform> Frames for Memory<'_, P> {
    type Local = ();

    #[inline(always)]
    fn alloc(&self, (): &mut (), order: u32, migrate_type: MigrateType) -> usize {
        let first = Memory::alloc(self, request(order, migrate_type));
        first.expect("free memory").number()
    }

    #[inline(always)]
    fn free(&self, (): &mut (), first: usize, _: u32) {
        Memory::free(self, Frame::new(first)).expect("an allocation");
    }

    #[inline(always)]
    fn alloc_frames(&self, (): &mut (), count: usize) -> usize {
        let first = Memory::alloc(self, Request::frames(count));
        first.expect("free memory").number()
    }
}

/// A textbook engine under a spin lock.
impl<'a, E: Engine<'a> + Send> Frames for Shared<SpinLock, E> {
    type Local = ();

    #[inline(always)]
    fn alloc(&self, (): &mut (), order: u32, migrate_type: MigrateType) -> usize {
        let frames = self.lock().alloc(request(order, migrate_type));
        frames.expect("free memory").start().number()
    }

    #[inline(always)]
    fn free(&self, (): &mut (), first: usize, _: u32) {
        self.lock().free(Frame::new(first)).expect("an allocation");
    }
}

/// The page layer of `buddy-slab-allocator`. It keeps its metadata in the region that it manages,
/// and touches no other part of it.
struct BuddySlab {
    buddy: Spin<BuddyAllocator<PAGE>>,
    _region: MmapMut,
}

impl BuddySlab {
    fn metadata_bytes(frames: usize) -> usize {
        BuddyAllocator::<PAGE>::required_meta_size(frames * PAGE)
    }

    #[allow(unsafe_code)]
    fn new(frames: usize) -> Self {
        let bytes = frames * PAGE + Self::metadata_bytes(frames) + (4 << 20);
        let region = MmapOptions::new().len(bytes).no_reserve_swap().map_anon();
        let mut region = region.expect("address space for the region");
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

    #[inline(always)]
    fn alloc_frames(&self, (): &mut (), count: usize) -> usize {
        let address = self.buddy.lock().alloc_pages(count, PAGE);
        address.expect("free memory") / PAGE
    }

    #[inline(always)]
    fn free_frames(&self, (): &mut (), first: usize, count: usize) {
        self.buddy.lock().dealloc_pages(first * PAGE, count);
    }
}

/// The frame allocator of `buddy_system_allocator`.
struct BuddySystem(Spin<FrameAllocator>);

impl BuddySystem {
    fn new(frames: usize) -> Self {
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
