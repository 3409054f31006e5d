//! The heaps under test, each behind `GlobalAlloc`.

// The macro of buddy-slab's interface passes on every argument.
#![allow(clippy::used_underscore_binding)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::spin_loop;
use std::panic::Location;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicBool, AtomicPtr, Ordering};

use ax_sync::interface::{AcquireResult, ContextState, LockMetadata, SpinOps};
use buddy_slab_allocator::interface::BuddySlabIf;
use buddy_slab_allocator::{GlobalAllocator, PerCpuSlab, SlabPoolTrait, StaticSlabPool};
use lock_api::Mutex;
use memmap2::MmapMut;
use pagemate::heap::{self, GlobalHeap, HeapSettings};
use pagemate::platform::{Cpu, Exclusive, Platform, SpinLock, Spinning};
use talc::{TalcLock, source::Claim};

use super::workloads::{ARENA_BYTES, Inputs, Work};
use crate::cpus::{CPUS, Settled};

const PAGE: usize = 4096;

/// The memory that the `no_std` heaps get in turn, with every page faulted in. It is mapped with
/// huge pages if the host allows, as a kernel's direct map is and as mimalloc asks for its own.
pub(super) struct Arena(MmapMut);

impl Arena {
    pub(super) fn new() -> Self {
        let mut arena = MmapMut::map_anon(ARENA_BYTES).expect("the host has room for the arena");
        #[cfg(target_os = "linux")]
        let _ = arena.advise(memmap2::Advice::HugePage);
        arena.fill(1);
        Self(arena)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Allocator {
    Pagemate,
    /// Freeing by address alone, as C does.
    PagemateUnsized,
    PagemateSpinning,
    PagemateArena,
    Mimalloc,
    Glibc,
    Talc,
    Rlsf,
    BuddySlab,
}

impl Allocator {
    pub(super) const ALL: [(&str, Self); 9] = [
        ("pagemate", Self::Pagemate),
        ("pagemate-unsized", Self::PagemateUnsized),
        ("pagemate-spinning", Self::PagemateSpinning),
        ("pagemate-arena", Self::PagemateArena),
        ("mimalloc", Self::Mimalloc),
        ("glibc", Self::Glibc),
        ("talc", Self::Talc),
        ("rlsf", Self::Rlsf),
        ("buddy-slab", Self::BuddySlab),
    ];

    /// Whether it lives in the arena. The others take what they like from the kernel.
    pub(super) fn is_bounded(self) -> bool {
        !matches!(self, Self::Mimalloc | Self::Glibc)
    }

    /// Does `work` on this heap: a new one, where that can be.
    pub(super) fn measure(self, work: Work, inputs: &Inputs, Arena(arena): &mut Arena) -> f64 {
        let region = ptr::from_mut(&mut arena[..]);
        match self {
            Self::Pagemate => work.measure(&pagemate(Exclusive(Settled), region), inputs),
            Self::PagemateUnsized => {
                work.measure(&Unsized(pagemate(Exclusive(Settled), region)), inputs)
            }
            Self::PagemateSpinning => work.measure(&pagemate(Spinning(Settled), region), inputs),
            Self::PagemateArena => {
                // SAFETY: as for pagemate.
                let heap = unsafe { heap::Arena::new(Spinning(Settled)).over(region) };
                work.measure(&heap, inputs)
            }
            Self::Mimalloc => work.measure(&mimalloc::MiMalloc, inputs),
            Self::Glibc => work.measure(&System, inputs),
            Self::Talc => {
                // SAFETY: as for pagemate.
                let claim = unsafe { Claim::new(region.cast(), ARENA_BYTES) };
                work.measure(&TalcLock::<SpinLock, _>::new(claim), inputs)
            }
            Self::Rlsf => {
                let mut tlsf = rlsf::Tlsf::new();
                // SAFETY: as for pagemate.
                unsafe { tlsf.insert_free_block_ptr(NonNull::from(&mut arena[..])) };
                work.measure(&LockedTlsf(Mutex::new(tlsf)), inputs)
            }
            Self::BuddySlab => {
                let slabs =
                    SlabPool::new([0, 1].map(PerCpuSlab::new), || Settled.current().index());
                // Its interface wants the pool for ever.
                SLAB_POOL.store(Box::leak(Box::new(slabs)), Ordering::Release);
                let heap = GlobalAllocator::<PAGE>::new();
                // SAFETY: as for pagemate.
                unsafe { heap.init(arena) }.expect("the arena is large enough");
                work.measure(&heap, inputs)
            }
        }
    }
}

fn pagemate<P: Platform + Clone + 'static>(platform: P, arena: *mut [u8]) -> GlobalHeap<P> {
    // SAFETY: the heap has the arena to itself, and is gone before the next one starts.
    let heap = unsafe { GlobalHeap::new(platform).over(arena) };
    let heap = heap.settings(HeapSettings::new().cpus(CPUS));
    heap.get().expect("the arena is large enough");
    heap
}

struct Unsized(GlobalHeap<Exclusive<Settled>>);

// SAFETY: every call goes to the heap.
unsafe impl GlobalAlloc for Unsized {
    #[inline(always)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.0.alloc(layout) }
    }

    #[inline(always)]
    unsafe fn dealloc(&self, object: *mut u8, _: Layout) {
        if let Some(heap) = self.0.get() {
            // SAFETY: the caller gives up a live object.
            let _ = unsafe { heap.free(NonNull::new_unchecked(object)) };
        }
    }
}

struct LockedTlsf(Mutex<SpinLock, rlsf::Tlsf<'static, u32, u32, 24, 32>>);

// SAFETY: every call goes to the allocator, under the lock.
unsafe impl GlobalAlloc for LockedTlsf {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let object = self.0.lock().allocate(layout);
        object.map_or(ptr::null_mut(), NonNull::as_ptr)
    }

    #[inline]
    unsafe fn dealloc(&self, object: *mut u8, layout: Layout) {
        // SAFETY: the caller gives up a live object with this alignment.
        unsafe {
            self.0
                .lock()
                .deallocate(NonNull::new_unchecked(object), layout.align());
        }
    }
}

type SlabPool = StaticSlabPool<PAGE, CPUS>;

static SLAB_POOL: AtomicPtr<SlabPool> = AtomicPtr::new(ptr::null_mut());

struct Host;

#[ax_crate_interface::impl_interface]
impl BuddySlabIf for Host {
    fn virt_to_phys(address: usize) -> usize {
        address
    }

    fn slab_pool() -> &'static dyn SlabPoolTrait {
        // SAFETY: a pool is stored before any call of the heap, and is never freed.
        unsafe { &*SLAB_POOL.load(Ordering::Acquire) }
    }
}

/// buddy-slab leaves its lock to the host. This is the test-and-set lock that the others get.
#[ax_crate_interface::impl_interface]
impl SpinOps for Host {
    fn acquire(
        locked: &AtomicBool,
        _metadata: &LockMetadata,
        _address: usize,
        _context: u8,
        _subclass: u32,
        _caller: &'static Location<'static>,
    ) -> ContextState {
        while locked.swap(true, Ordering::Acquire) {
            while locked.load(Ordering::Relaxed) {
                spin_loop();
            }
        }
        ContextState::new(0, 0)
    }

    fn try_acquire(
        locked: &AtomicBool,
        _metadata: &LockMetadata,
        _address: usize,
        _context: u8,
        _subclass: u32,
        _caller: &'static Location<'static>,
    ) -> AcquireResult {
        AcquireResult::new(
            !locked.swap(true, Ordering::Acquire),
            ContextState::new(0, 0),
        )
    }

    fn release(locked: &AtomicBool, _address: usize, _context: u8, _state: ContextState) {
        locked.store(false, Ordering::Release);
    }

    fn force_release(locked: &AtomicBool, _address: usize, _context: u8) {
        locked.store(false, Ordering::Release);
    }

    fn is_locked(locked: &AtomicBool) -> bool {
        locked.load(Ordering::Relaxed)
    }
}
