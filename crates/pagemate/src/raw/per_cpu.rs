//! A value for each CPU, which other CPUs visit now and then.
//!
//! On most platforms each value has a lock, which its CPU takes as a visitor does. Where CPUs
//! [own](Platform::owns_cpu) their values, the visitor pays instead:
//!
//! | The owner | A visitor |
//! |---|---|
//! | sets `busy` | raises the [`Gate`] |
//! | *(only the compiler is fenced)* | makes every other CPU pass a barrier |
//! | reads the gate, and takes the lock if it is raised | takes the lock, and waits until `busy` is clear |
//!
//! Wherever the barrier meets the owner, either the visitor sees `busy` or the owner sees the gate.
//!
//! The values consist of atomics, so anyone may [read](PerCpu::values) them. Only the holder of a
//! [`Held`] changes one. Those are dropped in the reverse order of their making, as guards are.

use core::ops::Deref;

use super::interrupts::InterruptsOff;
use crate::atomic::{AtomicU8, AtomicUsize, Ordering, owner_fence, pause, visitor_fence};
use crate::compat::cold_path;
use crate::platform::Platform;

/// Counts the visitors of an allocator's per-CPU values. While there are any, owners take locks.
#[derive(Default)]
pub(crate) struct Gate(AtomicUsize);

impl Gate {
    /// Starts a visit, which may cost an interrupt on every CPU. The caller holds no lock.
    #[inline]
    pub(crate) fn visit<'g, P: Platform>(&'g self, platform: &'g P) -> Visit<'g, P> {
        let mut visit = self.visit_without_waiting(platform);
        if platform.owns_cpu() {
            self.0.fetch_add(1, Ordering::Relaxed);
            visitor_fence();
            visit.reaches_all = platform.fence_others();
            visitor_fence();
            if !visit.reaches_all {
                self.0.fetch_sub(1, Ordering::Release);
            }
        }
        visit
    }

    /// Starts a visit that reaches only the running CPU's values, if CPUs own theirs.
    #[inline]
    pub(crate) fn visit_without_waiting<'g, P: Platform>(
        &'g self,
        platform: &'g P,
    ) -> Visit<'g, P> {
        Visit {
            gate: self,
            platform,
            reaches_all: !platform.owns_cpu(),
        }
    }
}

/// The right to hold other CPUs' values, of those that are used with one [`Gate`].
pub(crate) struct Visit<'g, P: Platform> {
    gate: &'g Gate,
    platform: &'g P,
    reaches_all: bool,
}

impl<P: Platform> Visit<'_, P> {
    fn reaches(&self, index: usize) -> bool {
        self.reaches_all || self.platform.cpu().index() == index
    }
}

impl<P: Platform> Drop for Visit<'_, P> {
    #[inline]
    fn drop(&mut self) {
        if self.platform.owns_cpu() && self.reaches_all {
            self.gate.0.fetch_sub(1, Ordering::Release);
        }
    }
}

/// One CPU's value, on cache lines of its own.
#[cfg_attr(target_pointer_width = "64", repr(C, align(64)))]
pub(crate) struct CpuCell<P: Platform, T> {
    lock: P::Lock,
    /// Set while the owner is at work.
    busy: AtomicU8,
    value: T,
}

impl<P: Platform, T> CpuCell<P, T> {
    #[inline]
    pub(crate) fn new(platform: &P, value: T) -> Self {
        Self {
            lock: platform.new_lock(),
            busy: AtomicU8::new(0),
            value,
        }
    }

    #[inline(always)]
    fn is_busy(&self, platform: &P) -> bool {
        platform.owns_cpu() && self.busy.load(Ordering::Acquire) != 0
    }

    /// The owner's way in, with no atomic swap. `busy` is set already if a non-maskable interrupt
    /// has found its own CPU at work here.
    #[inline(always)]
    fn enter(&self, gate: &Gate) -> bool {
        let before = self.busy.load(Ordering::Relaxed);
        self.busy.store(1, Ordering::Relaxed);
        owner_fence();
        let open = usize::from(before) | gate.0.load(Ordering::Acquire) == 0;
        if !open {
            cold_path();
            self.busy.store(before, Ordering::Release);
        }
        open
    }

    /// Takes the lock, and waits for the owner to leave.
    #[inline(never)]
    fn wait_for(&self, platform: &P) {
        platform.lock(&self.lock);
        while self.is_busy(platform) {
            pause();
        }
    }
}

/// What the holder of a value has to undo.
#[derive(Clone, Copy)]
struct Hold {
    lock: bool,
    busy: bool,
}

/// The right to change a CPU's value. Interrupts are off for as long as it lives.
pub(crate) struct Held<'g, P: Platform, T> {
    cell: &'g CpuCell<P, T>,
    hold: Hold,
    interrupts: InterruptsOff<'g, P>,
}

impl<P: Platform, T> Deref for Held<'_, P, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.cell.value
    }
}

impl<P: Platform, T> Drop for Held<'_, P, T> {
    #[inline(always)]
    fn drop(&mut self) {
        let platform = self.interrupts.platform;
        if platform.owns_cpu() && self.hold.busy {
            self.cell.busy.store(0, Ordering::Release);
        }
        if !platform.owns_cpu() || self.hold.lock {
            // SAFETY: whoever made this took the lock.
            unsafe { platform.unlock(&self.cell.lock) }
        }
    }
}

impl<'g, P: Platform> InterruptsOff<'g, P> {
    /// For the owner, who has entered; or, where there are no owners, for the lock's holder.
    #[inline(always)]
    fn entered<T>(self, cell: &'g CpuCell<P, T>) -> Held<'g, P, T> {
        let (lock, busy) = (false, true);
        Held {
            cell,
            hold: Hold { lock, busy },
            interrupts: self,
        }
    }

    /// For the lock's holder, who has seen the owner leave. If that is the `owner` itself, the gate
    /// may be down, so only `busy` keeps its non-maskable interrupts out.
    #[inline(always)]
    fn locked<T>(self, cell: &'g CpuCell<P, T>, owner: bool) -> Held<'g, P, T> {
        let (lock, busy) = (true, owner && self.platform.owns_cpu());
        if busy {
            cell.busy.store(1, Ordering::Relaxed);
            owner_fence();
        }
        Held {
            cell,
            hold: Hold { lock, busy },
            interrupts: self,
        }
    }
}

/// The place of `cpu` among `count` places, which CPUs with higher numbers share with the others.
#[inline(always)]
pub(crate) fn fold(cpu: usize, count: usize) -> usize {
    if cpu < count {
        return cpu;
    }
    cold_path();
    // The masked number is below twice the count, so either it or its difference to the count is
    // in bounds, and that one is the smaller of the two.
    let index = cpu & (count.next_power_of_two() - 1);
    index.min(index.wrapping_sub(count))
}

/// One value for each CPU. It is always used with the same [`Gate`].
pub(crate) struct PerCpu<'a, P: Platform, T>(&'a [CpuCell<P, T>]);

impl<P: Platform, T> Clone for PerCpu<'_, P, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<P: Platform, T> Copy for PerCpu<'_, P, T> {}

impl<'a, P: Platform, T> PerCpu<'a, P, T> {
    pub(crate) fn new(cells: &'a [CpuCell<P, T>]) -> Self {
        Self(cells)
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    /// Every value, to be read while its CPU goes on.
    pub(crate) fn values(&self) -> impl Iterator<Item = &'a T> + Clone + use<'a, P, T> {
        self.0.iter().map(|cell| &cell.value)
    }

    /// The running CPU's value, to be read.
    pub(crate) fn local_value(&self, platform: &P) -> Option<&'a T> {
        Some(&self.own(platform)?.value)
    }

    /// Whether both are the same values.
    pub(crate) fn is(&self, other: &Self) -> bool {
        core::ptr::eq(self.0, other.0)
    }

    /// The running CPU's cell. A CPU beyond the last shares another's, unless CPUs own theirs.
    #[inline(always)]
    fn own(&self, platform: &P) -> Option<&'a CpuCell<P, T>> {
        let cpu = platform.cpu().index();
        (self.0.get(cpu)).or_else(|| {
            self.0
                .get(fold(cpu, self.len()))
                .filter(|_| !platform.owns_cpu())
        })
    }

    /// The running CPU's value, where that needs no wait and no call: for fast paths.
    #[inline(always)]
    pub(crate) fn try_local<'g>(&'g self, platform: &'g P, gate: &Gate) -> Option<Held<'g, P, T>> {
        let interrupts = InterruptsOff::new(platform);
        let cell = self.own(platform)?;
        let taken = if platform.owns_cpu() {
            cell.enter(gate)
        } else {
            platform.try_lock(&cell.lock)
        };
        taken.then(|| interrupts.entered(cell))
    }

    /// The running CPU's value, if it has one.
    pub(crate) fn local<'g>(&'g self, platform: &'g P, gate: &Gate) -> Option<Held<'g, P, T>> {
        self.try_local(platform, gate)
            .or_else(|| self.wait_for_local(platform))
    }

    #[cold]
    #[inline(never)]
    fn wait_for_local<'g>(&'g self, platform: &'g P) -> Option<Held<'g, P, T>> {
        let interrupts = InterruptsOff::new(platform);
        platform.cache_was_busy();
        let cell = self.own(platform)?;
        cell.wait_for(platform);
        Some(interrupts.locked(cell, true))
    }

    /// The value with this index, if the visit reaches it.
    pub(crate) fn visit<'g>(&'g self, visit: &'g Visit<P>, index: usize) -> Option<Held<'g, P, T>> {
        let interrupts = InterruptsOff::new(visit.platform);
        let cell = self.0.get(index).filter(|_| visit.reaches(index))?;
        cell.wait_for(visit.platform);
        Some(interrupts.locked(cell, !visit.reaches_all))
    }

    /// The same if that needs no wait, and else `Some(None)`.
    #[allow(clippy::option_option)]
    pub(crate) fn try_visit<'g>(
        &'g self,
        visit: &'g Visit<P>,
        index: usize,
    ) -> Option<Option<Held<'g, P, T>>> {
        let (platform, interrupts) = (visit.platform, InterruptsOff::new(visit.platform));
        let cell = self.0.get(index).filter(|_| visit.reaches(index))?;
        // Without a fence only the owner gets here, and `busy` cannot change under it.
        let taken = !cell.is_busy(platform) && platform.try_lock(&cell.lock);
        Some(taken.then(|| interrupts.locked(cell, true)))
    }

    /// Runs `look` while no CPU can change its value, if the visit reaches them all.
    pub(crate) fn at_rest<R>(&self, visit: &Visit<P>, look: impl FnOnce() -> R) -> R {
        let platform = visit.platform;
        let _interrupts = InterruptsOff::new(platform);
        let cells = if visit.reaches_all { self.0 } else { &[] };
        for cell in cells {
            cell.wait_for(platform);
        }
        let result = look();
        for cell in cells.iter().rev() {
            // SAFETY: it was taken above.
            unsafe { platform.unlock(&cell.lock) }
        }
        result
    }
}
