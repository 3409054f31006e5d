//! The allocator that C holds a pointer to.

use core::cell::Cell;
use core::ffi::{c_uint, c_void};
use core::ptr;

use pagemate::Restriction;
use pagemate::heap::HeapSettings;
use pagemate::platform::Platform;
use pagemate::{Cause, Error, Frame, FrameRange, Memory, Mover, NodeId, Order, PageSize};

use crate::config::{
    Hooks, PAGEMATE_CAUSE_BACKGROUND, PAGEMATE_CAUSE_DIRECT, PAGEMATE_CAUSE_NODE_LOCAL, Shortage,
};
use crate::error::{
    Code, PAGEMATE_E_EXHAUSTED, PAGEMATE_E_FRAGMENTED, PAGEMATE_E_OCCUPIED, PAGEMATE_E_WATERMARK,
    Result, in_place,
};
use crate::foreign::Sealed;
use crate::objects::Objects;
use crate::pages::{Pages, Zoned};
use crate::parts;
use crate::request::{self, PAGEMATE_OPPORTUNISTIC, Request, restriction_flags, zone_flag};

pub use crate::opaque::Pagemate;

/// What a pointer to [`Pagemate`] leads to.
#[repr(C)]
pub(crate) struct Allocator {
    pub(crate) seal: Cell<usize>,
    pub(crate) heap: Cell<Option<&'static dyn Objects>>,
    pub(crate) pages: Pages,
    pub(crate) mapping: Mapping,
    /// The order of the largest block.
    pub(crate) top: Order,
    pub(crate) hooks: Hooks,
    pub(crate) heap_settings: HeapSettings<'static>,
}

// SAFETY: the cells are written only while no other call runs, and the hooks run on any CPU.
unsafe impl Sync for Allocator {}

// SAFETY: the seal comes first, and set-up writes it last.
unsafe impl Sealed for Allocator {
    const KIND: usize = 0x7061_6765;
}

/// The way between frames and pointers.
#[derive(Clone, Copy)]
pub(crate) struct Mapping {
    pub(crate) page_size: PageSize,
    pub(crate) direct_map: usize,
    /// The first frame that is not mapped, if there is one.
    pub(crate) end: Option<Frame>,
}

impl Mapping {
    #[inline(always)]
    pub(crate) fn pointer_to(&self, frame: Frame) -> *mut c_void {
        let physical = frame.number() << self.page_size.shift();
        ptr::with_exposed_provenance_mut(physical.wrapping_add(self.direct_map))
    }

    /// The frame that `pointer` lies in, and how far.
    #[inline(always)]
    pub(crate) fn frame_of(&self, pointer: *const c_void) -> (Frame, usize) {
        let physical = pointer.expose_provenance().wrapping_sub(self.direct_map);
        let frame = Frame::new(physical >> self.page_size.shift());
        (frame, physical & (self.page_size.bytes() - 1))
    }

    /// The part of `range` that is mapped.
    pub(crate) fn mapped(&self, range: FrameRange) -> FrameRange {
        range.intersection((0..self.end.map_or(usize::MAX, Frame::number)).into())
    }
}

impl Allocator {
    /// # Safety
    ///
    /// As for [`Sealed::open`].
    #[inline(always)]
    pub(crate) unsafe fn of(pm: *const Pagemate) -> Result<&'static Self> {
        // SAFETY: the caller's promise is passed on.
        unsafe { Self::open(pm.cast()) }
    }

    pub(crate) fn handle(&self) -> *mut Pagemate {
        ptr::from_ref(self).cast_mut().cast()
    }

    #[inline(always)]
    pub(crate) fn heap(&self) -> Result<&'static dyn Objects> {
        parts::need(parts::HEAP)?;
        self.heap.get().ok_or(Code::UNSUPPORTED)
    }

    pub(crate) fn shrink(&self) -> usize {
        self.heap().map_or(0, Objects::shrink)
    }

    /// Returns whether the cache of frames was reached.
    pub(crate) fn drain_cpu(&self, cpu: pagemate::CpuId) -> bool {
        if let Ok(heap) = self.heap() {
            heap.shrink_cpu(cpu);
        }
        self.pages
            .zoned()
            .map_or(true, |zoned| zoned.drain_cpu(cpu))
    }

    /// The node of this number, if the allocator has it.
    pub(crate) fn node(&self, index: c_uint) -> Result<NodeId> {
        let node = request::node(index)?;
        let known = node.index() < self.pages.zoned().map_or(1, Zoned::nodes);
        known.then_some(node).ok_or(Error::NoSuchNode(node).into())
    }

    /// As [`alloc`](Self::alloc) for [`Request::ONE_FRAME`].
    #[inline(always)]
    pub(crate) fn alloc_frame(&self) -> Result<Frame> {
        (self.pages.alloc_frame()).or_else(|code| self.retry(Request::ONE_FRAME, code))
    }

    /// Allocates exactly `request.count` frames, however many, on any engine.
    #[inline]
    pub(crate) fn alloc(&self, request: &Request) -> Result<Frame> {
        let as_block = request.count <= self.top.frames();
        let mut first_try = request.translate(as_block);
        if parts::HEAP && request.skips_the_hooks() {
            // So that it counts as a failure only if it fails again once the heap has shrunk.
            first_try = first_try.map(pagemate::Request::opportunistic);
        }
        match self.pages.alloc(in_place(&first_try)?) {
            Err(code) => self.retry(request, code),
            done => done,
        }
    }

    /// Tries again with the heap's idle pages. No hook has asked for them if the engine is a
    /// textbook one, or the request cannot block or names its frames. A textbook engine may also
    /// have looked for a whole block where the count is no power of two.
    #[cold]
    pub(crate) fn retry(&self, request: &Request, refusal: Code) -> Result<Frame> {
        if !parts::HEAP && !parts::TEXTBOOK {
            return Err(refusal);
        }
        let lacks_room = [
            PAGEMATE_E_EXHAUSTED,
            PAGEMATE_E_FRAGMENTED,
            PAGEMATE_E_WATERMARK,
            PAGEMATE_E_OCCUPIED,
        ];
        let worth_it =
            lacks_room.contains(&refusal.0) && request.flags & PAGEMATE_OPPORTUNISTIC == 0;
        let tried_in_full = !(parts::HEAP && request.skips_the_hooks());
        let final_already = tried_in_full && self.pages.zoned().is_ok();
        if !worth_it || (self.shrink() == 0 && final_already) {
            return Err(refusal);
        }
        let as_block = request.count <= self.top.frames() && request.count.is_power_of_two();
        self.pages.alloc(&request.translate(as_block)?)
    }
}

impl Mover for Allocator {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        let Some(hook) = self.hooks.move_frames else {
            return false;
        };
        let (context, first) = (self.hooks.context, from.start().number());
        // SAFETY: here and below, a hook gets the arguments that its description promises.
        unsafe { hook(context, first, from.len(), to.number()) != 0 }
    }
}

impl<P: Platform> pagemate::Hooks<P> for Allocator {
    fn wake(&self, node: NodeId) {
        if let Some(hook) = self.hooks.wake {
            // SAFETY: as in `move_frames`.
            unsafe { hook(self.hooks.context, node.index() as c_uint) }
        }
    }

    fn reclaim(&self, _: &Memory<'_, P>, shortage: &pagemate::Shortage) -> usize {
        let freed = self.shrink();
        let Some(hook) = self.hooks.reclaim.filter(|_| freed < shortage.frames) else {
            return freed;
        };
        let shortage = Shortage {
            struct_size: size_of::<Shortage>(),
            frames: shortage.frames - freed,
            node: shortage.node.index() as c_uint,
            zone: zone_flag(shortage.zone),
            cause: match shortage.cause {
                Cause::Background => PAGEMATE_CAUSE_BACKGROUND,
                Cause::NodeLocal => PAGEMATE_CAUSE_NODE_LOCAL,
                _ => PAGEMATE_CAUSE_DIRECT,
            },
            restriction: restriction_flags(shortage.restriction) as usize,
        };
        // SAFETY: as in `move_frames`.
        let found = unsafe { hook(self.hooks.context, self.handle(), &raw const shortage) };
        found.saturating_add(freed + self.shrink())
    }

    fn reclaims_locally(&self) -> bool {
        self.hooks.reclaims_locally != 0
    }

    fn mover(&self) -> Option<&dyn Mover> {
        self.hooks.move_frames.map(|_| self as &dyn Mover)
    }

    fn mover_for(&self, restriction: Restriction) -> Option<&dyn Mover> {
        pagemate::Hooks::<P>::mover(self).filter(|_| self.hooks.are_safe_under(restriction))
    }

    fn out_of_memory(&self, _: &Memory<'_, P>, request: &pagemate::Request) -> bool {
        let safe = self.hooks.are_safe_under(request.restriction());
        let Some(hook) = self.hooks.out_of_memory.filter(|_| safe) else {
            return false;
        };
        // SAFETY: as in `move_frames`.
        unsafe { hook(self.hooks.context, self.handle(), request.count()) != 0 }
    }
}
