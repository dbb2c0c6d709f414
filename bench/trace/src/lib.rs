//! Reference traces: their files, their analysis and their replay.
//!
//! A [`Recorder`] writes what a server reports. A [`Trace`] is such a file, or a list of keys, read
//! into memory. [`Replay`] runs the server's own buffer over it, and [`Study`] describes it.

mod curve;
mod keys;
pub mod limits;
mod optimum;
mod recording;
mod replay;
mod report;
mod sampling;
mod study;
mod trace;

pub use recording::{Access, Recorder};
pub use replay::Replay;
pub use study::Study;
pub use trace::Trace;
