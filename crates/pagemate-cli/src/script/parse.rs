//! From the words of a line to a statement.

use std::collections::HashMap;

use clap::ValueEnum;
use pagemate::{CpuId, Frame, FrameRange, MigrateType, Order, Urgency, ZoneKind};

use super::setup;
use super::statement::{Action, Alloc, Amount, Binding, NodeRule, Repeat, Statement, View};
use super::words::{Mistake, Words, quoted};
use crate::layout::Layout;
use crate::names::ReportName;
use crate::size::{self, Quantity};

pub(super) const KEYWORDS: [&str; 10] = [
    "alloc", "malloc", "free", "compact", "report", "offline", "online", "show", "expect", "check",
];

const ALLOC_WORDS: [&str; 14] = [
    "unmovable",
    "movable",
    "reclaimable",
    "dma",
    "dma32",
    "atomic",
    "contiguous",
    "claim",
    "cpu",
    "node",
    "bind",
    "at",
    "times",
    "until-full",
];

/// The names given so far: the spellings of each, by its lower case, and their latest lines.
#[derive(Debug, Default)]
pub(super) struct Names(HashMap<String, HashMap<String, u64>>);

impl Names {
    fn bind(&mut self, name: Option<&str>, line: u64) -> Binding {
        if let Some(name) = name {
            let spellings = self.0.entry(name.to_lowercase()).or_default();
            spellings.insert(name.to_owned(), line);
        }
        let name = name.map_or_else(|| format!("(line {line})"), str::to_owned);
        Binding { line, name }
    }

    /// Letter case counts only between names that differ in nothing else.
    fn find(&self, name: &str) -> Option<Binding> {
        let spellings = self.0.get(&name.to_lowercase())?;
        let only = spellings.iter().next().filter(|_| spellings.len() == 1);
        let (name, &line) = spellings.get_key_value(name).or(only)?;
        let name = name.clone();
        Some(Binding { line, name })
    }
}

pub(super) fn is_name(word: &str) -> bool {
    word.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && word
            .chars()
            .all(|c| c.is_alphanumeric() || "_-".contains(c))
}

/// Reads line number `line`, which has at least one word.
pub(super) fn statement(
    line: u64,
    words: Words<'_>,
    layout: &Layout,
    names: &mut Names,
) -> Result<Statement, Mistake> {
    let text = words.text();
    let mut parser = Parser {
        words,
        layout,
        cpu: CpuId::default(),
        repeat: Repeat::Times(1),
        given: Vec::new(),
    };
    let action = parser.action(line, names)?;
    parser.words.end()?;
    Ok(Statement {
        line,
        text,
        cpu: parser.cpu,
        action,
    })
}

struct Parser<'p> {
    words: Words<'p>,
    layout: &'p Layout,
    cpu: CpuId,
    repeat: Repeat,
    /// The options that the line has given so far.
    given: Vec<&'static str>,
}

impl Parser<'_> {
    fn action(&mut self, line: u64, names: &mut Names) -> Result<Action, Mistake> {
        let name = self.name()?;
        let keywords = match name {
            Some(_) => vec!["alloc", "malloc"],
            None => [&KEYWORDS[..], &setup::KEYWORDS].concat(),
        };
        Ok(match self.words.one_of(&keywords)? {
            "alloc" => {
                let alloc = self.alloc()?;
                Action::Alloc(names.bind(name.as_deref(), line), alloc, self.repeat)
            }
            "malloc" => {
                let object = self.malloc()?;
                Action::Malloc(names.bind(name.as_deref(), line), object, self.repeat)
            }
            "free" => self.free(names)?,
            "compact" => Action::Compact,
            "report" => Action::Report,
            "offline" => Action::Offline(self.frames()?),
            "online" => Action::Online(self.frames()?),
            "show" => Action::Show(self.view()?),
            "expect" => self.expect()?,
            "check" => Action::Check,
            _ => {
                let expected = "a statement: the set-up comes before the first of them";
                return Err(self.words.wrong(expected));
            }
        })
    }

    /// Reads `NAME =`, if the line starts so.
    fn name(&mut self) -> Result<Option<String>, Mistake> {
        let mut ahead = self.words.clone();
        match (ahead.next(), ahead.next()) {
            (Some(name), Some("=")) if is_name(name) => {
                self.words = ahead;
                Ok(Some(name.to_owned()))
            }
            (_, Some("=")) => Err(self.words.unexpected("a name like `a` or `stack_2`")),
            (Some(name), Some("alloc" | "malloc")) if !name.eq_ignore_ascii_case("free") => {
                self.words.next();
                let expected = format!("`=` between {} and it", quoted(name));
                Err(self.words.unexpected(expected))
            }
            _ => Ok(None),
        }
    }

    fn alloc(&mut self) -> Result<Alloc, Mistake> {
        let mut alloc = Alloc {
            amount: self.amount()?,
            migrate_type: MigrateType::Unmovable,
            urgency: Urgency::Normal,
            zone: None,
            node: None,
            at: None,
            contiguous: false,
            claim: false,
        };
        while let Some(option) = self.option(&ALLOC_WORDS)? {
            match option {
                "movable" => alloc.migrate_type = MigrateType::Movable,
                "reclaimable" => alloc.migrate_type = MigrateType::Reclaimable,
                "dma" => alloc.zone = Some(ZoneKind::Dma),
                "dma32" => alloc.zone = Some(ZoneKind::Dma32),
                "atomic" => alloc.urgency = Urgency::Atomic,
                "contiguous" => alloc.contiguous = true,
                "claim" => (alloc.claim, alloc.contiguous) = (true, true),
                "node" => alloc.node = Some(NodeRule::Prefer(setup::node(&mut self.words)?)),
                "bind" => alloc.node = Some(NodeRule::Bind(setup::node(&mut self.words)?)),
                "at" => {
                    let address = self.words.bytes("an address")?;
                    alloc.at = Some(self.frame_at(address)?);
                }
                _ => {}
            }
        }
        Ok(alloc)
    }

    fn amount(&mut self) -> Result<Amount, Mistake> {
        if self.words.accept("order") {
            let expected = format!("an order from 0 to the limit of {}", Order::MAX);
            let valid = |order| Order::new(u32::try_from(order).ok()?);
            return self.words.number(&expected, valid).map(Amount::Block);
        }
        let expected = "a number of pages, a size like 200K, or `order`";
        let pages = match self.words.quantity(expected)? {
            Quantity::Plain(pages) => self.accept_pages(pages),
            Quantity::Bytes(bytes) => bytes.div_ceil(self.page_bytes()),
        };
        Ok(Amount::Pages(pages.try_into().unwrap_or(usize::MAX)))
    }

    /// Passes over the noun in `5 pages`.
    fn accept_pages(&mut self, pages: u64) -> u64 {
        let _ = self.words.accept("pages") || self.words.accept("page");
        pages
    }

    fn malloc(&mut self) -> Result<std::alloc::Layout, Mistake> {
        const ALIGNMENT: &str = "an alignment that is a power of two";
        let (size, mut align) = (self.words.bytes("a number of bytes")?, 1);
        while let Some(option) = self.option(&["align", "cpu", "times", "until-full"])? {
            if option == "align" {
                align = self.words.bytes(ALIGNMENT)?;
                if !align.is_power_of_two() {
                    return Err(self.words.wrong(ALIGNMENT));
                }
            }
        }
        // What no address space holds is for the heap to refuse, like any other size too large.
        let align = align.min(1 << (usize::BITS - 2)) as usize;
        let size = size.min((isize::MAX as usize & !(align - 1)) as u64) as usize;
        std::alloc::Layout::from_size_align(size, align).map_err(|error| error.to_string())
    }

    fn free(&mut self, names: &Names) -> Result<Action, Mistake> {
        let Some(binding) = self.words.peek().and_then(|name| names.find(name)) else {
            let expected = "a name that an earlier `alloc` or `malloc` was given";
            return Err(self.words.unexpected(expected));
        };
        self.words.next();
        let mut every = 1;
        while let Some(option) = self.option(&["every", "cpu"])? {
            if option == "every" {
                let positive = |step| (step > 0).then_some(step);
                every = self.words.number("a step of 1 or more", positive)?;
            }
        }
        Ok(Action::Free { binding, every })
    }

    /// Reads the next of `options`, and what follows those that several statements share.
    fn option(&mut self, options: &[&'static str]) -> Result<Option<&'static str>, Mistake> {
        if self.words.peek().is_none() {
            return Ok(None);
        }
        let option = self.words.one_of(options)?;
        if let Some(earlier) = self
            .given
            .iter()
            .find(|&&seen| topic(seen) == topic(option))
        {
            let expected = format!("one {}, and the line has `{earlier}`", topic(option));
            return Err(self.words.wrong(expected));
        }
        self.given.push(option);
        match option {
            "cpu" => {
                let cpus = self.layout.cpus;
                let expected = format!("a CPU below {cpus}; `cpus` in the set-up gives more");
                let present = |cpu| (cpu < cpus).then(|| CpuId::new(cpu));
                self.cpu = self.words.number(&expected, present)?;
            }
            "times" if !self.words.accept("until-full") => {
                self.repeat = Repeat::Times(self.words.number("a count", Some)?);
            }
            "times" | "until-full" => self.repeat = Repeat::UntilFull,
            _ => {}
        }
        Ok(Some(option))
    }

    fn view(&mut self) -> Result<View, Mistake> {
        let reports = ReportName::value_variants().iter();
        let mut views = vec![
            ("free-lists".to_owned(), View::FreeLists),
            ("tree".to_owned(), View::Tree),
            ("map".to_owned(), View::Map),
        ];
        views.extend(reports.map(|&report| (report.to_string(), View::Report(report))));
        let names: Vec<_> = views.iter().map(|(name, _)| name.as_str()).collect();
        Ok(views[self.words.position_in(&names)?].1)
    }

    fn expect(&mut self) -> Result<Action, Mistake> {
        self.words.one_of(&["free"])?;
        let page = self.page_bytes();
        match self.words.quantity("a number of pages, or a size")? {
            Quantity::Plain(pages) => Ok(Action::ExpectFree(self.accept_pages(pages))),
            Quantity::Bytes(bytes) if bytes.is_multiple_of(page) => {
                Ok(Action::ExpectFree(bytes / page))
            }
            Quantity::Bytes(_) => Err(self.words.wrong(self.whole_pages())),
        }
    }

    fn frames(&mut self) -> Result<FrameRange, Mistake> {
        let bytes = self.words.range(false)?;
        let [start, end] = [self.frame_at(bytes.start)?, self.frame_at(bytes.end)?];
        Ok(FrameRange::from(start.number()..end.number()))
    }

    /// The frame that starts at `address`.
    fn frame_at(&self, address: u64) -> Result<Frame, Mistake> {
        let frame = self.layout.page_size.frame_at(address);
        frame
            .filter(|_| address.is_multiple_of(self.page_bytes()))
            .ok_or_else(|| format!("found `{address:#x}`, expected {}", self.whole_pages()))
    }

    fn whole_pages(&self) -> String {
        let page = size::human(self.page_bytes());
        format!("a multiple of the page size, {page}")
    }

    fn page_bytes(&self) -> u64 {
        self.layout.page_size.bytes() as u64
    }
}

/// What an option decides. A line decides each thing once.
fn topic(option: &str) -> &str {
    match option {
        "unmovable" | "movable" | "reclaimable" | "claim" => "migrate type",
        "dma" | "dma32" => "zone",
        "node" | "bind" => "node",
        "times" | "until-full" => "count",
        other => other,
    }
}
