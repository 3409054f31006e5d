//! From a frame to what is kept about it, in a fixed number of steps.
//!
//! A table holds disjoint spans of frames on a list, sorted by address. A directory of hints leads
//! to the right span or to its neighbour. The directory has one wide level for the memory that was
//! known at set-up, as Linux's sparse memory has. Where two spans start in one slot, a fork tells
//! them apart by three more bits. Each span brings one fork along, so a hole costs nothing.
//!
//! Spans are only ever added. Readers take no lock, and writers take turns.

use super::carve::{Budget, Carver, OverBudget};
use super::link::{Either, EitherLink, Link};
use crate::units::{Frame, FrameRange};

/// The bits of a frame number by which a fork chooses.
const FORK_BITS: u32 = 3;
const FORK_SLOTS: usize = 1 << FORK_BITS;
/// The slots of the wide level, for each span at set-up and at most.
const SLOTS_A_SPAN: usize = 16;
const MOST_SLOTS: usize = 1024;
/// A hole this many times the size of all memory is not worth slots.
const DISTANT: usize = 64;

/// Consecutive frames, and what is kept about them.
pub(crate) struct Span<'a, T> {
    pub(crate) frames: FrameRange,
    pub(crate) value: T,
    previous: Link<'a, Self>,
    next: Link<'a, Self>,
}

/// A span that is ready to be [inserted](Table::insert).
pub(crate) struct NewSpan<'a, T>(&'a mut (Span<'a, T>, Fork<'a, T>));

/// Leads to a fork, or else to the span that starts in the slot, or else to one that borders on it.
type Slot<'a, T> = EitherLink<'a, Span<'a, T>, Fork<'a, T>>;

struct Fork<'a, T> {
    scale: Scale,
    slots: [Slot<'a, T>; FORK_SLOTS],
}

/// Slot n stands for the 2^`shift` frames from `base + (n << shift)`. The first slot also stands
/// for all lower frames, and the last for all higher ones.
#[derive(Clone, Copy, Default)]
struct Scale {
    base: usize,
    shift: u32,
}

impl Scale {
    #[inline(always)]
    fn index(self, frame: usize, slots: usize) -> usize {
        (frame.saturating_sub(self.base) >> self.shift).min(slots.wrapping_sub(1))
    }

    /// That of the fork which tells two different frames apart.
    fn between(one: usize, other: usize) -> Self {
        let shift = (one ^ other).checked_ilog2().unwrap_or(0) / FORK_BITS * FORK_BITS;
        let base = (one >> shift & !(FORK_SLOTS - 1)) << shift;
        Self { base, shift }
    }

    /// Whether a fork of this scale has a slot that is `frame`'s own.
    fn fork_covers(self, frame: usize) -> bool {
        (frame ^ self.base) >> self.shift < FORK_SLOTS
    }
}

/// The spans, by address.
pub(crate) struct Table<'a, T> {
    scale: Scale,
    slots: &'a [Slot<'a, T>],
}

// A copy is the same table, since all that changes lies behind the reference.
impl<T> Clone for Table<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Table<'_, T> {}

const fn slots_for(spans: usize) -> usize {
    match spans.saturating_mul(SLOTS_A_SPAN) {
        ..=SLOTS_A_SPAN => 1,
        slots @ ..MOST_SLOTS => slots,
        _ => MOST_SLOTS,
    }
}

/// The stretch of sorted `ranges` that has the most of their `total` frames, and no distant hole.
fn main_stretch(ranges: impl Iterator<Item = FrameRange>, total: usize) -> FrameRange {
    let none = (0, FrameRange::from(0..0));
    let (mut best, mut current) = (none, none);
    for range in ranges {
        let hole = (range.start().number()).saturating_sub(current.1.end().number());
        if hole / DISTANT > total {
            current = none;
        }
        current = (range.len().saturating_add(current.0), current.1.hull(range));
        best = if current.0 >= best.0 { current } else { best };
    }
    best.1
}

/// The span at which the hints from `slot` on end for `frame`.
#[inline(always)]
fn follow<'a, T>(mut slot: &Slot<'a, T>, frame: usize) -> Option<&'a Span<'a, T>> {
    loop {
        match slot.get()? {
            Either::Left(span) => return Some(span),
            Either::Right(fork) => slot = &fork.slots[fork.scale.index(frame, FORK_SLOTS)],
        }
    }
}

impl<'a, T> Table<'a, T> {
    /// `budget`, with room for what [`new`](Self::new) carves if it is told of `spans` ranges.
    pub(crate) const fn budget(budget: Budget, spans: usize) -> Budget {
        budget.slice::<Slot<'a, T>>(slots_for(spans))
    }

    /// `budget`, with room for `spans` calls of [`NewSpan::carve`].
    pub(crate) const fn budget_for_spans(budget: Budget, spans: usize) -> Budget {
        budget.slices::<(Span<'a, T>, Fork<'a, T>)>(spans, spans)
    }

    /// An empty table, in which the sorted ranges that `expected` lists will be found soonest.
    pub(crate) fn new<I: Iterator<Item = FrameRange>>(
        carver: &mut Carver<'a>,
        expected: impl Fn() -> I,
    ) -> Result<Self, OverBudget> {
        let (spans, total) = expected().by_ref().fold((0, 0), |(spans, total), range| {
            (spans + 1, range.len().saturating_add(total))
        });
        let (stretch, slots) = (main_stretch(&mut expected(), total), slots_for(spans));
        let shift = (stretch.len() / slots)
            .checked_ilog2()
            .map_or(0, |it| it + 1);
        let scale = Scale {
            base: stretch.start().number(),
            shift: shift.min(usize::BITS - 1),
        };
        let slots = carver.slice(slots, |_| EitherLink::none())?;
        Ok(Self { scale, slots })
    }

    /// The span that holds `frame` or, as a rule, one next to it. `None` if there is no span.
    fn hint(&self, frame: Frame) -> Option<&'a Span<'a, T>> {
        let index = self.scale.index(frame.number(), self.slots.len());
        follow(self.slots.get(index)?, frame.number())
    }

    /// The last span that starts at or before `frame`, and the first that starts after it.
    #[inline(never)]
    fn around(&self, frame: Frame) -> [Option<&'a Span<'a, T>>; 2] {
        self.hint(frame).map_or([None; 2], |it| it.around(frame))
    }

    /// For fast paths: as a rule the span that holds `frame`, but perhaps another or none.
    #[inline(always)]
    pub(crate) fn guess(&self, frame: Frame) -> Option<&'a Span<'a, T>> {
        let index = frame.number().wrapping_sub(self.scale.base) >> self.scale.shift;
        follow(self.slots.get(index)?, frame.number())
    }

    /// The span that holds `frame`.
    #[inline]
    pub(crate) fn find(&self, frame: Frame) -> Option<&'a Span<'a, T>> {
        let [before, _] = self.around(frame);
        before.filter(|span| span.frames.contains(frame))
    }

    /// The spans that overlap `range`, lowest first, each with its part of it.
    pub(crate) fn over(
        &self,
        range: FrameRange,
    ) -> impl Iterator<Item = (&'a Span<'a, T>, FrameRange)> + Clone + use<'a, T> {
        let [before, after] = self.around(range.start());
        let first = before
            .filter(|it| it.frames.end() > range.start())
            .or(after);
        core::iter::successors(first, |span| span.next.get())
            .map(move |span| (span, span.frames.intersection(range)))
            .take_while(|(_, part)| !part.is_empty())
    }

    /// The first part of `range` that no span covers.
    pub(crate) fn first_gap(&self, range: FrameRange) -> Option<FrameRange> {
        let mut start = range.start();
        let end = self.over(range).find_map(|(_, part)| {
            let gap = (part.start() > start).then_some(part.start());
            start = if gap.is_some() { start } else { part.end() };
            gap
        });
        let gap = FrameRange::from(start.number()..end.unwrap_or(range.end()).number());
        (!gap.is_empty()).then_some(gap)
    }

    /// The parts of `range` that no span covers, lowest first. Spans may be added meanwhile.
    pub(crate) fn gaps(
        &self,
        mut range: FrameRange,
    ) -> impl Iterator<Item = FrameRange> + use<'a, T> {
        let table = *self;
        core::iter::from_fn(move || {
            let gap = table.first_gap(range)?;
            range = FrameRange::from(gap.end().number()..range.end().number());
            Some(gap)
        })
    }

    /// Adds a span that has frames and overlaps no other. One caller at a time.
    #[inline(never)]
    pub(crate) fn insert(&self, NewSpan((span, fork)): NewSpan<'a, T>) -> &'a Span<'a, T> {
        let (span, mut spare) = (&*span, Some(fork));
        let start = span.frames.start();
        let [before, after] = self.around(start);
        span.previous.set(before);
        span.next.set(after);
        if let Some(before) = before {
            before.next.set(Some(span));
        }
        if let Some(after) = after {
            after.previous.set(Some(span));
        }

        let (start, mut scale, mut slots) = (start.number(), self.scale, self.slots);
        loop {
            let index = scale.index(start, slots.len());
            span.draw_hints(slots, index);
            let Some(slot) = slots.get(index) else { break };
            let rival = match slot.get() {
                Some(Either::Right(fork)) if fork.scale.fork_covers(start) => {
                    (scale, slots) = (fork.scale, &fork.slots);
                    continue;
                }
                Some(Either::Right(fork)) => Some(fork.scale.base),
                Some(Either::Left(other)) => Some(other.frames.start().number())
                    .filter(|&other| scale.index(other, slots.len()) == index),
                None => None,
            };
            // Within a fork that was made for it, a span has a slot to itself.
            let Some((rival, fork)) = rival.and_then(|rival| Some((rival, spare.take()?))) else {
                slot.set(Either::Left(span));
                break;
            };
            fork.take_over(slot, rival, start);
            slot.set(Either::Right(fork));
        }
        span
    }
}

impl<'a, T> Fork<'a, T> {
    /// Leads where `slot` does, whose spans start around `rival`, with a slot to spare for `start`.
    fn take_over(&mut self, slot: &Slot<'a, T>, rival: usize, start: usize) {
        self.scale = Scale::between(rival, start);
        let kept = self.scale.index(rival, FORK_SLOTS);
        for (index, own) in self.slots.iter().enumerate() {
            let edge = if index < kept { 0 } else { usize::MAX };
            let nearest = follow(slot, edge).map(Either::Left);
            if let Some(target) = if index == kept { slot.get() } else { nearest } {
                own.set(target);
            }
        }
    }
}

impl<'a, T> Span<'a, T> {
    /// As [`Table::around`], from a span nearby.
    fn around(&'a self, frame: Frame) -> [Option<&'a Self>; 2] {
        let is_after = |span: &&Self| span.frames.start() > frame;
        let mut before = self;
        while is_after(&before) {
            match before.previous.get() {
                Some(previous) => before = previous,
                None => return [None, Some(before)],
            }
        }
        loop {
            match before.next.get() {
                Some(next) if !is_after(&next) => before = next,
                after => return [Some(before), after],
            }
        }
    }

    /// Makes this span the hint of the slots on both sides of its own that now border on it.
    fn draw_hints(&'a self, slots: &[Slot<'a, T>], own: usize) {
        let (lower, higher) = (slots.iter().take(own).rev(), slots.iter().skip(own + 1));
        let leads_past = |slot: &&Slot<'a, T>, upwards: bool| match slot.get() {
            Some(Either::Left(other)) => (other.frames > self.frames) == upwards,
            Some(Either::Right(_)) => false,
            None => true,
        };
        let stale = (lower.take_while(|slot| leads_past(slot, true)))
            .chain(higher.take_while(|slot| leads_past(slot, false)));
        stale.for_each(|slot| slot.set(Either::Left(self)));
    }
}

impl<'a, T> NewSpan<'a, T> {
    pub(crate) fn carve(
        carver: &mut Carver<'a>,
        frames: FrameRange,
        value: T,
    ) -> Result<Self, OverBudget> {
        let span = Span {
            frames,
            value,
            previous: Link::none(),
            next: Link::none(),
        };
        let fork = Fork {
            scale: Scale::default(),
            slots: core::array::from_fn(|_| EitherLink::none()),
        };
        Ok(Self(carver.one((span, fork))?))
    }
}

#[cfg(all(test, not(loom)))]
mod tests;
