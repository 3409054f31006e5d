//! From an input to its events, with a count of everything that is missing from them.

use std::collections::BTreeMap;

use pagemate::CpuId;

use super::event::{DESCRIPTOR_BYTES, Defect, Event, Happening, Kind};
use super::gfp::GfpReader;
use super::line::{self, Shape};
use crate::error::{Error, Result};
use crate::input::{Input, Line};
use crate::output::counted;

const HOW_TO_RECORD: &str = "\
To record a trace, as root:
  trace-cmd record -e kmem:mm_page_alloc -e kmem:mm_page_free COMMAND
  trace-cmd report > trace.txt
The text of /sys/kernel/tracing/trace and of `perf script` will do as well.";

/// The tools' binary files: their first bytes, their usual name, and what turns them into text.
const BINARY_FORMATS: [(&[u8], &str, &str); 4] = [
    (b"\x17\x08\x44tracing", "trace.dat", "trace-cmd report -i"),
    (b"PERFILE2", "perf.data", "perf script -i"),
    (b"2ELIFREP", "perf.data", "perf script -i"),
    (b"PERFFILE", "perf.data", "perf script -i"),
];

/// So many events in a row must look scaled for the whole trace to be taken as scaled.
const SCALING_EVIDENCE: usize = 256;

/// What a trace lacks.
#[derive(Clone, Debug, Default)]
pub struct Flaws {
    /// The events that the recording says it lost. A loss of unknown size counts as one.
    pub lost_events: u64,
    /// Whether some loss was of unknown size.
    lost_uncounted: bool,
    /// For each defect, how many lines have it and the number of the first.
    defects: BTreeMap<Defect, (u64, u64)>,
    scaled: bool,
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
        if self.scaled {
            warnings.push(format!(
                "an old trace-cmd printed every pfn {DESCRIPTOR_BYTES} times too large; \
                 they have been divided"
            ));
        }
        warnings
    }

    fn note(&mut self, defect: Defect, line: &Line<'_>) {
        let cut_off = !line.ended && defect != Defect::HiddenPointer;
        let defect = if cut_off { Defect::CutOff } else { defect };
        self.defects.entry(defect).or_insert((0, line.number)).0 += 1;
    }
}

/// Gives `sink` every event of `input`, in order.
pub(super) fn read(input: Input<'_>, sink: impl FnMut(Event) -> Result<()>) -> Result<Flaws> {
    refuse_what_is_no_text(&input)?;
    let name = input.name().to_owned();
    let mut lines = input.into_lines();
    let mut sink = Unscaler {
        sink,
        held: Vec::new(),
        scaled: None,
    };
    let (mut flaws, mut gfp) = (Flaws::default(), GfpReader::default());
    let (mut events, mut other_events) = (0u64, 0);

    loop {
        let line = match lines.next_line() {
            Ok(Some(line)) => line,
            Ok(None) => break,
            Err(error) if events == 0 => return Err(advise_recording(error)),
            Err(error) => return Err(error),
        };
        let text = match line::shape(line.bytes) {
            Shape::Event(text) => text,
            Shape::Lost(count) => {
                flaws.lost_events = flaws.lost_events.saturating_add(count.unwrap_or(1));
                flaws.lost_uncounted |= count.is_none();
                continue;
            }
            // Text above the first event is a title or a prompt, unless it is an event's tail.
            Shape::Unknown if events + other_events > 0 || has_event_field(&line) => {
                flaws.note(Defect::NoEvent, &line);
                continue;
            }
            Shape::Unknown | Shape::Furniture => continue,
        };
        let Some(kind) = Kind::named(text.name) else {
            other_events += 1;
            continue;
        };
        if text.cpu >= CpuId::LIMIT as u64 {
            let message = format!(
                "CPU {} is past the limit of {} CPUs",
                text.cpu,
                CpuId::LIMIT
            );
            return Err(Error::at_line(&name, line.number, message));
        }
        match kind.parse(text.fields, &mut gfp) {
            Ok(_) if !line.ended && kind.is_cut_off(text.fields) => {
                flaws.note(Defect::CutOff, &line);
            }
            Ok(what) => {
                events += 1;
                sink.push(Event {
                    cpu: text.cpu as u16,
                    what,
                })?;
            }
            Err(defect) => flaws.note(defect, &line),
        }
    }

    if events == 0 {
        return Err(nothing_to_replay(&name, other_events, &flaws));
    }
    flaws.scaled = sink.finish()?;
    Ok(flaws)
}

/// `error`, followed by how to record a trace.
pub(super) fn advise_recording(error: Error) -> Error {
    error.with_advice(HOW_TO_RECORD)
}

fn has_event_field(line: &Line<'_>) -> bool {
    let text = line.text();
    ["pfn=", "order=", "gfp_flags=", "ptr="]
        .iter()
        .any(|key| text.contains(key))
}

fn refuse_what_is_no_text(input: &Input<'_>) -> Result<()> {
    let name = input.name();
    if input.head().is_empty() {
        return Err(advise_recording(Error::bad_input(format_args!(
            "{name} is empty"
        ))));
    }
    for (magic, format, command) in BINARY_FORMATS {
        if input.head().starts_with(magic) {
            let file = if std::path::Path::new(name).is_file() {
                name
            } else {
                format
            };
            return Err(Error::bad_input(format_args!(
                "{name} is a binary {format} file. Convert it to text:\n  \
                 {command} {file} | pagemate replay -"
            )));
        }
    }
    Ok(())
}

fn nothing_to_replay(name: &str, other_events: u64, flaws: &Flaws) -> Error {
    let cause = if let Some((defect, (_, line))) = flaws.defects.last_key_value()
        && *defect > Defect::CutOff
    {
        format!("{name} has no usable event; line {line}: {defect}")
    } else if other_events > 0 {
        format!(
            "{name} has {}, but no mm_page_alloc, mm_page_free, kmalloc, kfree or kmem_cache event",
            counted(other_events, "event")
        )
    } else {
        format!("{name} is not a kernel trace: it has no mm_page_alloc or kmalloc events")
    };
    advise_recording(Error::bad_input(cause))
}

/// Undoes the scaling of pfns by an old trace-cmd. One line can look scaled by chance, so events
/// are held back until a page event does not, or many have.
struct Unscaler<F> {
    sink: F,
    held: Vec<Event>,
    scaled: Option<bool>,
}

impl<F: FnMut(Event) -> Result<()>> Unscaler<F> {
    #[inline]
    fn push(&mut self, mut event: Event) -> Result<()> {
        match (&mut event.what, self.scaled) {
            (Happening::Page(page), Some(true)) => page.pfn /= DESCRIPTOR_BYTES,
            (Happening::Page(page), None) => {
                let looks_scaled = page.looks_scaled;
                self.held.push(event);
                if !looks_scaled || self.held.len() == SCALING_EVIDENCE {
                    self.decide(looks_scaled)?;
                }
                return Ok(());
            }
            _ => {}
        }
        (self.sink)(event)
    }

    #[cold]
    fn decide(&mut self, scaled: bool) -> Result<()> {
        self.scaled = Some(scaled);
        std::mem::take(&mut self.held)
            .into_iter()
            .try_for_each(|event| self.push(event))
    }

    /// Releases what is still held, and tells whether the trace was scaled.
    fn finish(mut self) -> Result<bool> {
        if self.scaled.is_none() {
            self.decide(self.held.len() > 1)?;
        }
        Ok(self.scaled == Some(true))
    }
}
