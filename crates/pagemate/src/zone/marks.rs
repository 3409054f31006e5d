//! A zone's watermarks, and the test against them.

use core::ops::Range;

use super::{CacheAdvice, Zone};
use crate::request::{MigrateType, Urgency, ZoneKind};

/// The free frames that a zone keeps back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Marks {
    pub(crate) min: usize,
    pub(crate) low: usize,
    pub(crate) high: usize,
    /// Kept from requests that could use a higher zone, by their highest: `lowmem_reserve`.
    pub(crate) protection: [usize; ZoneKind::ALL.len()],
    /// The pageblocks of the Reserve: two at most.
    pub(crate) reserve_blocks: usize,
    /// The frames by which one CPU may leave the count of free frames behind.
    pub(crate) drift: usize,
    /// Under this many free frames, all CPUs' drift together could hide that min is near.
    pub(crate) drift_mark: Option<usize>,
    /// The drift that is allowed under the drift mark.
    pub(crate) drift_under_pressure: usize,
    /// The free frames from which the zone has plenty for plain requests of the types that pin, and
    /// for movable ones. Only then may CPUs cache such blocks.
    pub(crate) plenty_from: [usize; 2],
}

/// The watermark that a request is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mark {
    Low,
    /// Min, less the dip that the urgency allows.
    Min(Urgency),
}

impl Marks {
    pub(crate) const NONE: Self = Self {
        min: 0,
        low: 0,
        high: 0,
        protection: [0; ZoneKind::ALL.len()],
        reserve_blocks: 0,
        drift: 0,
        drift_mark: None,
        drift_under_pressure: 0,
        plenty_from: [0; 2],
    };

    /// The frames that must stay free after a request whose highest zone is `class`.
    pub(crate) fn floor(&self, mark: Mark, class: ZoneKind) -> usize {
        let half = self.min - self.min / 2;
        let mark = match mark {
            Mark::Low => self.low,
            Mark::Min(Urgency::Normal | Urgency::NoWait) => self.min,
            Mark::Min(Urgency::High | Urgency::OomVictim) => half,
            Mark::Min(Urgency::Atomic) => half - half / 4,
            Mark::Min(Urgency::Reclaimer) => return 0,
        };
        mark.saturating_add(self.protection[class as usize])
    }

    /// The zone's [`CacheAdvice`] with `free` frames: under pressure they all come back. It holds for
    /// as long as that number stays in the range.
    #[inline(never)] // So that its values are not on the stack while the zone settles.
    fn advice(&self, free: usize) -> (u32, Range<usize>) {
        let [pinning, movable] = self.plenty_from;
        let refusals = [
            (
                pinning,
                CacheAdvice::refuse(MigrateType::Unmovable)
                    & CacheAdvice::refuse(MigrateType::Reclaimable),
            ),
            (movable, CacheAdvice::refuse(MigrateType::Movable)),
            (
                pinning.saturating_add(1),
                !CacheAdvice::serves(MigrateType::Unmovable),
            ),
            (
                movable.saturating_add(1),
                !CacheAdvice::serves(MigrateType::Movable),
            ),
        ];
        let (mut advice, mut holds) = (u32::MAX, 0..usize::MAX);
        for (from, refusal) in refusals {
            if free < from {
                (advice, holds.end) = (advice & refusal, holds.end.min(from));
            } else {
                holds.start = holds.start.max(from);
            }
        }
        (advice, holds)
    }
}

impl Zone<'_> {
    #[inline(always)]
    pub(crate) fn marks(&self) -> &Marks {
        &self.marks
    }

    pub(crate) fn set_marks(&mut self, marks: &Marks) {
        self.marks = *marks;
        self.size_reserve();
        self.renew_advice();
    }

    /// Tells the CPUs whether the zone can spare what they free.
    #[inline(always)]
    pub(super) fn advise(&mut self) {
        if !self.advice_holds.contains(&self.counts.free) {
            self.renew_advice();
        }
    }

    #[cold]
    fn renew_advice(&mut self) {
        self.settle();
        let advice;
        (advice, self.advice_holds) = self.marks.advice(self.counts.free);
        if !self.groups.is_settled() {
            // So the next call comes here too.
            self.advice_holds = 0..0;
        }
        let advice = if self.starving > 0 {
            CacheAdvice::RETURN
        } else {
            advice
        };
        self.advice.set(advice);
    }

    /// Notes that one more request, or one fewer, needs every frame that CPUs could cache.
    pub(crate) fn set_starving(&mut self, starving: bool) {
        self.starving = if starving {
            self.starving + 1
        } else {
            self.starving - 1
        };
        self.drained &= self.starving > 0;
        self.renew_advice();
    }

    /// Whether CPUs may fetch no more than they hand out at once.
    #[inline(always)]
    pub(crate) fn is_starved(&self) -> bool {
        self.starving > 0
    }

    /// The frames that a request may take: Linux's watermark test passes for up to this many.
    pub(crate) fn room(&self, mark: Mark, class: ZoneKind) -> usize {
        let floor = self.marks.floor(mark, class);
        self.counts.free.saturating_sub(floor)
    }

    /// Whether the count of free frames is too coarse to be trusted without the CPUs' caches.
    #[inline(always)]
    pub(crate) fn under_drift_mark(&self) -> bool {
        let mark = self.marks.drift_mark;
        mark.is_some_and(|mark| self.counts.free < mark)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urgent_callers_dip_as_in_linux() {
        let dips = |min| {
            let marks = Marks { min, ..Marks::NONE };
            [
                Urgency::NoWait,
                Urgency::High,
                Urgency::Atomic,
                Urgency::OomVictim,
                Urgency::Reclaimer,
            ]
            .map(|urgency| marks.floor(Mark::Min(urgency), ZoneKind::Normal))
        };
        assert_eq!(dips(1000), [1000, 500, 375, 500, 0]);
        assert_eq!(dips(1001), [1001, 501, 376, 501, 0]);
    }
}
