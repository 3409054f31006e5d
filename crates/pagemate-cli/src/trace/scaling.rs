//! Frame numbers that an old trace-cmd or perf printed too large.
//!
//! Kernels before 4.1 record the address of a page's descriptor, and leave it to the tool to
//! subtract the start of the array. The tools did not then divide by the size of a descriptor.
//! With later kernels they add the true number to that start, which looks the same in one line.
//! Many lines tell them apart: a block is aligned to its order, so scaled numbers are all
//! multiples of the descriptor's size even after that alignment is taken out.

use super::event::{Event, Happening, PageEvent};
use crate::error::Result;

/// The most page events that are looked at.
const EVIDENCE: usize = 4096;
/// The usual sizes of `struct page`.
const USUAL_BYTES: [u64; 2] = [64, 56];

/// Holds page events back until it is known whether they are scaled, and then divides them.
pub(super) struct Unscaler<F> {
    sink: F,
    held: Vec<(u16, PageEvent)>,
    /// 1 for true frame numbers; `None` until that is known.
    divisor: Option<u64>,
}

impl<F: FnMut(Event) -> Result<()>> Unscaler<F> {
    pub(super) fn new(sink: F) -> Self {
        Self {
            sink,
            held: Vec::new(),
            divisor: None,
        }
    }

    #[inline]
    pub(super) fn push(&mut self, mut event: Event) -> Result<()> {
        match (&mut event.what, self.divisor) {
            (Happening::Page(page), Some(divisor @ 2..)) => page.pfn /= divisor,
            (&mut Happening::Page(page), None) => {
                self.held.push((event.cpu, page));
                if !page.is_offset || self.held.len() == EVIDENCE {
                    self.decide()?;
                }
                return Ok(());
            }
            _ => {}
        }
        (self.sink)(event)
    }

    /// Releases what is still held, and returns what the frame numbers were divided by.
    pub(super) fn finish(mut self) -> Result<Option<u64>> {
        if self.divisor.is_none() {
            self.decide()?;
        }
        Ok(self.divisor.filter(|&divisor| divisor > 1))
    }

    #[cold]
    fn decide(&mut self) -> Result<()> {
        let held = std::mem::take(&mut self.held);
        let pages: Vec<_> = held.iter().map(|&(_, page)| page).collect();
        self.divisor = Some(descriptor_bytes(&pages).unwrap_or(1));
        held.into_iter().try_for_each(|(cpu, page)| {
            let what = Happening::Page(page);
            self.push(Event { cpu, what })
        })
    }
}

/// The size of a descriptor, if `pages` are scaled by one.
fn descriptor_bytes(pages: &[PageEvent]) -> Option<u64> {
    let first = pages.first()?;
    let fits = |page: &PageEvent| page.is_offset && page.pfn.is_multiple_of(8 << page.order);
    if !pages.iter().all(fits) || pages.iter().all(|page| page.pfn == first.pfn) {
        return None;
    }
    let common = (pages.iter()).fold(0, |common, page| gcd(common, page.pfn >> page.order));
    let is_size = (32..=256).contains(&common);
    // A few frames may share a further factor by chance, and huge pages often do by design.
    let is_plausible = is_size || pages.iter().any(|page| page.order < 6);
    let usual = USUAL_BYTES
        .into_iter()
        .find(|&bytes| common.is_multiple_of(bytes));
    // An unusual size is believed only of more frames than share it by chance.
    let unusual = (is_size && pages.len() >= 4).then_some(common);
    usual.filter(|_| is_plausible).or(unusual)
}

fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}
