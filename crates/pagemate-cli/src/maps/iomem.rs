//! `/proc/iomem`: System RAM, less the ranges that are nested in it.
//!
//! ```text
//! 00100000-19fd9fff : System RAM
//!   0de00000-0edfffff : Kernel code
//! ```
//!
//! Nesting is judged by address and order, since indentation does not survive every paste.

use std::ops::Range;

use pagemate::Region;

use super::push;
use super::text::{hex_pair, inclusive, normalised};
use crate::error::{Error, Result};
use crate::input::Lines;

/// Memory that a driver added has the driver's name after this.
const RAM: &str = "system ram";
/// 32-bit ARM lists RAM that lies above 4 GiB again, at the address that it had during boot.
const ALIAS: &str = "alias)";

/// The regions that `lines` lists, if it is a copy of `/proc/iomem`.
pub(super) fn read(mut lines: Lines<'_>) -> Result<Option<Vec<Region>>> {
    let name = lines.name().to_owned();
    let (mut regions, mut recognised, mut all_zero) = (Vec::new(), false, true);
    let (mut ram, mut nested) = (0..0, 0..0);
    while let Some(line) = lines.next_line()? {
        let text = normalised(line.text().trim_start_matches(['>', ' ']));
        let at_line = |cause| Error::at_line(&name, line.number, cause);
        let (range, owner) = text.split_once(':').unwrap_or((&text, ""));
        let owner = owner.trim();
        let Some(pair) = hex_pair(range).filter(|_| !owner.is_empty()) else {
            if looks_like_entry(&text) && (recognised || owner.starts_with(RAM)) {
                let cause = "expected an entry like `00100000-19fd9fff : System RAM`";
                return Err(at_line(cause.to_owned()));
            }
            continue;
        };
        if !recognised && !looks_like_entry(&text) && !owner.starts_with(RAM) {
            continue;
        }
        recognised = true;
        all_zero &= pair == (0, 0);
        let bytes = inclusive(pair).map_err(at_line)?;
        if owner.ends_with(ALIAS) {
            continue;
        }
        if owner.starts_with(RAM) && !holds(&ram, &bytes) {
            ram = bytes.clone();
            push(&mut regions, Region::usable(bytes)).map_err(at_line)?;
        } else if !line.ended && owner != RAM && RAM.starts_with(owner) {
            return Err(at_line("the entry is cut off".to_owned()));
        } else if !owner.starts_with(RAM) && holds(&ram, &bytes) && !holds(&nested, &bytes) {
            nested = bytes.clone();
            push(&mut regions, Region::reserved(bytes)).map_err(at_line)?;
        }
    }
    if recognised && all_zero {
        return Err(Error::bad_input(format_args!(
            "{name}: every address is zero, because /proc/iomem was read without root: \
             use `sudo cat /proc/iomem`"
        )));
    }
    Ok(recognised.then_some(regions))
}

/// The kernel pads addresses to eight digits, which a date in a title does not have.
fn looks_like_entry(text: &str) -> bool {
    let digits = text.bytes().take_while(u8::is_ascii_hexdigit).count();
    digits >= 8 && text[digits..].starts_with('-')
}

fn holds(outer: &Range<u64>, inner: &Range<u64>) -> bool {
    outer.start <= inner.start && inner.end <= outer.end
}
