//! A line of a script, cut into words, and the mistakes that a word can be.

use std::fmt::Display;
use std::ops::Range;

use crate::size::{self, Quantity};

/// What is wrong with a line: the offending word, and what was expected.
pub type Mistake = String;

/// The most characters of a word that a message repeats.
const QUOTE_LIMIT: usize = 40;

/// The words of a line that are still to be read. `=` and `..` are words even without spaces.
#[derive(Clone, Debug)]
pub(super) struct Words<'t> {
    rest: &'t str,
    /// The word that was read last.
    last: &'t str,
}

impl<'t> Iterator for Words<'t> {
    type Item = &'t str;

    fn next(&mut self) -> Option<&'t str> {
        let text = self.rest.trim_start_matches(is_blank);
        let mark = |at: usize| ["=", ".."].into_iter().find(|m| text[at..].starts_with(m));
        let mut ends = text.char_indices();
        let end = ends.find(|&(at, c)| is_blank(c) || mark(at).is_some());
        let length = mark(0).map_or(end.map_or(text.len(), |(at, _)| at), str::len);
        if length == 0 {
            return None;
        }
        (self.last, self.rest) = text.split_at(length);
        Some(self.last)
    }
}

/// White space, and the invisible characters that come with text from a web page or from DOS.
fn is_blank(c: char) -> bool {
    c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}' | '\u{1a}')
}

impl<'t> Words<'t> {
    /// The words of `line`, up to a comment.
    pub(super) fn new(line: &'t str) -> Self {
        let rest = line.split_once('#').map_or(line, |(code, _)| code);
        Self { rest, last: "" }
    }

    /// What is still to be read, with single spaces.
    pub(super) fn text(&self) -> String {
        let parts = self.rest.split(is_blank).filter(|part| !part.is_empty());
        parts.collect::<Vec<_>>().join(" ")
    }

    pub(super) fn peek(&self) -> Option<&'t str> {
        self.clone().next()
    }

    /// Reads the next word if it is `keyword`, in any letter case.
    pub(super) fn accept(&mut self, keyword: &str) -> bool {
        let found = self.peek().is_some_and(|word| is(word, keyword));
        found && self.next().is_some()
    }

    /// Reads one of `keywords`, and returns it as it is spelled there.
    pub(super) fn one_of<'k>(&mut self, keywords: &[&'k str]) -> Result<&'k str, Mistake> {
        Ok(keywords[self.position_in(keywords)?])
    }

    /// Reads one of `keywords`, and returns its index.
    pub(super) fn position_in(&mut self, keywords: &[&str]) -> Result<usize, Mistake> {
        if let Some(index) = keywords.iter().position(|keyword| self.accept(keyword)) {
            return Ok(index);
        }
        let mistake = self.unexpected(listed(keywords));
        Err(match self.peek().and_then(|word| nearest(word, keywords)) {
            Some(keyword) if keywords.len() > 1 => format!("{mistake}; did you mean `{keyword}`?"),
            _ => mistake,
        })
    }

    /// Reads a number with or without a unit, which may be a word of its own.
    pub(super) fn quantity(&mut self, expected: &str) -> Result<Quantity, Mistake> {
        if !self.peek().is_some_and(is_numeric) {
            return Err(self.unexpected(expected));
        }
        let text = self.rest.trim_start_matches(is_blank);
        self.next();
        if self.peek().is_some_and(size::is_unit) {
            self.next();
        }
        self.last = &text[..text.len() - self.rest.len()];
        size::parse_quantity(self.last)
    }

    /// Reads a number of bytes, or an address.
    pub(super) fn bytes(&mut self, expected: &str) -> Result<u64, Mistake> {
        let (Quantity::Plain(bytes) | Quantity::Bytes(bytes)) = self.quantity(expected)?;
        Ok(bytes)
    }

    /// Reads a number without a unit, and makes of it what `make` does.
    pub(super) fn number<T>(
        &mut self,
        expected: &str,
        make: impl FnOnce(usize) -> Option<T>,
    ) -> Result<T, Mistake> {
        let number = match self.quantity(expected)? {
            Quantity::Plain(number) => usize::try_from(number).ok(),
            Quantity::Bytes(_) => None,
        };
        number.and_then(make).ok_or_else(|| self.wrong(expected))
    }

    /// Reads `START..END`, or a size alone if `from_zero` allows it.
    pub(super) fn range(&mut self, from_zero: bool) -> Result<Range<u64>, Mistake> {
        const EXPECTED: &str = "a range like 0x8000..0x10000";
        if self.peek().is_some_and(|word| word.contains('-')) {
            return Err(self.unexpected(format_args!("{EXPECTED}, whose end is excluded")));
        }
        let start = self.bytes(if from_zero {
            "a size like 64M, or a range like 0x8000..0x10000"
        } else {
            EXPECTED
        })?;
        if !self.accept("..") {
            return from_zero
                .then_some(0..start)
                .ok_or_else(|| self.unexpected("`..` and the end of the range"));
        }
        match self.bytes("the end of the range")? {
            end if end >= start => Ok(start..end),
            _ => Err(self.wrong(format_args!("an end that is not below {start:#x}"))),
        }
    }

    /// Refuses any further word.
    pub(super) fn end(&self) -> Result<(), Mistake> {
        self.peek()
            .map_or(Ok(()), |_| Err(self.unexpected("the end of the line")))
    }

    /// The mistake of the next word, or of there being none.
    pub(super) fn unexpected(&self, expected: impl Display) -> Mistake {
        match self.peek() {
            Some(word) => format!("found {}, expected {expected}", quoted(word)),
            None => format!(
                "the line ends after {}, expected {expected}",
                quoted(self.last)
            ),
        }
    }

    /// The mistake of the word that was read last.
    pub(super) fn wrong(&self, expected: impl Display) -> Mistake {
        format!("found {}, expected {expected}", quoted(self.last))
    }
}

/// Whether `word` is `keyword` in any letter case, with any of the dashes that editors put in.
fn is(word: &str, keyword: &str) -> bool {
    let plain = |c: char| match c {
        '_' | '\u{2010}'..='\u{2013}' => '-',
        c => c.to_ascii_lowercase(),
    };
    word.chars().map(plain).eq(keyword.chars())
}

pub(super) fn is_numeric(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit())
}

/// The keyword that `word` is, or is a slip of the pen for.
pub(super) fn nearest<'k>(word: &str, keywords: &[&'k str]) -> Option<&'k str> {
    let word: String = word.to_lowercase().chars().take(QUOTE_LIMIT).collect();
    let distance = |keyword: &&str| strsim::osa_distance(&word, keyword);
    let keyword = keywords.iter().copied().min_by_key(distance)?;
    (distance(&keyword) <= 1 + keyword.len() / 6).then_some(keyword)
}

/// `word` in backquotes, cut short if it is long, and with no control characters.
pub(super) fn quoted(word: &str) -> String {
    let visible = |c: char| if c.is_control() { '\u{fffd}' } else { c };
    let shown: String = word.chars().take(QUOTE_LIMIT).map(visible).collect();
    let cut = word.chars().nth(QUOTE_LIMIT).map_or("", |_| "...");
    format!("`{shown}{cut}`")
}

/// "`a`, `b` or `c`".
fn listed(keywords: &[&str]) -> String {
    match keywords {
        [others @ .., last] if !others.is_empty() => {
            format!("`{}` or `{last}`", others.join("`, `"))
        }
        _ => quoted(&keywords.concat()),
    }
}
