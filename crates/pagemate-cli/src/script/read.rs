//! From the lines of a file to a script.

use super::parse::{self, Names, is_name};
use super::setup;
use super::statement::Statement;
use super::words::{Mistake, Words, is_numeric, nearest};
use crate::error::{Error, Result};
use crate::input::Lines;
use crate::layout::{Layout, sorted};

/// The most lines that a title, a banner or a shell's prompts above a script may take.
const HEADING_LIMIT: usize = 20;

/// The most lines of a listing, and the most characters of each.
const LISTING_LINES: usize = 5000;
const LISTING_CHARS: usize = 160;

/// A script without mistakes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Script {
    /// What messages call it.
    pub name: String,
    /// The machine that its set-up describes.
    pub layout: Layout,
    /// The statements after the set-up.
    pub statements: Vec<Statement>,
    /// The numbers of the lines above the set-up that were passed over as a title or a prompt.
    pub heading: Vec<u64>,
    /// Its first lines as they were written, comments included, to be shown to a reader.
    pub listing: Vec<String>,
}

impl Script {
    /// Reads a whole script. The error names the line of the first mistake.
    pub fn read(mut lines: Lines<'_>) -> Result<Self> {
        let name = lines.name().to_owned();
        let mut reader = Reader::default();
        while let Some(line) = lines.next_line()? {
            let read = reader.line(line.number, &line.text());
            read.map_err(|(line, mistake)| Error::at_line(&name, line, mistake))?;
        }
        if let Err((line, mistake)) = reader.ensure_ram() {
            return Err(match line {
                0 => Error::bad_input(format_args!("{name} is empty: {mistake}")),
                _ => Error::at_line(&name, line, mistake),
            });
        }
        reader.script.layout.regions = sorted(reader.script.layout.regions);
        if let Err(error) = reader.script.layout.map() {
            return Err(Error::at_line(&name, reader.last_setup, error));
        }
        Ok(Self {
            name,
            ..reader.script
        })
    }

    /// Whether `lines` were meant as a script, so that their first mistake is worth telling: they
    /// have a set-up, and what starts like a script outweighs the rest.
    pub fn is_meant(mut lines: Lines<'_>) -> Result<bool> {
        let (mut has_setup, mut balance) = (false, 0i64);
        while let Some(line) = lines.next_line()? {
            let text = line.text();
            let mut words = Words::new(&text);
            let (Some(first), second) = (words.next(), words.next()) else {
                continue;
            };
            let keyword = first.to_lowercase();
            let is_setup = setup::KEYWORDS.contains(&&*keyword) && second.is_some_and(is_numeric);
            let is_statement = parse::KEYWORDS.contains(&&*keyword)
                || matches!(words.next(), Some("alloc" | "malloc"));
            has_setup |= is_setup;
            // Boot loaders write `RAM`, and scripts mostly `ram`.
            balance += match (is_setup || is_statement, first == keyword) {
                (true, true) => 2,
                (true, false) => 1,
                (false, _) => -1,
            };
        }
        Ok(has_setup && balance > 0)
    }
}

#[derive(Default)]
struct Reader {
    script: Script,
    names: Names,
    /// The last line of the set-up so far; 0 before the first.
    last_setup: u64,
    /// What is wrong with the first line of the heading, if it turns out to be none.
    doubt: Option<(u64, Mistake)>,
}

impl Reader {
    fn line(&mut self, line: u64, text: &str) -> Result<(), (u64, Mistake)> {
        if self.script.listing.len() < LISTING_LINES {
            let shown = text.trim_end().chars().take(LISTING_CHARS);
            self.script.listing.push(shown.collect());
        }
        let words = Words::new(text);
        if words.peek().is_none() {
            return Ok(());
        }
        let Err(mistake) = self.setup_or_statement(line, text) else {
            return match self.script.statements.len() {
                1 => self.ensure_ram(),
                _ => Ok(()),
            };
        };
        if self.last_setup > 0 || resembles_a_statement(words) {
            return Err((line, mistake));
        }
        self.script.heading.push(line);
        let doubt = self.doubt.get_or_insert((line, mistake));
        if self.script.heading.len() > HEADING_LIMIT {
            return Err(doubt.clone());
        }
        Ok(())
    }

    fn setup_or_statement(&mut self, line: u64, text: &str) -> Result<(), Mistake> {
        let Script {
            layout, statements, ..
        } = &mut self.script;
        if statements.is_empty() && setup::apply(text, layout)? {
            self.last_setup = line;
        } else {
            let statement = parse::statement(line, Words::new(text), layout, &mut self.names);
            statements.push(statement?);
        }
        Ok(())
    }

    /// Refuses a set-up without memory. The line is 0 if there is none to point at.
    fn ensure_ram(&self) -> Result<(), (u64, Mistake)> {
        const EXPECTED: &str = "expected a set-up with a line like `ram 64M`";
        let mut regions = self.script.layout.regions.iter();
        if regions.any(|region| region.node().is_some()) {
            return Ok(());
        }
        Err(match (&self.doubt, self.script.statements.first()) {
            (Some(doubt), _) => doubt.clone(),
            (None, Some(first)) => {
                let expected = "the set-up before it, with a line like `ram 64M`";
                (first.line, Words::new(&first.text).unexpected(expected))
            }
            (None, None) => (self.last_setup, EXPECTED.to_owned()),
        })
    }
}

/// Tells a first line with a mistake, which is refused, from a title or a prompt, which is not.
fn resembles_a_statement(words: Words<'_>) -> bool {
    let words: Vec<_> = words.collect();
    let keywords = [&setup::KEYWORDS[..], &parse::KEYWORDS].concat();
    let numbers = |words: &[&str]| words.iter().all(|&word| is_numeric(word) || word == "..");
    match words[..] {
        [first, "=", ..] => is_name(first),
        [first, ref rest @ ..] if nearest(first, &keywords).is_some() => {
            rest.len() <= 1 || rest.contains(&"..") || is_numeric(rest[0])
        }
        [first, ref rest @ ..] => is_name(first) && first == first.to_lowercase() && numbers(rest),
        [] => false,
    }
}
