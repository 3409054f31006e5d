//! Safe tools built from `unsafe` parts, so that the layers above need none.

#![allow(unsafe_code)]

mod carve;
mod interrupts;
mod link;
mod lock;
mod per_cpu;
mod table;

pub(crate) use carve::{Budget, Carver, OverBudget};
pub(crate) use link::{GuardedLink, Link};
pub(crate) use lock::{Guard, Locked};
pub(crate) use per_cpu::{CpuCell, Gate, PerCpu, Visit, fold};
pub(crate) use table::{NewSpan, Span, Table};
