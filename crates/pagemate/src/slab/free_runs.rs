//! The free blocks of the zoned allocator, joined into runs.

use crate::engine::Engine;
use crate::memory::Memory;
use crate::platform::Platform;
use crate::units::{Frame, FrameRange, Order};

const FRAMES: usize = Order::PAGEBLOCK.frames();

/// Shows `visit` each free run, lowest first, and the number of its zone. A run ends with its zone.
pub(super) fn for_each_run<P: Platform>(
    memory: &Memory<'_, P>,
    visit: &mut dyn FnMut(FrameRange, Option<usize>),
) {
    let mut run = (FrameRange::from(0..0), None);
    let mut append = |frames: FrameRange| {
        let zone = memory.zone_number(frames.start());
        if (frames.start(), zone) == (run.0.end(), run.1) {
            run.0 = run.0.hull(frames);
        } else {
            visit(run.0, run.1);
            run = (frames, zone);
        }
    };
    // Pageblocks come by address, but the blocks within one do not.
    let mut pending = PageblockBits::default();
    memory.for_each_free(&mut |block| {
        let first = block.start().number() / FRAMES * FRAMES;
        if first != pending.first {
            pending.flush(&mut append);
            pending.first = first;
        }
        if block.len() >= FRAMES {
            append(block);
        } else {
            pending.add(block);
        }
    });
    pending.flush(&mut append);
    visit(run.0, run.1);
}

/// The free frames of one pageblock.
#[derive(Default)]
struct PageblockBits {
    first: usize,
    words: [u64; FRAMES / 64],
}

impl PageblockBits {
    fn add(&mut self, block: FrameRange) {
        for index in block.numbers().map(|number| number % FRAMES) {
            self.words[index / 64] |= 1 << (index % 64);
        }
    }

    fn flush(&mut self, append: &mut dyn FnMut(FrameRange)) {
        for (index, word) in self.words.iter_mut().enumerate() {
            while *word != 0 {
                let start = word.trailing_zeros();
                let len = (*word >> start).trailing_ones();
                let first = Frame::new(self.first + index * 64 + start as usize);
                append(FrameRange::new(first, len as usize));
                *word &= u64::MAX.unbounded_shl(start + len);
            }
        }
    }
}
