//! What each CPU keeps for the slow path, so that the slow path shares no lock between nodes.

use core::ops::AddAssign;

use super::plan::Plan;
use super::tasks::Stay;
use super::{Hooks, Memory};
use crate::error::Error;
use crate::platform::Platform;
use crate::raw::Guard;
use crate::request::{Request, ZoneKind};
use crate::units::Frame;

pub(super) struct Notes<'a, P: Platform> {
    /// Every CPU has the same.
    pub(super) installed: Option<Installed<'a, P>>,
    pub(super) events: Events,
}

type Serve<'a, P> = fn(&Memory<'a, P>, &Plan, &Request, &'a dyn Hooks<P>) -> Result<Frame, Error>;

/// The hooks, and the slow path that calls them. Nothing else leads to reclaim and compaction, so a
/// program that sets no hooks does not link them.
pub(super) struct Installed<'a, P: Platform> {
    pub(super) hooks: &'a dyn Hooks<P>,
    pub(super) serve: Serve<'a, P>,
}

/// What has happened off the fast path.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Events {
    pub(crate) failures: u64,
    pub(crate) wakes: u64,
    /// By the highest zone of the request.
    pub(crate) reclaim_stalls: [u64; ZoneKind::ALL.len()],
    pub(crate) oom_retries: u64,
    pub(crate) compactions: u64,
    pub(crate) compactions_failed: u64,
    pub(crate) background_compactions: u64,
    pub(crate) frames_moved: u64,
    pub(crate) frames_refused: u64,
}

impl AddAssign for Events {
    fn add_assign(&mut self, other: Self) {
        self.failures += other.failures;
        self.wakes += other.wakes;
        for (sum, stalls) in self.reclaim_stalls.iter_mut().zip(other.reclaim_stalls) {
            *sum += stalls;
        }
        self.oom_retries += other.oom_retries;
        self.compactions += other.compactions;
        self.compactions_failed += other.compactions_failed;
        self.background_compactions += other.background_compactions;
        self.frames_moved += other.frames_moved;
        self.frames_refused += other.frames_refused;
    }
}

impl<'a, P: Platform> Memory<'a, P> {
    /// The running CPU's notes.
    pub(super) fn notes(&self) -> Guard<'_, P, Notes<'a, P>> {
        self.shared.notes[self.local_index()].lock(&self.platform)
    }

    /// Gives every CPU these hooks, and the slow path that calls them.
    pub(super) fn install(&self, hooks: &'a dyn Hooks<P>, serve: Serve<'a, P>) {
        // So that of two calls at once, the same one wins on every CPU.
        let _control = self.control();
        for slot in self.shared.notes {
            slot.lock(&self.platform).installed = Some(Installed { hooks, serve });
        }
    }

    pub(crate) fn hooks(&self) -> Option<&'a dyn Hooks<P>> {
        self.notes().installed.as_ref().map(|it| it.hooks)
    }

    /// The sum of all CPUs' events.
    pub(crate) fn events(&self) -> Events {
        let mut sum = Events {
            failures: self.shared.failed_tries.load(super::Ordering::Relaxed) as u64,
            ..Events::default()
        };
        for slot in self.shared.notes {
            sum += slot.lock(&self.platform).events;
        }
        sum
    }

    pub(super) fn is_in_hooks(&self) -> bool {
        self.shared.in_hooks.contains(self.platform.task())
    }

    /// Notes that the running task is about to call hooks, unless too many tasks are doing so.
    pub(super) fn enter_hooks(&self) -> Option<Stay<'a>> {
        self.shared.in_hooks.enter(self.platform.task())
    }
}
