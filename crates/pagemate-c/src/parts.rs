//! The parts that this build has.
//!
//! An entry point is left out with `#[cfg]`, so that a call to it is a link error. Code that set-up
//! or a trait object would bring in tests one of these constants instead.

use crate::error::{Code, Result};

pub(crate) const ZONES: bool = cfg!(feature = "zones");
pub(crate) const LIST: bool = cfg!(feature = "list");
pub(crate) const TREE: bool = cfg!(feature = "tree");
pub(crate) const FIT: bool = cfg!(feature = "fit");
pub(crate) const LINUX: bool = cfg!(feature = "linux");
pub(crate) const TEXTBOOK: bool = LIST || TREE || FIT || LINUX;
pub(crate) const HEAP: bool = cfg!(feature = "heap");
pub(crate) const POLICIES: bool = cfg!(feature = "policies");
pub(crate) const HOTPLUG: bool = cfg!(feature = "hotplug");
pub(crate) const REPORTS: bool = cfg!(feature = "reports");
pub(crate) const CHECK: bool = cfg!(feature = "check");

/// Refuses to go on without `part`.
#[inline(always)]
pub(crate) fn need(part: bool) -> Result {
    part.then_some(()).ok_or(Code::UNSUPPORTED)
}
