//! A boot log, or what the UEFI shell prints.
//!
//! | Module | Turns | Into |
//! |---|---|---|
//! | `fact`, with `e820` and `efi` | a line | what it says about memory |
//! | `boot` | the facts of one boot | its memory |
//! | this one | a log of any number of boots | one map |

mod boot;
mod e820;
mod efi;
mod fact;

use super::push;
use super::text::normalised;
use crate::error::{Error, Result};
use crate::input::Lines;
use crate::layout::sorted;
use boot::Boot;
use fact::Fact;

pub(super) use boot::{Reading, Source};

/// The memory that `lines` lists, if they are a log that lists any.
pub(super) fn read(mut lines: Lines<'_>) -> Result<Option<Reading>> {
    let name = lines.name().to_owned();
    let (mut facts, mut last_line) = (Vec::new(), 0);
    while let Some(line) = lines.next_line()? {
        // /dev/kmsg has no blank after its prefix.
        let text = normalised(&line.text().replacen(';', "; ", 1));
        let at_line = |cause| Error::at_line(&name, line.number, cause);
        if !text.is_empty() {
            last_line = line.number;
        }
        if let Some(fact) = Fact::of(&text).map_err(at_line)? {
            push(&mut facts, (line.number, fact)).map_err(at_line)?;
        }
    }
    if runs_backwards(&facts) {
        facts.reverse();
        last_line = u64::MAX;
    }

    let mut facts = facts.into_iter().peekable();
    let mut chosen: Option<(Boot, Reading)> = None;
    let mut differing = None;
    while let Some((line, fact)) = facts.next() {
        let mut boot = Boot::default();
        boot.add(line, fact);
        while let Some((line, fact)) = facts.next_if(|(_, fact)| !boot.ends_before(fact)) {
            boot.add(line, fact);
        }
        let Some(mut reading) = boot.reading(last_line) else {
            continue;
        };
        reading.regions = sorted(reading.regions);
        match &chosen {
            Some((_, earlier)) if earlier.is_whole && !reading.is_whole => {
                differing = Some(reading.line);
                continue;
            }
            Some((earlier_boot, earlier)) if earlier.regions != reading.regions => {
                let table = boot.firmware_table();
                let same_machine = !table.is_empty() && table == earlier_boot.firmware_table();
                // The end of a boot whose head the log has lost, or the shell before the kernel.
                let superseded = !earlier.is_whole || earlier.source != reading.source;
                if !same_machine && !superseded {
                    return Err(disagreement(&name, earlier, &reading));
                }
                differing = Some(earlier.line);
            }
            _ => {}
        }
        chosen = Some((boot, reading));
    }
    Ok(chosen.map(|(_, mut reading)| {
        reading.warnings.extend(differing.map(|other| {
            let line = reading.line;
            format!("the boot at line {line} was read, and not the other boot at line {other}")
        }));
        reading
    }))
}

/// Whether the newest line comes first, as `journalctl -r` has it.
fn runs_backwards(facts: &[(u64, Fact)]) -> bool {
    let (mut rising, mut falling) = (0, 0);
    for pair in facts.windows(2) {
        if let Some((first, second)) = pair[0].1.listed_at().zip(pair[1].1.listed_at()) {
            rising += usize::from(first < second);
            falling += usize::from(first > second);
        }
    }
    let ends_in_heading = matches!(
        facts.iter().rfind(|(_, fact)| {
            let is_heading = matches!(fact, Fact::TableHeading { .. } | Fact::NodeHeading);
            is_heading || fact.listed_at().is_some()
        }),
        Some((_, Fact::TableHeading { .. } | Fact::NodeHeading))
    );
    falling > rising && ends_in_heading
}

fn disagreement(name: &str, earlier: &Reading, later: &Reading) -> Error {
    let cause = format_args!(
        "another boot starts here, and its memory map differs from the one at line {}: \
         keep only the boot that you mean",
        earlier.line
    );
    Error::at_line(name, later.line, cause)
}

#[cfg(test)]
mod tests;
