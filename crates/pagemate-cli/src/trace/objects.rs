//! Object events, resolved into operations that do not depend on where a heap puts things.

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::event::ObjectEvent;
use super::slots::Slots;
use super::spool::Spool;
use crate::error::Result;

const BATCH_OPS: usize = 4096;

/// What an [`ObjectOp`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ObjectAction {
    /// Allocates an object, and keeps its address in the slot.
    Alloc,
    /// Frees the slot's object.
    Free,
}

/// One call of a heap. Every free is of an object that is live at that point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectOp {
    /// What it does.
    pub action: ObjectAction,
    /// The number of the object. It is used again once the object has been freed.
    pub slot: u32,
    /// The size that was asked for; never 0.
    pub bytes: u64,
    /// The CPU that made the call.
    pub cpu: u16,
}

/// What is true of a trace's object events, whatever they are replayed on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ObjectFacts {
    /// The allocations that succeeded in the recorded kernel, and were of some bytes.
    pub allocs: u64,
    /// The frees of anything but null.
    pub frees: u64,
    /// The frees that named no live object.
    pub unmatched_frees: u64,
    /// The number of slots that the operations use.
    pub slots: usize,
}

impl ObjectFacts {
    /// The number of object events.
    pub fn events(&self) -> u64 {
        self.allocs + self.frees
    }
}

#[derive(Debug, Default)]
pub(super) struct ObjectResolver {
    /// One table for all, since `kfree` may release what `kmem_cache_alloc` gave.
    slot_of: HashMap<u64, u32>,
    sizes: Slots<u64>,
    facts: ObjectFacts,
    batch: Vec<ObjectOp>,
    spool: Spool<Vec<ObjectOp>>,
}

impl ObjectResolver {
    pub(super) fn resolve(&mut self, cpu: u16, event: ObjectEvent) -> Result<()> {
        match event {
            ObjectEvent::Alloc { pointer, bytes } => {
                // Bulk frees are not traced, so a live pointer can be handed out again.
                self.release(cpu, pointer);
                let slot = self.sizes.occupy(bytes);
                self.slot_of.insert(pointer, slot);
                self.batch.push(ObjectOp {
                    action: ObjectAction::Alloc,
                    slot,
                    bytes,
                    cpu,
                });
                self.facts.allocs += 1;
            }
            ObjectEvent::Free { pointer } => {
                self.facts.unmatched_frees += u64::from(!self.release(cpu, pointer));
                self.facts.frees += 1;
            }
        }
        if self.batch.len() >= BATCH_OPS {
            self.spool.push(&self.batch)?;
            self.batch.clear();
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<(ObjectFacts, Spool<Vec<ObjectOp>>)> {
        if !self.batch.is_empty() {
            self.spool.push(&self.batch)?;
        }
        self.facts.slots = self.sizes.peak();
        Ok((self.facts, self.spool))
    }

    /// Frees the object at `pointer`, and tells whether there was one.
    fn release(&mut self, cpu: u16, pointer: u64) -> bool {
        let Some(slot) = self.slot_of.remove(&pointer) else {
            return false;
        };
        let bytes = *self.sizes.get_mut(slot);
        self.batch.push(ObjectOp {
            action: ObjectAction::Free,
            slot,
            bytes,
            cpu,
        });
        self.sizes.vacate(slot);
        true
    }
}
