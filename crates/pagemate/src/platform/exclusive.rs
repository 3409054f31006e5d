//! Several cores, each of which owns its caches.

use super::{Cpu, Platform, Sleep, SpinLock, without_unwinding};
use crate::units::CpuId;

/// What [`Exclusive`] needs beyond a [`Cpu`].
///
/// # Safety
///
/// While interrupts are off, no other CPU or task gets the same answer from
/// [`current`](Cpu::current). Where one task gets an answer that another had before, it sees what
/// that one wrote. [`fence_others`](Self::fence_others) does what it says.
pub unsafe trait OwnCpu: Cpu {
    /// Returns true once every other CPU has passed a full memory barrier, or false at once where
    /// it cannot wait for them, as with interrupts off. The allocator holds no lock meanwhile.
    ///
    /// A kernel sends each an interrupt and waits for their answers; a program calls `membarrier`.
    fn fence_others(&self) -> bool;
}

/// The fastest platform: a CPU uses its caches without a lock, and whoever drains them pays with
/// [`fence_others`](OwnCpu::fence_others).
///
/// Where that returns false, other CPUs' caches are skipped, so a request can fail while they hold
/// free memory. A CPU whose number the allocator was not told of has no cache, and takes locks.
///
/// `C` masks interrupts through its [`Cpu`] methods. To have that done for you, wrap it in the
/// processor's platform, as in `Exclusive(X86_64(cpu))`.
///
/// ```
/// use pagemate::platform::{Cpu, Exclusive, OwnCpu};
/// use pagemate::{CpuId, Memory, MemoryMap, PageSize, Region, Request};
///
/// struct OnlyThread;
///
/// impl Cpu for OnlyThread {
///     fn current(&self) -> CpuId {
///         CpuId::new(0)
///     }
/// }
///
/// // SAFETY: this program has one thread.
/// unsafe impl OwnCpu for OnlyThread {
///     fn fence_others(&self) -> bool {
///         true
///     }
/// }
///
/// let regions = [Region::usable(0..1 << 30)];
/// let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
/// let builder = Memory::builder(map, Exclusive(OnlyThread));
/// let mut metadata = Vec::with_capacity(builder.metadata_bytes()?);
/// let memory = builder.build(metadata.spare_capacity_mut())?;
///
/// memory.free(memory.alloc(Request::FRAME)?)?;
/// assert!(memory.stats().cached > 0);
/// memory.drain();
/// assert_eq!(memory.stats().cached, 0);
/// # Ok::<(), pagemate::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Exclusive<C>(pub C);

// SAFETY: the provided locking methods are kept, `OwnCpu` promises what `owns_cpu` does, and its
// methods cannot unwind.
unsafe impl<C: OwnCpu> Platform for Exclusive<C> {
    ask_the_cpu!();

    #[inline(always)]
    fn owns_cpu(&self) -> bool {
        true
    }

    fn fence_others(&self) -> bool {
        without_unwinding(|| self.0.fence_others())
    }
}

impl<C> Sleep for Exclusive<C>
where
    Self: Platform,
{
    sleep_by_spinning!();
}
