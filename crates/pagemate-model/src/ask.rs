//! A request whose parts can be read.

use pagemate::{Frame, MigrateType, Order, Request};

/// Where a request must be met.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place<F = Frame> {
    /// Wherever the engine likes.
    Anywhere,
    /// Wholly below this frame.
    Below(F),
    /// Starting at this frame.
    At(F),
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
    /// Where it must be met.
    pub place: Place<F>,
    /// Its migrate type.
    pub migrate_type: MigrateType,
}

impl Ask {
    /// As [`Request::frames`].
    pub fn frames(count: usize) -> Self {
        Self {
            count,
            contiguous: false,
            align: Order::ZERO,
            place: Place::Anywhere,
            migrate_type: MigrateType::Unmovable,
        }
    }

    /// The alignment in frames that the result must have.
    pub(crate) fn alignment(self) -> usize {
        let is_block = !self.contiguous && self.count.is_power_of_two();
        let own = Some(self.count).filter(|&count| is_block && count <= Order::MAX.frames());
        self.align.frames().max(own.unwrap_or(1))
    }

    pub(crate) fn request(self) -> Request {
        let sized = if self.contiguous {
            Request::contiguous(self.count)
        } else {
            Request::frames(self.count)
        };
        let request = sized.aligned_to(self.align).migrate_type(self.migrate_type);
        match self.place {
            Place::Anywhere => request,
            Place::Below(limit) => request.below(limit),
            Place::At(first) => request.at(first),
        }
    }
}
