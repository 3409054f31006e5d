//! How much memory this process can have, and a message in place of an abort when it has no more.

mod allocator;

use std::fs::read_to_string;
use std::path::Path;
use std::thread::{Builder, Scope, ScopedJoinHandle};

use crate::error::{Error, Result};
use crate::size;

pub use allocator::{Allocator, fallibly};

/// Fewer bytes than this are not worth asking the operating system about.
const TRIFLE: u64 = 64 << 20;

/// Enough for what does not come from the allocator: a thread's stacks, or zstd's tables.
const HEADROOM: usize = 4 << 20;

/// Fits the process to the caps that it runs under.
pub fn prepare() {
    allocator::share_one_arena_if_capped();
    let limit = read_to_string("/proc/self/cgroup").ok();
    if let Some(limit) = limit.and_then(|groups| group_limit(Path::new("/sys/fs/cgroup"), &groups))
    {
        // The kernel kills at the limit, and counts the program and its page tables too.
        allocator::set_budget((limit - limit / 16).saturating_sub(HEADROOM as u64));
    }
    ensure_headroom();
}

/// Whether this computer has `bytes` to spare, as far as it tells. One that overcommits would
/// grant any number, and end the process when they are written.
pub fn is_available(bytes: u64) -> bool {
    let available = || {
        let meminfo = read_to_string("/proc/meminfo").ok()?;
        let mut lines = meminfo.lines();
        size::parse(lines.find_map(|line| line.strip_prefix("MemAvailable:"))?).ok()
    };
    bytes <= allocator::budget()
        && (bytes < TRIFLE || available().is_none_or(|available| bytes <= available))
}

/// Starts a thread, or says why there can be none.
pub fn spawn<'s, T: Send + 's>(
    scope: &'s Scope<'s, '_>,
    work: impl FnOnce() -> T + Send + 's,
) -> Result<ScopedJoinHandle<'s, T>> {
    ensure_headroom();
    Builder::new().spawn_scoped(scope, work).map_err(|error| {
        Error::bad_input(format_args!(
            "cannot start a thread: {error}; raise the limit on memory or on processes"
        ))
    })
}

/// Runs out of memory now, with the allocator's message, rather than soon in code that aborts.
fn ensure_headroom() {
    std::hint::black_box(Vec::<u8>::with_capacity(HEADROOM));
}

/// The lowest limit of the control groups that `groups` lists, and of those above them.
fn group_limit(root: &Path, groups: &str) -> Option<u64> {
    let limits = groups.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let file = match controllers {
            "" => "memory.max",
            "memory" => "memory.limit_in_bytes",
            _ => return None,
        };
        let limit = |group: &Path| {
            let path = root.join(controllers).join(group).join(file);
            read_to_string(path).ok()?.trim().parse::<u64>().ok()
        };
        Path::new(group).ancestors().filter_map(limit).min()
    });
    // The first version of control groups shows no limit as a huge one.
    limits.min().filter(|&limit| limit < 1 << 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_control_group_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, limit) in [
            ("a/memory.max", "5000\n"),
            ("a/b/memory.max", "max\n"),
            ("a/b/c/memory.max", "7000\n"),
            ("memory/x/memory.limit_in_bytes", "3000\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ] {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, limit).unwrap();
        }
        let groups = [
            "0::/a/b/c\n",
            "5:cpu:/a\n4:memory:/x\n",
            "4:memory:/\n0::/\n",
        ];
        let limits = groups.map(|groups| group_limit(root.path(), groups));
        assert_eq!(limits, [Some(5000), Some(3000), None]);
    }
}
