//! The picture of `replay` and `compare`.

mod atlas;
mod delta;
mod film;
mod vacancy;

use std::io::{self, Write};
use std::ops::Range;

use pagemate::{FrameRange, MigrateType};
use serde::Serialize;

use crate::error::Result;
use crate::machine::Store;
use crate::names::EngineName;
use crate::output::counted;
use crate::replay::{Figures, HeapSample, Observer, Replay, Sample, Setup};
use crate::size;
use crate::trace::{BLOCK_FRAMES, Trace};
use film::{Camera, Film};

/// The most bytes that the maps of one page take together. Past it, they get fewer moments.
const FILM_BYTES_LIMIT: usize = 6 << 20;

/// Replays of one trace, as the page shows them.
#[derive(Debug, Default, Serialize)]
#[serde(tag = "view", rename = "trace", rename_all = "camelCase")]
pub struct Recording {
    name: String,
    summary: String,
    warnings: Vec<String>,
    page_order: u32,
    /// Whether the last moment is the state after compaction.
    compacted: bool,
    recorded: Option<Film>,
    engines: Vec<Take>,
}

/// The replay on one engine.
#[derive(Debug, Serialize)]
struct Take {
    figures: Figures,
    film: Film,
    heap: Vec<HeapSample>,
}

impl Recording {
    /// Does what [`Replay::run`] does, and adds the replay to the picture.
    pub fn replay<'a>(
        &mut self,
        trace: &mut Trace,
        engine: EngineName,
        setup: &Setup,
        store: &'a Store,
        observer: Observer<'_>,
    ) -> Result<Replay<'a>> {
        let (layout, calls) = (setup.page_layout(trace, engine), trace.pages.ops);
        let runs: Vec<_> = layout.map()?.runs().map(|run| wide(run.frames)).collect();
        let mut placed = Camera::new(&runs, calls);
        let is_first = self.engines.is_empty();
        let mut recorded = is_first.then(|| Camera::new(&touched_runs(trace), calls));

        let replay = Replay::run(trace, engine, setup, store, &mut |sample| {
            follow(sample, &mut placed, recorded.as_mut());
            observer(sample)
        })?;
        if setup.compact {
            for &(from, to) in &replay.moves {
                let to = FrameRange::new(to, from.len());
                placed.change(wide(to), true, MigrateType::Movable);
                placed.change(wide(from), false, MigrateType::Movable);
            }
            recorded
                .iter_mut()
                .chain([&mut placed])
                .for_each(Camera::shoot);
        }

        if let Some(recorded) = recorded {
            self.name.clone_from(&trace.name);
            self.summary = summary(trace, &replay);
            self.warnings = trace.flaws.warnings();
            self.page_order = layout.page_size.shift();
            self.compacted = setup.compact;
            self.recorded = Some(recorded.into_film());
        }
        self.engines.push(Take {
            figures: replay.figures.clone(),
            film: placed.into_film(),
            heap: replay.heap_history.clone(),
        });
        Ok(replay)
    }

    /// Writes the page.
    pub fn write(mut self, out: &mut impl Write) -> io::Result<()> {
        let engines = self.engines.iter_mut().map(|take| &mut take.film);
        let mut films: Vec<_> = engines.chain(&mut self.recorded).collect();
        let mut can_thin = true;
        while can_thin && films.iter().map(|film| film.bytes()).sum::<usize>() > FILM_BYTES_LIMIT {
            for film in &mut films {
                can_thin = film.thin();
            }
        }
        super::write_page(out, &self)
    }
}

fn follow(sample: &Sample<'_, '_>, placed: &mut Camera, mut recorded: Option<&mut Camera>) {
    for change in sample.changes() {
        if let Some(frames) = change.placed {
            placed.change(frames, change.allocated, change.migrate_type);
        }
        placed.tick();
        if let Some(recorded) = &mut recorded {
            recorded.change(change.recorded, change.allocated, change.migrate_type);
            recorded.tick();
        }
    }
}

/// All that is known of the recorded kernel's memory: the blocks that it allocated from.
fn touched_runs(trace: &Trace) -> Vec<Range<u64>> {
    let runs = trace
        .touched_blocks
        .chunk_by(|block, next| block + 1 == *next);
    runs.map(|run| run[0] * BLOCK_FRAMES..(run[0] + run.len() as u64) * BLOCK_FRAMES)
        .collect()
}

fn wide(frames: FrameRange) -> Range<u64> {
    frames.start().number() as u64..frames.end().number() as u64
}

fn summary(trace: &Trace, replay: &Replay<'_>) -> String {
    let events = [
        (trace.pages.events(), "page event"),
        (trace.objects.events(), "object event"),
    ];
    let events = events.into_iter().filter(|&(count, _)| count > 0);
    let events: Vec<_> = events.map(|(count, noun)| counted(count, noun)).collect();
    let bytes = replay.figures.memory_pages << replay.machine.page_size().shift();
    format!(
        "{} on {}, replayed in {}",
        events.join(" and "),
        counted(trace.cpus as u64, "CPU"),
        size::human(bytes)
    )
}
