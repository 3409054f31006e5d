//! The consistency check.

use super::{Cache, Memory};
use crate::error::Broken;
use crate::platform::Platform;
use crate::units::NodeSet;

impl<P: Platform> Memory<'_, P> {
    /// Verifies every invariant. It reads every frame's state while all CPUs wait. Where
    /// [`fence_others`](Platform::fence_others) fails they go on, and must not allocate or free.
    ///
    /// # Errors
    ///
    /// The first invariant that does not hold.
    pub fn check(&self) -> Result<(), Broken> {
        let visit = self.shared.gate.visit(&self.platform);
        let in_use = self.caches.values().filter(|it| it.may_hold(NodeSet::ALL));
        let cached = in_use.flat_map(Cache::all);
        self.caches.at_rest(&visit, || {
            (self.zones.iter()).try_for_each(|zone| self.lock(zone).check(cached.clone()))
        })
    }
}
