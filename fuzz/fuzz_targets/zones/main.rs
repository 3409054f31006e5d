//! The zoned allocator with everything on: CPUs, nodes, zones, reserves, hooks, compaction and
//! hotplug. Each answer is held to a model, and the free count is compared after every call.

#![no_main]

mod input;
mod owner;
mod run;

use pagemate::{Memory, MemoryMap, Order, PageSize, Region, ZoneLimits};
use pagemate_model::Host;

use input::{Action, Edge, Input, NODES, Node};
use owner::{Owner, Simulated};
use run::Run;

const PAGE: PageSize = PageSize::SIZE_4K;

fn address(edge: Edge) -> u64 {
    (edge.get() * PAGE.bytes()) as u64
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let region = |(one, other, node): (Edge, Edge, Option<Node>)| {
        let (one, other) = (address(one), address(other));
        let bytes = one.min(other)..one.max(other);
        match node {
            Some(node) => Region::usable_on(node.get(), bytes),
            None => Region::reserved(bytes),
        }
    };
    let mut regions: Vec<_> = input.entries.into_iter().flatten().map(region).collect();
    let lent = |(start, end)| Region::reusable(address(start)..address(end));
    regions.extend(input.reusable.map(lent));
    let map = MemoryMap::new(&regions, PAGE).unwrap();
    let cpu_nodes = input.cpu_nodes.map(Node::get);
    let builder = Memory::builder(map, Simulated::default())
        .cpus(cpu_nodes.len())
        .cpu_nodes(&cpu_nodes)
        .nodes(NODES)
        .zones(limits(input.limits))
        .top_order(Order::new(u32::from(input.top % 13)).unwrap())
        .cache_batch(1 << (input.batch % 7));

    let (host, owner) = (Host::default(), Owner::default());
    let metadata = host.lend(builder.metadata_bytes().unwrap());
    let has_dma = [0, 1].map(|zone| input.limits[zone].is_some());
    let mut run = Run::new(builder.build(metadata).unwrap(), &host, &owner, has_dma);
    for usable in map.runs_with_reusable() {
        run.note_added(usable.frames, Some(usable.node));
    }
    for action in input.actions {
        run.apply(action);
    }
    for action in [Action::Check, Action::FreeEvery(0), Action::Check] {
        run.apply(action);
    }
});

fn limits(edges: [Option<Edge>; 4]) -> ZoneLimits {
    let mut addresses: Vec<_> = edges.into_iter().flatten().map(address).collect();
    addresses.sort_unstable();
    let setters = [
        ZoneLimits::dma_below,
        ZoneLimits::dma32_below,
        ZoneLimits::highmem_from,
        ZoneLimits::movable_from,
    ];
    let wanted = setters
        .into_iter()
        .zip(edges)
        .filter(|(_, edge)| edge.is_some());
    wanted
        .zip(addresses)
        .fold(ZoneLimits::NONE, |limits, ((set, _), address)| {
            set(limits, address)
        })
}
