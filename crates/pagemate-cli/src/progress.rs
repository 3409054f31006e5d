//! A progress bar on standard error, which appears only on a terminal and only for long work.

use std::io::{self, Read};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Work that ends sooner than this shows no bar.
const PATIENCE: Duration = Duration::from_millis(400);

/// A bar that is wiped when it is dropped.
#[derive(Debug)]
pub struct Progress {
    bar: ProgressBar,
    revealed: bool,
}

impl Progress {
    /// A bar for `total` units of work, or a count of bytes if the total is not known.
    pub fn new(label: String, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {percent:>3}%, {eta} left",
            None => "{msg} {spinner} {bytes}",
        };
        Self::styled(label, total, template)
    }

    /// A count of what `plural` names.
    pub fn counter(label: String, plural: &str) -> Self {
        let template = format!("{{msg}} {{spinner}} {{human_pos}} {plural}, {{elapsed}}");
        Self::styled(label, None, &template)
    }

    fn styled(label: String, total: Option<u64>, template: &str) -> Self {
        let style = ProgressStyle::with_template(template);
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden())
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
            .with_message(label)
            .with_finish(ProgressFinish::AndClear);
        Self {
            bar,
            revealed: false,
        }
    }

    /// Notes that `units` more are done.
    pub fn advance(&mut self, units: u64) {
        if !self.revealed && self.bar.elapsed() > PATIENCE {
            self.revealed = true;
            self.bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.bar.inc(units);
    }

    /// `reader`, advancing this bar by the bytes that it gives.
    pub fn follow(self, reader: impl Read) -> impl Read {
        Followed(self, reader)
    }
}

struct Followed<R>(Progress, R);

impl<R: Read> Read for Followed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.1.read(buffer)?;
        self.0.advance(count as u64);
        Ok(count)
    }
}
