//! Putting quick compaction off in a zone where it keeps failing.

use crate::units::Order;

/// Makes a zone skip more and more requests while compaction keeps failing there.
#[derive(Clone, Copy, Debug)]
pub(super) struct Deferral {
    considered: u8,
    shift: u8,
    failed_order: u32,
}

impl Default for Deferral {
    fn default() -> Self {
        Self {
            considered: 0,
            shift: 0,
            failed_order: u32::MAX,
        }
    }
}

impl Deferral {
    pub(super) fn skips(&mut self, order: Order) -> bool {
        if order.get() < self.failed_order {
            return false;
        }
        self.considered = (self.considered + 1).min(1 << self.shift);
        self.considered < 1 << self.shift
    }

    pub(super) fn failed(&mut self, order: Order) {
        (self.considered, self.shift) = (0, (self.shift + 1).min(6));
        self.failed_order = self.failed_order.min(order.get());
    }

    pub(super) fn succeeded(&mut self, order: Order) {
        (self.considered, self.shift) = (0, 0);
        self.failed_order = self.failed_order.max(order.get() + 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_failure_doubles_the_wait_as_in_linux() {
        let mut deferral = Deferral::default();
        let skipped = [(); 7].map(|()| {
            deferral.failed(Order::PAGEBLOCK);
            assert!(!deferral.skips(Order::ZERO));
            (0..100)
                .take_while(|_| deferral.skips(Order::PAGEBLOCK))
                .count()
        });
        assert_eq!(skipped, [1, 3, 7, 15, 31, 63, 63]);
        deferral.failed(Order::PAGEBLOCK);
        deferral.succeeded(Order::PAGEBLOCK);
        assert!(!deferral.skips(Order::PAGEBLOCK));
    }
}
