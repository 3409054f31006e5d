//! A map that can only be walked, and the search for a place in its own RAM to store it.

use core::ops::Range;

use super::Region;
use crate::units::PageSize;

type Visit<'v> = &'v mut dyn FnMut(Region);

/// Entries that are not in an array. The function gives all of them to its argument, each time.
#[derive(Clone, Copy)]
pub(crate) struct Listing<'w>(pub(crate) &'w dyn Fn(Visit));

impl Listing<'_> {
    /// Visits the entries that are not empty. One that continues the one before is joined to it.
    #[inline(never)]
    pub(crate) fn each(self, visit: Visit) {
        let mut open: Option<Region> = None;
        self.0(&mut |next| match &mut open {
            _ if next.bytes().is_empty() => {}
            Some(last) if last.goes_on_with(&next) => {
                *last = last.up_to(next.bytes().end);
            }
            _ => open.replace(next).into_iter().for_each(&mut *visit),
        });
        open.into_iter().for_each(visit);
    }

    /// Whole usable pages that hold `bytes`, from the first entry that has them.
    pub(crate) fn room_for(self, bytes: usize, page_size: PageSize) -> Option<Range<u64>> {
        let mask = page_size.bytes() as u64 - 1;
        let round_up = |address: u64| address.saturating_add(mask) & !mask;
        let from = |start| round_up(start)..round_up(start).saturating_add(round_up(bytes as u64));
        let mut found = None;
        self.each(&mut |ram| {
            let mut place = from(ram.bytes().start);
            while found.is_none() && ram.node().is_some() && place.end <= ram.bytes().end & !mask {
                let tried = place.start;
                self.each(&mut |other| {
                    let taken = other.bytes();
                    if other.node().is_none() && taken.start < place.end && place.start < taken.end
                    {
                        place = from(taken.end);
                    }
                });
                found = (place.start == tried).then(|| place.clone());
            }
        });
        found
    }
}
