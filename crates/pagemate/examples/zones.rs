//! Zones and nodes: saying where frames should come from.

use pagemate::platform::Threads;
use pagemate::{Error, Memory, MemoryMap, NodeId, NodeSet, PageSize, Region, Request};
use pagemate::{ZoneKind, ZoneLimits};

fn main() -> Result<(), Error> {
    let [near, far] = [0, 1].map(|index| NodeId::new(index).unwrap());
    let regions = [
        Region::usable_on(near, 0..64 << 20),
        Region::usable_on(far, 4 << 30..(4 << 30) + (64 << 20)),
    ];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads)
        .zones(ZoneLimits::LINUX)
        .distances(&[10, 21, 21, 10]);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    let place = |request| memory.alloc(request).map(|frame| memory.locate(frame));

    let page = Request::FRAME;
    assert_eq!(place(page)?, Some((near, ZoneKind::Dma32)));
    assert_eq!(
        place(page.highest_zone(ZoneKind::Dma))?,
        Some((near, ZoneKind::Dma))
    );
    assert_eq!(place(page.prefer(far))?, Some((far, ZoneKind::Normal)));
    let both = NodeSet::from_bits(0b11);
    assert_eq!(
        place(page.interleave(both, 7))?,
        Some((far, ZoneKind::Normal))
    );

    // A preference gives way where a binding fails: the far node has nothing below 4 GiB.
    let low = page.highest_zone(ZoneKind::Dma32);
    assert_eq!(place(low.prefer(far))?, Some((near, ZoneKind::Dma32)));
    assert!(place(low.bind(NodeSet::only(far))).is_err());
    Ok(())
}
