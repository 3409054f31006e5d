//! A request whose parts can be read.

use pagemate::{Frame, FrameRange, MigrateType, Order, Request, Urgency};

/// Where a request must be met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place<F = Frame> {
    /// Wherever the engine likes.
    Anywhere,
    /// Wholly below this frame.
    Below(F),
    /// Wholly among this many frames from this one.
    Within(F, usize),
    /// Starting at this frame.
    At(F),
}

impl Place {
    /// The frames among which `count` frames must lie.
    pub(crate) fn room(self, count: usize) -> FrameRange {
        match self {
            Self::Anywhere => (0..usize::MAX).into(),
            Self::Below(limit) => (0..limit.number()).into(),
            Self::Within(first, len) => FrameRange::new(first, len),
            Self::At(first) => FrameRange::new(first, count),
        }
    }
}

/// What a [`Request`] is made of. `F` is how frames are named.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ask<F = Frame> {
    /// The number of frames.
    pub count: usize,
    /// Whether it is made by [`Request::contiguous`], and not by [`Request::frames`].
    pub contiguous: bool,
    /// The alignment asked for on top of that.
    pub align: Order,
    /// The order of the blocks whose edges it must not cross.
    pub boundary: Option<Order>,
    /// Where it must be met.
    pub place: Place<F>,
    /// Its migrate type.
    pub migrate_type: MigrateType,
    /// Its urgency, which may change where it is met, and cut a long search short.
    pub urgency: Urgency,
}

impl Ask {
    /// As [`Request::frames`].
    pub fn frames(count: usize) -> Self {
        Self {
            count,
            contiguous: false,
            align: Order::ZERO,
            boundary: None,
            place: Place::Anywhere,
            migrate_type: MigrateType::Unmovable,
            urgency: Urgency::Normal,
        }
    }

    /// The alignment in frames that the result must have.
    pub(crate) fn alignment(self) -> usize {
        let is_block = !self.contiguous && self.count.is_power_of_two();
        let own = Some(self.count).filter(|&count| is_block && count <= Order::MAX.frames());
        self.align.frames().max(own.unwrap_or(1))
    }

    /// Whether `count` frames from `start` cross the boundary.
    pub(crate) fn crosses(self, start: usize, count: usize) -> bool {
        let last = start.saturating_add(count.saturating_sub(1));
        (self.boundary).is_some_and(|order| start >> order.get() != last >> order.get())
    }

    /// The lowest `count` frames of `free` that start at a multiple of `alignment` and lie as asked.
    pub(crate) fn fit(
        self,
        free: FrameRange,
        count: usize,
        alignment: usize,
    ) -> Option<FrameRange> {
        let room = free.intersection(self.place.room(count)).numbers();
        let starts =
            room.start.checked_next_multiple_of(alignment)?..=room.end.checked_sub(count)?;
        let start = starts
            .step_by(alignment)
            .find(|&start| !self.crosses(start, count))?;
        Some(FrameRange::new(Frame::new(start), count))
    }

    pub(crate) fn request(self) -> Request {
        let sized = if self.contiguous {
            Request::contiguous(self.count)
        } else {
            Request::frames(self.count)
        };
        let request = sized
            .aligned_to(self.align)
            .migrate_type(self.migrate_type)
            .urgency(self.urgency);
        let request = self.boundary.map_or(request, |it| request.not_crossing(it));
        match self.place {
            Place::Anywhere => request,
            Place::Within(first, len) => request.within(FrameRange::new(first, len)),
            Place::Below(limit) => request.below(limit),
            Place::At(first) => request.at(first),
        }
    }
}
