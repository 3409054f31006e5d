//! Every engine on every platform, behind one trait.

use core::fmt;
use core::mem::MaybeUninit;

use pagemate::heap::EngineSource;
use pagemate::platform::Platform;
use pagemate::{
    Engine, Frame, FrameRange, Memory, Mover, NodeId, Report, Request, Reserves, Stats, ZoneInfo,
    report,
};

use crate::error::{Code, Result};
use crate::foreign::Room;
use crate::objects::{HeapPlan, Objects};

pub(crate) type Textbook<P> = EngineSource<'static, &'static mut (dyn Engine<'static> + Send), P>;

/// A page allocator that CPUs share.
pub(crate) trait Pages: Sync {
    /// Allocates exactly the frames that `request` counts.
    fn alloc(&self, request: &Request) -> Result<Frame>;
    fn free(&self, first: Frame) -> Result<usize>;
    fn free_sized(&self, first: Frame, count: usize) -> Result;
    fn free_range(&self, range: FrameRange) -> Result;
    fn add_range(
        &self,
        node: NodeId,
        range: FrameRange,
        room: &'static mut [MaybeUninit<u8>],
    ) -> Result;
    /// Shows `look` the engine, for the methods that change nothing.
    fn inspect(&self, look: &mut dyn FnMut(&dyn Engine<'static>));
    /// Writes a report. The writer's errors are its own to note.
    fn report(&self, report: Report, out: &mut dyn fmt::Write) -> Result;

    fn heap_bytes(&self, plan: HeapPlan) -> Result<usize>;
    /// See [`HeapPlan::build`].
    unsafe fn build_heap(
        &'static self,
        plan: HeapPlan,
        room: &mut Room,
    ) -> Result<&'static dyn Objects>;

    /// As [`alloc`](Self::alloc) for one frame with no wishes.
    fn alloc_frame(&self) -> Result<Frame> {
        self.alloc(&Request::FRAME)
    }

    fn zoned(&self) -> Result<&dyn Zoned> {
        Err(Code::UNSUPPORTED)
    }
}

/// The methods of [`Memory`] that no textbook engine has.
pub(crate) trait Zoned {
    fn nodes(&self) -> usize;
    fn stats(&self) -> Stats;
    fn zone(&self, index: usize) -> Option<ZoneInfo>;
    fn try_alloc(&self, request: &Request) -> Result<Frame>;
    fn try_free(&self, first: Frame) -> Result<usize>;
    fn drain(&self);
    fn set_reserves(&self, reserves: Reserves);
    fn background_step(&self, node: NodeId) -> bool;
    fn compact(&self, mover: &dyn Mover) -> usize;
    fn move_to_node(&self, first: Frame, node: NodeId, mover: &dyn Mover) -> Result<Frame>;
    fn offline(&self, range: FrameRange, mover: &dyn Mover) -> Result<usize>;
    fn online(&self, range: FrameRange) -> Result;
}

impl<P: Platform + 'static> Pages for Memory<'static, P> {
    fn alloc(&self, request: &Request) -> Result<Frame> {
        Ok(Memory::alloc(self, *request)?)
    }

    fn alloc_frame(&self) -> Result<Frame> {
        Ok(Memory::alloc(self, Request::FRAME)?)
    }

    fn free(&self, first: Frame) -> Result<usize> {
        Ok(Memory::free(self, first)?)
    }

    fn free_sized(&self, first: Frame, count: usize) -> Result {
        Ok(Memory::free_sized(self, FrameRange::new(first, count))?)
    }

    fn free_range(&self, range: FrameRange) -> Result {
        Ok(Memory::free_range(self, range)?)
    }

    fn add_range(
        &self,
        node: NodeId,
        range: FrameRange,
        room: &'static mut [MaybeUninit<u8>],
    ) -> Result {
        Ok(self.add_range_on(node, range, room)?)
    }

    fn inspect(&self, look: &mut dyn FnMut(&dyn Engine<'static>)) {
        look(self);
    }

    fn report(&self, report: Report, out: &mut dyn fmt::Write) -> Result {
        let _ = write!(out, "{}", Memory::report(self, report));
        Ok(())
    }

    fn heap_bytes(&self, plan: HeapPlan) -> Result<usize> {
        plan.bytes::<Self>()
    }

    unsafe fn build_heap(
        &'static self,
        plan: HeapPlan,
        room: &mut Room,
    ) -> Result<&'static dyn Objects> {
        // SAFETY: the caller's promise is passed on.
        unsafe { plan.build(self, room) }
    }

    fn zoned(&self) -> Result<&dyn Zoned> {
        Ok(self)
    }
}

impl<P: Platform> Zoned for Memory<'static, P> {
    fn nodes(&self) -> usize {
        Memory::nodes(self)
    }

    fn stats(&self) -> Stats {
        Memory::stats(self)
    }

    fn zone(&self, index: usize) -> Option<ZoneInfo> {
        self.zones().nth(index)
    }

    fn try_alloc(&self, request: &Request) -> Result<Frame> {
        Ok(Memory::try_alloc(self, *request)?)
    }

    fn try_free(&self, first: Frame) -> Result<usize> {
        Ok(Memory::try_free(self, first)?)
    }

    fn drain(&self) {
        Memory::drain(self);
    }

    fn set_reserves(&self, reserves: Reserves) {
        Memory::set_reserves(self, reserves);
    }

    fn background_step(&self, node: NodeId) -> bool {
        Memory::background_step(self, node)
    }

    fn compact(&self, mover: &dyn Mover) -> usize {
        Memory::compact(self, mover)
    }

    fn move_to_node(&self, first: Frame, node: NodeId, mover: &dyn Mover) -> Result<Frame> {
        Ok(Memory::move_to_node(self, first, node, mover)?)
    }

    fn offline(&self, range: FrameRange, mover: &dyn Mover) -> Result<usize> {
        Ok(Memory::offline(self, range, mover)?)
    }

    fn online(&self, range: FrameRange) -> Result {
        Ok(Memory::online(self, range)?)
    }
}

impl<P: Platform + 'static> Pages for Textbook<P> {
    fn alloc(&self, request: &Request) -> Result<Frame> {
        let mut engine = self;
        let given = Engine::alloc(&mut engine, *request)?;
        let spare = given.start().number() + request.count()..given.end().number();
        if !spare.is_empty() {
            Engine::free_range(&mut engine, spare.into())?;
        }
        Ok(given.start())
    }

    fn free(&self, first: Frame) -> Result<usize> {
        Ok(Engine::free(&mut &*self, first)?)
    }

    fn free_sized(&self, first: Frame, count: usize) -> Result {
        Ok(Engine::free_sized(
            &mut &*self,
            FrameRange::new(first, count),
        )?)
    }

    fn free_range(&self, range: FrameRange) -> Result {
        Ok(Engine::free_range(&mut &*self, range)?)
    }

    fn add_range(
        &self,
        _: NodeId,
        range: FrameRange,
        room: &'static mut [MaybeUninit<u8>],
    ) -> Result {
        Ok(Engine::add_range(&mut &*self, range, room)?)
    }

    fn inspect(&self, look: &mut dyn FnMut(&dyn Engine<'static>)) {
        look(&self);
    }

    fn report(&self, report: Report, out: &mut dyn fmt::Write) -> Result {
        let _ = match report {
            Report::Buddyinfo => write!(out, "{}", report::buddyinfo(&self)),
            Report::Extfrag => write!(out, "{}", report::extfrag(&self)),
            _ => return Err(Code::UNSUPPORTED),
        };
        Ok(())
    }

    fn heap_bytes(&self, plan: HeapPlan) -> Result<usize> {
        plan.bytes::<Self>()
    }

    unsafe fn build_heap(
        &'static self,
        plan: HeapPlan,
        room: &mut Room,
    ) -> Result<&'static dyn Objects> {
        // SAFETY: the caller's promise is passed on.
        unsafe { plan.build(self, room) }
    }
}
