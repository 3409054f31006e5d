//! Safe tools built from `unsafe` parts, so that the layers above need none.

#![allow(unsafe_code)]

mod carve;
mod link;
mod lock;
mod table;

pub(crate) use carve::{Budget, Carver};
pub(crate) use link::Link;
pub(crate) use lock::{AllLocked, Guard, Locked, PerCpu};
pub(crate) use table::{NewSpan, Span, Table};
