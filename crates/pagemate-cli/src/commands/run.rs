//! `pagemate run`.

use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;

use anstream::adapter::strip_str;
use anstream::{AutoStream, ColorChoice};
use clap::ValueHint;
use serde::Serialize;

use super::destination::Destination;
use crate::error::{Error, Result};
use crate::input::Input;
use crate::machine::{Store, ignored_settings};
use crate::names::EngineName;
use crate::output::{self, Output, counted};
use crate::picture::Lesson;
use crate::script::{Action, Effect, Outcome, Script, Session, Statement};
use crate::size;

const EXAMPLES: &str = "\
A script describes a machine, and then allocates, frees and looks:
  ram 1M
  a = alloc 5                 # pages; or a size like 200K, or `order 3`
  many = alloc 1 times 100    # or until-full
  free many every 2
  show free-lists             # or tree, map, buddyinfo, ...
  expect free 201
  check

Examples:
  pagemate run examples/scripts/split.mem --engine list
  pagemate run examples/scripts/merge.mem --engine list --html merge.html
  printf 'ram 1M\\na = alloc 5\\nshow tree\\n' | pagemate run - --engine tree

The exit code is 1 if an `expect` or a `check` fails, and 2 for a mistake in the script.";

/// How many blocks of one statement are listed for a reader.
const LISTED_BLOCKS: usize = 4;

/// Run a script of allocations and frees, and show what each does
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// The script, or - for standard input
    #[arg(value_hint = ValueHint::FilePath)]
    script: PathBuf,
    /// The allocator
    #[arg(
        long,
        value_name = "E",
        value_enum,
        default_value_t,
        ignore_case = true
    )]
    engine: EngineName,
    /// Print a line of JSON for each statement after the set-up
    #[arg(long)]
    json: bool,
    /// Also write a page that steps through each split and merge
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
    html: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self, out: &mut Output) -> Result<()> {
        let script = Script::read(Input::open(&self.script)?.into_lines())?;
        for line in &script.heading {
            let name = &script.name;
            output::warn(format_args!(
                "{name}, line {line}: passed over as a title, since it is no statement"
            ));
        }
        let store = Store::default();
        let mut session = Session::new(&script, self.engine, &store)?;
        let has_heap = session.machine().heap().is_some();
        for warning in ignored_settings(self.engine, &script.layout, has_heap) {
            output::warn(format_args!("{}: {warning}", script.name));
        }
        let html = Destination::create("--html", self.html.as_deref(), &[&self.script])?;
        if !self.json {
            session.use_colours(AutoStream::choice(&io::stdout()) != ColorChoice::Never);
            let pages = counted(session.machine().engine().managed_frames() as u64, "page");
            let page_size = size::human(script.layout.page_size.bytes() as u64);
            writeln!(out, "{}: {pages} of {page_size}", self.engine)?;
        }
        let Some(mut html) = html else {
            return self.run_statements(out, &script, &mut session, None);
        };
        let mut lesson = Lesson::new(&script, &session);
        // The steps up to a failure are worth seeing too.
        let result = self.run_statements(out, &script, &mut session, Some(&mut lesson));
        if let Some(warning) = lesson.warning() {
            output::warn(format_args!("{}: {warning}", script.name));
        }
        html.append(|file| lesson.write(file))?;
        result
    }

    fn run_statements<'a>(
        &self,
        out: &mut Output,
        script: &'a Script,
        session: &mut Session<'a>,
        mut lesson: Option<&mut Lesson<'_>>,
    ) -> Result<()> {
        let mut failures = Vec::new();
        for statement in &script.statements {
            let outcome = session.step(statement)?;
            if self.json {
                out.json_line(&Row::new(statement, &outcome))?;
            } else {
                write!(
                    out,
                    "> {}\n{}",
                    statement.text,
                    narration(statement, &outcome)
                )?;
            }
            if let Some(lesson) = &mut lesson {
                let plain = strip_str(&narration(statement, &outcome)).to_string();
                lesson.add(session, statement, &outcome, &plain);
            }
            if let Effect::Failed(why) = outcome.effect {
                failures.push(format!("{}, line {}: {why}", script.name, statement.line));
                if statement.action == Action::Check {
                    // Nothing that a broken allocator goes on to say can be trusted.
                    break;
                }
            }
        }
        if failures.is_empty() {
            return Ok(());
        }
        Err(Error::failed_check(failures.join("\n")))
    }
}

/// A line of `--json`.
#[derive(Debug, Default, Serialize)]
struct Row<'r> {
    line: u64,
    free_pages: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    addresses: Option<Vec<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pages_moved: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pages_reported: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<&'r str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failed: Option<&'r str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<&'r str>,
}

impl<'r> Row<'r> {
    fn new(statement: &Statement, outcome: &'r Outcome) -> Self {
        let mut row = Self {
            line: statement.line,
            free_pages: outcome.free_pages,
            error: outcome.refusal.as_deref(),
            ..Self::default()
        };
        match &outcome.effect {
            Effect::Allocated(blocks) => {
                row.addresses = Some(blocks.iter().map(|block| block.start).collect());
            }
            Effect::Reported(pages) => row.pages_reported = Some(*pages as u64),
            Effect::Shown(text) => row.text = Some(text),
            Effect::Failed(why) => row.failed = Some(why),
            Effect::None | Effect::Freed(_) | Effect::Passed => {}
        }
        if tells_moves(statement, outcome) {
            row.pages_moved = Some(outcome.pages_moved() as u64);
        }
        row
    }
}

/// Whether pages moved, or were meant to.
fn tells_moves(statement: &Statement, outcome: &Outcome) -> bool {
    let meant_to = matches!(statement.action, Action::Compact | Action::Offline(_));
    !outcome.moves.is_empty() || meant_to && outcome.refusal.is_none()
}

/// What came of a statement, as lines for a reader.
fn narration(statement: &Statement, outcome: &Outcome) -> String {
    let mut parts = Vec::new();
    match &outcome.effect {
        Effect::Shown(text) => return text.clone(),
        Effect::Passed => return "ok\n".into(),
        Effect::Failed(why) => return format!("FAILED: {why}\n"),
        Effect::Allocated(blocks) => parts.extend(listed("got", blocks)),
        Effect::Freed(blocks) => parts.extend(listed("freed", blocks)),
        Effect::Reported(pages) => {
            parts.push(format!("reported {}", counted(*pages as u64, "page")));
        }
        Effect::None => {}
    }
    if tells_moves(statement, outcome) {
        let pages = counted(outcome.pages_moved() as u64, "page");
        parts.push(format!("moved {pages}"));
    }
    parts.extend(outcome.refusal.iter().map(|why| format!("refused: {why}")));
    parts.push(format!(
        "{} free",
        counted(outcome.free_pages as u64, "page")
    ));
    parts.join("; ") + "\n"
}

/// `got 256 KiB at 0x0`, or `got 100 x 4 KiB at 0x0, 0x1000, 0x2000, 0x3000, ...`.
fn listed(verb: &str, blocks: &[Range<u64>]) -> Option<String> {
    let size = blocks.first().map(|one| size::human(one.end - one.start))?;
    let shown = blocks.iter().take(LISTED_BLOCKS);
    let mut starts: Vec<_> = shown.map(|block| format!("{:#x}", block.start)).collect();
    if blocks.len() > LISTED_BLOCKS {
        starts.push("...".into());
    }
    let count = match blocks.len() {
        1 => String::new(),
        count => format!("{} x ", output::grouped(count as u64)),
    };
    Some(format!("{verb} {count}{size} at {}", starts.join(", ")))
}
