//! Every engine on every platform, behind one type.
//!
//! It is an enum and no trait object, whose table would link every method into every kernel.

use core::fmt;
use core::mem::MaybeUninit;

use pagemate::heap::EngineSource;
use pagemate::platform::Platform;
#[cfg(not(target_os = "none"))]
use pagemate::platform::Threads;
use pagemate::{
    Engine, Frame, FrameRange, Memory, Mover, NodeId, Report, Request, Reserves, Stats, ZoneInfo,
    report,
};

use crate::error::{Code, Result};
use crate::foreign::Room;
use crate::objects::{HeapPlan, Objects};
use crate::parts;
use crate::platform::{self, Callbacks};

pub(crate) type Textbook<P> = EngineSource<'static, &'static mut (dyn Engine<'static> + Send), P>;

/// A page allocator that CPUs share.
#[derive(Clone, Copy)]
pub(crate) enum Pages {
    Zones(Zoned),
    Textbook(Classic),
}

/// The default engine.
#[derive(Clone, Copy)]
pub(crate) enum Zoned {
    Callbacks(&'static Memory<'static, Callbacks>),
    #[cfg(not(target_os = "none"))]
    Threads(&'static Memory<'static, Threads>),
}

/// Any other engine.
#[derive(Clone, Copy)]
pub(crate) enum Classic {
    Callbacks(&'static Textbook<Callbacks>),
    #[cfg(not(target_os = "none"))]
    Threads(&'static Textbook<Threads>),
}

/// A platform that [`Pages`] can hold.
pub(crate) trait Host: Platform + Copy + Send + 'static {
    fn new(callbacks: platform::Platform) -> Self;
    fn zones(memory: &'static Memory<'static, Self>) -> Pages;
    fn textbook(engine: &'static Textbook<Self>) -> Pages;
}

macro_rules! host {
    ($name:ident, $new:expr) => {
        impl Host for $name {
            fn new(callbacks: platform::Platform) -> Self {
                $new(callbacks)
            }

            fn zones(memory: &'static Memory<'static, Self>) -> Pages {
                Pages::Zones(Zoned::$name(memory))
            }

            fn textbook(engine: &'static Textbook<Self>) -> Pages {
                Pages::Textbook(Classic::$name(engine))
            }
        }
    };
}

host!(Callbacks, Callbacks);
#[cfg(not(target_os = "none"))]
host!(Threads, |_| Threads);

/// Evaluates `$call` with `$it` as what a [`Zoned`] or a [`Classic`] holds.
macro_rules! on_host {
    ($kind:ident, $value:expr, |$it:ident| $call:expr) => {
        match $value {
            $kind::Callbacks($it) => $call,
            #[cfg(not(target_os = "none"))]
            $kind::Threads($it) => $call,
        }
    };
}

/// The same for [`Pages`], with one call for all engines, or the default engine's and the others'.
macro_rules! on_engine {
    ($pages:expr, |$it:ident| $call:expr) => {
        on_engine!($pages, |$it| $call, |$it| $call)
    };
    ($pages:expr, |$memory:ident| $zones:expr, |$engine:ident| $textbook:expr) => {
        match $pages {
            Pages::Zones(it) if parts::ZONES => on_host!(Zoned, it, |$memory| $zones),
            Pages::Textbook(it) if parts::TEXTBOOK => on_host!(Classic, it, |$engine| $textbook),
            _ => Err(Code::UNSUPPORTED),
        }
    };
}

impl Pages {
    /// Allocates exactly the frames that `request` counts.
    #[inline(never)]
    pub(crate) fn alloc(&self, request: &Request) -> Result<Frame> {
        on_engine!(*self, |memory| Ok(memory.alloc(*request)?), |engine| {
            alloc_exactly(engine, request)
        })
    }

    /// As [`alloc`](Self::alloc) for one frame with no wishes.
    #[inline(always)]
    pub(crate) fn alloc_frame(&self) -> Result<Frame> {
        on_engine!(*self, |memory| alloc_frame(memory), |engine| {
            alloc_exactly(engine, &Request::FRAME)
        })
    }

    pub(crate) fn free(&self, first: Frame) -> Result<usize> {
        on_engine!(*self, |it| Ok(Engine::free(&mut { it }, first)?))
    }

    #[inline(always)]
    pub(crate) fn free_sized(&self, first: Frame, count: usize) -> Result {
        on_engine!(*self, |it| free_sized(it, first, count))
    }

    pub(crate) fn free_range(&self, range: FrameRange) -> Result {
        on_engine!(*self, |it| Ok(Engine::free_range(&mut { it }, range)?))
    }

    pub(crate) fn metadata_bytes_to_add(&self, range: FrameRange) -> Result<usize> {
        on_engine!(*self, |it| Ok(Engine::metadata_bytes_to_add(&it, range)?))
    }

    pub(crate) fn add_range(
        &self,
        node: NodeId,
        range: FrameRange,
        room: &'static mut [MaybeUninit<u8>],
    ) -> Result {
        on_engine!(
            *self,
            |memory| Ok(memory.add_range_on(node, range, room)?),
            |engine| Ok(Engine::add_range(&mut { engine }, range, room)?)
        )
    }

    pub(crate) fn free_frames(&self) -> Result<usize> {
        on_engine!(*self, |it| Ok(Engine::free_frames(&it)))
    }

    pub(crate) fn managed_frames(&self) -> Result<usize> {
        on_engine!(*self, |it| Ok(Engine::managed_frames(&it)))
    }

    pub(crate) fn for_each_free(&self, visit: &mut dyn FnMut(FrameRange)) -> Result {
        on_engine!(*self, |it| {
            Engine::for_each_free(&it, visit);
            Ok(())
        })
    }

    pub(crate) fn check(&self) -> Result {
        on_engine!(*self, |it| Ok(Engine::check(&it)?))
    }

    /// Writes a report. The writer's errors are its own to note.
    pub(crate) fn report(&self, report: Report, out: &mut dyn fmt::Write) -> Result {
        let written = on_engine!(
            *self,
            |memory| Ok(write!(out, "{}", memory.report(report))),
            |engine| match report {
                Report::Buddyinfo => Ok(write!(out, "{}", report::buddyinfo(&engine))),
                Report::Extfrag => Ok(write!(out, "{}", report::extfrag(&engine))),
                _ => Err(Code::UNSUPPORTED),
            }
        );
        written.map(drop)
    }

    pub(crate) fn heap_bytes(&self, plan: HeapPlan) -> Result<usize> {
        on_engine!(*self, |it| plan.bytes_over(it))
    }

    /// # Safety
    ///
    /// As for [`HeapPlan::build`].
    pub(crate) unsafe fn build_heap(
        &self,
        plan: HeapPlan,
        room: &mut Room,
    ) -> Result<&'static dyn Objects> {
        // SAFETY: the caller's promise is passed on.
        unsafe { on_engine!(*self, |it| plan.build(it, room)) }
    }

    pub(crate) fn zoned(&self) -> Result<Zoned> {
        match *self {
            Self::Zones(zoned) if parts::ZONES => Ok(zoned),
            _ => Err(Code::UNSUPPORTED),
        }
    }
}

// Each engine's fast paths are functions of their own, so that none saves another's registers.

#[inline(never)]
fn alloc_frame<P: Platform>(memory: &Memory<P>) -> Result<Frame> {
    Ok(memory.alloc(Request::FRAME)?)
}

#[inline(never)]
fn free_sized(mut engine: impl Engine<'static>, first: Frame, count: usize) -> Result {
    Ok(engine.free_sized(FrameRange::new(first, count))?)
}

/// Gives back what a textbook engine hands out beyond the count.
#[inline(never)]
fn alloc_exactly(mut engine: impl Engine<'static>, request: &Request) -> Result<Frame> {
    let given = engine.alloc(*request)?;
    let spare = given.start().number() + request.count()..given.end().number();
    if !spare.is_empty() {
        engine.free_range(spare.into())?;
    }
    Ok(given.start())
}

/// The methods of [`Memory`] that no textbook engine has.
impl Zoned {
    pub(crate) fn nodes(self) -> usize {
        on_host!(Self, self, |it| it.nodes())
    }

    pub(crate) fn stats(self) -> Stats {
        on_host!(Self, self, |it| it.stats())
    }

    pub(crate) fn zone(self, index: usize) -> Option<ZoneInfo> {
        on_host!(Self, self, |it| it.zones().nth(index))
    }

    pub(crate) fn try_alloc(self, request: &Request) -> Result<Frame> {
        Ok(on_host!(Self, self, |it| it.try_alloc(*request))?)
    }

    pub(crate) fn try_free(self, first: Frame) -> Result<usize> {
        Ok(on_host!(Self, self, |it| it.try_free(first))?)
    }

    pub(crate) fn drain(self) {
        on_host!(Self, self, |it| it.drain());
    }

    pub(crate) fn drain_cpu(self, cpu: pagemate::CpuId) -> bool {
        on_host!(Self, self, |it| it.drain_cpu(cpu))
    }

    pub(crate) fn set_reserves(self, reserves: Reserves) {
        on_host!(Self, self, |it| it.set_reserves(reserves));
    }

    pub(crate) fn background_step(self, node: NodeId) -> bool {
        on_host!(Self, self, |it| it.background_step(node))
    }

    pub(crate) fn compact(self, mover: &dyn Mover) -> usize {
        on_host!(Self, self, |it| it.compact(mover))
    }

    pub(crate) fn report_free(
        self,
        room: &mut [FrameRange],
        tell: &dyn Fn(&[FrameRange]) -> bool,
    ) -> usize {
        on_host!(Self, self, |it| it.report_free(room, tell))
    }

    pub(crate) fn claim_reusable(self, request: Request, mover: &dyn Mover) -> Result<Frame> {
        Ok(on_host!(Self, self, |it| it.claim_reusable(request, mover))?)
    }

    pub(crate) fn move_to_node(self, first: Frame, to: NodeId, mover: &dyn Mover) -> Result<Frame> {
        Ok(on_host!(Self, self, |it| it.move_to_node(first, to, mover))?)
    }

    pub(crate) fn offline(self, range: FrameRange, mover: &dyn Mover) -> Result<usize> {
        Ok(on_host!(Self, self, |it| it.offline(range, mover))?)
    }

    pub(crate) fn online(self, range: FrameRange) -> Result {
        Ok(on_host!(Self, self, |it| it.online(range))?)
    }
}
