//! Who hears of misuse: a log, and the host's hook.

use super::misuse::Misuse;
use crate::platform::Platform;
use crate::raw::Locked;

pub(crate) type MisuseHook<'a> = &'a (dyn Fn(&Misuse) + Sync);

pub(crate) struct MisuseLog<'a, P: Platform> {
    hook: Option<MisuseHook<'a>>,
    /// How often misuse was seen, and the latest.
    seen: Locked<P, (usize, Option<Misuse>)>,
}

impl<'a, P: Platform> MisuseLog<'a, P> {
    pub(super) fn new(platform: &P, hook: Option<MisuseHook<'a>>) -> Self {
        let seen = Locked::new(platform, (0, None));
        Self { hook, seen }
    }

    /// Logs `misuse` and tells the hook. The caller holds no lock.
    pub(super) fn note(&self, platform: &P, misuse: Misuse) {
        let mut seen = self.seen.lock(platform);
        *seen = (seen.0.saturating_add(1), Some(misuse));
        drop(seen);
        if let Some(hook) = self.hook {
            hook(&misuse);
        }
    }

    pub(crate) fn count_and_latest(&self, platform: &P) -> (usize, Option<Misuse>) {
        *self.seen.lock(platform)
    }
}
