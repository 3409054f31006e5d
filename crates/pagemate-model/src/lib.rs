//! A plain model of a page allocator, and a driver that holds any engine to it.
//!
//! Every call is mirrored into the model, so a wrong answer panics at the step that gave it. The
//! seeded property tests and the fuzz targets both make their [`Action`]s from bytes.
//!
//! ```
//! use pagemate::{MemoryMap, Order, PageSize, Region};
//! use pagemate_model::{Action, Driver, Host, Kind};
//!
//! let regions = [Region::usable(0x3000..0x4_0000)];
//! let map = MemoryMap::new(&regions, PageSize::SIZE_4K)?;
//! let host = Host::default();
//! let mut driver = Driver::new(Kind::List, map, Order::PAGEBLOCK, &host)?;
//! for action in Action::all_in(b"any bytes at all are a valid row of actions") {
//!     driver.apply(action);
//! }
//! driver.free_all();
//! assert_eq!(driver.engine().free_frames(), driver.engine().managed_frames());
//! # Ok::<(), pagemate::Error>(())
//! ```

// Panicking is how this crate reports a fault, and errors are the engine's own, passed through.
#![allow(clippy::missing_panics_doc, clippy::missing_errors_doc)]

mod ask;
mod kind;
mod shadow;

mod driver;

mod action;

pub use action::{Action, Spot};
pub use ask::{Ask, Place};
pub use driver::Driver;
pub use kind::{Host, Kind};
pub use shadow::Shadow;
