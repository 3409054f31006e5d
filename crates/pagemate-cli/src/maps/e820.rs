//! The firmware's table in an x86 boot log.
//!
//! ```text
//! [    0.000000] BIOS-e820: [mem 0x0000000000100000-0x0000000019fd9fff] usable
//!  BIOS-e820: 0000000000100000 - 0000000019fda000 (usable)
//! ```
//!
//! The second form is that of old kernels, and excludes its end.

use pagemate::Region;

use super::{hex_pair, inclusive, normalised, push};
use crate::error::{Error, Result};
use crate::input::Lines;

const MARK: &str = "bios-e820:";
const HEADING: &str = "bios-provided physical ram map";
const USABLE: [&str; 2] = ["usable", "system ram"];

/// One boot's table.
#[derive(Default)]
struct Table {
    first_line: u64,
    regions: Vec<Region>,
}

/// The regions of the table in `lines`, if there is one.
pub(super) fn read(mut lines: Lines<'_>) -> Result<Option<Vec<Region>>> {
    let name = lines.name().to_owned();
    let (mut earlier, mut table) = (Table::default(), Table::default());
    while let Some(line) = lines.next_line()? {
        let text = normalised(&line.text());
        let at_line = |cause| Error::at_line(&name, line.number, cause);
        if text.contains(HEADING) {
            end_table(&name, &mut earlier, &mut table)?;
        }
        let Some((_, rest)) = text.split_once(MARK) else {
            continue;
        };
        let Some(region) = entry(rest.trim()).map_err(at_line)? else {
            continue;
        };
        if table.starts_again_with(region) {
            end_table(&name, &mut earlier, &mut table)?;
        }
        if table.regions.is_empty() {
            table.first_line = line.number;
        }
        push(&mut table.regions, region).map_err(at_line)?;
    }
    end_table(&name, &mut earlier, &mut table)?;
    Ok((!earlier.regions.is_empty()).then_some(earlier.regions))
}

impl Table {
    /// Whether `region` begins the next boot, in a log that has been searched for its entries.
    fn starts_again_with(&self, region: Region) -> bool {
        self.regions.len() > 2
            && self.regions[0] == region
            && self.regions.is_sorted_by_key(|region| region.bytes().start)
    }
}

/// A log may hold several boots, which is fine as long as they agree.
fn end_table(name: &str, earlier: &mut Table, table: &mut Table) -> Result<()> {
    let table = std::mem::take(table);
    if earlier.regions.is_empty() {
        *earlier = table;
    } else if !table.regions.is_empty() && table.regions != earlier.regions {
        let cause = format_args!(
            "another boot starts here, and its memory map differs from the one at line {}: \
             keep only the boot that you mean",
            earlier.first_line
        );
        return Err(Error::at_line(name, table.first_line, cause));
    }
    Ok(())
}

/// Reads what follows the mark. `None` if that is a gap, or no entry at all, as in a prompt.
fn entry(text: &str) -> Result<Option<Region>, String> {
    let malformed = || "expected an entry like `BIOS-e820: [mem 0x0-0x9fbff] usable`".to_owned();
    let (bytes, kind) = if let Some(rest) = text.strip_prefix("[mem") {
        let (range, kind) = rest.split_once(']').ok_or_else(malformed)?;
        (
            inclusive(hex_pair(range).ok_or_else(malformed)?)?,
            kind.trim(),
        )
    } else if text.starts_with(|c: char| c.is_ascii_digit()) {
        let (range, kind) = text.split_once(['(', 't']).ok_or_else(malformed)?;
        let (start, end) = hex_pair(range).ok_or_else(malformed)?;
        (inclusive((start, end))?.start..end, kind)
    } else {
        return Ok(None);
    };
    if USABLE.iter().any(|usable| kind.starts_with(usable)) {
        Ok(Some(Region::usable(bytes)))
    } else if USABLE.iter().any(|usable| usable.starts_with(kind)) {
        Err("the entry is cut off before the end of its type".to_owned())
    } else {
        Ok(Some(Region::reserved(bytes)))
    }
}
