//! What a request's size, alignment and address mean to every engine.

use super::blocks::{Blocks, State};
use crate::engine::Engine;
use crate::error::{Error, Scarcity};
use crate::map::joined;
use crate::request::{Place, Request, first_fit};
use crate::units::{Frame, FrameRange, Order};

/// The block that a buddy system rounds `request` up to; `None` if it gets its exact frames.
pub(super) fn rounded(request: &Request, top: Order) -> Result<Option<Order>, Error> {
    let order = Order::holding(request.count).filter(|&order| order.max(request.align) <= top);
    if order.is_none() && !request.any_length {
        return Err(Error::TooLarge { top });
    }
    request.validate()?;
    let exact = request.any_length || matches!(request.place, Place::At(_));
    Ok(order.filter(|_| !exact))
}

/// The lowest `count` frames of `free` that lie where `request` wants them.
#[inline]
pub(super) fn within(free: FrameRange, count: usize, request: &Request) -> Option<FrameRange> {
    let room = match request.place {
        Place::Anywhere => free,
        Place::Within(frames) => free.intersection(frames),
        Place::At(first) => free.intersection(FrameRange::new(first, count)),
    };
    first_fit(room, count, request.align, request.boundary)
}

/// The lowest `count` free frames that suit `request`, even if they span several blocks.
pub(super) fn search(engine: &impl Blocks, count: usize, request: &Request) -> Option<FrameRange> {
    let among = match request.place {
        Place::Anywhere => FrameRange::ALL,
        Place::Within(frames) => frames,
        Place::At(first) => {
            let frames = FrameRange::new(first, count);
            let is_free = first < frames.end() && first_taken(engine, frames).is_none();
            return is_free.then_some(frames);
        }
    };
    joined(engine.free_blocks(among)).find_map(|free| within(free, count, request))
}

/// The first frame of `range` that is not free.
fn first_taken(engine: &impl Blocks, range: FrameRange) -> Option<Frame> {
    let blocks = engine.blocks_in(range);
    let free = blocks.take_while(|block| block.state == State::Free).last();
    let end = free.map_or(range.start(), |block| block.frames.end());
    range.contains(end).then_some(end)
}

/// Why `engine` found no room for `request`.
#[cold]
pub(super) fn refusal<'a>(engine: &(impl Engine<'a> + Blocks), request: &Request) -> Error {
    let free = match request.place {
        Place::Anywhere => engine.free_frames(),
        Place::Within(frames) => {
            let mut free = 0;
            engine.for_each_free(&mut |block| free += block.intersection(frames).len());
            free
        }
        Place::At(first) => {
            let taken = first_taken(engine, FrameRange::new(first, request.count));
            return Error::Occupied(taken.unwrap_or(first));
        }
    };
    Error::OutOfMemory(if free < request.count {
        Scarcity::Exhausted
    } else {
        Scarcity::Fragmented
    })
}
