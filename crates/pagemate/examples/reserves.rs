//! Reserves: ordinary requests stop at the min watermark, and an interrupt handler goes on.

use pagemate::platform::Threads;
use pagemate::{Error, Memory, MemoryMap, PageSize, Region, Request, Reserves, Scarcity, Urgency};

fn main() -> Result<(), Error> {
    let regions = [Region::usable(0..64 << 20)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads)
        .reserves(Reserves::LINUX);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    let exhaust = |urgency| {
        while memory.alloc(Request::FRAME.urgency(urgency)).is_ok() {}
        memory.free_frames()
    };

    assert_eq!(exhaust(Urgency::Normal), 256);
    assert_eq!(
        memory.alloc(Request::FRAME),
        Err(Error::OutOfMemory(Scarcity::Watermark))
    );
    assert_eq!(exhaust(Urgency::High), 128);
    assert_eq!(exhaust(Urgency::Atomic), 96);

    memory.set_reserves(Reserves::LINUX.min_free_kbytes(40));
    assert_eq!(exhaust(Urgency::Normal), 10);
    Ok(())
}
