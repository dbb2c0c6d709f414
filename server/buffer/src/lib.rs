//! Buffer policies, stack-depth curves and the sharing of memory among tables.
//!
//! A [`Buffer`] is told which rows are referenced, and says which to evict. It holds no rows, does
//! no I/O and reads no clock: time is counted in references, so a trace replays exactly.

mod buffer;
mod cold;
mod histogram;
mod keymap;
pub mod limits;
mod partition;
mod period;
mod policy;
mod queues;
mod sampler;
mod shares;
mod stack;

pub use buffer::{Buffer, Config, PartitionId};
pub use histogram::Histogram;
pub use policy::{Policy, PolicyKind, UnknownPolicy};
pub use sampler::Sampler;
pub use shares::{Demand, divide};
pub use stack::Stack;
