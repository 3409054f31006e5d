//! Seeded random calls, right and wrong, against the shadow model.

use fastrand::Rng;
use pagemate::Region;
use pagemate_model::{Action, Driver, Host, Kind};

use crate::{PAGE, map_of, order, ram, reserved};

/// Says what was going on, if a test panics.
struct Context<'r> {
    seed: u64,
    regions: &'r [Region],
    step: Option<(usize, Action)>,
}

impl Drop for Context<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let (seed, regions, step) = (self.seed, self.regions, self.step);
            println!("seed {seed}, on {regions:x?}, at step {step:?}");
        }
    }
}

/// Applies random actions, checks now and then, and frees all that is left at the end. Returns
/// how many were refused.
fn exercise(kind: Kind, regions: &[Region], top: u32, seed: u64, run: Run) -> usize {
    let step = None;
    let mut context = Context {
        seed,
        regions,
        step,
    };
    let (host, mut rng, mut refused) = (Host::default(), Rng::with_seed(seed), 0);
    let mut driver = Driver::new(kind, map_of(regions), order(top), &host).unwrap();
    for step in 0..run.steps {
        let action = Action::from_bytes(rng.u64(..).to_le_bytes());
        context.step = Some((step, action));
        refused += usize::from(driver.apply(action));
        if step.is_multiple_of(run.check_every) {
            driver.check();
        }
    }
    driver.free_all();
    refused
}

#[derive(Clone, Copy)]
struct Run {
    steps: usize,
    check_every: usize,
}

/// Up to six entries that overlap and lie at odd addresses, within `span` pages from `base`.
fn untidy_map(rng: &mut Rng, base: u64, span: u64) -> Vec<Region> {
    let mut regions = vec![ram(base + span..base + span + 1)];
    for _ in 0..rng.usize(..6) {
        let start = base * PAGE + rng.u64(..span * PAGE);
        let room = (base + span) * PAGE - start;
        regions.push(match rng.usize(..4) {
            0 => Region::reserved(start..start + rng.u64(..=room / 4)),
            _ => Region::usable(start..start + rng.u64(..=room)),
        });
    }
    rng.shuffle(&mut regions);
    regions
}

fn tiny_maps(kind: Kind) {
    let run = Run {
        steps: 150,
        check_every: 1,
    };
    for seed in 0..100 {
        let mut rng = Rng::with_seed(seed);
        let base = [0, 3, 500, 0x7_fff0][rng.usize(..4)];
        let top = [0, 2, 4, 10][rng.usize(..4)];
        exercise(kind, &untidy_map(&mut rng, base, 70), top, seed, run);
    }
}

fn maps_of_several_pageblocks(kind: Kind) {
    let run = Run {
        steps: 2000,
        check_every: 50,
    };
    let mut refused = 0;
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let base = [0, 0x3_f123][rng.usize(..2)];
        let top = [5, 9, 10, 12][rng.usize(..4)];
        refused += exercise(kind, &untidy_map(&mut rng, base, 6000), top, seed, run);
    }
    // Both the ways that succeed and those that fail are walked often.
    assert!((2400..12_000).contains(&refused), "{refused} refused");
}

fn a_large_map_with_ranges_terabytes_apart(kind: Kind) {
    let regions = [
        ram(0x3fff_e000..0x4000_5001),
        ram(1..0x9f),
        ram(0x100..0x2_0000),
        reserved(0x1000..0x1a37),
    ];
    let run = Run {
        steps: 6000,
        check_every: 2000,
    };
    exercise(kind, &regions, 14, 1, run);
}

macro_rules! suite {
    ($($module:ident: $kind:ident),*) => {$(
        mod $module {
            use pagemate_model::Kind;

            #[test]
            fn tiny_maps() {
                super::tiny_maps(Kind::$kind);
            }

            #[test]
            fn maps_of_several_pageblocks() {
                super::maps_of_several_pageblocks(Kind::$kind);
            }

            #[test]
            fn a_large_map_with_ranges_terabytes_apart() {
                super::a_large_map_with_ranges_terabytes_apart(Kind::$kind);
            }
        }
    )*};
}

suite!(zones: Zones, cached_zones: CachedZones, list: List, tree: Tree, first_fit: FirstFit, best_fit: BestFit, linux: Linux);
