//! Linux allocation traces, from text to operations that any engine can replay.
//!
//! | Module | Turns | Into |
//! |---|---|---|
//! | `scan`, `line`, `dialect` | a line | its CPU, event name and fields |
//! | `event`, `gfp` | those fields | an allocation or a free, at the kernel's addresses |
//! | `reader`, `scaling`, `flaws` | an input | events, and a count of what was lost or unusable |
//! | `pages`, `objects` | events | operations on numbered slots, and the trace's own figures |
//! | `spool` | operations | a temporary file, so that memory does not grow with the trace |

mod dialect;
mod event;
mod flaws;
mod gfp;
mod line;
mod live;
mod objects;
mod occupancy;
mod pages;
mod reader;
mod scaling;
mod scan;
mod slots;
mod spool;

use std::panic::resume_unwind;
use std::path::Path;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::{mem, thread};

use crate::error::{Error, Result};
use crate::input::{self, Input};
use crate::progress::Progress;
use crate::room;
use event::{Event, Happening};
use objects::ObjectResolver;
use pages::PageResolver;

pub use flaws::Flaws;
pub use gfp::Gfp;
pub use objects::{ObjectAction, ObjectFacts, ObjectOp};
pub use occupancy::{BLOCK_FRAMES, GIGANTIC_FRAMES, Occupancy, Tally};
pub use pages::{PageAction, PageBatch, PageFacts, PageOp, SAMPLE_INTERVAL};
pub use spool::Spool;

/// Linux 6.12 from boot through a parallel build with gcc, tar and git.
const BUILT_IN: &[u8] = include_bytes!("../../data/build.trace.zst");

/// Events go from the parser to the resolver in parcels of this many.
const PARCEL_EVENTS: usize = 4096;
const PARCELS_IN_FLIGHT: usize = 8;
const PREFETCHED_EVENTS: usize = 64;

/// A trace that has been read and resolved, and can be replayed any number of times.
#[derive(Debug)]
pub struct Trace {
    /// What messages call it.
    pub name: String,
    /// One more than the highest CPU number in it.
    pub cpus: usize,
    /// What it lacks.
    pub flaws: Flaws,
    /// The figures of its page events.
    pub pages: PageFacts,
    /// The numbers of the 2 MiB blocks that its allocations lay in, ascending.
    pub touched_blocks: Vec<u64>,
    /// The figures of its object events.
    pub objects: ObjectFacts,
    /// Its page operations.
    pub page_batches: Spool<PageBatch>,
    /// Its object operations.
    pub object_batches: Spool<Vec<ObjectOp>>,
}

impl Trace {
    /// Reads the trace that is built into the command.
    pub fn built_in() -> Result<Self> {
        Self::read(Input::new("the built-in trace", BUILT_IN)?)
    }

    /// Reads the file at `path`, or standard input for `-`, with a progress bar.
    pub fn open(path: &Path) -> Result<Self> {
        let opened = input::open_raw(path);
        let (name, reader, length) = opened.map_err(reader::advise_recording)?;
        let progress = Progress::new(format!("reading {name}"), length);
        Self::read(Input::new(name, progress.follow(reader)).map_err(reader::advise_recording)?)
    }

    /// Reads `input` to its end. It is an error if that holds nothing to replay.
    ///
    /// Decompressing, parsing and resolving have a thread each.
    pub fn read(input: Input<'_>) -> Result<Self> {
        let name = input.name().to_owned();
        let (sender, receiver) = mpsc::sync_channel(PARCELS_IN_FLIGHT);
        thread::scope(|scope| {
            let resolver = room::spawn(scope, || Self::resolve(name, receiver))?;
            let flaws = input.read_ahead(|input| Self::parse(input, sender));
            // If the resolver failed, the parser only knows that it has gone.
            let trace = resolver
                .join()
                .unwrap_or_else(|panic| resume_unwind(panic))?;
            Ok(Self {
                flaws: flaws?,
                ..trace
            })
        })
    }

    #[expect(
        clippy::needless_pass_by_value,
        reason = "dropping the sender ends the resolver"
    )]
    fn parse(input: Input<'_>, sender: SyncSender<Vec<Event>>) -> Result<Flaws> {
        let mut parcel = Vec::new();
        let flaws = reader::read(input, |event| {
            parcel.push(event);
            if parcel.len() == PARCEL_EVENTS {
                let full = mem::replace(&mut parcel, Vec::with_capacity(PARCEL_EVENTS));
                sender.send(full).map_err(Error::bad_input)?;
            }
            Ok(())
        })?;
        sender.send(parcel).map_err(Error::bad_input)?;
        Ok(flaws)
    }

    fn resolve(name: String, parcels: Receiver<Vec<Event>>) -> Result<Self> {
        let (mut pages, mut objects) = (PageResolver::default(), ObjectResolver::default());
        let mut cpus = 1;
        for parcel in parcels {
            for group in parcel.chunks(PREFETCHED_EVENTS) {
                for event in group {
                    if let Happening::Page(page) = &event.what {
                        pages.prefetch(page);
                    }
                }
                for &Event { cpu, what } in group {
                    cpus = cpus.max(usize::from(cpu) + 1);
                    match what {
                        Happening::Page(page) => pages.resolve(cpu, page)?,
                        Happening::Object(object) => objects.resolve(cpu, object)?,
                        Happening::Nothing => {}
                    }
                }
            }
        }
        let touched_blocks = pages.touched_blocks();
        let (pages, page_batches) = pages.finish()?;
        let (objects, object_batches) = objects.finish()?;
        Ok(Self {
            name,
            cpus,
            flaws: Flaws::default(),
            pages,
            touched_blocks,
            objects,
            page_batches,
            object_batches,
        })
    }

    /// Whether it has object events, and no page events.
    pub fn has_only_objects(&self) -> bool {
        self.pages.events() == 0 && self.objects.events() > 0
    }

    /// Every page operation, in memory. Their slots are below `pages.slots`.
    pub fn page_ops(&mut self) -> Result<Vec<PageOp>> {
        let mut all = Vec::new();
        for batch in self.page_batches.iter() {
            all.extend(batch?.ops);
        }
        Ok(all)
    }

    /// Every object operation, in memory. Their slots are below `objects.slots`.
    pub fn object_ops(&mut self) -> Result<Vec<ObjectOp>> {
        let mut all = Vec::new();
        for batch in self.object_batches.iter() {
            all.extend(batch?);
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests;
