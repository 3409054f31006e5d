//! The lengths of allocations that have a code of five bits.

use crate::units::Order;

/// The length of a block up to order 18, or of a *short run*: one of up to 16 frames that starts
/// where the smallest block around it does.
///
/// A block's code is its order. The eleven other lengths follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(u8);

const LONGEST_RUN: usize = 16;

/// The frames by code; 0 for the codes that are no length.
const FRAMES: [u32; Size::CODES] = {
    let (mut frames, mut code) = ([0; Size::CODES], 0);
    while code <= Size::TOP.get() as usize {
        frames[code] = 1 << code;
        code += 1;
    }
    let mut run = 1u32;
    while run < LONGEST_RUN as u32 {
        if !run.is_power_of_two() {
            frames[code] = run;
            code += 1;
        }
        run += 1;
    }
    frames
};

/// The same the other way round, for the lengths up to that of the longest run.
const SHORT: [Size; LONGEST_RUN + 1] = {
    let (mut sizes, mut code) = ([Size::NONE; LONGEST_RUN + 1], 0);
    while FRAMES[code] > 0 {
        if FRAMES[code] as usize <= LONGEST_RUN {
            sizes[FRAMES[code] as usize] = Size(code as u8);
        }
        code += 1;
    }
    sizes
};

impl Size {
    pub(crate) const CODES: usize = 32;
    /// The largest order that has a code.
    pub(crate) const TOP: Order = Order::saturating(18);
    /// Stands for every other length.
    pub(crate) const NONE: Self = Self(31);

    #[inline(always)]
    pub(crate) const fn from_code(code: u8) -> Self {
        Self(code % Self::CODES as u8)
    }

    #[inline(always)]
    pub(crate) const fn of_order(order: Order) -> Self {
        if order.get() > Self::TOP.get() {
            return Self::NONE;
        }
        Self(order.get() as u8)
    }

    #[inline(always)]
    pub(crate) const fn of(count: usize) -> Self {
        match count {
            ..=LONGEST_RUN => SHORT[count],
            _ if count.is_power_of_two() => Self::of_order(Order::saturating(count.ilog2())),
            _ => Self::NONE,
        }
    }

    #[inline(always)]
    pub(crate) const fn code(self) -> u8 {
        self.0 % Self::CODES as u8
    }

    /// 0 for [`NONE`](Self::NONE).
    #[inline(always)]
    pub(crate) const fn frames(self) -> usize {
        FRAMES[self.code() as usize] as usize
    }

    /// The order of the smallest block that holds it.
    #[inline(always)]
    pub(crate) const fn order(self) -> u32 {
        ((2 * self.frames()).saturating_sub(1) | 1).ilog2()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exactly_the_blocks_and_the_short_runs_have_a_code() {
        for count in (0..5000).chain([1 << 18, 1 << 19, 3 << 17, usize::MAX]) {
            let size = Size::of(count);
            let coded = (1..=16).contains(&count) || count.is_power_of_two() && count <= 1 << 18;
            assert_eq!(size.frames(), if coded { count } else { 0 });
            assert!(!coded || 1 << size.order() == count.next_power_of_two());
            assert_eq!(size == Size::NONE, !coded);
        }
    }
}
