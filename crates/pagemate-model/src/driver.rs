//! Calls an engine, and compares every answer with the model's.

use std::fmt;

use pagemate::{Engine, Error, Frame, FrameRange, MemoryMap, Order, Scarcity, Urgency};

use crate::ask::{Ask, Place};
use crate::kind::{Host, Kind};
use crate::shadow::Shadow;

/// The frames that even a request which cannot block is sure to search.
const WINDOW: usize = 32 * Order::PAGEBLOCK.frames();

/// An engine and its model. Each method calls the engine's of the same name, panics if the answer
/// or the free count afterwards is wrong, and returns the answer.
pub struct Driver<'a> {
    kind: Kind,
    top: Order,
    engine: Box<dyn Engine<'a> + 'a>,
    pub(crate) host: &'a Host,
    pub(crate) shadow: Shadow,
}

impl<'a> Driver<'a> {
    /// Sets up an engine over `map`, which has one node, in just the metadata that it asks for.
    pub fn new(kind: Kind, map: MemoryMap<'_>, top: Order, host: &'a Host) -> Result<Self, Error> {
        let metadata = host.lend(kind.metadata_bytes(map, top)?);
        let mut driver = Self {
            kind,
            top,
            engine: kind.build(map, top, host, metadata)?,
            host,
            shadow: Shadow::default(),
        };
        map.runs().for_each(|run| driver.shadow.add(run.frames));
        driver.check();
        Ok(driver)
    }

    /// The engine, to look at.
    pub fn engine(&self) -> &dyn Engine<'a> {
        &*self.engine
    }

    /// The free blocks that the engine shows, by address.
    pub fn free_blocks(&self) -> Vec<FrameRange> {
        let mut blocks = Vec::new();
        self.engine.for_each_free(&mut |block| blocks.push(block));
        blocks.sort_unstable();
        blocks
    }

    /// Allocates.
    pub fn alloc(&mut self, ask: Ask) -> Result<FrameRange, Error> {
        let answer = self.engine.alloc(ask.request());
        let faults = self.faults_of(ask);
        match answer {
            Err(error) if faults.contains(&error) => {}
            Err(Error::BadSetting(_)) if ask.crosses(0, ask.count) => {}
            _ if !faults.is_empty() => panic!("{ask:?} got {answer:?}, not one of {faults:?}"),
            Err(error) => self.judge_refusal(ask, error),
            Ok(frames) => {
                self.judge_placement(ask, frames);
                self.shadow.allocate(frames);
            }
        }
        self.counted(answer)
    }

    /// Frees without a size.
    pub fn free(&mut self, first: Frame) -> Result<usize, Error> {
        let expected = self.shadow.allocation_at(first);
        let answer = self.engine.free(first);
        assert_eq!(answer, expected.map(FrameRange::len), "free of {first}");
        if let Ok(range) = expected {
            self.shadow.release(range);
        }
        self.counted(answer)
    }

    /// Frees with a size.
    pub fn free_sized(&mut self, range: FrameRange) -> Result<(), Error> {
        let expected = match self.shadow.allocation_at(range.start()) {
            Ok(found) if found != range => Err(Error::WrongSize {
                allocated: found.len(),
            }),
            other => other.map(drop),
        };
        let answer = self.engine.free_sized(range);
        assert_eq!(answer, expected, "free_sized of {range:?}");
        if answer.is_ok() {
            self.shadow.release(range);
        }
        self.counted(answer)
    }

    /// Frees any run of allocated frames.
    pub fn free_range(&mut self, range: FrameRange) -> Result<(), Error> {
        let answer = self.engine.free_range(range);
        let expected = self.shadow.ensure_allocated(range);
        assert_eq!(answer, expected, "free_range of {range:?}");
        if answer.is_ok() {
            self.shadow.release(range);
        }
        self.counted(answer)
    }

    /// Adds frames, with just the metadata that the engine asks for.
    pub fn add_range(&mut self, range: FrameRange) -> Result<(), Error> {
        let answer = self.engine.metadata_bytes_to_add(range);
        let answer = answer.and_then(|bytes| self.engine.add_range(range, self.host.lend(bytes)));
        let overlaps = !range.is_empty() && self.shadow.managed.overlaps(&range.numbers());
        match answer {
            Ok(()) if !range.is_empty() && !overlaps => self.shadow.add(range),
            Err(Error::ZeroSize) if range.is_empty() => {}
            Err(Error::AlreadyManaged(frame))
                if range.contains(frame) && self.shadow.managed.contains(&frame.number()) => {}
            // Only frames that a 32-bit machine might not reach may be refused so.
            Err(Error::Limit(_)) if range.end().number() > u32::MAX as usize / 2 => {}
            _ => panic!("add_range of {range:?} got {answer:?}"),
        }
        self.counted(answer)
    }

    /// Runs the engine's own check, and compares its free blocks with the model's free frames.
    pub fn check(&self) {
        assert_eq!(self.engine.check(), Ok(()));
        let managed = self.shadow.managed.iter().map(ExactSizeIterator::len).sum();
        assert_eq!(self.engine.managed_frames(), managed, "managed frames");
        assert_eq!(self.free_blocks(), self.merged_blocks(), "free blocks");
    }

    /// Frees every allocation, and checks.
    pub fn free_all(&mut self) {
        while let Some((&first, _)) = self.shadow.allocations.first_key_value() {
            self.free(Frame::new(first)).unwrap();
        }
        self.check();
    }

    fn counted<T>(&self, answer: T) -> T {
        let (found, expected) = (self.engine.free_frames(), self.shadow.free_frames);
        assert_eq!(found, expected, "free frames");
        answer
    }

    /// The model's free frames, in the largest pieces that this engine can have.
    fn merged_blocks(&self) -> Vec<FrameRange> {
        let runs = self.shadow.free.iter().cloned().map(FrameRange::from);
        if !self.kind.is_buddy() {
            return runs.collect();
        }
        runs.flat_map(|run| run.blocks(self.top))
            .map(|(first, order)| FrameRange::new(first, order.frames()))
            .collect()
    }

    /// The errors that `ask` deserves whatever is free. Any one of them will do.
    fn faults_of(&self, ask: Ask) -> Vec<Error> {
        let mut faults = Vec::new();
        if ask.count == 0 {
            faults.push(Error::ZeroSize);
        }
        let too_large = ask.count.max(ask.alignment()) > self.top.frames();
        if too_large && self.kind.is_buddy() && !ask.contiguous {
            faults.push(Error::TooLarge { top: self.top });
        }
        if let Place::At(first) = ask.place
            && (!first.number().is_multiple_of(ask.alignment())
                || ask.crosses(first.number(), FrameRange::new(first, ask.count).len()))
        {
            faults.push(Error::Misaligned(first));
        }
        faults
    }

    /// The length and the alignment of the free frames that the engine looks for.
    fn needs(&self, ask: Ask) -> (usize, usize) {
        if !self.kind.is_buddy() || ask.contiguous || matches!(ask.place, Place::At(_)) {
            return (ask.count, ask.alignment());
        }
        let block = ask.count.next_power_of_two();
        (block, block.max(ask.alignment()))
    }

    /// Each free run that has room for `ask`, and the lowest frames in it that the engine can give.
    fn fits(&self, ask: Ask) -> impl Iterator<Item = (FrameRange, FrameRange)> {
        let (count, alignment) = self.needs(ask);
        let runs = self.shadow.free.iter().cloned().map(FrameRange::from);
        runs.filter_map(move |run| Some((run, ask.fit(run, count, alignment)?)))
    }

    /// Whether `ask` needs a search, and has no time to look or count wherever it may lie.
    fn cuts_search_short(&self, ask: Ask) -> bool {
        let searches = match ask.place {
            Place::At(_) => false,
            Place::Anywhere => ask.contiguous || !ask.count.is_power_of_two(),
            Place::Below(_) | Place::Within(..) => true,
        };
        let ends = self.shadow.managed.first().zip(self.shadow.managed.last());
        let span = ends.map_or(0..0, |(first, last)| first.start..last.end);
        matches!(self.kind, Kind::Zones | Kind::CachedZones)
            && ask.urgency == Urgency::Atomic
            && searches
            && ask.place.room(ask.count).intersection(span.into()).len() > WINDOW
    }

    fn judge_refusal(&self, ask: Ask, error: Error) {
        assert!(!ask.crosses(0, ask.count), "{ask:?} got {error:?}");
        let is_fragmented = error == Error::OutOfMemory(Scarcity::Fragmented);
        if is_fragmented && self.cuts_search_short(ask) && self.shadow.free_frames >= ask.count {
            return;
        }
        assert_eq!(
            self.fits(ask).next(),
            None,
            "{ask:?} got {error:?}, but it fits"
        );
        let room = match ask.place {
            // The frame in the way may be one that has no number.
            Place::At(first) if first.number().checked_add(ask.count).is_none() => {
                return assert!(matches!(error, Error::Occupied(_)), "{ask:?} got {error:?}");
            }
            Place::At(first) => {
                let taken = self.shadow.first_taken(FrameRange::new(first, ask.count));
                return assert_eq!(Some(error), taken.map(Error::Occupied), "{ask:?}");
            }
            place => place.room(ask.count),
        };
        let runs = self.shadow.free.iter().cloned().map(FrameRange::from);
        let free: usize = runs.map(|run| run.intersection(room).len()).sum();
        let scarcity = if free < ask.count {
            Scarcity::Exhausted
        } else {
            Scarcity::Fragmented
        };
        assert_eq!(error, Error::OutOfMemory(scarcity), "{ask:?}");
    }

    /// Holds each engine to the rule that it is named after.
    fn judge_placement(&self, ask: Ask, frames: FrameRange) {
        let mut fits = self.fits(ask);
        let expected = match self.kind {
            // It may choose any free frames that suit the request.
            Kind::Zones | Kind::CachedZones => ask.fit(frames, ask.count, ask.alignment()),
            Kind::BestFit => fits.min_by_key(|(run, _)| run.len()).map(|(_, fit)| fit),
            Kind::List if !ask.contiguous && !matches!(ask.place, Place::At(_)) => {
                self.fit_in_a_smallest_block(ask, frames.start())
            }
            // Any block may be at the front of one of its lists.
            Kind::Linux if !ask.contiguous && !matches!(ask.place, Place::At(_)) => {
                let (count, alignment) = self.needs(ask);
                ask.fit(frames, count, alignment)
            }
            _ => fits.next().map(|(_, fit)| fit),
        };
        assert_eq!(Some(frames), expected, "{ask:?}");
    }

    /// The lowest frames for `ask` in the block around `first`, if that is a smallest that will do.
    fn fit_in_a_smallest_block(&self, ask: Ask, first: Frame) -> Option<FrameRange> {
        let (count, alignment) = self.needs(ask);
        let mut blocks = self.merged_blocks();
        blocks.retain(|&block| ask.fit(block, count, alignment).is_some());
        let smallest = blocks.iter().map(|block| block.len()).min()?;
        let chosen = blocks.into_iter().find(|block| block.contains(first))?;
        ask.fit(chosen, count, alignment)
            .filter(|_| chosen.len() == smallest)
    }
}

impl fmt::Debug for Driver<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Driver({:?}, {:x?})", self.kind, self.shadow)
    }
}
