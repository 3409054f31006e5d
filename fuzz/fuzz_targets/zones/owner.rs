//! The owner of every allocation: the model, and the hooks that keep it up to date.

use std::sync::{Mutex, MutexGuard};

use pagemate::platform::{SimulatedCpu, Spinning};
use pagemate::{Frame, FrameRange, Hooks, Memory, MigrateType, Mover, Shortage};
use pagemate_model::Shadow;
use rangemap::RangeMap;

use crate::input::Manner;

pub type Simulated = Spinning<SimulatedCpu>;

#[derive(Default)]
pub struct Owner(Mutex<Books>);

#[derive(Default)]
pub struct Books {
    pub shadow: Shadow,
    /// The type that each frame was last allocated with.
    types: RangeMap<usize, MigrateType>,
    pub manner: Manner,
    pub moved: usize,
    /// Whether `alloc_bulk` is running, and so holds blocks that the owner has yet to hear of.
    pub in_bulk: bool,
}

impl Books {
    pub fn allocate(&mut self, frames: FrameRange, migrate_type: MigrateType) {
        self.shadow.allocate(frames);
        self.types.insert(frames.numbers(), migrate_type);
    }

    pub fn type_of(&self, frames: FrameRange) -> MigrateType {
        *self.types.get(&frames.start().number()).unwrap()
    }
}

impl Owner {
    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.0.try_lock().unwrap()
    }

    /// A mover that can also do what [`Manner::frees_instead`] says.
    pub fn mover_on(&self, memory: &Memory<Simulated>) -> impl Mover {
        |from, to| {
            if !self.books().manner.frees_instead {
                return self.move_frames(from, to);
            }
            memory.free_sized(from).unwrap();
            self.books().shadow.release(from);
            false
        }
    }
}

impl Mover for Owner {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        let mut books = self.books();
        if books.in_bulk && books.shadow.free().contains(&from.start().number()) {
            return false;
        }
        assert_eq!(books.shadow.allocation_at(from.start()), Ok(from));
        assert_eq!(books.type_of(from), MigrateType::Movable, "{from:?}");
        let refusals = books.manner.refusals.unwrap_or(0);
        if refusals >> (from.start().number() % 8) & 1 == 1 {
            return false;
        }
        books.allocate(FrameRange::new(to, from.len()), MigrateType::Movable);
        books.shadow.release(from);
        books.moved += from.len();
        true
    }
}

impl Hooks<Simulated> for Owner {
    fn reclaim(&self, memory: &Memory<Simulated>, shortage: &Shortage) -> usize {
        let mut books = self.books();
        let spare = books.shadow.allocations().find(|&frames| {
            books.manner.reclaims
                && books.type_of(frames) == MigrateType::Reclaimable
                && memory.locate(frames.start()) == Some((shortage.node, shortage.zone))
        });
        spare.map_or(0, |frames| {
            books.shadow.release(frames);
            memory.free(frames.start()).unwrap()
        })
    }

    fn reclaims_locally(&self) -> bool {
        self.books().manner.reclaims_locally
    }

    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }
}
