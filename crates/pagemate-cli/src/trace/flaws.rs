//! What a trace lacks, and the warnings that say so.

use std::collections::BTreeMap;

use super::event::Defect;
use crate::input::Line;
use crate::output::counted;

/// What a trace lacks.
#[derive(Clone, Debug, Default)]
pub struct Flaws {
    /// The events that the recording says it lost. A loss of unknown size counts as one.
    pub lost_events: u64,
    /// Whether some loss was of unknown size.
    lost_uncounted: bool,
    /// For each defect, how many lines have it and the number of the first.
    defects: BTreeMap<Defect, (u64, u64)>,
    /// What its frame numbers were divided by.
    pub(super) scale: Option<u64>,
    /// Whether its events were told by their fields.
    pub(super) unnamed: bool,
}

impl Flaws {
    /// The number of lines that could not be used.
    pub fn unusable_lines(&self) -> u64 {
        self.defects.values().map(|&(count, _)| count).sum()
    }

    /// A warning for each kind of flaw.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.lost_events > 0 {
            // Not grouped, so that the figure can be searched for in the trace.
            warnings.push(format!(
                "the recording lost {}{} of its events, so some frees will not match; \
                 record with a larger buffer",
                if self.lost_uncounted { "at least " } else { "" },
                self.lost_events,
            ));
        }
        warnings.extend(
            self.defects
                .iter()
                .map(|(defect, &(count, first))| match count {
                    1 => format!("skipped 1 line that could not be used, line {first}: {defect}"),
                    _ => format!(
                        "skipped {} that could not be used, first line {first}: {defect}",
                        counted(count, "line")
                    ),
                }),
        );
        if let Some(scale) = self.scale {
            warnings.push(format!(
                "an old trace-cmd printed every pfn {scale} times too large, which is the size of \
                 a struct page; they have been divided"
            ));
        }
        if self.unnamed {
            let warning = "the events have no names, and were told by their fields, so any \
                           mm_page_free_batched counts as a free; add `event` to perf's -F";
            warnings.push(warning.to_owned());
        }
        warnings
    }

    /// The most telling defect, and its first line.
    pub(super) fn gravest(&self) -> Option<(Defect, u64)> {
        let last = self.defects.last_key_value();
        last.map(|(&defect, &(_, line))| (defect, line))
    }

    /// Notes a loss of `count` events, or of an unknown number.
    pub(super) fn lose(&mut self, count: Option<u64>) {
        self.lost_events = self.lost_events.saturating_add(count.unwrap_or(1));
        self.lost_uncounted |= count.is_none();
    }

    pub(super) fn note(&mut self, defect: Defect, line: &Line<'_>) {
        let cut_off = !line.ended && defect != Defect::HiddenPointer;
        let defect = if cut_off { Defect::CutOff } else { defect };
        self.defects.entry(defect).or_insert((0, line.number)).0 += 1;
    }
}
