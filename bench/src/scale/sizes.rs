//! Set-up, metadata and the cost of an operation, from 1 GiB to 1 TiB.

use std::io;
use std::time::Instant;

use fastrand::Rng;
use pagemate::MigrateType;

use crate::frames::allocators::{Allocator, Frames, Trial};
use crate::frames::workloads::mixed_order;
use crate::harness::{Contender, Options, Workload, compete, time};

/// An allocator sits out where its metadata would take more than this.
const MOST_METADATA: usize = 1 << 30;

#[derive(Clone, Copy)]
enum Figure {
    SetUp,
    Metadata,
    Aged,
}

struct Cell {
    figure: Figure,
    gibibytes: usize,
}

impl Workload for Cell {
    fn name(&self) -> String {
        let figure = match self.figure {
            Figure::SetUp => "setup",
            Figure::Metadata => "metadata",
            Figure::Aged => "aged",
        };
        match self.gibibytes {
            ..1024 => format!("{figure}-{}G", self.gibibytes),
            _ => format!("{figure}-{}T", self.gibibytes / 1024),
        }
    }

    fn key(&self) -> &'static str {
        match self.figure {
            Figure::SetUp => "ms",
            Figure::Metadata => "bytes_per_frame",
            Figure::Aged => "ns_per_op",
        }
    }
}

pub(super) fn run(options: &Options) -> io::Result<()> {
    let allocators = Allocator::ALL.into_iter();
    let contenders: Vec<_> = allocators
        .filter(|(_, allocator)| !matches!(allocator, Allocator::Floor | Allocator::Fit(_)))
        .map(|(name, allocator)| Contender::new(name, move |cell| measure(allocator, cell)))
        .collect();
    for (figure, title) in [
        (Figure::SetUp, "ms to set up"),
        (Figure::Metadata, "bytes of metadata a frame"),
        (Figure::Aged, "ns per operation, with all memory fragmented"),
    ] {
        let cells = [1, 64, 1024].map(|gibibytes| Cell { figure, gibibytes });
        compete(options, title, &cells, &contenders)?;
    }
    Ok(())
}

fn measure(allocator: Allocator, cell: &Cell) -> Option<f64> {
    let frames = cell.gibibytes << 18;
    let metadata = allocator.metadata_bytes(frames);
    match cell.figure {
        Figure::Metadata => Some(metadata? as f64 / frames as f64),
        _ if metadata > Some(MOST_METADATA) => None,
        Figure::SetUp => Some(allocator.measure(frames, Since(Instant::now()))),
        Figure::Aged => Some(allocator.measure(frames, Aged { frames })),
    }
}

/// The milliseconds until the allocator is ready, with the page faults of its metadata.
struct Since(Instant);

impl Trial for Since {
    fn run<F: Frames>(self, _: &F) -> f64 {
        self.0.elapsed().as_secs_f64() * 1000.0
    }
}

/// Three quarters of memory are taken in 1 MiB blocks, and half of those freed at random. Then
/// small blocks are replaced at random, and after every 32 of them one of the large ones.
struct Aged {
    frames: usize,
}

impl Trial for Aged {
    fn run<F: Frames>(self, frames: &F) -> f64 {
        const LARGE: u32 = 8;
        const SMALL: usize = 1 << 14;
        let (local, mut rng) = (&mut F::Local::default(), Rng::with_seed(5));
        let take = |local: &mut F::Local, order| {
            (frames.alloc(local, order, MigrateType::Unmovable), order)
        };

        let large = (self.frames >> LARGE) / 4 * 3;
        let mut held: Vec<_> = (0..large).map(|_| take(local, LARGE)).collect();
        rng.shuffle(&mut held);
        for (first, order) in held.drain(large / 2..) {
            frames.free(local, first, order);
        }
        held.extend((0..SMALL).map(|_| take(local, mixed_order(&mut rng))));

        let steps: Vec<_> = (0..1 << 19)
            .map(|step| match step % 33 {
                0 => (rng.usize(..large / 2), LARGE),
                _ => (rng.usize(large / 2..held.len()), mixed_order(&mut rng)),
            })
            .collect();
        time(2 * steps.len(), || {
            for &(slot, order) in &steps {
                frames.free(local, held[slot].0, held[slot].1);
                held[slot] = take(local, order);
            }
        })
    }
}
