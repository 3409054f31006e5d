//! `show map`.

use std::fmt;

use anstyle::{AnsiColor, Style};
use pagemate::{Frame, FrameRange, MigrateType};

use crate::output::counted;
use crate::script::snapshot::{Snapshot, Use};
use crate::size;

const CELLS_IN_A_ROW: usize = 64;
const ROW_LIMIT: usize = 16;

/// What a cell can show. Where a cell holds several of these, the earliest counts, since that is
/// the hardest to get out of the way.
const MARKS: [(char, AnsiColor, &str); 6] = [
    ('U', AnsiColor::Red, "unmovable"),
    ('H', AnsiColor::Magenta, "heap"),
    ('R', AnsiColor::Yellow, "reclaimable"),
    ('M', AnsiColor::Blue, "movable"),
    ('.', AnsiColor::Cyan, "free"),
    ('-', AnsiColor::BrightBlack, "hole"),
];
const FREE: usize = 4;
const HOLE: usize = 5;

/// Memory as rows of letters. Colour repeats what the letters say.
pub(in crate::script) struct Map<'v> {
    pub(in crate::script) snapshot: &'v Snapshot<'v>,
    pub(in crate::script) coloured: bool,
}

impl fmt::Display for Map<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(last) = self.snapshot.segments.last() else {
            return writeln!(f, "no memory is managed");
        };
        let mut cell = 1;
        while self.rows(cell).nth(ROW_LIMIT).is_some() {
            cell *= 2;
        }
        let width = format!("{:#x}", self.snapshot.addresses(last.frames).end - 1).len();
        let mut shown = [false; MARKS.len()];
        for row in self.rows(cell) {
            write!(f, "{:#0width$x} ", self.snapshot.addresses(row).start)?;
            let end = row.end().min(last.frames.end());
            for first in (row.start().number()..end.number()).step_by(cell) {
                let (mark, partly_free) = self.mark(FrameRange::new(Frame::new(first), cell));
                self.letter(f, mark, partly_free)?;
                shown[mark] = true;
            }
            writeln!(f)?;
        }
        for mark in (0..MARKS.len()).filter(|&mark| shown[mark]) {
            self.letter(f, mark, false)?;
            write!(f, " {}, ", MARKS[mark].2)?;
        }
        if cell > 1 {
            write!(f, "lower case if partly free, ")?;
        }
        let bytes = size::human(self.snapshot.page_size.address_of(Frame::new(cell)));
        writeln!(f, "each {} ({bytes})", counted(cell as u64, "page"))
    }
}

impl Map<'_> {
    /// The rows that hold any memory, if a cell is `cell` frames.
    fn rows(&self, cell: usize) -> impl Iterator<Item = FrameRange> {
        let (frames, mut next) = (cell * CELLS_IN_A_ROW, 0);
        std::iter::from_fn(move || {
            let segment = self.snapshot.within((next..usize::MAX).into()).first()?;
            let first = segment.frames.start().number().max(next) / frames * frames;
            next = first + frames;
            Some((first..next).into())
        })
    }

    /// The index of the mark of `cell`, and whether any of it is free.
    fn mark(&self, cell: FrameRange) -> (usize, bool) {
        let segments = self.snapshot.within(cell).iter();
        let mut marks = segments.map(|segment| match segment.used_for {
            Use::Heap => 1,
            Use::Held(_, MigrateType::Reclaimable) => 2,
            Use::Held(_, MigrateType::Movable) => 3,
            Use::Held(..) => 0,
            Use::Free => FREE,
        });
        let mark = marks.clone().min().unwrap_or(HOLE);
        (mark, marks.any(|mark| mark == FREE))
    }

    fn letter(&self, f: &mut fmt::Formatter<'_>, mark: usize, lower: bool) -> fmt::Result {
        let (mut letter, colour, _) = MARKS[mark];
        if lower {
            letter.make_ascii_lowercase();
        }
        let style = Style::new().fg_color(self.coloured.then(|| colour.into()));
        write!(f, "{style}{letter}{style:#}")
    }
}
