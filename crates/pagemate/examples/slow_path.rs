//! The slow path: hooks of your own, and the background work.

use std::sync::Mutex;
use std::sync::mpsc::{self, Sender};

use pagemate::platform::Threads;
use pagemate::{Error, Frame, Hooks, Memory, MemoryMap, NodeId, PageSize, Region, Request};
use pagemate::{Reserves, Shortage};

/// Buffers that can be dropped at any time.
struct Buffers {
    frames: Mutex<Vec<Frame>>,
    alarm: Sender<NodeId>,
}

impl Hooks<Threads> for Buffers {
    fn wake(&self, node: NodeId) {
        self.alarm.send(node).unwrap();
    }

    fn reclaim(&self, memory: &Memory<Threads>, shortage: &Shortage) -> usize {
        let spare = std::iter::from_fn(|| self.frames.lock().unwrap().pop());
        spare
            .take(shortage.frames)
            .map(|frame| memory.free(frame).unwrap())
            .sum()
    }
}

fn main() -> Result<(), Error> {
    let (alarm, woken) = mpsc::channel();
    let buffers = Buffers {
        frames: Mutex::default(),
        alarm,
    };
    let regions = [Region::usable(0..16 << 20)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads)
        .reserves(Reserves::LINUX);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    memory.set_hooks(&buffers);
    let zone = memory.zones().next().unwrap();

    // Twice as many buffers as fit. Requests that reach min make their own room.
    for _ in 0..2 * zone.managed {
        let frame = memory.alloc(Request::FRAME)?;
        buffers.frames.lock().unwrap().push(frame);
    }
    assert!((zone.min..zone.low).contains(&memory.free_frames()));

    // A kernel does this in a thread of its own, so that requests seldom get that far.
    for node in woken.try_iter() {
        while memory.background_step(node) {}
    }
    assert!(memory.free_frames() >= zone.high);
    Ok(())
}
