//! Decides which archive fragments to fetch and evict, and simulates the devices.
//!
//! The policies are those of Sarawagi's "Query Processing in Tertiary Memory Databases". Nothing
//! here does I/O or reads a clock: a driver reports events to a [`Scheduler`], and after each one
//! carries out what [`Scheduler::poll`] returns until that is `None`.
//!
//! ```
//! use hmhybrid_scheduler::*;
//!
//! let mut scheduler = Scheduler::new(Device::built_in("lto")?, 1 << 30, Strategy::Paper);
//! let fragment = Fragment { id: FragmentId(7), platter: PlatterId(0), offset: 0, bytes: 4096 };
//! let ids = scheduler.submit(QueryId(1), &[Subquery::on(fragment)])?;
//!
//! let mut ran = Vec::new();
//! while let Some(action) = scheduler.poll() {
//!     match action {
//!         Action::Evict { .. } => {}
//!         Action::Fetch { fragment, .. } => scheduler.fetched(fragment.id),
//!         Action::Run { subquery, .. } => {
//!             ran.push(subquery);
//!             scheduler.finished(subquery);
//!         }
//!     }
//! }
//! assert_eq!(ran, ids);
//! # Ok::<(), hmhybrid_value::Error>(())
//! ```
//!
//! A driver whose client stops reading calls [`Scheduler::pause`], so that the query does not keep
//! the cache from the others.

mod device;
mod drives;
mod graph;
mod index;
mod model;
mod policy;
mod profile;
mod queue;
mod scheduler;
pub mod simulate;

pub use device::{Cost, Device, Platters};
pub use model::{
    Action, Failed, Fragment, FragmentId, Limits, PlatterId, QueryId, Strategy, Subquery,
    SubqueryId,
};
pub use scheduler::{Counters, DriveStatus, QueryStatus, Scheduler, Snapshot};
