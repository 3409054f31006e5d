//! `compact`, `report`, `offline` and `online`, and how names follow the pages that move.

use std::sync::{Mutex, MutexGuard, PoisonError};

use pagemate::{Error as Refusal, Frame, FrameRange, Hooks, Mover};

use super::{Done, Session, refused};
use crate::error::{Error, Result};
use crate::layout::MEMORY_LIMIT;
use crate::machine::Simulated;
use crate::script::outcome::Effect;
use crate::size;

/// The owner of a script's movable pages. They hold nothing, so it agrees to every move.
#[derive(Debug, Default)]
pub(super) struct MoveLog(Mutex<Vec<(FrameRange, Frame)>>);

impl MoveLog {
    fn entries(&self) -> MutexGuard<'_, Vec<(FrameRange, Frame)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Mover for MoveLog {
    fn move_frames(&self, from: FrameRange, to: Frame) -> bool {
        self.entries().push((from, to));
        true
    }
}

impl Hooks<Simulated> for MoveLog {
    fn mover(&self) -> Option<&dyn Mover> {
        Some(self)
    }
}

impl Session<'_> {
    /// Lets the names follow what the allocator has moved since the last call.
    pub(super) fn follow_moves(&mut self) -> Result<()> {
        for (from, to) in std::mem::take(&mut *self.log.entries()) {
            let block = self.addresses(from);
            let address = self.machine.page_size().address_of(to);
            self.holdings.follow(&block, address).ok_or_else(|| {
                Error::failed_check(format_args!(
                    "the allocator moved {block:#x?}, which is not one movable allocation"
                ))
            })?;
            self.moves.push((from, to));
        }
        Ok(())
    }

    pub(super) fn compact(&mut self) -> Result<Done> {
        let Some(memory) = self.machine.memory() else {
            return Ok(self.only_on_zones("move pages"));
        };
        self.shrink_heap();
        memory.compact(self.log);
        self.follow_moves()?;
        Ok((Effect::None, None))
    }

    pub(super) fn report(&self) -> Done {
        let Some(memory) = self.machine.memory() else {
            return self.only_on_zones("report free pages");
        };
        self.shrink_heap();
        memory.drain();
        let mut room = [FrameRange::from(0..0); 32];
        let batches = std::iter::repeat_with(|| memory.report_free(&mut room, |_| true));
        (
            Effect::Reported(batches.take_while(|&pages| pages > 0).sum()),
            None,
        )
    }

    /// Takes all that is online in `range` out of use, or none of it.
    pub(super) fn offline(&mut self, range: FrameRange) -> Result<Done> {
        let Some(memory) = self.machine.memory() else {
            return Ok(self.only_on_zones("take memory offline"));
        };
        self.shrink_heap();
        let runs = self.online.overlapping(range.numbers()).cloned();
        let mut runs: Vec<_> = runs.map(|run| range.intersection(run.into())).collect();
        if runs.is_empty() {
            // The allocator says what is wrong with it.
            runs.push(range);
        }
        for (index, &run) in runs.iter().enumerate() {
            let answer = memory.offline(run, self.log);
            self.follow_moves()?;
            if let Err(refusal) = answer {
                let undone = runs[..index].iter().try_for_each(|&run| memory.online(run));
                undone.map_err(Error::failed_check)?;
                return Ok(refused(refusal));
            }
        }
        self.online.remove(range.numbers());
        Ok((Effect::None, None))
    }

    /// Brings back what is offline in `range`, and adds what the machine never had.
    pub(super) fn online(&mut self, range: FrameRange) -> Result<Done> {
        if range.is_empty() {
            return Ok(refused(Refusal::ZeroSize));
        }
        let missing: Vec<_> = self.online.gaps(&range.numbers()).collect();
        if missing.is_empty() {
            return Ok(refused(Refusal::AlreadyManaged(range.start())));
        }
        let new: Vec<_> = self.known.gaps(&range.numbers()).collect();
        self.ensure_within_limit(new.iter().map(ExactSizeIterator::len).sum())?;
        let old = missing.iter().flat_map(|gap| {
            let known = self.known.overlapping(gap);
            known.map(|run| run.start.max(gap.start)..run.end.min(gap.end))
        });
        let old: Vec<_> = old.collect();
        for run in old.into_iter().chain(new) {
            let answer = match self.machine.memory() {
                Some(memory) if self.known.overlaps(&run) => memory.online(run.clone().into()),
                _ => self.machine.add_range(run.clone().into())?,
            };
            if let Err(refusal) = answer {
                return Ok(refused(refusal));
            }
            self.known.insert(run.clone());
            self.online.insert(run);
        }
        Ok((Effect::None, None))
    }

    fn ensure_within_limit(&self, new_frames: usize) -> Result<()> {
        let known: usize = self.known.iter().map(ExactSizeIterator::len).sum();
        let frames = Frame::new(known + new_frames);
        let bytes = self.machine.page_size().address_of(frames);
        if bytes > MEMORY_LIMIT {
            let [bytes, limit] = [bytes, MEMORY_LIMIT].map(size::human);
            return Err(Error::bad_input(format_args!(
                "the machine would have {bytes} of memory, and the limit is {limit}"
            )));
        }
        Ok(())
    }

    pub(super) fn only_on_zones(&self, deed: &str) -> Done {
        let engine = self.machine.name();
        refused(format_args!(
            "the {engine} engine cannot {deed}; the zones engine can"
        ))
    }
}
