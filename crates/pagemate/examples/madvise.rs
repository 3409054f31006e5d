//! Free-page reporting, with this process as the guest and Linux as its host.
//!
//! It manages an anonymous mapping, and reports by `madvise`. After a burst is freed, the resident
//! size falls to what is live. An argument gives the size of the mapping in MiB.

#[cfg(all(target_os = "linux", not(miri)))]
#[allow(unsafe_code)]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    use std::collections::BTreeSet;
    use std::time::{Duration, Instant};

    use memmap2::{MmapMut, UncheckedAdvice};
    use pagemate::platform::Threads;
    use pagemate::{FrameRange, Memory, MemoryMap, MigrateType, PageSize, Region, Request};

    const PAGE: usize = 4096;
    const PAGEBLOCK: usize = 512 * PAGE;

    fn resident_bytes() -> Result<usize, Box<dyn std::error::Error>> {
        let status = std::fs::read_to_string("/proc/self/status")?;
        let line = status.lines().find_map(|it| it.strip_prefix("RssAnon:"));
        let kib = line.and_then(|it| it.split_whitespace().next());
        Ok(kib.ok_or("no RssAnon")?.parse::<usize>()? << 10)
    }

    let mib = std::env::args().nth(1).and_then(|it| it.parse().ok());
    let bytes: usize = mib.unwrap_or(256).max(128) << 20;
    let mut mapping = MmapMut::map_anon(bytes + PAGEBLOCK)?;
    // The host's huge pages, if it uses any, then coincide with the pageblocks.
    let base = mapping.as_ptr().align_offset(PAGEBLOCK);

    let regions = [Region::usable(0..bytes as u64)];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    let mut pages = vec![pagemate::Frame::new(1); bytes / PAGE * 7 / 8];
    let at_start = resident_bytes()?;

    // A burst of movable pages, with one in eight among them that the kernel keeps.
    let types = |index: usize| match index % 8 {
        0 => MigrateType::Unmovable,
        _ => MigrateType::Movable,
    };
    for (index, page) in pages.iter_mut().enumerate() {
        *page = memory.alloc(Request::FRAME.migrate_type(types(index)))?;
        mapping[base + page.number() * PAGE] = 1;
    }
    let at_peak = resident_bytes()? - at_start;
    for (index, &page) in pages.iter().enumerate() {
        if types(index) == MigrateType::Movable {
            memory.free(page)?;
        }
    }

    let started = Instant::now();
    let mut in_the_host = Duration::ZERO;
    let mut discard = |ranges: &[FrameRange]| {
        let started = Instant::now();
        let done = ranges.iter().all(|range| {
            let (offset, length) = (base + range.start().number() * PAGE, range.len() * PAGE);
            // SAFETY: the frames are free, and nobody gets them until this returns.
            unsafe { mapping.unchecked_advise_range(UncheckedAdvice::DontNeed, offset, length) }
                .is_ok()
        });
        in_the_host += started.elapsed();
        done
    };
    let (mut room, mut reported) = ([FrameRange::from(0..0); 32], 0);
    memory.drain();
    while let frames @ 1.. = memory.report_free(&mut room, &mut discard) {
        reported += frames * PAGE;
    }
    let in_all = started.elapsed();
    let at_end = resident_bytes()?.saturating_sub(at_start);

    let kept = || pages.iter().step_by(8).map(|page| page.number() * PAGE);
    assert!(kept().all(|offset| mapping[base + offset] == 1));
    let pageblocks: BTreeSet<_> = kept().map(|offset| offset / PAGEBLOCK).collect();
    let live = pageblocks.len() * PAGEBLOCK;
    let [peak, end, live_mib] = [at_peak, at_end, live].map(|bytes| bytes >> 20);
    println!("resident: {peak} MiB in the burst, {end} MiB after reporting; live: {live_mib} MiB");
    let each = |time: Duration| time.as_secs_f64() * 1e3 * f64::from(1 << 30) / reported as f64;
    println!(
        "reported {} MiB: {:.1} ms for each GiB, {:.1} ms of them in madvise",
        reported >> 20,
        each(in_all),
        each(in_the_host)
    );
    assert!(at_end <= live + live / 10);
    Ok(())
}

#[cfg(not(all(target_os = "linux", not(miri))))]
fn main() {
    println!("this example needs Linux");
}
