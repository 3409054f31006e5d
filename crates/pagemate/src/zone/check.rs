//! A zone's invariants.

use super::bitmap::FRAMES;
use super::lists::List;
use super::pageblock::{CacheAdvice, Kind, Pageblock};
use super::state::{Owner, Shape, State};
use super::{Sections, Zone};
use crate::error::{Broken, Invariant};
use crate::units::{Frame, FrameRange, Order};

/// States that exist only during a check, for cached frames that are movable and that pin.
const CACHED: [State; 2] = [State(3 << 2), State(4 << 2)];

fn require(holds: bool, broken: impl Into<Broken>) -> Result<(), Broken> {
    if holds { Ok(()) } else { Err(broken.into()) }
}

/// What the frames of a pageblock add up to.
#[derive(Default)]
struct Tally {
    pinned: usize,
    holes: usize,
    isolated: usize,
}

/// A walk over the states of a zone, lowest frame first.
#[derive(Default)]
struct Walk {
    /// The frame after the last pageblock.
    end: usize,
    /// The end and the owner of the last block.
    block: Option<(usize, Owner)>,
    /// The frame that may continue the last run, and its owner.
    run: Option<(usize, Owner)>,
}

impl Walk {
    fn pageblock(&mut self, block: &Pageblock, all: Sections) -> Result<Tally, Broken> {
        if block.first() != self.end {
            *self = Self::default();
        }
        self.end = block.first().wrapping_add(FRAMES);
        let mut tally = Tally::default();
        let whole = block.kind() == Kind::Whole;
        let in_block = self.block.is_some_and(|(end, _)| block.first() < end);
        if whole && !in_block && (0..FRAMES).all(|index| block.raw_state(index) == State::CLEAR) {
            return Ok(tally);
        }
        for index in 0..FRAMES {
            let (frame, state) = (block.frame(index), block.state(index));
            let number = frame.number();
            let around = self.block.filter(|&(end, _)| number < end);
            let free = whole || block.bitmap.is_set(index);
            let claims = [free, around.is_some(), state != State::CLEAR];
            let claims = claims.into_iter().filter(|&claim| claim).count();
            require(claims == 1, Invariant::OneOwner.at(frame))?;

            let isolated = block.isolated().contains(&index);
            let (sound, pins) = match state.shape() {
                Shape::Clear => (
                    !(free && isolated),
                    around.is_some_and(|(_, owner)| owner.pins()),
                ),
                Shape::Hole => (true, true),
                Shape::Isolated => (isolated, false),
                Shape::Block(size) => {
                    require(
                        number % (1 << size.order()) == 0,
                        Invariant::Aligned.at(frame),
                    )?;
                    self.block = Some((number.saturating_add(size.frames()), state.owner()));
                    (true, state.owner().pins())
                }
                shape @ (Shape::Run | Shape::Tail) => {
                    let owner = state.owner();
                    // A run at a fixed address may come from another zone.
                    let before = || all.raw_state(number.wrapping_sub(1));
                    let continues = self.run == Some((number, owner))
                        || [State::run(owner), State::tail(owner)].contains(&before());
                    self.run = Some((number + 1, state.owner()));
                    (shape == Shape::Run || continues, state.owner().pins())
                }
                Shape::Malformed => (CACHED.contains(&state), state == CACHED[1]),
            };
            require(sound, Invariant::FrameState.at(frame))?;
            tally.pinned += usize::from(pins);
            tally.holes += usize::from(state == State::HOLE);
            tally.isolated += usize::from(state == State::ISOLATED);
        }
        Ok(tally)
    }
}

impl Zone<'_> {
    /// Verifies every invariant. `cached` is what all CPUs hold, each with the state that it will
    /// have when handed out; the CPUs' caches stay locked meanwhile.
    pub(crate) fn check(
        &mut self,
        cached: impl Iterator<Item = (Frame, State)> + Clone,
    ) -> Result<(), Broken> {
        let (index, sections) = (self.index, self.sections);
        let frames = cached.filter_map(move |(first, state)| {
            let block = sections
                .pageblock(first)
                .filter(|block| block.zone() == index)?;
            let mark = CACHED[usize::from(state.owner().pins())];
            let numbers = FrameRange::new(first, state.size().frames()).numbers();
            Some(numbers.map(move |number| (block, number, mark)))
        });
        let frames = frames.flatten();
        let marked = frames.clone().try_for_each(|(block, number, mark)| {
            let here = number / FRAMES == block.first() / FRAMES;
            let alone = here && block.replace_state(number, State::CLEAR, mark);
            require(alone, Invariant::OneOwner.at(Frame::new(number)))
        });
        let result = marked.and_then(|()| self.check_marked());
        for (block, number, mark) in frames {
            block.replace_state(number, mark, State::CLEAR);
        }
        result
    }

    fn check_marked(&mut self) -> Result<(), Broken> {
        let mut walk = Walk::default();
        let (mut free, mut managed, mut isolated, mut reserved, mut listed) = (0, 0, 0, 0, 0);
        let mut whole_until = 0;
        for block in self.pageblocks() {
            let tally = walk.pageblock(block, *self.sections)?;
            check_header(block, &tally)?;
            self.check_filing(block, &mut whole_until)?;
            require(self.is_grouped(block), Invariant::Lists.at(block.frame(0)))?;
            free += block.free();
            managed += FRAMES - tally.holes;
            isolated += tally.isolated;
            reserved += usize::from(block.kind() == Kind::Reserve);
            listed += usize::from(List::of(block).is_some());
        }
        let counts = &self.counts;
        require(
            (free, isolated) == (counts.free, counts.isolated),
            Invariant::FreeCount,
        )?;
        require(managed == counts.managed, Invariant::ManagedCount)?;
        let sound = self.lists.count(listed) == Some(listed);
        require(sound && reserved == self.reserve_blocks, Invariant::Lists)
    }

    /// Verifies a pageblock's list. `whole_until` is where the last free block of them ends.
    fn check_filing(&mut self, block: &Pageblock, whole_until: &mut usize) -> Result<(), Broken> {
        let (list, first) = (List::of(block), block.frame(0));
        let inside = block.first() < *whole_until;
        let excused = list.is_some() && self.groups.may_be_misfiled(block);
        if block.kind() != Kind::Whole {
            require(!inside, Invariant::OneOwner.at(first))?;
            return require(
                excused || list == self.list_for(block, block.kind()),
                Invariant::Lists.at(first),
            );
        }
        require(list.is_none() == inside, Invariant::Lists.at(first))?;
        let part = self
            .whole_order(block)
            .unwrap_or(block.first().trailing_zeros());
        require(
            self.reports_agree(block, part.min(State::TOP.get())),
            Invariant::Lists.at(first),
        )?;
        let Some((list, order)) = list.zip(self.whole_order(block)) else {
            return Ok(());
        };
        let top = self.top.max(Order::PAGEBLOCK).get();
        let sized = (Order::PAGEBLOCK.get()..=top).contains(&order);
        require(
            sized && (excused || list == self.whole_list(block, order)),
            Invariant::Lists.at(first),
        )?;
        require(
            block.first().is_multiple_of(1 << order),
            Invariant::Aligned.at(first),
        )?;
        *whole_until = block.first() + (1 << order);
        let buddy = self.whole_head(block.first() ^ 1 << order, order);
        require(order == top || buddy.is_none(), Invariant::Merged.at(first))
    }
}

fn check_header(block: &Pageblock, tally: &Tally) -> Result<(), Broken> {
    let (first, kind, set) = (block.frame(0), block.kind(), block.bitmap.count(0..FRAMES));
    let counted = match kind {
        Kind::Whole => set == 0 && block.free() == FRAMES,
        _ => set == block.free(),
    };
    require(counted, Invariant::FreeCount.at(first))?;
    require(
        tally.holes == block.holes(),
        Invariant::ManagedCount.at(first),
    )?;
    let typed = match kind {
        Kind::Whole | Kind::Movable => tally.pinned == 0,
        Kind::Unmovable | Kind::Reclaimable => tally.pinned > 0,
        Kind::Reserve => true,
    };
    let pinned = tally.pinned == block.pinned();
    require(pinned && typed, Invariant::PinnedCount.at(first))?;
    require(
        set < FRAMES || kind == Kind::Reserve,
        Invariant::Merged.at(first),
    )?;
    let largest = set == 0 || block.largest() == block.bitmap.largest();
    require(largest, Invariant::LargestOrder.at(first))?;
    let direct = block.header.advice.get() == CacheAdvice::RETURN;
    require(
        direct || !block.is_isolated(),
        Invariant::FrameState.at(first),
    )
}
