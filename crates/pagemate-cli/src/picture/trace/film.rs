//! One machine's memory at a series of moments.

use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pagemate::MigrateType;
use serde::{Serialize, Serializer};

use super::atlas::Atlas;
use super::delta::Delta;
use super::vacancy::Vacancy;
use crate::picture::series::{Kind, PagesByKind, Point};
use crate::trace::Tally;

/// The most moments, apart from the start and the state after compaction.
const MOMENT_LIMIT: u64 = 300;
const CELL_LIMIT: u64 = 1 << 17;
/// In a trace of more calls, so much changes between two moments that it gets fewer cells.
const LONG_TRACE: u64 = 2_000_000;
const LONG_TRACE_CELL_LIMIT: u64 = 1 << 15;

/// The state of a cell with no memory. In all others, the low two bits are the highest [`Kind`] in
/// the cell, and the high two bits are its free thirds, rounded up.
const HOLE: u8 = 4;

#[derive(Debug, Serialize)]
pub(super) struct Film {
    atlas: Atlas,
    moments: Vec<Moment>,
}

#[derive(Debug, Serialize)]
struct Moment {
    /// The allocations and frees so far.
    calls: u64,
    #[serde(serialize_with = "in_base64")]
    delta: Delta,
    #[serde(flatten)]
    point: Point,
}

fn in_base64<S: Serializer>(delta: &Delta, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&BASE64_STANDARD.encode(delta.bytes()))
}

impl Film {
    /// The size of all its deltas.
    pub(super) fn bytes(&self) -> usize {
        let deltas = self.moments.iter().map(|moment| moment.delta.bytes());
        deltas.map(<[u8]>::len).sum()
    }

    /// Drops every other moment, but neither the first nor the last two. Tells whether any went.
    pub(super) fn thin(&mut self) -> bool {
        let count = self.moments.len();
        let mut differences = vec![0; self.atlas.cells()];
        for (index, mut moment) in std::mem::take(&mut self.moments).into_iter().enumerate() {
            moment.delta.apply(&mut differences);
            if index % 2 == 0 || index + 2 >= count {
                moment.delta = Delta::new(&differences);
                differences.fill(0);
                self.moments.push(moment);
            }
        }
        self.moments.len() < count
    }
}

/// Follows the allocations and frees on one machine, and makes a [`Film`] of them.
#[derive(Debug)]
pub(super) struct Camera {
    film: Film,
    calls: u64,
    total_calls: u64,
    cells: Vec<PagesByKind>,
    /// How the state of each cell differs from that at the last moment.
    differences: Vec<u8>,
    pages: PagesByKind,
    free: Vacancy,
    tally: Tally,
}

impl Camera {
    /// Starts with the sorted `runs` of frames free, for a trace of `total_calls`.
    pub(super) fn new(runs: &[Range<u64>], total_calls: u64) -> Self {
        let atlas = match total_calls {
            ..=LONG_TRACE => Atlas::new(runs, CELL_LIMIT),
            _ => Atlas::new(runs, LONG_TRACE_CELL_LIMIT),
        };
        let mut cells = vec![PagesByKind::default(); atlas.cells()];
        let mut pages = PagesByKind::default();
        for (cell, count) in runs.iter().flat_map(|run| atlas.cells_of(run.clone())) {
            cells[cell][Kind::Free as usize] += count;
            pages[Kind::Free as usize] += count;
        }
        let mut camera = Self {
            film: Film {
                atlas,
                moments: Vec::new(),
            },
            calls: 0,
            total_calls,
            differences: cells.iter().map(state).collect(),
            cells,
            pages,
            free: Vacancy::new(runs),
            tally: Tally::default(),
        };
        camera.shoot();
        camera
    }

    /// Notes that `frames` were allocated, or freed.
    pub(super) fn change(&mut self, frames: Range<u64>, allocated: bool, of: MigrateType) {
        let (from, to) = if allocated {
            self.free.take(frames.clone());
            self.tally.add(frames.clone(), of);
            (Kind::Free, of.into())
        } else {
            self.free.release(frames.clone());
            self.tally.remove(frames.clone(), of);
            (of.into(), Kind::Free)
        };
        for (cell, count) in self.film.atlas.cells_of(frames) {
            let before = state(&self.cells[cell]);
            for pages in [&mut self.cells[cell], &mut self.pages] {
                pages[from as usize] -= count;
                pages[to as usize] += count;
            }
            self.differences[cell] ^= before ^ state(&self.cells[cell]);
        }
    }

    /// Counts one call of the trace, and makes it a moment if one is due.
    pub(super) fn tick(&mut self) {
        self.calls += 1;
        let interval = self.total_calls.div_ceil(MOMENT_LIMIT);
        if self.calls.is_multiple_of(interval) || self.calls == self.total_calls {
            self.shoot();
        }
    }

    /// Makes the present a moment of the film.
    pub(super) fn shoot(&mut self) {
        self.film.moments.push(Moment {
            calls: self.calls,
            delta: Delta::new(&self.differences),
            point: Point::new(self.pages, self.tally.occupancy(), self.free.blocks()),
        });
        self.differences.fill(0);
    }

    pub(super) fn into_film(self) -> Film {
        self.film
    }
}

fn state(pages: &PagesByKind) -> u8 {
    match pages.iter().rposition(|&count| count > 0) {
        None => HOLE,
        Some(0) => Kind::Free as u8,
        Some(highest) => {
            let free_thirds = (pages[Kind::Free as usize] * 3).div_ceil(pages.iter().sum());
            (free_thirds as u8) << 2 | highest as u8
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The calls and the cells at each moment.
    fn play(film: &Film) -> Vec<(u64, Vec<u8>)> {
        let mut cells = vec![0; film.atlas.cells()];
        let states = film.moments.iter().map(|moment| {
            moment.delta.apply(&mut cells);
            (moment.calls, cells.clone())
        });
        states.collect()
    }

    #[test]
    fn every_moment_has_every_page_also_after_thinning() {
        let mut rng = fastrand::Rng::with_seed(11);
        let mut camera = Camera::new(&[0..400, 500..1024], 1001);
        let mut model = vec![0; 1024];
        model[400..500].fill(HOLE);
        let mut history = vec![model.clone()];
        for _ in 0..1001 {
            let frame = rng.u64(500..1024 + 400) % 1024;
            let of = [MigrateType::Movable, MigrateType::Unmovable][frame as usize % 2];
            camera.change(frame..frame + 1, model[frame as usize] == 0, of);
            camera.tick();
            model[frame as usize] ^= Kind::from(of) as u8;
            history.push(model.clone());
        }
        let mut film = camera.into_film();
        assert_eq!(film.moments.len(), 252);
        loop {
            let moments = play(&film);
            assert_eq!((moments[0].0, moments[moments.len() - 1].0), (0, 1001));
            for (calls, cells) in moments {
                assert_eq!(cells, history[calls as usize]);
            }
            if !film.thin() {
                break;
            }
        }
        assert_eq!(film.moments.len(), 3);
    }

    #[test]
    fn a_cell_of_many_pages_shows_the_hardest_to_move_and_how_full_it_is() {
        assert_eq!(state(&[0, 7, 1, 0]), Kind::Reclaimable as u8);
        assert_eq!(state(&[1, 7, 0, 0]), 1 << 2 | Kind::Movable as u8);
        assert_eq!(state(&[7, 0, 0, 1]), 3 << 2 | Kind::Unmovable as u8);
    }
}
