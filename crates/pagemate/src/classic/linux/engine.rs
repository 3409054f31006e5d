//! The calls that every engine has, and the checker.

use core::fmt;
use core::mem::MaybeUninit;

use super::zone::{Tag, Type, Zone};
use super::{Linux, PAGEBLOCK};
use crate::classic::blocks::{Block, Blocks, Release, State};
use crate::classic::rings::Pages;
use crate::engine::Engine;
use crate::error::{Broken, Error, Invariant};
use crate::map::joined;
use crate::platform::Platform;
use crate::raw::{Budget, Carver};
use crate::request::Request;
use crate::units::{Frame, FrameRange, Order};

impl<P> Blocks for Linux<'_, P> {
    fn block_at(&self, frame: Frame) -> Option<Block> {
        self.zone.block_at(frame)
    }

    fn managed_runs(&self, among: FrameRange) -> impl Iterator<Item = FrameRange> {
        self.zone.managed_runs(among)
    }
}

impl<'a, P: Platform> Engine<'a> for Linux<'a, P> {
    fn alloc(&mut self, request: Request) -> Result<FrameRange, Error> {
        self.serve(request)
    }

    fn free(&mut self, first: Frame) -> Result<usize, Error> {
        self.free_at(first)
    }

    fn free_sized(&mut self, allocation: FrameRange) -> Result<(), Error> {
        self.free_exactly(allocation)
    }

    fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        self.ensure_allocated(range)?;
        self.zone.cut(range.start());
        self.zone.cut(range.end());
        let (pages, end) = (&mut self.zone.pages, range.end().number());
        if let Some((order, State::Tail)) = pages.page(end).block {
            pages.mark(end, Some((order, State::Head)));
        }
        self.release(range);
        Ok(())
    }

    fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize, Error> {
        Pages::<Tag>::budget_to_add(Budget::default(), range)?.bytes()
    }

    fn add_range(
        &mut self,
        range: FrameRange,
        metadata: &'a mut [MaybeUninit<u8>],
    ) -> Result<(), Error> {
        self.zone.pages.admit(range)?;
        let mut carver = Carver::new(metadata, self.metadata_bytes_to_add(range)?)?;
        // The range may bring a new lowest frame to its last pageblock.
        let last = range.end().number() - 1;
        let kind = self.zone.type_at(last);
        self.zone.pages.add(range, &mut carver)?;
        self.zone.set_type_at(last, kind);
        self.adopt(range);
        self.retune();
        Ok(())
    }

    fn free_frames(&self) -> usize {
        self.zone.free + self.cpus.iter().map(|cpu| cpu.count).sum::<usize>()
    }

    fn managed_frames(&self) -> usize {
        self.zone.pages.frames()
    }

    /// Shows the blocks as they would be if the CPUs' lists and the reserve were given up.
    fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) {
        self.for_each_free_run(&mut |run| {
            for (first, order) in run.blocks(self.zone.top) {
                visit(FrameRange::new(first, order.frames()));
            }
        });
    }

    fn for_each_free_run(&self, visit: &mut dyn FnMut(FrameRange)) {
        joined(self.free_blocks(FrameRange::ALL)).for_each(visit);
    }

    fn check(&self) -> Result<(), Broken> {
        self.zone.check()?;
        self.cpus.iter().try_for_each(|cpu| cpu.check(&self.zone))?;
        (self.zone.pages).check_marks(self.check_blocks(self.free_frames())?)
    }
}

impl Zone<'_> {
    fn check(&self) -> Result<(), Broken> {
        let mut free = 0;
        for order in self.orders_from(Order::ZERO) {
            for kind in Type::ALL {
                let list = self.list(order, kind);
                (self.pages).check_ring(list, order, |first| self.fault(first, order, kind))?;
                free += list.count * order.frames();
            }
        }
        let reserve = self.pageblocks().filter(|kind| !kind.is_ordinary());
        if (free, reserve.count() * PAGEBLOCK) != (self.free, self.high_atomic) {
            return Err(Invariant::FreeCount.into());
        }
        Ok(())
    }

    /// What is wrong with a block on the list of `kind`. Only ordinary types may be out of step
    /// with their pageblocks.
    fn fault(&self, first: usize, order: Order, kind: Type) -> Option<Invariant> {
        let tag = self.pages.page(first).tag;
        let mut pageblocks = (first..first + order.frames()).step_by(PAGEBLOCK);
        let is_astray = pageblocks.any(|at| self.type_at(at).is_ordinary() != kind.is_ordinary());
        if tag.cached || tag.kind != kind || is_astray {
            return Some(Invariant::Lists);
        }
        self.can_merge(first, order, kind)
            .then_some(Invariant::Merged)
    }
}

impl<P: Platform> fmt::Debug for Linux<'_, P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Linux")
            .field("top", &self.zone.top)
            .field("managed_frames", &self.managed_frames())
            .field("free_frames", &self.free_frames())
            .finish_non_exhaustive()
    }
}
