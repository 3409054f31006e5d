//! What a zone can tell a search for a place that its lists do not name: an odd run, a run longer
//! than any block, or one within given addresses.

use super::bitmap::{FRAMES, ones};
use super::lists::Row;
use super::mask::{Finder, Mask};
use super::pageblock::{Kind, Pageblock};
use super::{Reach, Want, Zone, placement};
use crate::units::{Frame, FrameRange, Order};

/// The pageblocks in a window, beside those that the request is long.
const WINDOW: usize = 32;
/// The same for a search that is made in one hold of the lock.
const SHORT_WINDOW: usize = 6;
/// The pageblocks of each kind that are looked at for a hint.
const LOOKS: usize = 6;

impl Zone<'_> {
    /// Whether a search could find what [`alloc`](Self::alloc) did not.
    pub(crate) fn is_worth_searching(&self, want: &Want) -> bool {
        let order = want.order();
        // The lists know every aligned block, but for one made of several Reserve pageblocks.
        let listed = want.count == order.frames()
            && want.align == order
            && self.lists_serve(want)
            && (order <= Order::PAGEBLOCK || self.reserve_blocks == 0);
        let overlaps = want.fit(self.counts.span).is_some();
        !listed && overlaps && self.largest_listed(true) >= Some(want.sure_order())
    }

    /// The frames of a pageblock that a request of this reach may take.
    pub(crate) fn usable(&self, block: &Pageblock, reach: Reach) -> Mask {
        debug_assert_eq!(block.zone(), self.index);
        match block.kind() {
            Kind::Whole if reach < Reach::Whole => Mask::NONE,
            Kind::Reserve if reach < Reach::LastResort => Mask::NONE,
            _ => block.free_mask(),
        }
    }

    /// Where `want` can lie: above low memory, and then starting in it.
    pub(crate) fn territories(&self, want: &Want) -> [FrameRange; 2] {
        let all = want.within.intersection(self.counts.span);
        let low_end = self.low_end.saturating_add(want.count - 1);
        let low = all.intersection((0..low_end).into());
        let high = all.intersection((self.low_end..usize::MAX).into());
        let has_low = all.start().number() < self.low_end;
        [high, if has_low { low } else { (0..0).into() }]
    }

    /// Where to search for `want`, in order: a few windows, and all of the zone if `thorough`.
    #[inline(never)]
    pub(crate) fn stretches(&mut self, want: &Want, thorough: bool) -> [FrameRange; 4] {
        let length = want.count.saturating_add(WINDOW * FRAMES);
        let ([hint, cursor, lowest], [high, low]) =
            (self.windows(want, length), self.territories(want));
        // For a long run the lowest place is best, since it leaves the most for the next one.
        match (thorough, want.order() > self.top) {
            (true, true) => [self.favourite(high, want), high, low, (0..0).into()],
            (true, false) => [hint, cursor, high, low],
            (false, true) => [lowest, hint, cursor, self.window(low, 0, length)],
            (false, false) => [hint, cursor, lowest, self.window(low, 0, length)],
        }
    }

    /// The likeliest stretches of this `length` above low memory: where the lists point, where the
    /// last search stopped, and the lowest of the [`favourite`](Self::favourite) ones. A further
    /// call goes on from there. If one window holds all of it, that is the last and the others are
    /// empty.
    #[inline(never)]
    fn windows(&mut self, want: &Want, length: usize) -> [FrameRange; 3] {
        let [high, _] = self.territories(want);
        if high.len() <= length {
            return [(0..0).into(), (0..0).into(), high];
        }
        let hint = self.hint(want, high).unwrap_or(usize::MAX);
        let lowest = self.favourite(high, want);
        let lowest = if lowest.len() < want.count {
            0
        } else {
            lowest.start().number()
        };
        let windows = [hint, self.cursor, lowest].map(|from| self.window(high, from, length));
        let more = !windows[1].is_empty() && windows[1].end() < high.end();
        let next = windows[1].end().number().saturating_sub(want.count);
        self.cursor = if more { next } else { 0 };
        windows
    }

    /// Up to `length` of `frames`, from the first that has metadata at or after `from`.
    #[inline(never)]
    fn window(&self, frames: FrameRange, from: usize, length: usize) -> FrameRange {
        let rest = frames.intersection((from..usize::MAX).into());
        let first = self.sections.over(rest).next();
        let window = first.map(|(_, part)| FrameRange::new(part.start(), length));
        window.map_or((0..0).into(), |window| window.intersection(rest))
    }

    /// Has the next search start at `frame`.
    pub(crate) fn search_on_from(&mut self, frame: Frame) {
        self.cursor = frame.number() - frame.number() % FRAMES;
    }

    /// The first frame of a listed pageblock in `frames` that is likely to have a place.
    #[inline(never)]
    fn hint(&self, want: &Want, frames: FrameRange) -> Option<usize> {
        let (own, order) = (want.owner.migrate_type().into(), want.order());
        let whole = order.min(self.top).max(Order::PAGEBLOCK).get();
        let holding = placement::sufficient(order.get().min(Order::PAGEBLOCK.get() + 1));
        let first = |row, slots| self.first_listed(row, slots, frames);
        let sure = placement::sufficient(want.sure_order());
        first(Row::first(own), holding)
            .or_else(|| first(Row::second(own), holding))
            .or_else(|| first(Row::WHOLE, self.best_whole_slots(whole, want.owner.pins())))
            .or_else(|| first(Row::WHOLE, self.whole_slots(whole)))
            .or_else(|| Row::TYPED.iter().find_map(|&row| first(row, sure)))
    }

    /// The first frame of one of the first pageblocks on these lists that lies in `frames`.
    #[inline(never)]
    fn first_listed(&self, row: Row, slots: u64, frames: FrameRange) -> Option<usize> {
        let lists = ones(self.lists.mask(row) & slots).map(|slot| row.list(slot as u32));
        let blocks = lists.flat_map(|list| self.lists.iter(list)).take(LOOKS);
        let mut firsts = blocks.map(Pageblock::first);
        firsts.find(|&first| frames.contains(Frame::new(first)))
    }

    /// The part of `frames` that a long run tries first: the home if it pins, or else what is above.
    pub(crate) fn favourite(&self, frames: FrameRange, want: &Want) -> FrameRange {
        let above = FrameRange::from(self.home().end().number()..usize::MAX);
        frames.intersection(if want.owner.pins() {
            self.home()
        } else {
            above
        })
    }

    /// Searches a few pageblocks and allocates, all in one hold of the lock.
    pub(crate) fn alloc_nearby(&mut self, want: &Want, reach: Reach) -> Option<Frame> {
        self.is_worth_searching(want).then_some(())?;
        let [hint, cursor, lowest] = self.windows(want, SHORT_WINDOW * FRAMES);
        let low = self.window(self.territories(want)[1], 0, 8 * FRAMES);
        let place = [hint, cursor, lowest, low].into_iter().find_map(|window| {
            let mut finder = Finder::new(want);
            let mut pieces = self.pieces(window);
            pieces.find_map(|it| finder.see(it.frames(), self.usable(it.block, reach)))
        })?;
        self.search_on_from(place.start());
        (self.take(place, place, want.owner, reach)).then_some(place.start())
    }
}
