//! The quantities that every layer speaks in, each with a type of its own.

use core::fmt;

/// A physical page frame, by number: its address divided by the page size.
///
/// ```
/// use pagemate::{Frame, Order};
///
/// let order = Order::new(2).unwrap();
/// assert_eq!(Frame::new(0x1234).buddy(order), Frame::new(0x1230));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct Frame(usize);

impl Frame {
    /// The frame with this number.
    #[inline]
    pub const fn new(number: usize) -> Self {
        Self(number)
    }

    /// This frame's number.
    #[inline]
    pub const fn number(self) -> usize {
        self.0
    }

    /// The block that the one starting here merges with at `order`.
    #[inline]
    #[must_use]
    pub const fn buddy(self, order: Order) -> Self {
        Self(self.0 ^ order.frames())
    }
}

impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({:#x})", self.0)
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "frame {:#x}", self.0)
    }
}

/// The size of a block as a power of two: order k is 2^k frames.
///
/// ```
/// use pagemate::Order;
///
/// assert_eq!(Order::holding(5).map(Order::frames), Some(8));
/// assert_eq!(Order::new(200), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Order(u8);

impl Order {
    /// A single frame.
    pub const ZERO: Self = Self(0);
    /// A pageblock of 512 frames: a 2 MiB huge page, where pages are 4 KiB.
    pub const PAGEBLOCK: Self = Self(9);
    /// A gigantic block of 512 pageblocks: a page of 1 GiB, where pages are 4 KiB.
    pub const GIGANTIC: Self = Self(18);
    /// The largest order that can be named. Each allocator has its own, lower, top order.
    pub const MAX: Self = Self(31);

    /// The order `order`, or `None` above [`Order::MAX`].
    #[inline]
    pub const fn new(order: u32) -> Option<Self> {
        if order <= Self::MAX.get() {
            Some(Self(order as u8))
        } else {
            None
        }
    }

    /// The order `order`, cut off at [`Order::MAX`].
    #[inline]
    pub(crate) const fn saturating(order: u32) -> Self {
        match Self::new(order) {
            Some(order) => order,
            None => Self::MAX,
        }
    }

    /// The smallest order with at least `count` frames, or `None` above [`Order::MAX`].
    #[inline]
    pub const fn holding(count: usize) -> Option<Self> {
        Self::new(usize::BITS - count.saturating_sub(1).leading_zeros())
    }

    /// The exponent.
    #[inline]
    pub const fn get(self) -> u32 {
        self.0 as u32
    }

    /// The number of frames in a block of this order.
    #[inline]
    pub const fn frames(self) -> usize {
        1 << self.0
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Consecutive frames, the end excluded.
///
/// ```
/// use pagemate::{Frame, FrameRange};
///
/// let range = FrameRange::new(Frame::new(8), 5);
/// assert_eq!(range, FrameRange::from(8..13));
/// assert!(range.contains(Frame::new(12)) && !range.contains(range.end()));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameRange {
    start: usize,
    end: usize,
}

impl FrameRange {
    /// Every frame that can be named.
    pub(crate) const ALL: Self = Self::new(Frame(0), usize::MAX);

    /// `count` frames from `start`, cut off at the highest frame number.
    #[inline]
    pub const fn new(start: Frame, count: usize) -> Self {
        Self {
            start: start.0,
            end: start.0.saturating_add(count),
        }
    }

    /// The first frame.
    #[inline]
    pub const fn start(self) -> Frame {
        Frame(self.start)
    }

    /// The frame after the last.
    #[inline]
    pub const fn end(self) -> Frame {
        Frame(self.end)
    }

    /// The number of frames.
    #[inline]
    pub const fn len(self) -> usize {
        self.end - self.start
    }

    /// Whether there is no frame in the range.
    #[inline]
    pub const fn is_empty(self) -> bool {
        self.start == self.end
    }

    /// Whether `frame` lies in the range.
    #[inline]
    pub const fn contains(self, frame: Frame) -> bool {
        frame.0.wrapping_sub(self.start) < self.len()
    }

    /// The frames that lie in both ranges, which may be none.
    #[inline]
    #[must_use]
    pub fn intersection(self, other: Self) -> Self {
        Self::from(self.start.max(other.start)..self.end.min(other.end))
    }

    /// Whether every frame of `other` lies in this range.
    #[inline]
    pub(crate) fn covers(self, other: Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }

    /// The shortest range that holds the frames of both.
    pub(crate) fn hull(self, other: Self) -> Self {
        if self.is_empty() {
            return other;
        }
        Self::from(self.start.min(other.start)..self.end.max(other.end))
    }

    /// The frame numbers, as a plain range.
    #[inline]
    pub const fn numbers(self) -> core::ops::Range<usize> {
        self.start..self.end
    }

    /// Cuts the range into the fewest aligned blocks of at most order `top`, lowest first.
    ///
    /// ```
    /// use pagemate::{FrameRange, Order};
    ///
    /// let blocks = FrameRange::from(3..13).blocks(Order::MAX);
    /// let blocks: Vec<_> = blocks.map(|(first, order)| (first.number(), order.get())).collect();
    /// assert_eq!(blocks, [(3, 0), (4, 2), (8, 2), (12, 0)]);
    /// ```
    pub fn blocks(self, top: Order) -> impl Iterator<Item = (Frame, Order)> + Clone {
        let mut next = self.start;
        core::iter::from_fn(move || {
            let fits = (self.end - next).checked_ilog2()?;
            let order = Order::saturating(fits.min(next.trailing_zeros())).min(top);
            let first = Frame(next);
            next += order.frames();
            Some((first, order))
        })
    }
}

/// From frame numbers. A range that ends before it starts is empty.
impl From<core::ops::Range<usize>> for FrameRange {
    #[inline]
    fn from(numbers: core::ops::Range<usize>) -> Self {
        Self {
            start: numbers.start,
            end: numbers.end.max(numbers.start),
        }
    }
}

impl fmt::Debug for FrameRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FrameRange({:#x}..{:#x})", self.start, self.end)
    }
}

/// The size of a page in bytes, which converts between addresses and frames.
///
/// ```
/// use pagemate::{Frame, PageSize};
///
/// let size = PageSize::new(64 * 1024).unwrap();
/// assert_eq!(size.address_of(Frame::new(3)), 0x3_0000);
/// assert_eq!(size.frame_at(0x3_ffff), Some(Frame::new(3)));
/// assert_eq!(PageSize::new(5000), None);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PageSize {
    shift: u8,
}

impl PageSize {
    /// Pages of 4 KiB.
    pub const SIZE_4K: Self = Self { shift: 12 };

    /// Pages of `bytes`, or `None` unless that is a power of two from 16 bytes to 1 GiB.
    pub const fn new(bytes: usize) -> Option<Self> {
        if bytes.is_power_of_two() && bytes >= 16 && bytes <= 1 << 30 {
            Some(Self {
                shift: bytes.trailing_zeros() as u8,
            })
        } else {
            None
        }
    }

    /// The size in bytes.
    #[inline]
    pub const fn bytes(self) -> usize {
        1 << self.shift
    }

    /// The base-2 logarithm of the size.
    #[inline]
    pub const fn shift(self) -> u32 {
        self.shift as u32
    }

    /// The frame that holds `address`, or `None` if its number does not fit a `usize`.
    #[inline]
    pub fn frame_at(self, address: u64) -> Option<Frame> {
        usize::try_from(address >> self.shift).ok().map(Frame)
    }

    /// The address of the first byte of `frame`, cut off at `u64::MAX`.
    #[inline]
    pub const fn address_of(self, frame: Frame) -> u64 {
        (frame.0 as u64).saturating_mul(1 << self.shift)
    }

    /// The number of frames needed to hold `bytes`.
    #[inline]
    pub const fn frames_for(self, bytes: usize) -> usize {
        bytes.div_ceil(self.bytes())
    }
}

/// A CPU, numbered from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CpuId(usize);

impl CpuId {
    /// The most CPUs that an allocator can be set up for.
    pub const LIMIT: usize = 1024;

    /// The CPU with this number. One beyond those that an allocator was set up for shares the
    /// caches of a lower one.
    #[inline]
    pub const fn new(index: usize) -> Self {
        Self(index)
    }

    /// This CPU's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0
    }
}

/// A NUMA node, numbered from 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[repr(transparent)]
pub struct NodeId(u8);

impl NodeId {
    /// The most nodes there can be.
    pub const LIMIT: usize = 64;
    /// Node 0, which is the only one on most machines.
    pub const ZERO: Self = Self(0);

    /// The node with this number, or `None` from [`NodeId::LIMIT`] on.
    #[inline]
    pub const fn new(index: usize) -> Option<Self> {
        if index < Self::LIMIT {
            Some(Self(index as u8))
        } else {
            None
        }
    }

    /// This node's number.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A set of NUMA nodes.
///
/// ```
/// use pagemate::{NodeId, NodeSet};
///
/// let set = NodeSet::from_bits(0b101);
/// assert_eq!(set.iter().map(NodeId::index).collect::<Vec<_>>(), [0, 2]);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NodeSet(u64);

impl NodeSet {
    /// Every node.
    pub const ALL: Self = Self(u64::MAX);

    /// The set that holds node n if bit n of `bits` is set.
    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    /// The set of `node` alone.
    pub const fn only(node: NodeId) -> Self {
        Self(1 << node.0)
    }

    /// The set as a bit mask.
    pub const fn bits(self) -> u64 {
        self.0
    }

    /// Whether `node` is in the set.
    #[inline]
    pub const fn contains(self, node: NodeId) -> bool {
        self.0 >> node.0 & 1 != 0
    }

    /// The members, lowest first.
    pub fn iter(self) -> impl Iterator<Item = NodeId> + Clone {
        (0..NodeId::LIMIT as u8)
            .map(NodeId)
            .filter(move |&node| self.contains(node))
    }
}
