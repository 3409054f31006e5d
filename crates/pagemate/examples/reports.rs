//! Reports: Linux's /proc files for a machine of two nodes. With a folder as its argument it
//! writes them there, for tools such as `prometheus-node-exporter --path.procfs`.

use std::{env, error::Error, fs, path::PathBuf};

use pagemate::platform::Threads;
use pagemate::{
    Memory, MemoryMap, NodeId, PageSize, Region, Report, Request, Reserves, ZoneLimits,
};

fn main() -> Result<(), Box<dyn Error>> {
    let second = NodeId::new(1).unwrap();
    let regions = [
        Region::usable(0..1 << 30),
        Region::reserved(0..1 << 20),
        Region::usable_on(second, 4 << 30..5 << 30),
    ];
    let builder = Memory::builder(MemoryMap::new(&regions, PageSize::SIZE_4K)?, Threads)
        .cpus(2)
        .zones(ZoneLimits::LINUX)
        .reserves(Reserves::LINUX);
    let mut metadata = Box::new_uninit_slice(builder.metadata_bytes()?);
    let memory = builder.build(&mut metadata)?;
    memory.alloc(Request::frames(5).prefer(second))?;

    let buddyinfo = memory.report(Report::Buddyinfo).to_string();
    assert!(buddyinfo.contains("Node 1, zone   Normal      1      1      0      1 "));

    let folder = env::args_os()
        .nth(1)
        .map(PathBuf::from)
        .filter(|it| it.is_dir());
    let Some(folder) = folder else {
        print!("{buddyinfo}");
        return Ok(());
    };
    for (name, report) in [
        ("buddyinfo", Report::Buddyinfo),
        ("pagetypeinfo", Report::Pagetypeinfo),
        ("zoneinfo", Report::Zoneinfo),
        ("vmstat", Report::Vmstat),
    ] {
        fs::write(folder.join(name), memory.report(report).to_string())?;
    }
    Ok(())
}
