//! From an input to its events, with a count of everything that is missing from them.

use pagemate::CpuId;

use super::dialect;
use super::event::{Defect, Event, Happening, Kind};
use super::flaws::Flaws;
use super::gfp::GfpReader;
use super::line::{self, EventText, Shape};
use super::scaling::Unscaler;
use crate::error::{Error, Result};
use crate::input::{Input, Line};
use crate::output::counted;

const HOW_TO_RECORD: &str = "\
To record a trace, as root:
  pagemate record -- COMMAND
or:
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

/// Gives `sink` every event of `input`, in order.
pub(super) fn read(input: Input<'_>, sink: impl FnMut(Event) -> Result<()>) -> Result<Flaws> {
    refuse_what_is_no_text(&input)?;
    let mut reader = Reader {
        name: input.name().to_owned(),
        sink: Unscaler::new(sink),
        flaws: Flaws::default(),
        gfp: GfpReader::default(),
        events: 0,
        other_events: 0,
        has_names: false,
        first_unnamed: None,
        old_frees: Vec::new(),
        flat: Vec::new(),
        hint: None,
    };
    let mut lines = input.into_lines();
    loop {
        match lines.next_line() {
            Ok(Some(line)) => reader.line(&line)?,
            Ok(None) => return reader.finish(),
            Err(error) if reader.events == 0 => return Err(advise_recording(error)),
            Err(error) => return Err(error),
        }
    }
}

struct Reader<F> {
    name: String,
    sink: Unscaler<F>,
    flaws: Flaws,
    gfp: GfpReader,
    events: u64,
    other_events: u64,
    /// Whether any event had a name. Fields without one are then the tail of a broken line.
    has_names: bool,
    /// The first event, if it had no name, and its line. The next one shows which case it is.
    first_unnamed: Option<(Event, u64)>,
    /// The last free of each CPU of an old kernel, while its frame is not allocated again.
    old_frees: Vec<(u16, u64)>,
    /// Room for fields that have to be rewritten.
    flat: Vec<u8>,
    /// Why there may be events although none was read.
    hint: Option<String>,
}

impl<F: FnMut(Event) -> Result<()>> Reader<F> {
    #[inline(always)]
    fn line(&mut self, line: &Line<'_>) -> Result<()> {
        let shape = line::shape(line.bytes);
        if self.events == 0 && self.hint.is_none() && shape != Shape::Furniture {
            self.hint = hint(line);
        }
        // Text above the first event is a title or a prompt, unless it is an event's tail.
        let has_begun = self.events + self.other_events > 0;
        match shape {
            Shape::Event(text) => return self.event(&text, line),
            Shape::Lost(count) => self.flaws.lose(count),
            Shape::Unknown if has_begun || dialect::has_event_field(line.bytes) => {
                self.flaws.note(Defect::NoEvent, line);
            }
            Shape::Aside if has_begun && !line.ended && !line.bytes.ends_with(b"}") => {
                self.flaws.note(Defect::CutOff, line);
            }
            Shape::Unknown | Shape::Aside | Shape::Furniture => {}
        }
        Ok(())
    }

    #[inline(always)]
    fn event(&mut self, text: &EventText<'_>, line: &Line<'_>) -> Result<()> {
        let is_named = !text.name.is_empty();
        if is_named && !self.has_names {
            self.meet_names();
        }
        let kind = match (is_named, self.has_names) {
            (true, _) => Kind::named(text.name),
            (false, false) => Kind::with_fields(text.fields),
            (false, true) => {
                self.flaws.note(Defect::NoEvent, line);
                return Ok(());
            }
        };
        let Some(kind) = kind else {
            self.other_events += 1;
            return Ok(());
        };
        let (cpu, fields) = if text.fields.starts_with(b" {") {
            let cpu = dialect::flatten(text.fields, &mut self.flat);
            (cpu.unwrap_or(text.cpu), &self.flat[..])
        } else {
            (text.cpu, text.fields)
        };
        if cpu >= CpuId::LIMIT as u64 {
            let message = format!("CPU {cpu} is past the limit of {} CPUs", CpuId::LIMIT);
            return Err(Error::at_line(&self.name, line.number, message));
        }
        match kind.parse(fields, &mut self.gfp) {
            Ok(_) if !line.ended && kind.is_cut_off(fields) => {
                self.flaws.note(Defect::CutOff, line);
            }
            Ok(what) => {
                let cpu = cpu as u16;
                let event = Event { cpu, what };
                if !is_named && self.events == 0 && self.first_unnamed.is_none() {
                    self.first_unnamed = Some((event, line.number));
                } else if !self.is_repeat(kind, event) {
                    self.release_unnamed()?;
                    self.events += 1;
                    self.sink.push(event)?;
                }
            }
            Err(defect) => self.flaws.note(defect, line),
        }
        Ok(())
    }

    #[cold]
    fn meet_names(&mut self) {
        self.has_names = !self.flaws.unnamed;
        if let Some((_, number)) = self.first_unnamed.take() {
            let line = Line {
                number,
                bytes: &[],
                ended: true,
            };
            self.flaws.note(Defect::NoEvent, &line);
        }
    }

    #[inline]
    fn release_unnamed(&mut self) -> Result<()> {
        if let Some((event, _)) = self.first_unnamed.take() {
            (self.flaws.unnamed, self.events) = (true, 1);
            self.sink.push(event)?;
        }
        Ok(())
    }

    /// Some old kernels trace a free in `mm_pagevec_free` alone, and some again straight after.
    #[inline]
    fn is_repeat(&mut self, kind: Kind, Event { cpu, what }: Event) -> bool {
        let Happening::Page(page) = what else {
            return false;
        };
        if kind != Kind::OldPageFree {
            self.old_frees.retain(|&(_, pfn)| pfn != page.pfn);
            return false;
        }
        let is_repeat = self.old_frees.contains(&(cpu, page.pfn));
        self.old_frees.retain(|&(other, _)| other != cpu);
        self.old_frees.push((cpu, page.pfn));
        is_repeat
    }

    fn finish(mut self) -> Result<Flaws> {
        self.release_unnamed()?;
        if self.events == 0 {
            return Err(self.nothing_to_replay());
        }
        self.flaws.scale = self.sink.finish()?;
        Ok(self.flaws)
    }

    fn nothing_to_replay(&self) -> Error {
        let name = &self.name;
        let cause = match (self.flaws.gravest(), &self.hint) {
            (Some((defect, line)), _) if defect > Defect::CutOff => {
                format!("{name} has no usable event; line {line}: {defect}")
            }
            (_, Some(hint)) => format!("{name} cannot be read: {hint}"),
            (Some((_, line)), None) if self.other_events == 0 => format!(
                "{name} cannot be read: line {line} has fields of an event, in a form that is \
                 not known"
            ),
            _ if self.other_events > 0 => format!(
                "{name} has {}, but no mm_page_alloc, mm_page_free, kmalloc, kfree or kmem_cache \
                 event",
                counted(self.other_events, "event")
            ),
            _ => format!("{name} is not a kernel trace: it has no mm_page_alloc or kmalloc events"),
        };
        advise_recording(Error::bad_input(cause))
    }
}

/// What to say of `line` if the input turns out to have no event that is read.
#[cold]
fn hint(line: &Line<'_>) -> Option<String> {
    let (number, text) = (line.number, line.text());
    let words: Vec<_> = text.split_whitespace().take(6).collect();
    if line.bytes.contains(&0) {
        Some("it is binary. Have the tool that wrote it print it as text".to_owned())
    } else if dialect::names_page_event(line.bytes) {
        Some(format!(
            "line {number} names a page event, but in a form that is not known"
        ))
    } else if let [_, _, _, "type:", _] = words[..] {
        Some("its events are only numbers. Turn tracefs's options/raw and options/hex off".into())
    } else {
        None
    }
}

/// `error`, followed by how to record a trace.
pub(super) fn advise_recording(error: Error) -> Error {
    error.with_advice(HOW_TO_RECORD)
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
